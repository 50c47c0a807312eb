"""The times at which a curve should not be trusted, by the rules of `estimate`'s warnings."""

import numpy as np
import polars as pl

from lagcurve.arrays import Flags
from lagcurve.estimators.diagnostics.warnings import is_unbalanced, least_sample
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.moments import Subgroup


def unreliable_times(data: FitData, policy: str, subgroup: Subgroup | None = None) -> Flags:
    """For each horizon: whether the effective sample is tiny, or the mean weight far from 1."""
    metadata = data.metadata
    if not metadata.has_intervals:
        return np.zeros(len(metadata.horizons), bool)
    own = data.tables.diagnostics.filter(
        pl.col("policy") == policy, pl.col("time").is_in(data.estimated_times.implode())
    )
    sizes, means = own["effective_n"].to_numpy(), own["mean_weight"].to_numpy()
    unbalanced = np.array(list(map(is_unbalanced, means, sizes)), bool)
    if subgroup is not None:
        sizes = data.unchecked_curves([policy], subgroup).effective.sizes[0]
    return unbalanced | (sizes < least_sample(metadata.units))
