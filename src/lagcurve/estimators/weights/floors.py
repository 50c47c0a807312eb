"""The floor on probabilities, lowered for whatever is rare among the rows that could have it."""

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.learners.regression.task import Regression
from lagcurve.shard_keys import NEXT, RECEIVED

_RARE_SHARE, _RARE_FLOORS = 0.05, 2.0
"""A level is rare if its share is below the first, or below so many times the usual floor."""
_LEAST_ROWS = 5
"""Fewer rows than this cannot stand for the rest. They keep the usual floor, and with it the warning."""
_HIGHEST_PART = 0.5
_FEW_PER_STEP, _THIN_STEPS_PENALTY = 15, 10.0
"""With so few changes to or from a rare level at each step, free intercepts would be noise, and so would weights."""


def lowered(context: EstimationContext, shares: Floats, counts: Floats) -> Floats:
    """The floor for levels that have these shares, and that so many rows have.

    The usual floor limits a weight beside 1. A rare level's limits it beside that level's typical weight, by the
    same rule for the number of its rows.
    """
    usual, enough = context.floor, np.maximum(counts, _LEAST_ROWS)
    rare = (shares < max(_RARE_SHARE, _RARE_FLOORS * usual)) & (counts >= _LEAST_ROWS)
    own = shares * np.minimum(5 / (np.sqrt(enough) * np.log(enough)), _HIGHEST_PART)
    floors = np.where(rare & (context.settings.min_probability == "auto"), np.minimum(own, usual), usual)
    if floors.min() < usual:
        context.records.floors.append({"floor": float(floors.min())})
    return floors


def level_floors(context: EstimationContext, regression: Regression) -> tuple[Floats, float]:
    """The floor of each level (columns) after each level on the row before (rows), and last on a first row.

    A drug that a tenth are taking may be started by one in a thousand, so the level before counts. With the floors
    comes the least penalty between the steps' intercepts.
    """
    counts, weights = context.shards.sum(_count_changes, regression, context.facts.combinations.height)
    given_last = weights / weights.sum(axis=1, keepdims=True).clip(1e-300)
    overall = lowered(context, weights.sum(axis=0) / max(weights.sum(), 1e-300), counts.sum(axis=0))
    floors = np.minimum(lowered(context, given_last, counts), overall)
    changes = counts[:-1].sum(axis=0) + counts[:-1].sum(axis=1) - 2 * counts.diagonal()
    is_thin = (floors.min(axis=0) < context.floor) & (changes < _FEW_PER_STEP * (len(regression.strata) - 1))
    return floors, _THIN_STEPS_PENALTY if is_thin.any() else 0.0


def flag_floor(context: EstimationContext, regression: Regression) -> float:
    """The floor for being observed, where that is the regression's target."""
    count, observed, total = context.shards.sum(_count_observed, regression)
    return float(lowered(context, observed / max(total, 1e-300), count))


def levels_before(shard: Shard) -> Array:
    """The level on the row before each, or -1 if there is none."""
    successor = shard.load(NEXT)
    before = np.full(len(successor) + 1, -1, np.int8)
    before[successor] = shard.load(RECEIVED)
    return before[:-1]


def _count_changes(shard: Shard, regression: Regression, levels: int) -> Floats:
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
