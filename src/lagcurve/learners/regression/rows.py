"""Views of runs of a stored matrix's rows, and copies of them in blocks for learners that need an array."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.kernels.glm_at_policy import changed_rows

START, STOP, STRATUM, FOLD = range(4)
_BLOCK_VALUES = 400_000
"""A block of this many numbers stays in the processor's cache."""
_LEAST_BLOCK_ROWS = 2_048


@dataclass(frozen=True)
class Rows:
    """Some runs of consecutive rows of a matrix. Targets, weights and predictions are indexed like all of `stored`."""

    stored: Array
    """The matrix: single precision and contiguous."""
    columns: range
    runs: Array
    """For each run: its first row, the row after its last, their stratum, and the fold whose model predicts them."""

    @classmethod
    def of(cls, x: Array, strata: Array, fold: int = 0) -> "Rows":
        """All rows of `x`, to be predicted by the model of `fold`."""
        starts = np.flatnonzero(np.diff(strata, prepend=-1))
        runs = np.full((len(starts), 4), fold, np.int64)
        runs[:, START], runs[:, STRATUM] = starts, strata[starts]
        runs[:, STOP] = starts + np.diff(starts, append=len(x))
        return cls(np.ascontiguousarray(x, np.float32), range(x.shape[1]), runs)

    def __len__(self) -> int:
        return len(self.stored)

    @property
    def place(self) -> tuple[Array, int, Array]:
        """The matrix, its first column in use and the runs: the first three arguments of a kernel."""
        return self.stored, self.columns.start, self.runs

    @property
    def flags(self) -> Flags:
        """Which of the stored rows lie in the runs."""
        flags = np.zeros(len(self), bool)
        for start, stop in self.runs[:, :STRATUM].tolist():
            flags[start:stop] = True
        return flags

    def in_folds(self, folds: Flags) -> "Rows":
        return replace(self, runs=self.runs[folds[self.runs[:, FOLD]]])

    def as_fold(self, fold: int) -> "Rows":
        """The same rows, all to be predicted by the model of `fold`."""
        runs = self.runs.copy()
        runs[:, FOLD] = fold
        return replace(self, runs=runs)

    def changed_by(self, leading: Array) -> tuple[Array, "Rows"]:
        """The positions of the rows whose first columns differ from `leading`, and a copy of them with `leading`."""
        changed = changed_rows(*self.place, leading)
        stored, runs = self.stored.take(changed, axis=0), self.runs.copy()
        stored[:, self.columns.start : self.columns.start + leading.shape[1]] = leading.take(changed, axis=0)
        runs[:, :STRATUM] = np.searchsorted(changed, runs[:, :STRATUM])
        return changed, Rows(stored, self.columns, runs[runs[:, START] < runs[:, STOP]])

    def blocks(self, width: int = 1) -> Iterator["Block"]:
        """Copies of the rows, each of one fold, and few enough to stay in cache if expanded to `width` columns."""
        features = self.stored[:, self.columns.start : self.columns.stop]
        most = max(_BLOCK_VALUES // max(len(self.columns), width), _LEAST_BLOCK_ROWS)
        for fold in np.unique(self.runs[:, FOLD]).tolist():
            pieces: list[tuple[int, slice]] = []
            room = most
            for start, stop, stratum, _ in self.runs[self.runs[:, FOLD] == fold].tolist():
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
    def x(self) -> Array:
        return self.take_rows(self.features)

    @cached_property
    def strata(self) -> Array:
        return np.repeat(
            [stratum for stratum, _ in self.pieces], [rows.stop - rows.start for _, rows in self.pieces]
        )

    def take_rows(self, array: Array) -> Array:
        return np.concatenate([array[rows] for _, rows in self.pieces])

    def put(self, into: Floats, values: Floats) -> None:
        """Write the block's values into their places. The last axis of `into` runs over all the stored rows."""
        start = 0
        for _, rows in self.pieces:
            into[..., rows] = values[..., start : (start := start + rows.stop - rows.start)]
