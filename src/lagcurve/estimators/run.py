"""From checked rows and a request to each unit's influence values."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import count, starmap

from lagcurve.engine.progress import Progress
from lagcurve.engine.scratch import Journal
from lagcurve.engine.shards import Shards
from lagcurve.engine.workspace import Workspace
from lagcurve.errors import LagcurveError, Messages
from lagcurve.estimators import influence, repeats
from lagcurve.estimators.adherence import record_adherence
from lagcurve.estimators.arm_set import ArmSet, Record, Records
from lagcurve.estimators.arms import Arm
from lagcurve.estimators.cautions import caution_about
from lagcurve.estimators.changes import changing_leads, estimate_changes
from lagcurve.estimators.characteristics import characteristics
from lagcurve.estimators.density_ratio import fit_density_ratios
from lagcurve.estimators.diagnostics import keeps_weights, record_diagnostics
from lagcurve.estimators.excerpt import take_excerpt
from lagcurve.estimators.first_visit import fit_first_visit
from lagcurve.estimators.forward import store_products
from lagcurve.estimators.ipw import estimate_by_weighting
from lagcurve.estimators.loop import run_diagonals
from lagcurve.estimators.marginal import fit_marginal_weights
from lagcurve.estimators.markov import MARKOV_SETS, caution_about_lags, check_markov
from lagcurve.estimators.observation import fit_observation_weights
from lagcurve.estimators.past import choose_summaries
from lagcurve.estimators.preparation import Prepared, Request, prepare
from lagcurve.estimators.promise import promises
from lagcurve.estimators.schemes import scheme_for
from lagcurve.estimators.settings import Settings
from lagcurve.learners.threads import sharing_threads
from lagcurve.panel.design import Design, Lags, declared_history
from lagcurve.panel.facts import PanelFacts
from lagcurve.panel.sizing import require_width
from lagcurve.panel.summaries import Summary
from lagcurve.stored import ARM_SET, INFLUENCE, repeat_table


@dataclass(frozen=True)
class Estimates:
    units: Shards
    """Each holds the table `INFLUENCE`."""
    records: Records
    prepared: Prepared
    summaries: tuple[Summary, ...]
    characteristics: list[Record]


def run(
    workspace: Workspace, facts: PanelFacts, request: Request, messages: Messages, progress: Progress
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
    caution_about(records, prepared.arms, prepared.facts, settings, messages)
    caution_about_lags(records.markov, lags_wanted, facts.roles.lags, messages)
    return Estimates(workspace.keep(INFLUENCE), records, prepared, summaries, described)


class _Unwarned(Messages):
    """For the later repeats, which would only say what the first has."""

    def caution(self, text: str) -> None:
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

    def make_arm_set(history: Lags, arms: list[Arm]) -> ArmSet:
        design, index = Design(facts, history, summaries), next(indices)
        require_width(len(design.features))
        ranked = promises(take_excerpt(shards, design, layout, [])) if settings.uses_basis(facts) else {}
        own = shards.scoped(ARM_SET, index)
        return ArmSet(index, own, design, layout, arms, settings, journal, progress, records, ranked)

    arm_sets = list(starmap(make_arm_set, by_history.items()))
    if repeat == 0:
        progress.expect(settings.repeats * sum(map(_count_stages, arm_sets)) + settings.check_markov)
    for arm_set in arm_sets:
        _estimate(arm_set)
    if settings.check_markov and repeat == 0:
        declared = make_arm_set(declared_history(facts), [])
        declared.stage("Markov check", partial(check_markov, deeper_index=next(indices)))
        declared.release()
    stored = [
        influence.Stored(
            arm_set.index,
            [arm.index for arm in arm_set.arms],
            changing_leads(arm_set) if settings.sensitivity else None,
        )
        for arm_set in arm_sets
    ]
    name = repeat_table(repeat) if settings.repeats > 1 else INFLUENCE
    shards.each(influence.assemble, facts, stored, keeps_weights(facts, settings), name)
    return records


def _count_stages(arm_set: ArmSet) -> int:
    outcomes = 1 if arm_set.settings.method == "ipw" else arm_set.facts.scope.leads[-1] + 1
    return 4 + outcomes + max(changing_leads(arm_set), default=-1) + 1


def _estimate(arm_set: ArmSet) -> None:
    arm_set.store_design()
    arm_set.stage("Dropout and missingness", _fit_observation)
    arm_set.stage("Treatment", _fit_treatment)
    arm_set.stage("Diagnostics", record_diagnostics)
    if arm_set.settings.method == "ipw":
        arm_set.stage("Weighted means", estimate_by_weighting)
    else:
        run_diagonals(arm_set, scheme_for(arm_set))
    estimate_changes(arm_set)
    arm_set.stage("Balance", record_adherence)
    arm_set.release()


def _fit_observation(arm_set: ArmSet) -> None:
    if arm_set.settings.uses_weights:
        fit_observation_weights(arm_set)
    fit_first_visit(arm_set)


def _fit_treatment(arm_set: ArmSet) -> None:
    if not arm_set.settings.uses_weights:
        return
    fit_density_ratios(arm_set)
    if arm_set.settings.weighting == "marginal":
        fit_marginal_weights(arm_set)
    elif arm_set.settings.method == "tmle":
        arm_set.shards.each(store_products, arm_set.moves, arm_set.layout)
