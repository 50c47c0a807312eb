"""The times at which a curve should not be trusted, by the rules of `estimate`'s warnings."""

import numpy as np
import polars as pl

from lagcurve.arrays import Flags
from lagcurve.errors import listed
from lagcurve.estimators.diagnostics.warnings import least_sample, mean_weight_is_far_from_1
from lagcurve.results.inference import delta_method
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.moments import Subgroup
from lagcurve.results.inference.standard_errors import Confidence

_DISAGREEMENT_LEVEL = 0.99
"""The outcome regression's own estimate must lie outside an interval of this level."""


def unreliable_times(data: FitData, policy: str, subgroup: Subgroup | None = None) -> Flags:
    """For each horizon: whether the effective sample is tiny, or the mean weight far from 1."""
    metadata = data.metadata
    if not metadata.has_intervals:
        return np.zeros(len(metadata.horizons), bool)
    own = data.tables.diagnostics.filter(
        pl.col("policy") == policy, pl.col("time").is_in(data.estimated_times.implode())
    )
    sizes, means = own["effective_n"].to_numpy(), own["mean_weight"].to_numpy()
    unbalanced = np.array(list(map(mean_weight_is_far_from_1, means, sizes)), bool)
    if subgroup is not None:
        sizes = data.unchecked_curves([policy], subgroup).effective.sizes[0]
    return unbalanced | (sizes < least_sample(metadata.units))


def warnings_of_disagreement(data: FitData) -> list[str]:
    """A warning for each policy whose weighted outcomes contradict the outcome regression."""
    texts = []
    # An event's regressions take in those who have had it already, so they are not expected to agree.
    for name in data.policies if data.metadata.outcome_type != "event" else ():
        own = data.tables.diagnostics.filter(pl.col("policy") == name)
        corrections = own["correction"].gather(data.metadata.horizons).fill_null(0.0).to_numpy()
        if not corrections.any():
            continue
        curves = data.unchecked_curves([name])
        limits = delta_method.curve(curves, Confidence.without_band(_DISAGREEMENT_LEVEL))
        modelled, slack = curves.unprojected[0] - corrections, 1e-9 * np.abs(limits["estimate"])
        beyond = (modelled < limits["conf_low"] - slack) | (modelled > limits["conf_high"] + slack)
        # A survival curve's limits are those of its projection, which may have moved further than the weights did.
        beyond &= np.abs(corrections) > 2 * limits["std_error"] + slack
        if beyond.any():
            texts.append(
                f"Policy {name!r} has weighted outcomes that contradict the outcome model, at time "
                f"{listed(data.estimated_times.filter(beyond))}; see correction in diagnostics(). Either chance "
                f"has moved the estimate there, or that model is wrong and the estimate rests on the weights alone. "
                f"Try more lags, or another outcome learner."
            )
    return texts
