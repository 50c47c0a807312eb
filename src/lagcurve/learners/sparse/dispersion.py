"""Overdispersion of each column's gradient, which arises where a unit's codes and residuals both persist over time."""

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.learners.sparse.likelihood import Likelihood
from lagcurve.learners.sparse.matrix import SparseMatrix


def dispersions(shards: Shards, likelihood: Likelihood, coefficients: Floats) -> Floats:
    """The ratio of each gradient's variance to what the model implies, as columns × models. It is at least 1.

    The residuals are those of models without the indicators. The variance is interpolated between that for
    independent rows and that clustered by unit, by the column's correlation within units.
    """
    errors, (together, pairs) = shards.sum(_sum_up, likelihood, likelihood.uncentred(coefficients))
    expected, by_row, by_unit = errors
    shares = likelihood.shares.clip(max=0.99)
    persistence = ((together / pairs.clip(1e-9) - shares) / (1 - shares)).clip(0.0, 1.0)
    return ((by_row + persistence[:, None] * (by_unit - by_row)) / expected.clip(1e-300)).clip(1.0)


def _sum_up(shard: Shard, likelihood: Likelihood, coefficients: Floats) -> tuple[Floats, Floats]:
    units = np.unique(shard.load(likelihood.matrix.layout.array("key")), return_inverse=True)[1]
    errors = _squared_errors(shard, units, likelihood, coefficients)
    return errors, _pairs_of_rows(shard, units, likelihood.matrix)


def _squared_errors(shard: Shard, units: Array, likelihood: Likelihood, coefficients: Floats) -> Floats:
    """The residuals' sum of squares, as 3 × models: expected under the model, observed, and clustered by unit."""
    sums = np.zeros((3, coefficients.shape[1]))
    totals = np.zeros((units.max(initial=0) + 1, coefficients.shape[1]))
    for part, _, _, residuals, variances in likelihood.residuals(shard, coefficients, with_indicators=False):
        sums[:2] += variances.sum(axis=0), np.square(residuals).sum(axis=0)
        np.add.at(totals, units[part], residuals)
    sums[2] = np.square(totals).sum(axis=0)
    return sums


def _pairs_of_rows(shard: Shard, units: Array, matrix: SparseMatrix) -> Floats:
    """For each column, Σ x x′ over the pairs of one unit's rows; and what that would be if x never changed."""
    from scipy import sparse

    rows, others = np.arange(len(units)), (np.bincount(units) - 1.0)[units]
    owners = sparse.csr_array(
        (np.ones(len(units), np.float32), (units, rows)), (units.max(initial=0) + 1, len(rows))
    )
    squares, of_units = np.zeros((len(matrix), 2)), np.zeros(len(matrix))
    for part, block in matrix.blocks(shard, rows):
        block.add_sums(np.column_stack([np.ones(len(block.strata)), others[part]]), squares, power=2)
    dense, indicators = matrix.load(shard)
    of_units[: matrix.dense] = np.square(owners @ dense, dtype=np.float64).sum(axis=0)
    counts = owners @ indicators
    of_units[matrix.indicator_columns] = np.bincount(counts.indices, counts.data**2, matrix.indicators)
    return np.stack([of_units - squares[:, 0], squares[:, 1]])
