"""A design matrix with more columns than a Gram matrix could have: some dense ones, and then sparse indicators."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.kernels.sparse import add_coefficients, add_to_columns
from lagcurve.learners.regression.matrix import Layout
from lagcurve.shard_keys import wide_name

_BLOCK_ROWS, _BLOCK_VALUES = 2_048, 1_000_000


@dataclass(frozen=True)
class SparseMatrix:
    """A matrix in the shards: `dense` centred columns, then `indicators` sparse ones, then each stratum's intercept."""

    layout: Layout
    dense: int
    indicators: int

    def __len__(self) -> int:
        return self.dense + self.indicators + self.layout.strata

    @property
    def indicator_columns(self) -> slice:
        return slice(self.dense, self.dense + self.indicators)

    def save(self, shard: Shard, dense: Array, indicators: Any) -> None:
        """Store a shard's rows. `indicators` is one of SciPy's compressed sparse row arrays."""
        shard.save(wide_name("dense"), dense.astype(np.float32, copy=False))
        shard.save(wide_name("offsets"), indicators.indptr.astype(np.int64))
        shard.save(wide_name("columns"), indicators.indices.astype(np.int32, copy=False))

    def load(self, shard: Shard) -> tuple[Array, Any]:
        """A shard's dense columns and its indicators, as they were saved."""
        from scipy import sparse

        dense, offsets, columns = _parts(shard)
        ones = np.ones(len(columns), np.float32), columns, offsets.astype(np.int32)
        return dense, sparse.csr_array(ones, (len(dense), self.indicators))

    def columns(self, shard: Shard, wanted: Array) -> Array:
        """Some of the dense columns and indicators, as rows × columns."""
        dense, offsets, columns = _parts(shard)
        result, is_dense = np.zeros((len(dense), len(wanted)), np.float32), wanted < self.dense
        result[:, is_dense] = dense[:, wanted[is_dense]]
        places = np.full(self.indicators, -1, np.int16)
        places[wanted[~is_dense] - self.dense] = np.flatnonzero(~is_dense)
        entries = np.flatnonzero(places[columns] >= 0)
        result[np.searchsorted(offsets, entries, side="right") - 1, places[columns[entries]]] = 1.0
        return result

    def blocks(self, shard: Shard, rows: Array) -> Iterator[tuple[slice, "Block"]]:
        """Some rows, which are in order, a few at a time: their positions in `rows`, and the matrix there."""
        dense, offsets, columns = _parts(shard)
        strata = self.layout.strata_of(shard, rows)
        size = min(_BLOCK_ROWS, _BLOCK_VALUES // (self.dense + 1) + 1)
        for start in range(0, len(rows), size):
            part = slice(start, start + size)
            x = dense.take(rows[part], axis=0).astype(np.float64)
            yield part, Block(self, x, strata[part], (offsets, columns, rows[part]))


@dataclass(frozen=True)
class Block:
    """Some rows of a `SparseMatrix`."""

    matrix: SparseMatrix
    dense: Floats
    strata: Array
    indicators: tuple[Array, Array, Array]
    """The row offsets, the column indices and the block's rows: the first three arguments of a sparse kernel."""

    def scores(self, coefficients: Floats, with_indicators: bool = True) -> Floats:
        """X β, as rows × models."""
        columns = self.matrix.indicator_columns
        scores = self.dense @ coefficients[: columns.start] + coefficients[columns.stop :][self.strata]
        if with_indicators:
            add_coefficients(*self.indicators, coefficients[columns], scores)
        return scores

    def add_sums(self, weights: Floats, sums: Floats, power: int = 1, with_indicators: bool = True) -> None:
        """Add X' w to `sums` (columns × weightings), with each of X's values raised to `power`."""
        columns, each = self.matrix.indicator_columns, np.arange(len(weights) + 1)
        sums[: columns.start] += (self.dense if power == 1 else self.dense**power).T @ weights
        add_to_columns(each, self.strata, each[:-1], weights, sums[columns.stop :])
        if with_indicators:
            add_to_columns(*self.indicators, weights, sums[columns])


def _parts(shard: Shard) -> tuple[Array, Array, Array]:
    return shard.load(wide_name("dense")), shard.load(wide_name("offsets")), shard.load(wide_name("columns"))
