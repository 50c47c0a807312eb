"""What a learner is given: a stored matrix whose rows lie in cells, and a target.

Rows are sorted by stratum, then fold, so every (stratum, fold) cell is a run of consecutive rows.
A stratum is any grouping that deserves its own intercept.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lagcurve.arrays import Array, Flags, Floats, frozen, ones, row_count, taken
from lagcurve.engine.storage.store import Shard
from lagcurve.learners.regression.expansion import Expansion, as_stored
from lagcurve.learners.regression.rows import START, STOP, Rows
from lagcurve.shard_keys import LayoutArray


@dataclass(frozen=True)
class Layout:
    name: str
    strata: int
    folds: int
    weighted: bool
    rows: int

    def array(self, array: LayoutArray) -> str:
        return f"{self.name}.{array}"

    def cells(self, shard: Shard) -> Array:
        return shard.load(self.array("cells"))

    def starts(self, shard: Shard) -> Array:
        """The bounds of the strata."""
        return self.cells(shard)[:: self.folds]

    def span(self, shard: Shard, strata: tuple[int, ...]) -> slice:
        """The rows from the first of these strata to the last."""
        starts = self.starts(shard)
        return slice(int(starts[strata[0]]), int(starts[strata[-1] + 1]))

    def rows_in(self, shard: Shard, strata: tuple[int, ...]) -> slice | Array:
        """Those of these strata alone."""
        if len(strata) > strata[-1] - strata[0]:
            return self.span(shard, strata)
        starts = self.starts(shard).tolist()
        return np.concatenate([np.arange(starts[each], starts[each + 1]) for each in strata])

    def cells_among(self, shard: Shard, strata: tuple[int, ...]) -> Array:
        """The bounds of all the cells among `rows_in` these strata."""
        if len(strata) > strata[-1] - strata[0]:
            bounds = self.cells(shard)
            first, last = bounds[strata[0] * self.folds], bounds[(strata[-1] + 1) * self.folds]
            return np.minimum(np.maximum(bounds, first), last).astype(np.int64) - first
        counts = np.zeros((self.strata, self.folds), np.int64)
        counts[list(strata)] = np.diff(self.cells(shard)).reshape(counts.shape)[list(strata)]
        return np.append(0, counts.cumsum())

    def in_strata(self, shard: Shard, strata: tuple[int, ...]) -> Flags:
        return np.repeat(np.isin(np.arange(self.strata), strata), np.diff(self.starts(shard)))

    def weights(self, shard: Shard, rows: slice | Array) -> Floats:
        return shard.load(self.array("weight"))[rows] if self.weighted else ones(row_count(rows))

    def sampled(self, shard: Shard, share: float) -> Flags:
        """A sample of whole units. A smaller share is a subset of a larger one."""
        keys = shard.load(self.array("key"))
        return np.ones(len(keys), bool) if share >= 1 else keys < np.uint64(share * 2.0**64)


@dataclass(frozen=True)
class Column:
    name: str
    variable: str
    """The indicators of one category's levels share this."""
    centre: float = 0.0
    scale: float = 1.0
    first_stratum: int = 0
    """In earlier strata it holds only a stand-in."""
    is_treatment: bool = False
    importance: float = 1.0
    """From 0 to 1: how likely it is to matter, where not every column can have curves and products."""


@dataclass(frozen=True, eq=False)
class Matrix:
    name: str
    """Of the stored array (float32, rows × columns). It identifies the matrix for the whole run."""
    layout: Layout
    columns: tuple[Column, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @cached_property
    def centres(self) -> Floats:
        return np.array([column.centre for column in self.columns])

    @cached_property
    def scales(self) -> Floats:
        return np.array([column.scale for column in self.columns])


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
    basis: Expansion | None = None
    """What a linear or logistic model is fitted on, if not the columns as they are."""
    skips_gaps: bool = False
    """Whether the span, and so the targets and predictions, leave out the strata between its own."""

    @property
    def expansion(self) -> Expansion:
        return as_stored(len(self.columns), self.layout.strata) if self.basis is None else self.basis

    @property
    def width(self) -> int:
        return len(self.expansion)

    @property
    def layout(self) -> Layout:
        return self.matrix.layout

    @cached_property
    def _spanned(self) -> tuple[int, ...]:
        return self.strata if self.skips_gaps else tuple(range(self.strata[0], self.strata[-1] + 1))

    def span(self, shard: Shard) -> slice | Array:
        return self.layout.rows_in(shard, self._spanned)

    def cells(self, shard: Shard) -> Array:
        """The bounds of the layout's cells, numbered from the start of the span."""
        return self.layout.cells_among(shard, self._spanned)

    def starts(self, shard: Shard) -> Array:
        """Those of its strata."""
        return self.cells(shard)[:: self.layout.folds]

    def weights(self, shard: Shard) -> Floats:
        """The weight of each row of the span: 0 if it is not learnt from."""
        span = self.span(shard)
        if self.subset is None:
            weights = self.layout.weights(shard, span)
        else:
            weights = shard.load(self.subset)[span].astype(np.float64)
            if self.layout.weighted:
                weights *= self.layout.weights(shard, span)
        if len(self.strata) < len(self._spanned):
            weights = weights * self.layout.in_strata(shard, self.strata)[span]
        return frozen(weights)

    def features(self, shard: Shard) -> Array:
        return shard.load(self.matrix.name)[self.span(shard), self.columns.start : self.columns.stop]

    def rows(self, shard: Shard, strata: tuple[int, ...]) -> Rows:
        """Those of these strata, numbered from the start of the span."""
        bounds, folds = self.cells(shard), self.layout.folds
        cells = (np.array(strata, np.int64)[:, None] * folds + np.arange(folds)).ravel()
        runs = np.column_stack([bounds[cells], bounds[cells + 1], *divmod(cells, folds)])
        stored = frozen(taken(shard.load(self.matrix.name), self.span(shard)), np.float32)
        return Rows(stored, self.columns, runs[runs[:, START] < runs[:, STOP]])
