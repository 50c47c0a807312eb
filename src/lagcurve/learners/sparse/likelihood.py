"""The loss of every target's and fold's model of a sparse matrix, and its derivatives, in one pass over the shards.

Models run over the targets, and within each over the folds. A target that is not 0/1 is scaled to a residual standard
deviation of 2, about that of a logistic model's log odds, so that one prior serves both kinds.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.learners.sparse.descent import Point
from lagcurve.learners.sparse.matrix import Block, SparseMatrix
from lagcurve.shard_keys import wide_name

FOLDS = 5
_WINSORISED_AT = 5.0
"""A target is clipped at so many standard deviations, or one outlier would make each of its codes seem to matter."""


def folds_of(shard: Shard, matrix: SparseMatrix) -> Array:
    """Each row's fold. More than `FOLDS` of the layout's are merged, and if it has only one they are drawn afresh."""
    layout = matrix.layout
    if layout.folds == 1:
        return (shard.load(layout.array("key")) % np.uint64(FOLDS)).astype(np.int8)
    of_cells = np.arange(layout.strata * layout.folds) % layout.folds % FOLDS
    return np.repeat(of_cells.astype(np.int8), np.diff(layout.cells(shard)))


@dataclass(frozen=True)
class Likelihood:
    """The losses of all models. Coefficients are columns × models, and each fold's model leaves that fold out."""

    matrix: SparseMatrix
    folds: int
    binary: Flags
    """Whether each target is 0/1."""
    shares: Floats
    """The share of rows with each indicator, by which it is centred; 0 for the other columns."""
    weights: Floats
    """Targets × folds, like the next three: the total weight of each model's training rows."""
    means: Floats
    deviations: Floats
    divisors: Floats
    """What the centred target is divided by, if it is not 0/1."""
    share: float = 1.0
    """The share of units that is sampled. Their rows are weighted up to stand for all."""

    @classmethod
    def of(cls, shards: Shards, matrix: SparseMatrix, binary: Flags) -> "Likelihood":
        folds = FOLDS if matrix.layout.folds == 1 else min(matrix.layout.folds, FOLDS)
        weights, totals = shards.sum(_powers, matrix, np.zeros((len(binary), folds)))[:2]
        means = totals / weights.clip(1e-300)
        deviations = np.sqrt(shards.sum(_powers, matrix, means)[2] / weights.clip(1e-300))
        counts, rows = shards.sum(_count_indicators, matrix)
        shares = np.zeros(len(matrix))
        shares[matrix.indicator_columns] = counts / rows
        divisors = np.where(deviations > 1e-9 * np.abs(means), deviations / 2, np.inf)
        return cls(matrix, folds, binary, shares, weights, means, deviations, divisors)

    def rescaled(self, loss: Floats) -> tuple["Likelihood", Floats]:
        """A copy with targets scaled by the residuals behind `loss`, and the factor on each model's coefficients."""
        left = np.sqrt(2 * loss.reshape(self.weights.shape) / self.weights.clip(1e-300)).clip(0.01, 1.0)
        left[self.binary] = 1.0
        return replace(self, divisors=self.divisors * left), 1 / left.ravel()

    def at(self, shards: Shards, coefficients: Floats) -> Point:
        """The loss and its gradient. The coefficients and the gradient are those of the centred indicators."""
        loss, gradient, _ = shards.sum(_derivatives, self, self.uncentred(coefficients), True, False)
        return Point(coefficients, loss, self._centred(gradient))

    def curved_at(
        self, shards: Shards, coefficients: Floats, with_indicators: bool = True
    ) -> tuple[Point, Floats]:
        """The loss and its gradient, as from `at`, and the Hessian's diagonal."""
        loss, gradient, diagonal = shards.sum(
            _derivatives, self, self.uncentred(coefficients), with_indicators, True
        )
        shares = self.shares[:, None]
        diagonal = diagonal * (1 - 2 * shares) + shares**2 * self._over_all_rows(diagonal)
        return Point(coefficients, loss, self._centred(gradient)), diagonal.clip(0.0)

    def uncentred(self, coefficients: Floats) -> Floats:
        """The coefficients for the stored 0/1 indicators that predict the same as these do for the centred ones."""
        result = coefficients.copy()
        result[self.matrix.indicator_columns.stop :] -= self.shares @ coefficients
        return result

    def _over_all_rows(self, sums: Floats) -> Floats:
        return sums[self.matrix.indicator_columns.stop :].sum(axis=0)

    def _centred(self, sums: Floats) -> Floats:
        return sums - self.shares[:, None] * self._over_all_rows(sums)

    def residuals(
        self, shard: Shard, coefficients: Floats, with_indicators: bool
    ) -> Iterator[tuple[slice, Block, Floats, Floats, Floats]]:
        """For each block: its slice, the block, each model's loss, and weighted residuals and variances.

        The last two are rows × models, and a residual is the prediction less the target.
        """
        targets, weights = shard.load(wide_name("targets")), shard.load(wide_name("target weights"))
        folds, others = folds_of(shard, self.matrix), 1 - np.eye(self.folds)
        chances = (self.means * self.weights + 0.5) / (self.weights + 1)
        rows = np.flatnonzero(self.matrix.layout.sampled(shard, self.share))
        if self.share < 1:
            targets, weights, folds = targets[:, rows], weights[:, rows] / self.share, folds[rows]
        for part, block in self.matrix.blocks(shard, rows):
            scores = block.scores(coefficients, with_indicators).T.reshape(len(self.binary), self.folds, -1)
            residuals, variances, loss = (
                np.empty(scores.shape),
                np.empty(scores.shape),
                np.empty(chances.shape),
            )
            sees = others.take(folds[part], axis=1)
            for target, score in enumerate(scores):
                values, weight = targets[target, part], sees * weights[target, part]
                if self.binary[target]:
                    losses, error, variance = _logistic(score, chances[target, :, None], values)
                else:
                    reach = _WINSORISED_AT * self.deviations[target, :, None]
                    values = (values - self.means[target, :, None]).clip(-reach, reach)
                    error, variance = (score - values / self.divisors[target, :, None]) / 4, np.array(0.25)
                    losses = 2 * error**2
                loss[target] = np.einsum("fr,fr->f", weight, losses)
                np.multiply(weight, error, out=residuals[target])
                np.multiply(weight, variance, out=variances[target])
            yield (
                part,
                block,
                loss.ravel(),
                residuals.reshape(loss.size, -1).T,
                variances.reshape(loss.size, -1).T,
            )


def _logistic(scores: Floats, chances: Floats, values: Floats) -> tuple[Floats, Floats, Floats]:
    """Each row's loss, error and variance, where the scores are added to the log odds of `chances`."""
    scores = np.add(scores, np.log(chances / (1 - chances)), order="C").clip(-30.0, 30.0)
    odds = np.exp(scores)
    against = 1 / (1 + odds)
    probability = odds * against
    return -np.log(against) - values * scores, probability - values, probability * against


def _powers(shard: Shard, matrix: SparseMatrix, centres: Floats) -> Floats:
    """Σ w, Σ w y and Σ w y² over each model's rows, with y less its centre: 3 × targets × folds."""
    targets, weights = shard.load(wide_name("targets")), shard.load(wide_name("target weights"))
    folds, sums = folds_of(shard, matrix), np.zeros((3, *centres.shape))
    for (target, fold), centre in np.ndenumerate(centres):
        weight, values = weights[target] * (folds != fold), targets[target] - centre
        sums[:, target, fold] = weight.sum(), weight @ values, weight @ values**2
    return sums


def _count_indicators(shard: Shard, matrix: SparseMatrix) -> tuple[Array, int]:
    counts = np.bincount(shard.load(wide_name("columns")), minlength=matrix.indicators)
    return counts, len(shard.load(wide_name("offsets"))) - 1


def _derivatives(
    shard: Shard, likelihood: Likelihood, coefficients: Floats, with_indicators: bool, curved: bool
) -> tuple[Floats, Floats, Floats]:
    loss, gradient = np.zeros(coefficients.shape[1]), np.zeros(coefficients.shape)
    diagonal = np.zeros(coefficients.shape if curved else 0)
    for _, block, own, residuals, variances in likelihood.residuals(shard, coefficients, with_indicators):
        loss += own
        block.add_sums(np.ascontiguousarray(residuals), gradient, 1, with_indicators)
        if curved:
            block.add_sums(np.ascontiguousarray(variances), diagonal, 2, with_indicators)
    return loss, gradient, diagonal
