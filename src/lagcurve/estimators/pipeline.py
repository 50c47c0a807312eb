"""From checked rows and a request to each unit's influence values."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import count, starmap

from lagcurve.engine.interface import Workspace
from lagcurve.engine.progress import Progress
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.scratch import Journal
from lagcurve.errors import LagcurveError, Messages
from lagcurve.estimators import influence_table, repeats
from lagcurve.estimators.diagnostics.balance import record_adherence
from lagcurve.estimators.diagnostics.baseline_table import characteristics
from lagcurve.estimators.diagnostics.markov_check import MARKOV_SETS, check_markov, warning_about_lags
from lagcurve.estimators.diagnostics.positivity import keeps_weights, record_diagnostics
from lagcurve.estimators.diagnostics.warnings import warning_about
from lagcurve.estimators.ipw import estimate_by_weighting
from lagcurve.estimators.prepare import Prepared, Request, prepare
from lagcurve.estimators.recursion.loop import run_diagonals
from lagcurve.estimators.recursion.schemes import scheme_for
from lagcurve.estimators.screening.history_summaries import choose_summaries
from lagcurve.estimators.screening.variable_importance import importances
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.context import EstimationContext, Record, Records
from lagcurve.estimators.setup.screening_sample import draw_screening_sample
from lagcurve.estimators.setup.settings import Settings
from lagcurve.estimators.treatment_change import changing_leads, estimate_changes
from lagcurve.estimators.weights.censoring import fit_observation_weights
from lagcurve.estimators.weights.forward import store_products
from lagcurve.estimators.weights.marginal import fit_marginal_weights
from lagcurve.estimators.weights.missed_first_visit import fit_first_visit
from lagcurve.estimators.weights.treatment_discrete import fit_density_ratios
from lagcurve.learners.thread_limits import sharing_threads
from lagcurve.panel.features.design_matrix import Design, Lags, declared_history
from lagcurve.panel.features.history_summaries import Summary
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.rows.size_scan import require_width
from lagcurve.shard_keys import CONTEXT, INFLUENCE, repeat_table


@dataclass(frozen=True)
class Estimates:
    units: Shards
    """Each holds the table `INFLUENCE`."""
    records: Records
    prepared: Prepared
    summaries: tuple[Summary, ...]
    characteristics: list[Record]


def run(
    workspace: Workspace, facts: PanelMetadata, request: Request, messages: Messages, progress: Progress
) -> Estimates:
    shards, settings = workspace.shards, request.settings
    prepared = prepare(shards, facts, request, messages)
    settings.check_learners(prepared.facts)
    if settings.check_markov and prepared.layout.folds == 1:
        raise LagcurveError(
            "check_markov=True compares predictions out of fold, so it needs folds=2 or more."
        )
    require_width(len(Design(prepared.facts, declared_history(prepared.facts)).features))
    with sharing_threads(settings.learners.values()):
        summaries, lags_wanted = choose_summaries(shards, prepared.facts, prepared.layout, messages)
        cross_fit = partial(_cross_fit, settings, summaries, workspace.journal, progress)

        def again(repeat: int) -> dict[str, list[Record]]:
            own = repeats.shards_of(shards, repeat)
            return vars(cross_fit(own, prepare(own, facts, request, _Unwarned(), repeat), repeat))

        each = [cross_fit(shards, prepared, 0)]
        for repeat in range(1, settings.repeats):
            each.append(Records(**workspace.journal.once(f"Repeat {repeat}", partial(again, repeat))))
            repeats.forget_repeat(shards, repeat)
    if settings.repeats > 1:
        shards.each(repeats.pool_values, settings.repeats)
    records, described = repeats.pool_records(each), characteristics(shards, prepared.facts)
    warning_about(records, prepared.arms, prepared.facts, settings, messages)
    warning_about_lags(records.markov, lags_wanted, facts.roles.lags, messages)
    return Estimates(workspace.keep(INFLUENCE), records, prepared, summaries, described)


class _Unwarned(Messages):
    """For the later repeats, which would only say what the first has."""

    def warn(self, text: str) -> None:
        pass


def _cross_fit(
    settings: Settings,
    summaries: tuple[Summary, ...],
    journal: Journal,
    progress: Progress,
    shards: Shards,
    prepared: Prepared,
    repeat: int,
) -> Records:
    """One repeat, or the only one."""
    facts, layout, records = prepared.facts, prepared.layout, Records()
    settings = replace(settings, seed=repeats.seed_of(settings.seed, repeat))
    by_history: dict[Lags, list[Arm]] = {}
    for arm in prepared.arms:
        by_history.setdefault(prepared.history | arm.policy.extra_history, []).append(arm)
    # A set's index names its matrices and its stages, so no two in a run may share one, whichever are resumed.
    indices = count(repeat * (len(by_history) + MARKOV_SETS))

    def make_context(history: Lags, arms: list[Arm]) -> EstimationContext:
        design, index = Design(facts, history, summaries), next(indices)
        require_width(len(design.features))
        ranked = (
            importances(draw_screening_sample(shards, design, layout, []))
            if settings.uses_basis(facts)
            else {}
        )
        own = shards.scoped(CONTEXT, index)
        return EstimationContext(
            index, own, design, layout, arms, settings, journal, progress, records, ranked
        )

    contexts = list(starmap(make_context, by_history.items()))
    if repeat == 0:
        progress.expect(settings.repeats * sum(map(_count_stages, contexts)) + settings.check_markov)
    for context in contexts:
        _estimate(context)
    if settings.check_markov and repeat == 0:
        declared = make_context(declared_history(facts), [])
        declared.stage("Markov check", partial(check_markov, deeper_index=next(indices)))
        declared.release()
    stored = [
        influence_table.Stored(
            context.index,
            [arm.index for arm in context.arms],
            changing_leads(context) if settings.sensitivity else None,
        )
        for context in contexts
    ]
    name = repeat_table(repeat) if settings.repeats > 1 else INFLUENCE
    shards.each(influence_table.assemble, facts, stored, keeps_weights(facts, settings), name)
    return records


def _count_stages(context: EstimationContext) -> int:
    outcomes = 1 if context.settings.method == "ipw" else context.facts.scope.leads[-1] + 1
    return 4 + outcomes + max(changing_leads(context), default=-1) + 1


def _estimate(context: EstimationContext) -> None:
    context.store_design()
    context.stage("Dropout and missingness", _fit_observation)
    context.stage("Treatment", _fit_treatment)
    context.stage("Diagnostics", record_diagnostics)
    if context.settings.method == "ipw":
        context.stage("Weighted means", estimate_by_weighting)
    else:
        run_diagonals(context, scheme_for(context))
    estimate_changes(context)
    context.stage("Balance", record_adherence)
    context.release()


def _fit_observation(context: EstimationContext) -> None:
    if context.settings.uses_weights:
        fit_observation_weights(context)
    fit_first_visit(context)


def _fit_treatment(context: EstimationContext) -> None:
    if not context.settings.uses_weights:
        return
    fit_density_ratios(context)
    if context.settings.weighting == "marginal":
        fit_marginal_weights(context)
    elif context.settings.method == "tmle":
        context.shards.each(store_products, context.moves, context.layout)
