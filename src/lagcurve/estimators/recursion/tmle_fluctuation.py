"""TMLE's targeting: an intercept per step, on the logit scale, that zeroes the weighted mean residual."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.recursion.isotonic import Adjustment
from lagcurve.learners.crossfit import CrossFit
from lagcurve.learners.glm.linear import expit

_TOLERANCE = 1e-11
_MOST_ITERATIONS = 200
_LONGEST_STEP = 4.0


@dataclass(frozen=True)
class Fluctuation:
    low: float
    width: float
    intercepts: Floats

    def __call__(self, predictions: Floats, counts: Array) -> Floats:
        share = (predictions - self.low) / self.width
        # A prediction beyond the range comes a little way inside, where an intercept can still move it.
        below, above = (
            np.maximum(np.maximum(gap, np.minimum(-gap, 1e-3)), 1e-12) for gap in (share, 1 - share)
        )
        return self.low + self.width * expit(np.log(below / above) + np.repeat(self.intercepts, counts))


def step_counts(shard: Shard, model: CrossFit) -> Array:
    return np.diff(model.regression.starts(shard))


def tilts(
    shards: Shards,
    model: CrossFit,
    outputs: list[int],
    weights: Callable[[Shard], Floats],
    bounds: tuple[float, float],
) -> list[Adjustment]:
    """A tilt for each row of `weights` (arms × span), of the model's output that `outputs` gives for it."""
    low, width = bounds[0], bounds[1] - bounds[0] or 1.0
    intercepts = np.zeros((len(outputs), model.regression.layout.strata))
    below, above = np.full(intercepts.shape, -np.inf), np.full(intercepts.shape, np.inf)
    for _ in range(_MOST_ITERATIONS):
        current = [Fluctuation(low, width, row) for row in intercepts]
        total, score, slope = shards.sum(_scores, model, outputs, weights, current)
        unsolved = np.abs(score) > _TOLERANCE * total
        if not unsolved.any():
            break
        # Newton's method, falling back on bisection whenever it leaves what is known to hold the root.
        below, above = np.where(score > 0, intercepts, below), np.where(score < 0, intercepts, above)
        proposal = intercepts + (score / np.maximum(slope, 1e-300 + np.abs(score) / _LONGEST_STEP))
        stray = (
            unsolved & ((proposal <= below) | (proposal >= above)) & np.isfinite(below) & np.isfinite(above)
        )
        proposal[stray] = (below[stray] + above[stray]) / 2
        intercepts = np.where(unsolved, proposal, intercepts)
    return list(current)


def _scores(
    shard: Shard,
    model: CrossFit,
    outputs: list[int],
    weights: Callable[[Shard], Floats],
    current: list[Fluctuation],
) -> Floats:
    regression, counts = model.regression, step_counts(shard, model)
    predictions, targets = shard.load(model.name), shard.load(regression.target)
    filled, starts = counts > 0, np.cumsum(counts) - counts
    sums = np.zeros((3, len(outputs), len(counts)))
    for arm, (output, weight, tilt) in enumerate(
        zip(outputs, weights(shard) * regression.weights(shard), current, strict=True)
    ):
        share = (model.pinned(shard, output, tilt(predictions[output], counts)) - tilt.low) / tilt.width
        residual = (targets[regression.outputs[output]] - tilt.low) / tilt.width - share
        for part, terms in enumerate((weight, weight * residual, weight * share * (1 - share))):
            sums[part, arm, filled] = np.add.reduceat(terms, starts[filled])
    return sums
