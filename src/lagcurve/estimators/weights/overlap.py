"""Overlap: histograms of each treatment's propensity score, among the rows that received it and among the others."""

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.learners.regression.task import Regression
from lagcurve.shard_keys import RECEIVED, TRIALS

_WIDTH, _BINS = 0.25, 81
"""The bins are even in the log odds, where a rare treatment shows too. The outer two hold all that is beyond."""


def count_chances(shard: Shard, regression: Regression, chances: Floats) -> Array:
    """The rows in each bin, as levels × (a later row, a time zero) × (another level, this one) × bins.

    `chances` runs over the levels and the regression's span. Of two levels only the second is counted.
    """
    layout, span = regression.layout, regression.span(shard)
    kinds = np.where(layout.in_strata(shard, regression.strata), np.int16(0), np.int16(4))
    kinds[shard.load(TRIALS)] += 2
    levels, counts = range(len(chances) == 2, len(chances)), []
    for level in levels:
        chance = chances[level].clip(1e-9, 1 - 1e-9)
        bins = (np.log(chance / (1 - chance)) / _WIDTH + _BINS / 2).clip(0, _BINS - 1).astype(np.int16)
        cells = (kinds[span] + (shard.load(RECEIVED)[span] == level)) * _BINS + bins
        counts.append(np.bincount(cells, minlength=4 * _BINS)[: 4 * _BINS])
    return np.reshape(counts, (len(levels), 2, 2, _BINS))


def record_overlap(context: EstimationContext, counts: Array) -> None:
    """Record the histograms' non-empty bins, unless an earlier context has recorded its own."""
    if context.earlier.overlap:
        return
    combinations = context.facts.combinations
    names = [", ".join(map(str, row)) for row in combinations.tail(len(counts)).iter_rows()]
    for level, at_time_zero, received, place in np.argwhere(counts).tolist():
        low = (place - _BINS / 2) * _WIDTH
        context.records.overlap.append(
            {"level": names[level], "at_time_zero": bool(at_time_zero), "received": bool(received)}
            | {"low": low, "high": low + _WIDTH, "rows": int(counts[level, at_time_zero, received, place])}
        )
