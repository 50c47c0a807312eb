"""The arms that share one history, and so one design matrix and one set of weight models."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from lagcurve.engine.progress import Progress
from lagcurve.engine.scratch import Journal
from lagcurve.engine.shards import Shards
from lagcurve.engine.store import Shard
from lagcurve.estimators.arms import Arm
from lagcurve.estimators.arrange import ORDER, rows_with_noise
from lagcurve.estimators.settings import Settings
from lagcurve.learners.crossfit import Model, cross_fit
from lagcurve.learners.data import Layout, Matrix, Regression
from lagcurve.panel.design import NOISE, Design
from lagcurve.panel.survey import Survey

Record = dict[str, Any]


@dataclass(frozen=True)
class Records:
    """Rows for the fit's tables. They hold only what JSON can, so that a resumed run finds them again."""

    learners: list[Record] = field(default_factory=list)
    diagnostics: list[Record] = field(default_factory=list)
    markov: list[Record] = field(default_factory=list)

    def extend(self, other: "Records") -> None:
        for name, rows in vars(other).items():
            getattr(self, name).extend(rows)


@dataclass(frozen=True)
class Study:
    """Stored names that start with "study" are its own."""

    index: int
    shards: Shards
    design: Design
    layout: Layout
    arms: list[Arm]
    settings: Settings
    journal: Journal
    progress: Progress
    records: Records = field(default_factory=Records)

    @property
    def survey(self) -> Survey:
        return self.design.survey

    @property
    def matrix(self) -> Matrix:
        return Matrix(f"study.design.{self.index}", self.layout, self.design.scales)

    @property
    def history(self) -> range:
        return self.design.history_columns

    @property
    def treatment_and_history(self) -> range:
        return range(self.history.stop)

    @property
    def with_outcome(self) -> range:
        return range(len(self.design.scales))

    @property
    def floor(self) -> float:
        return self.settings.floor(self.survey.units)

    def store_design(self) -> None:
        self.shards.each(_store_design, self.design, self.matrix.name, self.settings.seed)

    def stage(self, label: str, work: Callable[["Study"], None]) -> None:
        """Do a piece of work, unless a killed run finished it."""

        def recorded() -> dict[str, list[Record]]:
            fresh = replace(self, records=Records())
            work(fresh)
            return asdict(fresh.records)

        self.progress.begin(label)
        self.records.extend(Records(**self.journal.once(f"{self.index}: {label}", recorded)))

    def regress(self, kind: str, regression: Regression, into: str, labels: Sequence[Record]) -> Model:
        """Cross-fit with the learner for this kind of model. `labels` name its outputs in `learners()`."""
        learner = self.settings.learners[kind].learner()
        model = cross_fit(
            self.shards, learner, regression, into, pool=self.settings.pool, seed=self.settings.seed
        )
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


def _store_design(shard: Shard, design: Design, name: str, seed: int) -> None:
    shard.save(
        name, design.matrix(rows_with_noise(shard, seed, (NOISE, 0) in design.history), shard.load(ORDER))
    )
