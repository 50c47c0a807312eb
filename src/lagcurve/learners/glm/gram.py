"""Sums of products of a regression's columns, added over the shards."""

from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.kernels import glm, gram
from lagcurve.learners.regression.interface import Training
from lagcurve.learners.regression.rows import FOLD, STRATUM, Rows
from lagcurve.learners.regression.task import Regression

_CELL_CACHE_BYTES = 16 * 10**6
_MOST_WITHOUT_TILES = 3
"""With more targets than this, the kernel that works on transposed tiles of rows is the faster one."""
_KEPT = 8
"""How many Gram matrices are cached. A diagonal alternates two regressions, each with and without a basis, and those
must outlast the models of the next outcomes' missingness and first diagonal."""


@dataclass(frozen=True)
class Grams:
    """A Gram matrix for each fold or model, with a column for each stratum's intercept."""

    products: Floats
    """X'WX: folds × columns × columns."""
    sums: Floats
    """The columns' weighted sums: folds × strata × columns."""
    weights: Floats
    """The sums of the weights: folds × strata."""

    @classmethod
    def zeros(cls, count: int, strata: int, columns: int) -> "Grams":
        return cls(
            np.zeros((count, columns, columns)), np.zeros((count, strata, columns)), np.zeros((count, strata))
        )

    def __add__(self, other: "Grams") -> "Grams":
        return Grams(self.products + other.products, self.sums + other.sums, self.weights + other.weights)

    def pooled(self, sees: Flags) -> "Grams":
        """For each row of `sees`, the sum over the folds that it flags."""
        parts = (self.products, self.sums, self.weights)
        return Grams(*(np.tensordot(sees.astype(np.float64), part, 1) for part in parts))

    def dense(self) -> Floats:
        """The Gram matrices whole and square: the columns, then the intercepts."""
        count, strata, columns = self.sums.shape
        grams = np.zeros((count, columns + strata, columns + strata))
        grams[:, :columns, :columns] = self.products
        grams[:, columns:, :columns] = self.sums
        grams[:, :columns, columns:] = self.sums.transpose(0, 2, 1)
        diagonal = np.arange(columns, columns + strata)
        grams[:, diagonal, diagonal] = self.weights
        return grams


def grams_of(rows: Rows, regression: Regression, strata: tuple[int, ...], weights: Floats) -> Grams:
    """Each fold's Gram matrix, on rows that lie in these strata."""
    folds, places = rows.runs[:, FOLD], np.searchsorted(strata, rows.runs[:, STRATUM])
    grams = Grams.zeros(regression.layout.folds, len(strata), regression.width)
    _fill(grams, rows, regression, weights, folds, places)
    return grams


def _fill(
    grams: Grams, rows: Rows, regression: Regression, weights: Floats, slots: Array, places: Array
) -> None:
    recipe = regression.expansion.recipe
    sums = gram.grams(*rows.place, recipe, weights, slots, grams.products)
    grams.sums[slots, places], grams.weights[slots, places] = sums[:, :-1], sums[:, -1]
    grams.products[:] += np.tril(grams.products, -1).transpose(0, 2, 1)


def own_coefficients(training: Training) -> Array:
    """The positions of a training's coefficients in the kernels' layout, which has an intercept for every stratum."""
    width = training.regression.width
    return np.concatenate([np.arange(width), width + np.array(training.strata)])


def moments_of(
    rows: Rows, training: Training, targets: Floats, centres: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """One shard's part of `moments`, for any targets (outputs × rows) and weights."""
    regression = training.regression
    sums = np.zeros((training.folds, len(targets), regression.width + regression.layout.strata))
    squares = np.zeros(sums.shape[:2])
    if regression.basis is None and len(targets) <= _MOST_WITHOUT_TILES:
        for output, (target, centre) in enumerate(zip(targets, centres.tolist(), strict=True)):
            own, square = sums[:, output].copy(), np.zeros(training.folds)
            glm.linear_moments(*rows.place, regression.width, target, centre, weights, own, square)
            sums[:, output], squares[:, output] = own, square
    else:
        glm.moments(*rows.place, regression.expansion.recipe, targets, centres, weights, sums, squares)
    return sums[..., own_coefficients(training)], squares


def moments(training: Training, centres: Floats) -> tuple[Floats, Floats]:
    """X'Wy (folds × outputs × coefficients) and y'Wy (folds × outputs), with each target less its centre."""
    return training.sum(_moments, centres)


def fold_grams(training: Training) -> Grams:
    """Each fold's Gram matrix on the training's strata, cached for regressions that differ only in their strata."""
    regression, layout, strata = training.regression, training.regression.layout, training.strata
    if len(strata) == 1 and regression.strata != strata:
        return training.sum(_by_fold, strata)
    if regression.basis is None and regression.columns.start and len(strata) > 1:
        # The outcome's regressions will want the columns before these too.
        wider = fold_grams(
            replace(training, regression=replace(regression, columns=range(regression.columns.stop)))
        )
        own = slice(regression.columns.start, None)
        return Grams(wider.products[:, own, own], wider.sums[..., own], wider.weights)
    cached = partial(regression.matrix.cached, training.shards, most=_KEPT)
    key = (regression.columns, regression.subset, regression.basis)
    if layout.strata * layout.folds * (regression.width + 1) ** 2 * 8 > _CELL_CACHE_BYTES:
        return cached("running grams", key, _Running).moved_to(training)
    if len(strata) == 1:
        return training.sum(_by_fold, strata)
    cells = cached("cell grams", key, partial(training.shards.sum, _by_cell, regression))
    totals, sums, weights = (
        part.reshape(layout.strata, layout.folds, *part.shape[1:])
        for part in (cells.products, cells.sums[:, 0], cells.weights[:, 0])
    )
    wanted = list(strata)
    return Grams(
        reduce(np.add, (totals[each] for each in wanted)), sums[wanted].transpose(1, 0, 2), weights[wanted].T
    )


class _Running:
    """The last Gram matrices asked for, updated by subtracting the strata that the next regression lacks.

    It serves where a cached matrix for each stratum and fold would be too large.
    """

    def __init__(self) -> None:
        self.strata: tuple[int, ...] = ()
        self.grams = Grams.zeros(0, 0, 0)

    def moved_to(self, training: Training) -> Grams:
        wanted, held = training.strata, self.grams
        gone = tuple(sorted(set(self.strata) - set(wanted)))
        if not set(wanted) <= set(self.strata) or len(gone) >= len(wanted):
            self.grams = training.sum(_by_fold, wanted)
        elif gone:
            kept = [self.strata.index(stratum) for stratum in wanted]
            left = held.products - training.sum(_by_fold, gone).products
            self.grams = Grams(left, held.sums[:, kept], held.weights[:, kept])
        self.strata = wanted
        return self.grams


def _by_fold(shard: Shard, training: Training, strata: tuple[int, ...]) -> Grams:
    regression = replace(training.regression, strata=strata)
    return grams_of(regression.rows(shard, strata), regression, strata, regression.weights(shard))


def _by_cell(shard: Shard, regression: Regression) -> Grams:
    layout = regression.layout
    regression = replace(regression, strata=tuple(range(layout.strata)))
    rows = regression.rows(shard, regression.strata)
    grams = Grams.zeros(layout.strata * layout.folds, 1, regression.width)
    cells = rows.runs[:, STRATUM] * layout.folds + rows.runs[:, FOLD]
    _fill(grams, rows, regression, regression.weights(shard), cells, np.zeros_like(cells))
    return grams


def _moments(shard: Shard, training: Training, centres: Floats) -> tuple[Floats, Floats]:
    weights = training.regression.weights(shard)
    return moments_of(training.place(shard), training, training.targets(shard), centres, weights)
