"""The times at which a curve should not be trusted, by the rules of `estimate`'s warnings."""

import numpy as np
import polars as pl

from lagcurve.arrays import Flags
from lagcurve.estimators.diagnostics.warnings import is_unbalanced, least_sample
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.moments import Subgroup


def unreliable(contents: FitData, policy: str, subgroup: Subgroup | None = None) -> Flags:
    """For each horizon: whether the effective sample is tiny, or the mean weight far from 1."""
    description = contents.description
    if not description.has_intervals:
        return np.zeros(len(description.horizons), bool)
    own = contents.tables.diagnostics.filter(
        pl.col("policy") == policy, pl.col("time").is_in(contents.estimated_times.implode())
    )
    sizes, means = own["effective_n"].to_numpy(), own["mean_weight"].to_numpy()
    unbalanced = np.array(list(map(is_unbalanced, means, sizes)), bool)
    if subgroup is not None:
        sizes = contents.unchecked_curves([policy], subgroup).samples.sizes[0]
    return unbalanced | (sizes < least_sample(description.units))
