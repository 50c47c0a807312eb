"""The interface of learners and fitted models, and the `Training` that a learner is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from lagcurve.arrays import Flags, Floats
from lagcurve.engine.shards import Result, Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.learners.regression.complexity import Complexity
from lagcurve.learners.regression.rows import START, STOP, Rows
from lagcurve.learners.regression.task import Regression

ROUNDING = 1e-11
"""The relative error that counts as rounding. It exceeds the margin that TMLE keeps inside a prediction's bounds."""
_ROWS_IN_A_STRATUM = 1_000


def is_constant(lows: Floats, highs: Floats) -> Flags:
    """Whether targets with these extremes differ by rounding at most, which the order of a sum can cause."""
    return np.asarray(highs - lows <= ROUNDING * np.abs(highs))


@dataclass(frozen=True)
class CellSummary:
    """Counts, sums and extremes of the targets to learn from, as outputs × strata × folds."""

    counts: Floats
    weights: Floats
    totals: Floats
    lows: Floats
    highs: Floats

    def __add__(self, other: "CellSummary") -> "CellSummary":
        return CellSummary(
            self.counts + other.counts,
            self.weights + other.weights,
            self.totals + other.totals,
            np.minimum(self.lows, other.lows),
            np.maximum(self.highs, other.highs),
        )


@dataclass(frozen=True)
class Training:
    """A regression to fit on some of its strata, once for each fold. Outputs are numbered from 0 here."""

    shards: Shards
    regression: Regression
    strata: tuple[int, ...]
    summary: CellSummary
    seed: int
    complexities: tuple[Complexity, ...]
    """For each output, the highest complexity that the default learner is to try."""
    share: float = 1.0
    """The share of units whose rows `place` returns, for starting values or a Hessian. Nothing else reads it."""

    @property
    def folds(self) -> int:
        return self.regression.layout.folds

    @property
    def outputs(self) -> range:
        return range(len(self.regression.outputs))

    @cached_property
    def learns_from(self) -> Flags:
        """Whether the model for one fold (the row) sees another fold (the column)."""
        return ~np.eye(self.folds, dtype=bool) if self.folds > 1 else np.ones((1, 1), bool)

    @cached_property
    def rows(self) -> int:
        return int(self.summary.counts[0, self.strata].sum())

    @cached_property
    def rows_seen(self) -> Floats:
        """How many rows each fold's model learns from."""
        return self.learns_from @ self.summary.counts[0, self.strata].sum(axis=0)

    @cached_property
    def means(self) -> Floats:
        """Each model's mean target (outputs × folds). A model with no rows falls back on all folds."""
        weights, totals = (
            sums[:, self.strata].sum(axis=1) for sums in (self.summary.weights, self.summary.totals)
        )
        sees = np.where((weights[0] @ self.learns_from.T > 0)[:, None], self.learns_from, True)
        return np.asarray(totals @ sees.T / np.maximum(weights @ sees.T, 1e-300))

    @cached_property
    def trivial(self) -> Flags:
        """Which models (outputs × folds) have nothing to learn, and predict their mean."""
        lows = np.where(self.learns_from, self.summary.lows[:, self.strata].min(axis=1)[:, None], np.inf)
        highs = np.where(self.learns_from, self.summary.highs[:, self.strata].max(axis=1)[:, None], -np.inf)
        return is_constant(lows.min(axis=2), highs.max(axis=2))

    @property
    def needed(self) -> list[tuple[int, int]]:
        """The output and fold of each model that has something to learn."""
        return [(int(output), int(fold)) for output, fold in np.argwhere(~self.trivial)]

    def share_with(self, rows: int) -> float:
        """The share of units to sample for about `rows` rows with each 0/1 output's rarer value.

        It also leaves `_ROWS_IN_A_STRATUM` rows in the smallest stratum, and is 1 if it would be a half or more.
        """
        means, counts = self.means.mean(axis=1), self.summary.counts[0, self.strata].sum(axis=1)
        rarer = self.rows * np.minimum(means, 1 - means).min()
        share = max(rows / max(rarer, 1.0), _ROWS_IN_A_STRATUM / max(counts.min(), 1.0))
        return float(share) if share < 0.5 else 1.0

    def only(self, outputs: list[int]) -> "Training":
        """A copy with only these outputs, renumbered from 0."""
        regression = replace(
            self.regression,
            outputs=tuple(self.regression.outputs[each] for each in outputs),
            least_noise=tuple(self.regression.noise_floor(each) for each in outputs),
        )
        summary = CellSummary(*(part[outputs] for part in vars(self.summary).values()))
        return replace(
            self,
            regression=regression,
            summary=summary,
            complexities=tuple(self.complexities[each] for each in outputs),
        )

    def sum(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Add `function(shard, training, *arguments)` over the shards.

        Tasks get this training without its list of shards, or network traffic would grow with their number squared.
        """
        return self.shards.sum(function, replace(self, shards=replace(self.shards, items=())), *arguments)

    def targets(self, shard: Shard) -> Floats:
        """The targets, as outputs × the rows of the span."""
        targets = self.regression.targets(shard)
        return np.stack(targets) if len(targets) > 1 else targets[0][None]

    def place(self, shard: Shard) -> Rows:
        """The shard's rows in these strata, of `share` of its units. Those outside the regression's subset remain."""
        rows = self.regression.rows(shard, self.strata)
        if self.share >= 1:
            return rows
        # A cell's rows are in the order of their units' random keys.
        keys = shard.load(self.regression.layout.array("key"))[self.regression.span(shard)]
        runs, cut = rows.runs.copy(), np.uint64(self.share * 2.0**64)
        runs[:, STOP] = [
            start + np.searchsorted(keys[start:stop], cut) for start, stop, _, _ in runs.tolist()
        ]
        return replace(rows, runs=runs[runs[:, START] < runs[:, STOP]])

    def rows_of(self, shard: Shard, folds: Flags) -> Flags:
        """Which rows of the span are to be learnt from and lie in these folds."""
        regression, layout = self.regression, self.regression.layout
        cells = np.zeros((layout.strata, layout.folds), bool)
        cells[list(self.strata)] = folds
        span = regression.span(shard)
        chosen = np.repeat(cells.ravel(), np.diff(layout.cells(shard)))[span]
        return chosen if regression.subset is None else chosen & shard.load(regression.subset)[span]


class FittedLearner(ABC):
    """The fitted models of one learner. It may offer several candidates to a stack."""

    names: tuple[str, ...]
    share: float = 1.0
    """The share of units that it was trained on."""
    warnings: tuple[str, ...] = ()

    @property
    def shares(self) -> tuple[float, ...]:
        """For each candidate, the share of units that it was trained on."""
        return (self.share,) * len(self.names)

    def complexities(self, output: int) -> tuple[Complexity | None, ...]:
        """For each candidate, the least complexity at which it joins this output's stack, if it ever does."""
        return (Complexity.LINEAR,) * len(self.names)

    @abstractmethod
    def predict(self, rows: Rows, outputs: Sequence[int], into: Floats) -> None:
        """Fill in candidates × outputs × rows, each row by the models that did not see its fold."""

    def slopes(self, outputs: list[int]) -> Floats | None:
        """The only candidate's slopes (outputs × folds × columns) if it is linear in the stored columns, else None."""
        return None


class Learner(Protocol):
    """Anything that fits a model for each output and fold of a `Training`."""

    def fit(self, training: Training) -> list[FittedLearner]: ...
