"""Run an estimation: from the checked rows and a request to the table of influence values and the diagnostics."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

from lagcurve.engine.interface import Workspace
from lagcurve.engine.progress import Progress
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.scratch import Journal
from lagcurve.errors import LagcurveError, Messages
from lagcurve.estimators import repeats
from lagcurve.estimators.diagnostics.balance import record_balance
from lagcurve.estimators.diagnostics.baseline_table import characteristics, missingness
from lagcurve.estimators.diagnostics.markov_check import check_markov, warn_about_lags
from lagcurve.estimators.diagnostics.positivity import record_diagnostics
from lagcurve.estimators.diagnostics.warnings import warn_about_diagnostics
from lagcurve.estimators.influence_table import (
    assemble,
    change_column,
    of_outcome,
    value_column,
    weight_column,
)
from lagcurve.estimators.outcomes.running_sums import estimate_running_sums
from lagcurve.estimators.placebo import estimate_placebos
from lagcurve.estimators.prepare import Prepared, Request, prepare
from lagcurve.estimators.screening.columns import screened_columns
from lagcurve.estimators.screening.history_summaries import choose_summaries
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.context import EstimationContext, Record, Records
from lagcurve.estimators.setup.observation import Batch
from lagcurve.estimators.setup.settings import Settings
from lagcurve.estimators.treatment_change import changing_leads, estimate_changes
from lagcurve.estimators.wide.messages import comment_on_screening
from lagcurve.estimators.wide.reduction import Reduction, reduce_wide
from lagcurve.estimators.wide.wide_design import WideDesign
from lagcurve.learners.regression.matrix import Matrix
from lagcurve.learners.thread_limits import sharing_threads
from lagcurve.panel.features.design_matrix import Design, Lags, declared_history
from lagcurve.panel.features.history_summaries import Summary
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.rows.size_scan import require_width
from lagcurve.shard_keys import (
    CONTEXT,
    DESIGN,
    INFLUENCE,
    change_name,
    repeat_scope,
    repeat_table,
    values_name,
    weights_name,
)


@dataclass(frozen=True)
class Estimates:
    """What a run hands to the results layer."""

    units: Shards
    """Shards that each hold the table `INFLUENCE`."""
    records: Records
    prepared: Prepared
    summaries: tuple[Summary, ...]
    characteristics: list[Record]
    missingness: list[Record]
    rows: int
    """The number of rows under study, including those beyond the curve's last time."""


def run(
    workspace: Workspace, facts: PanelMetadata, request: Request, messages: Messages, progress: Progress
) -> Estimates:
    """Prepare the rows, screen the columns, cross-fit every repeat, and give the diagnostics' warnings."""
    shards, settings = workspace.shards, request.settings
    prepared = prepare(shards, facts, request, messages)
    settings.check_learners(prepared.facts)
    if settings.check_markov and prepared.layout.folds == 1:
        raise LagcurveError(
            "check_markov=True compares predictions out of fold, so it needs folds=2 or more."
        )
    require_width(len(Design(prepared.facts, declared_history(prepared.facts)).features))
    with sharing_threads(settings.learners.values()):
        reduction = _reduced(shards, prepared, workspace.journal, progress, 0)
        comment_on_screening(reduction, messages)
        summaries, lags_wanted = choose_summaries(
            shards, prepared.facts, prepared.layout, reduction.columns, messages
        )
        cross_fit = partial(_cross_fit, settings, summaries, workspace.journal, progress)

        def again(repeat: int) -> dict[str, list[Record]]:
            own = repeats.shards_of(shards, repeat)
            afresh = prepare(own, facts, request, _Unwarned(), repeat)
            return vars(
                cross_fit(own, afresh, _reduced(own, afresh, workspace.journal, progress, repeat), repeat)
            )

        each = [cross_fit(shards, prepared, reduction, 0)]
        for repeat in range(1, settings.repeats):
            each.append(Records(**workspace.journal.once(f"Repeat {repeat}", partial(again, repeat))))
            shards.drop(repeat_scope(repeat))
    if settings.repeats > 1:
        shards.each(repeats.pool_values, settings.repeats)
    records, described = repeats.pool_records(each), characteristics(shards, prepared.facts)
    warn_about_diagnostics(records, prepared.arms, prepared.batches, settings, messages)
    warn_about_lags(records.markov, lags_wanted, facts.roles.lags, messages)
    missing = missingness(shards, facts)
    return Estimates(workspace.keep(INFLUENCE), records, prepared, summaries, described, missing, facts.rows)


class _Unwarned(Messages):
    """Messages without warnings, for the later repeats, which would only say what the first has."""

    def warn(self, text: str) -> None:
        pass


def _reduced(
    shards: Shards, prepared: Prepared, journal: Journal, progress: Progress, repeat: int
) -> Reduction:
    if not prepared.facts.is_wide:
        return Reduction()
    progress.begin("Screening")
    return reduce_wide(shards, prepared.facts, prepared.layout, journal, repeat)


def _cross_fit(
    settings: Settings,
    summaries: tuple[Summary, ...],
    journal: Journal,
    progress: Progress,
    shards: Shards,
    prepared: Prepared,
    reduction: Reduction,
    repeat: int,
) -> Records:
    """Run one repeat of the cross-fitting, and leave its table of influence values in the shards."""
    facts, layout, batches, records = prepared.facts, prepared.layout, prepared.batches, Records()
    settings = replace(settings, seed=repeats.seed_of(settings.seed, repeat))
    by_history: dict[Lags, list[Arm]] = {}
    for arm in prepared.arms:
        by_history.setdefault(prepared.history_of(arm), []).append(arm)

    def make_context(index: int, history: Lags, arms: list[Arm]) -> EstimationContext:
        design = Design(facts, history, summaries).with_screened(reduction.columns)
        require_width(len(design.features))
        matrix = Matrix(DESIGN, layout, screened_columns(shards, design, layout, settings))
        own = shards.scoped(CONTEXT, index)
        return EstimationContext(
            repeat, index, own, design, matrix, arms, batches[0], settings, journal, progress, records
        )

    contexts = [make_context(index, *pair) for index, pair in enumerate(by_history.items())]
    if repeat == 0:
        stages = sum(
            _count_stages(replace(context, batch=batch)) for context in contexts for batch in batches
        )
        progress.expect(settings.repeats * (stages + facts.is_wide) + settings.check_markov)
    for context in contexts:
        _estimate(context, batches, reduction.wide)
        context.release()
    if settings.check_markov and repeat == 0:
        declared = make_context(len(contexts), declared_history(facts), [])
        declared.stage("Markov check", check_markov)
        declared.release()
    name = repeat_table(repeat) if settings.repeats > 1 else INFLUENCE
    columns = {column: at for batch in batches for column, at in _influence_columns(contexts, batch).items()}
    shards.each(assemble, batches, columns, name)
    return records


def _influence_columns(contexts: list[EstimationContext], batch: Batch) -> dict[str, tuple[str, int] | None]:
    """For each of a batch's columns of the influence table, the stored array and row that hold it, or None for 0."""
    scope, settings, columns = batch.facts.scope, contexts[0].settings, dict[str, tuple[str, int] | None]()
    arms = sorted((arm.index, each.index, row) for each in contexts for row, arm in enumerate(each.arms))
    leads = [*scope.reported, *scope.placebos]
    for (position, outcome), (arm, context, row), lead in product(enumerate(batch.outcomes), arms, leads):
        curve = position * len(contexts[context].arms) + row
        columns[of_outcome(value_column(arm, lead), outcome.index)] = (
            values_name(context, batch.index, lead),
            curve,
        )
    for (arm, context, row), lead in product(
        arms, leads if settings.method.uses_weights and batch.fits_weights else ()
    ):
        column = of_outcome(weight_column(arm, lead), batch.observation.first)
        columns[column] = weights_name(context, batch.index, lead), row
    for each in contexts if settings.sensitivity else ():
        changing = changing_leads(replace(each, batch=batch))
        for (position, outcome), lead, (row, own) in product(
            enumerate(batch.outcomes), range(scope.leads[-1] + 1), enumerate(each.arms)
        ):
            curve = position * batch.responses.are_events * len(each.arms) + row
            stored = (change_name(each.index, batch.index, lead), curve) if lead in changing else None
            columns[of_outcome(change_column(own.index, lead), outcome.index)] = stored
    return columns


def _count_stages(context: EstimationContext) -> int:
    """The number of stages in `_fit_weights` and `_fit_outcomes`, for the progress bar."""
    scope = context.facts.scope
    stages = context.settings.estimator.count_stages(context) + scope.summed + len(scope.placebos)
    return 3 * context.batch.fits_weights + stages + max(changing_leads(context), default=-1) + 2


def _estimate(context: EstimationContext, batches: list[Batch], wide: WideDesign | None) -> None:
    weights, outcomes = context.with_scores_for("weights"), context.with_scores_for("outcome")
    with outcomes.stored_design():
        for batch in batches:
            if batch.fits_weights:
                with nullcontext() if weights is outcomes else weights.stored_design():
                    _fit_weights(replace(weights, batch=batch))
            _fit_outcomes(replace(outcomes, batch=batch), wide)


def _fit_weights(context: EstimationContext) -> None:
    method = context.settings.estimator
    context.stage("Dropout and missingness", method.fit_observation_weights)
    context.stage("Treatment", method.fit_treatment_weights)
    context.stage("Diagnostics", record_diagnostics)


def _fit_outcomes(context: EstimationContext, wide: WideDesign | None) -> None:
    (estimate_running_sums if context.facts.scope.summed else context.settings.estimator.estimate)(context)
    estimate_changes(context)
    estimate_placebos(context)
    context.stage("Balance", partial(record_balance, wide=wide))
