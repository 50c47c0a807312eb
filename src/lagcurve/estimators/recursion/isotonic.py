"""Maps applied to a regression's predictions before they are used: clipping and the isotonic step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.kernels.cell_sums import summarise_cells
from lagcurve.kernels.pava import bin_sums, interpolate_evenly, pava
from lagcurve.learners.crossfit import CrossFit

Adjustment = Callable[[Floats, Array], Floats]
"""A map of predictions. It takes those over a span, and the number of rows that each step has in it."""

EXACT_UP_TO = 20_000
"""With more rows than this, the isotonic fit runs on the means of fine bins."""
_BINS = 4_096
_GRID = 2.0**30


def unchanged(predictions: Floats, counts: Array) -> Floats:
    return predictions


@dataclass(frozen=True)
class Clip:
    low: float
    high: float

    def __call__(self, predictions: Floats, counts: Array) -> Floats:
        return predictions.clip(self.low, self.high)


@dataclass(frozen=True)
class Isotonic:
    """An isotonic fit, interpolated linearly between its knots."""

    knots: Floats
    heights: Floats

    def __call__(self, predictions: Floats, counts: Array) -> Floats:
        return np.interp(_snapped(predictions), self.knots, self.heights)


@dataclass(frozen=True)
class BinnedIsotonic:
    """An isotonic fit, interpolated linearly between `heights` on an even grid from `low` to `high`."""

    low: float
    high: float
    heights: Floats

    def __call__(self, predictions: Floats, counts: Array) -> Floats:
        return interpolate_evenly(predictions, self.low, self.high, self.heights)


def isotonic(shards: Shards, model: CrossFit) -> list[Adjustment]:
    """For each output, the non-decreasing map into [0, 1] that brings its predictions nearest to its target."""
    if model.rows <= EXACT_UP_TO:
        points = np.concatenate(list(shards.map(_points, model)), axis=2)
        return [_exact(*output) for output in points]
    ranges = np.stack(list(shards.map(_ranges, model)))
    # Wild predictions must not coarsen the bins where the others lie.
    lows = ranges[..., 0].min(axis=0).clip(-1.0, 2.0)
    highs = np.maximum(ranges[..., 1].max(axis=0).clip(-1.0, 2.0), lows + 1e-6)
    return list(map(_binned, shards.sum(_bin_sums, model, lows, highs), lows, highs))


def _snapped(predictions: Floats) -> Floats:
    """Predictions rounded to a fine grid, so that those of equal rows tie though they differ in the last bits."""
    return np.round(predictions * _GRID) / _GRID


def _exact(predictions: Floats, targets: Floats, weights: Floats) -> Isotonic:
    knots, position = np.unique(_snapped(predictions), return_inverse=True)
    totals = np.bincount(position, weights).astype(np.float64)
    heights = pava(np.bincount(position, weights * targets) / totals, totals).clip(0.0, 1.0)
    corners = np.ones(len(knots), bool)
    corners[1:-1] = heights[2:] != heights[:-2]
    return Isotonic(knots[corners], heights[corners])


def _binned(sums: Floats, low: float, high: float) -> BinnedIsotonic:
    weights, predictions, targets = np.ascontiguousarray(sums[sums[:, 0] > 0].T)
    heights = pava(targets / weights, weights).clip(0.0, 1.0)
    return BinnedIsotonic(
        low, high, np.interp(np.linspace(low, high, _BINS + 1), predictions / weights, heights)
    )


def _points(shard: Shard, model: CrossFit) -> Floats:
    weights = model.regression.weights(shard)
    rows = np.flatnonzero(weights)
    pairs = zip(shard.load(model.name), model.regression.targets(shard), strict=True)
    return np.array([[predictions[rows], target[rows], weights[rows]] for predictions, target in pairs])


def _ranges(shard: Shard, model: CrossFit) -> Floats:
    weights = model.regression.weights(shard)
    bounds = np.array([0, len(weights)])
    return np.array(
        [summarise_cells(predictions, weights, bounds)[3:, 0] for predictions in shard.load(model.name)]
    )


def _bin_sums(shard: Shard, model: CrossFit, lows: Floats, highs: Floats) -> Floats:
    weights = model.regression.weights(shard)
    outputs = zip(shard.load(model.name), model.regression.targets(shard), lows, highs, strict=True)
    return np.stack([bin_sums(x, target, weights, low, high, _BINS) for x, target, low, high in outputs])
