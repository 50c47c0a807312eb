"""The arms that share one history, and so one design matrix and one set of weight models."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from lagcurve.engine.progress import Progress
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.scratch import Journal
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.applied_rules import AppliedRule
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.screening_sample import learner_columns
from lagcurve.estimators.setup.settings import Settings
from lagcurve.learners.crossfit import CrossFit, cross_fit
from lagcurve.learners.regression.complexity import Complexity
from lagcurve.learners.regression.task import Layout, Matrix, Regression
from lagcurve.panel.features.design_matrix import Design
from lagcurve.panel.ingest import read_rows
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.within import STEP
from lagcurve.shard_keys import CONTEXT, ORDER, design_name, move_name

Record = dict[str, Any]


@dataclass(frozen=True)
class Records:
    """Rows for the fit's tables. They hold only what JSON can, so that a resumed run finds them again."""

    learners: list[Record] = field(default_factory=list)
    diagnostics: list[Record] = field(default_factory=list)
    markov: list[Record] = field(default_factory=list)
    at_risk: list[Record] = field(default_factory=list)
    balance: list[Record] = field(default_factory=list)
    """One for each policy and period, with a list for each of `column`, `before` and `after`."""
    warnings: list[Record] = field(default_factory=list)
    complexities: list[Record] = field(default_factory=list)

    def extend(self, other: "Records") -> None:
        for name, rows in vars(other).items():
            getattr(self, name).extend(rows)


@dataclass(frozen=True)
class EstimationContext:
    index: int
    shards: Shards
    design: Design
    layout: Layout
    arms: list[Arm]
    settings: Settings
    journal: Journal
    progress: Progress
    records: Records = field(default_factory=Records)
    importances: dict[str, float] = field(default_factory=dict)
    """How likely each variable is to matter; 1 for any that is not listed."""
    earlier: Records = field(default_factory=Records)
    """Within a stage, the records of those before it."""

    @property
    def facts(self) -> PanelMetadata:
        return self.design.facts

    @property
    def moves(self) -> list[AppliedRule]:
        return [move for arm in self.arms for move in arm.moves]

    @cached_property
    def matrix(self) -> Matrix:
        return Matrix(design_name(self.index), self.layout, learner_columns(self.design, self.importances))

    @property
    def history(self) -> range:
        return self.design.history_columns

    @property
    def treatment_and_history(self) -> range:
        return range(self.history.stop)

    @property
    def with_outcome(self) -> range:
        return range(len(self.design.features))

    @property
    def floor(self) -> float:
        return self.settings.floor(self.facts.units)

    def store_design(self) -> None:
        self.shards.each(_store_design, self.design, self.matrix.name)

    def release(self) -> None:
        """Drop the set's arrays, and all that the learners have cached of its matrices."""
        self.shards.drop(CONTEXT, *(move_name(move.index) for move in self.moves))
        self.shards.cache.clear()

    def stage(self, label: str, work: Callable[["EstimationContext"], None]) -> None:
        """Do a piece of work, unless a killed run finished it."""

        def recorded() -> dict[str, list[Record]]:
            fresh = replace(self, records=Records(), earlier=self.records)
            work(fresh)
            return vars(fresh.records)

        self.progress.begin(label)
        self.records.extend(Records(**self.journal.once(f"{self.index}: {label}", recorded)))

    def regress(
        self,
        kind: str,
        regression: Regression,
        into: str,
        labels: Sequence[Record],
        complexities: tuple[Complexity, ...] = (),
    ) -> CrossFit:
        """Cross-fit with the learner for this kind of model. `labels` name its outputs in `learners()`."""
        learner = self.settings.learners[kind].learner()
        model = cross_fit(
            self.shards,
            learner,
            regression,
            into,
            pool=self.settings.pool,
            seed=self.settings.seed,
            complexities=complexities,
        )
        warnings = {text for group in model.groups for each in group.predictors for text in each.warnings}
        self.records.warnings.extend({"text": text} for text in sorted(warnings))
        # A model that serves a whole history is named after its policy only if that history is its own.
        own = self.arms[0].policy
        shared = {"policy": own.name} if own.extra_history and len(self.arms) == 1 else {}
        for score in model.scores:
            measures = {"loss": score.loss, "weight": score.weight, "share_trained": score.share}
            self.records.learners.append(
                {
                    **shared,
                    "step": score.stratum,
                    **labels[score.output],
                    "candidate": score.candidate,
                    **measures,
                }
            )
        return model


def _store_design(shard: Shard, design: Design, name: str) -> None:
    rows, order = read_rows(shard, design.facts), shard.load(ORDER)
    if len(order) < rows.height:
        needed = rows[STEP] < design.facts.steps
        rows, order = rows.filter(needed), needed.cum_sum().to_numpy()[order] - 1
    shard.save(name, design.matrix(rows, order))
