"""What a learner is given: a stored matrix whose rows lie in cells, and a target.

Rows are sorted by stratum, then fold, so every (stratum, fold) cell is a run of consecutive rows.
A stratum is any grouping that deserves its own intercept.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.store import Shard

_BLOCK_VALUES = 400_000
"""A block of this many numbers stays in the processor's cache."""
_LEAST_BLOCK_ROWS = 2_048


@dataclass(frozen=True)
class Layout:
    """Stored arrays `<name>.cells` (bounds of the cells), `.key` (a random key per unit) and `.weight`."""

    name: str
    strata: int
    folds: int
    weighted: bool
    rows: int

    def cells(self, shard: Shard) -> Array:
        return shard.load(f"{self.name}.cells")

    def starts(self, shard: Shard) -> Array:
        """The bounds of the strata."""
        return self.cells(shard)[:: self.folds]

    def span(self, shard: Shard, strata: tuple[int, ...]) -> slice:
        """The rows from the first of these strata to the last."""
        starts = self.starts(shard)
        return slice(int(starts[strata[0]]), int(starts[strata[-1] + 1]))

    def weights(self, shard: Shard, rows: slice) -> Floats:
        return shard.load(f"{self.name}.weight")[rows] if self.weighted else np.ones(rows.stop - rows.start)

    def sampled(self, shard: Shard, share: float) -> Flags:
        """A sample of whole units. A smaller share is a subset of a larger one."""
        keys = shard.load(f"{self.name}.key")
        return np.ones(len(keys), bool) if share >= 1 else keys < np.uint64(share * 2.0**64)


@dataclass(frozen=True, eq=False)
class Matrix:
    name: str
    """Of the stored array (float32, rows × columns). It identifies the matrix for the whole run."""
    layout: Layout
    scales: Floats


@dataclass(frozen=True)
class Regression:
    """One or more targets on the same rows and columns. Each is fitted as if it were alone."""

    matrix: Matrix
    columns: range
    target: str
    """The stored targets: a row per target, and a column per row in the span of `strata`."""
    outputs: tuple[int, ...]
    """Which of the stored targets to fit."""
    strata: tuple[int, ...]
    subset: str | None = None
    """Stored flags for the rows to learn from. Predictions are made for the others too."""
    binary: bool = False

    @property
    def layout(self) -> Layout:
        return self.matrix.layout

    def span(self, shard: Shard) -> slice:
        return self.layout.span(shard, self.strata)

    def weights(self, shard: Shard) -> Floats:
        """The weight of each row of the span: 0 if it is not learnt from."""
        span = self.span(shard)
        weights = self.layout.weights(shard, span)
        if self.subset is not None:
            weights = weights * shard.load(self.subset)[span]
        if len(self.strata) <= self.strata[-1] - self.strata[0]:
            inside = np.isin(np.arange(self.layout.strata), self.strata)
            weights = weights * np.repeat(inside, np.diff(self.layout.starts(shard)))[span]
        return weights

    def features(self, shard: Shard) -> Array:
        return shard.load(self.matrix.name)[self.span(shard), self.columns.start : self.columns.stop]

    def blocks(self, shard: Shard, strata: tuple[int, ...]) -> Iterator["Block"]:
        """The rows of these strata, a fold at a time."""
        cells, folds = (self.layout.cells(shard) - self.span(shard).start).tolist(), self.layout.folds
        features = self.features(shard)
        most = max(_BLOCK_VALUES // max(len(self.columns), 1), _LEAST_BLOCK_ROWS)
        for fold in range(folds):
            pieces: list[tuple[int, slice]] = []
            room = most
            for stratum in strata:
                start, stop = cells[stratum * folds + fold], cells[stratum * folds + fold + 1]
                while start < stop:
                    taken = min(stop - start, room)
                    pieces.append((stratum, slice(start, start + taken)))
                    start, room = start + taken, room - taken
                    if room == 0:
                        yield Block(features, fold, pieces)
                        pieces, room = [], most
            if pieces:
                yield Block(features, fold, pieces)


@dataclass(frozen=True)
class Block:
    """Some rows of one fold: a piece from each of several strata."""

    features: Array
    fold: int
    pieces: list[tuple[int, slice]]

    @cached_property
    def x(self) -> Floats:
        return self.take_rows(self.features)

    @cached_property
    def strata(self) -> Array:
        return np.repeat(
            [stratum for stratum, _ in self.pieces], [rows.stop - rows.start for _, rows in self.pieces]
        )

    def parts(self) -> Iterator[tuple[int, slice]]:
        """Each piece's stratum, and its place within the block."""
        start = 0
        for stratum, rows in self.pieces:
            yield stratum, slice(start, start := start + rows.stop - rows.start)

    def take_rows(self, matrix: Array) -> Floats:
        return np.concatenate([matrix[rows] for _, rows in self.pieces], dtype=np.float64)

    def take(self, values: Array) -> Array:
        """The block's share of an array whose last axis runs over the span."""
        return np.concatenate([values[..., rows] for _, rows in self.pieces], axis=-1)

    def put(self, into: Array, values: Array) -> None:
        for (_, rows), (_, place) in zip(self.pieces, self.parts(), strict=True):
            into[..., rows] = values[..., place]
