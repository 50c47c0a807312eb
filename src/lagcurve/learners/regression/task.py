"""What a learner is given: some columns of a design matrix, some of its rows, and targets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lagcurve.arrays import Array, Floats, taken
from lagcurve.engine.storage.store import Shard
from lagcurve.learners.regression.expansion import Expansion, as_stored
from lagcurve.learners.regression.matrix import Layout, Matrix
from lagcurve.learners.regression.rows import START, STOP, Rows
from lagcurve.shard_keys import VALUES


@dataclass(frozen=True)
class Regression:
    """One or more targets on the same rows and columns. Each is fitted as if it were alone."""

    matrix: Matrix
    columns: range
    target: str
    """The table that holds the targets, with a row for each row in the span of `strata`."""
    strata: tuple[int, ...]
    subset: str | None = None
    """The name of stored flags for the rows to learn from. Predictions are made for the others too."""
    binary: bool = False
    outputs: tuple[str, ...] = (VALUES,)
    """The columns of `target` to fit."""
    basis: Expansion | None = None
    """What a linear or logistic model is fitted on, if not the columns as they are."""
    skips_gaps: bool = False
    """Whether the span, and so the targets and predictions, leave out the strata between its own."""
    least_stratum_penalty: float = 0.0
    """A lower limit on the penalty that shrinks a logistic model's stratum intercepts towards each other."""
    least_noise: tuple[float, ...] = ()
    """For each output, a floor on the loss that gains are measured against. A target that is itself a prediction has
    almost no noise, so without a floor, gains that matter to no estimate would look large."""

    def noise_floor(self, output: int) -> float:
        return self.least_noise[output] if self.least_noise else 0.0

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
        """The shard's rows that the targets and predictions cover."""
        return self.layout.rows_in(shard, self._spanned)

    def cells(self, shard: Shard) -> Array:
        """The bounds of the layout's cells, numbered from the start of the span."""
        return self.layout.cells_among(shard, self._spanned)

    def starts(self, shard: Shard) -> Array:
        """The bounds of the strata, numbered from the start of the span."""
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
        return weights

    def targets(self, shard: Shard) -> list[Floats]:
        return [shard.load(self.target, column) for column in self.outputs]

    def features(self, shard: Shard) -> Array:
        return self.matrix.load(shard)[self.span(shard), self.columns.start : self.columns.stop]

    def rows(self, shard: Shard, strata: tuple[int, ...]) -> Rows:
        """The matrix's rows in these strata, numbered from the start of the span."""
        bounds, folds = self.cells(shard), self.layout.folds
        cells = (np.array(strata, np.int64)[:, None] * folds + np.arange(folds)).ravel()
        runs = np.column_stack([bounds[cells], bounds[cells + 1], *divmod(cells, folds)])
        stored = taken(self.matrix.load(shard), self.span(shard))
        return Rows(stored, self.columns, runs[runs[:, START] < runs[:, STOP]])
