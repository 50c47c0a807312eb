"""The floor on probabilities, lowered for whatever is rare among the rows that could have it."""

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.learners.regression.task import Regression
from lagcurve.shard_keys import NEXT, RECEIVED

_RARE_SHARE, _RARE_FLOORS = 0.05, 2.0
"""A level is rare if its share is below the first, or below so many times the usual floor."""
_ROUNDING = 1e-12
"""A share at the bound is not rare, in whatever order its survey weights were added."""
_LEAST_ROWS = 5
"""A level with fewer rows keeps the usual floor, and so the warning about floored probabilities."""
_HIGHEST_PART = 0.5
"""A lowered floor is at most this fraction of the level's share."""
_FEW_PER_STEP, _THIN_STEPS_PENALTY = 15, 10.0
"""With so few changes to or from a rare level at each step, free intercepts would be noise, and so would weights."""


def lowered(context: EstimationContext, shares: Floats, counts: Floats) -> Floats:
    """The floor for each level, given its share of the rows and its number of rows. Any lowering is recorded.

    The usual floor is 5 / (√n ln n) for n units. A rare level's is its share times that expression in its own number of
    rows, which limits a weight relative to the level's typical one.
    """
    usual, enough = context.floor, np.maximum(counts, _LEAST_ROWS)
    rare = (shares < max(_RARE_SHARE, _RARE_FLOORS * usual) - _ROUNDING) & (counts >= _LEAST_ROWS)
    own = shares * np.minimum(5 / (np.sqrt(enough) * np.log(enough)), _HIGHEST_PART)
    floors = np.where(rare & (context.settings.min_probability == "auto"), np.minimum(own, usual), usual)
    if floors.min() < usual:
        context.records.floors.append({"floor": float(floors.min())})
    return floors


def level_floors(context: EstimationContext, regression: Regression) -> tuple[Floats, float]:
    """The floors for a discrete treatment, and the least penalty on differences between the steps' intercepts.

    The floors are (levels + 1) × levels: a row for each previous level, and a last one for units' first rows. The
    previous level counts because a drug that a tenth are taking may be started by one in a thousand.
    """
    counts, weights = context.shards.sum(_count_changes, regression, context.facts.combinations.height)
    given_last = weights / weights.sum(axis=1, keepdims=True).clip(1e-300)
    overall = lowered(context, weights.sum(axis=0) / max(weights.sum(), 1e-300), counts.sum(axis=0))
    floors = np.minimum(lowered(context, given_last, counts), overall)
    changes = counts[:-1].sum(axis=0) + counts[:-1].sum(axis=1) - 2 * counts.diagonal()
    is_thin = (floors.min(axis=0) < context.floor) & (changes < _FEW_PER_STEP * (len(regression.strata) - 1))
    return floors, _THIN_STEPS_PENALTY if is_thin.any() else 0.0


def flag_floor(context: EstimationContext, regression: Regression) -> float:
    """The floor on the probability of being observed, for the flag that is the regression's target."""
    count, observed, total = context.shards.sum(_count_observed, regression)
    return float(lowered(context, observed / max(total, 1e-300), count))


def levels_before(shard: Shard) -> Array:
    """The level on the row before each, or -1 if there is none."""
    successor = shard.load(NEXT)
    before = np.full(len(successor) + 1, -1, np.int8)
    before[successor] = shard.load(RECEIVED)
    return before[:-1]


def _count_changes(shard: Shard, regression: Regression, levels: int) -> Floats:
    """The numbers of rows and their survey weights, each shaped like the floors of `level_floors`."""
    span, weights = regression.span(shard), regression.weights(shard)
    before, received = levels_before(shard)[span] + np.int16(1), shard.load(RECEIVED)[span].clip(0)
    cells = (before * levels + received).astype(np.intp)
    totals = np.bincount(cells, weights, (levels + 1) * levels)
    counts = np.bincount(cells, weights > 0, len(totals)) if regression.layout.weighted else totals
    return np.roll(np.array([counts, totals], float).reshape(2, levels + 1, levels), -1, axis=1)


def _count_observed(shard: Shard, regression: Regression) -> Floats:
    weights = regression.weights(shard)
    observed = weights * regression.targets(shard)[0]
    return np.array([np.count_nonzero(observed), observed.sum(), weights.sum()])
