"""The arms that share one history, and so one design matrix and one set of weight models."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

from lagcurve.engine.progress import Progress
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.scratch import Journal
from lagcurve.estimators.setup.actions import AppliedAction
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.design_rows import design_matrix
from lagcurve.estimators.setup.observation import Batch, ObservationFlags
from lagcurve.estimators.setup.settings import Settings
from lagcurve.learners.crossfit import CrossFit, cross_fit
from lagcurve.learners.regression.complexity import Complexity
from lagcurve.learners.regression.matrix import Layout, Matrix
from lagcurve.learners.regression.task import Regression
from lagcurve.panel.features.design_matrix import Design, ScoreUse
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.outcomes import Outcome
from lagcurve.shard_keys import CONTEXT, WEIGHTS_DESIGN, action_name, increments_name, values_name

Record = dict[str, Any]


@dataclass(frozen=True)
class Records:
    """Rows for the fit's tables. They hold only what JSON can, so that a resumed run finds them again.

    Each has the index of the "observation" that it was made for, and one that is about a single outcome also has the
    index of that "outcome".
    """

    learners: list[Record] = field(default_factory=list)
    diagnostics: list[Record] = field(default_factory=list)
    markov: list[Record] = field(default_factory=list)
    at_risk: list[Record] = field(default_factory=list)
    balance: list[Record] = field(default_factory=list)
    """A record for each policy and period, with a list for each of `balance()`'s further columns."""
    overlap: list[Record] = field(default_factory=list)
    warnings: list[Record] = field(default_factory=list)
    complexities: list[Record] = field(default_factory=list)
    floors: list[Record] = field(default_factory=list)
    """The floors that were lowered for something rare."""
    calibration: list[Record] = field(default_factory=list)
    """The covariate imbalance that calibration left, by policy, period, link and state."""
    corrections: list[Record] = field(default_factory=list)
    """What the weighted residuals add to the outcome regression's estimate, by policy and period."""

    def extend(self, other: "Records") -> None:
        for name, rows in vars(other).items():
            getattr(self, name).extend(rows)

    def about(self, outcome: Outcome, batch: Batch) -> "Records":
        """The records behind one outcome's tables: its own, its observation's, and those that all outcomes share."""
        flags = batch.observation.flags
        refitted = {flag.label for flag in vars(flags).values() if flag.owner}

        def applies(record: Record) -> bool:
            if "outcome" in record:
                return bool(record["outcome"] == outcome.index)
            return record["observation"] == flags.owner or (
                not record["observation"] and record["model"] not in refitted
            )

        return replace(
            self,
            diagnostics=[each for each in self.diagnostics if each["observation"] == flags.owner],
            **{
                name: list(filter(applies, getattr(self, name)))
                for name in ("learners", "at_risk", "corrections")
            },
        )


@dataclass(frozen=True)
class EstimationContext:
    """Some arms with the same history, and all that their estimation shares."""

    repeat: int
    index: int
    """Its position among the repeat's contexts."""
    shards: Shards
    """The shards, in which the names beneath `CONTEXT` are this context's own."""
    design: Design
    matrix: Matrix
    arms: list[Arm]
    batch: Batch
    """The outcomes that are being estimated."""
    settings: Settings
    journal: Journal
    progress: Progress
    records: Records = field(default_factory=Records)
    earlier: Records = field(default_factory=Records)
    """Within a stage, the records of those before it."""

    @property
    def facts(self) -> PanelMetadata:
        """The panel's metadata, with the type, counts and scope of the batch's outcomes."""
        return self.batch.facts

    @property
    def flags(self) -> ObservationFlags:
        return self.batch.observation.flags

    def values_name(self, lead: int) -> str:
        """Where a method stores a period's influence values: those of the curve, or of what the period adds to it."""
        if self.facts.scope.summed:
            return increments_name(self.batch.index, lead)
        return values_name(self.index, self.batch.index, lead)

    @property
    def actions(self) -> list[AppliedAction]:
        return [action for arm in self.arms for action in arm.actions.values()]

    @property
    def layout(self) -> Layout:
        return self.matrix.layout

    @property
    def history(self) -> range:
        """The design matrix's columns for H. The treatment's come before them, and the outcome's after."""
        return self.design.history_columns

    @property
    def treatment_and_history(self) -> range:
        return range(self.history.stop)

    @property
    def with_outcome(self) -> range:
        """All of the design matrix's columns: Z, H and the outcome Y that follows."""
        return range(len(self.design.features))

    @property
    def floor(self) -> float:
        return self.settings.floor(self.facts.units)

    def stored_design(self) -> AbstractContextManager[Matrix]:
        """Keep the design matrix in the shards while a block runs."""
        return self.matrix.stored(self.shards, design_matrix, self.design)

    def with_scores_for(self, use: ScoreUse) -> "EstimationContext":
        """The context in which the weights, or the outcome regressions, get only their own scores of a wide panel.

        A doubly robust estimate is biased by the product of their errors. Models that share all the scores miss the
        same part of the codes' effects, whereas the noise in one model's own score is unrelated to the other's.
        """
        method, design = self.settings.method, self.design.with_scores_for(use)
        if design.reduced == self.design.reduced or not (method.uses_weights and method.models_outcome):
            return self
        left_out = {each.source for each in self.design.features} - {each.source for each in design.features}
        pairs = zip(self.design.features, self.matrix.columns, strict=True)
        columns = tuple(column for feature, column in pairs if feature.source not in left_out)
        name = WEIGHTS_DESIGN if use == "weights" else self.matrix.name
        return replace(self, design=design, matrix=Matrix(name, self.layout, columns))

    def release(self) -> None:
        """Drop all that the context and its actions have stored."""
        self.shards.drop(CONTEXT, *(action_name(action.index) for action in self.actions))

    def stage(self, label: str, work: Callable[["EstimationContext"], None]) -> None:
        """Run `work` and journal its records. If a killed run finished it, read those records instead."""

        def recorded() -> dict[str, list[Record]]:
            fresh = replace(self, records=Records(), earlier=self.records)
            work(fresh)
            own = {"observation": self.flags.owner}
            return {name: [each | own for each in rows] for name, rows in vars(fresh.records).items()}

        label = self.batch.titled(label)
        self.progress.begin(label)
        self.records.extend(Records(**self.journal.once(f"{self.repeat}.{self.index}: {label}", recorded)))

    def regress(
        self,
        kind: str,
        regression: Regression,
        into: str,
        labels: Sequence[Record],
        complexities: tuple[Complexity, ...] = (),
    ) -> CrossFit:
        """Cross-fit a regression, store its predictions under `into`, and record its losses and warnings.

        `kind` picks the learner: "outcome", "treatment" or "missingness". `labels` name the outputs in `learners()`.
        """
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
