"""From checked rows and bound policies to each unit's influence values."""

from dataclasses import dataclass

from lagcurve.engine.progress import Progress
from lagcurve.engine.shards import Shards
from lagcurve.engine.workspace import Workspace
from lagcurve.errors import LagcurveError, Remarks
from lagcurve.estimators import influence
from lagcurve.estimators.arms import Arm, apply_policies
from lagcurve.estimators.arrange import arrange
from lagcurve.estimators.diagnostics import caution_about, record_diagnostics
from lagcurve.estimators.forward import store_products
from lagcurve.estimators.ipw import estimate_by_weighting
from lagcurve.estimators.loop import run_diagonals
from lagcurve.estimators.marginal import fit_marginal_weights
from lagcurve.estimators.markov import caution_about_lags, check_markov
from lagcurve.estimators.observation import fit_observation_weights
from lagcurve.estimators.ratio import fit_density_ratios
from lagcurve.estimators.schemes import scheme_for
from lagcurve.estimators.settings import Settings
from lagcurve.estimators.study import Records, Study
from lagcurve.estimators.units import register_units
from lagcurve.learners.threads import sharing_threads
from lagcurve.panel.design import Design, Lags, declared_history
from lagcurve.panel.sizing import require_width
from lagcurve.panel.survey import Survey
from lagcurve.policies.binding import BoundPolicy, describe_extra_history


@dataclass(frozen=True)
class Estimates:
    units: Shards
    """Each holds the table `influence.INFLUENCE`."""
    records: Records
    folds: int


def run(
    workspace: Workspace,
    survey: Survey,
    policies: list[BoundPolicy],
    settings: Settings,
    remarks: Remarks,
    progress: Progress,
) -> Estimates:
    shards, records = workspace.shards, Records()
    settings.check_learners(survey)
    layout = arrange(shards, survey, register_units(shards, survey, settings))
    if settings.check_markov and layout.folds == 1:
        raise LagcurveError(
            "check_markov=True compares predictions out of fold, so it needs folds=2 or more."
        )
    by_history: dict[Lags, list[Arm]] = {}
    for arm in apply_policies(shards, policies, survey, layout, settings, remarks):
        by_history.setdefault(declared_history(survey) | arm.policy.extra_history, []).append(arm)
        if arm.policy.extra_history:
            remarks.note(describe_extra_history(arm.policy, survey.roles))

    def make_study(index: int, history: Lags, arms: list[Arm]) -> Study:
        design, own = Design(survey, history), shards.scoped("study", index)
        return Study(index, own, design, layout, arms, settings, workspace.journal, progress, records)

    studies = [make_study(index, *pair) for index, pair in enumerate(by_history.items())]
    for study in studies:
        require_width(len(study.design.scales))

    per_study = 3 + (1 if settings.method == "ipw" else survey.horizons[-1] + 1)
    progress.expect(len(studies) * per_study + settings.check_markov)
    with sharing_threads(settings.learners.values()):
        for study in studies:
            _estimate(study)
        if settings.check_markov:
            make_study(len(studies), declared_history(survey), []).stage("Markov check", check_markov)
    shards.each(
        influence.assemble,
        survey.roles,
        [[arm.index for arm in study.arms] for study in studies],
        survey.horizons,
    )
    caution_about(records, survey, settings, remarks)
    caution_about_lags(records.markov, survey.roles.lags, remarks)
    return Estimates(workspace.keep(influence.INFLUENCE), records, layout.folds)


def _estimate(study: Study) -> None:
    study.store_design()
    study.stage("Dropout and missingness", _fit_observation)
    study.stage("Treatment", _fit_treatment)
    study.stage("Diagnostics", record_diagnostics)
    if study.settings.method == "ipw":
        study.stage("Weighted means", estimate_by_weighting)
    else:
        run_diagonals(study, scheme_for(study))
    study.shards.drop("study", *(f"arm.{arm.index}" for arm in study.arms))
    study.shards.cache.clear()


def _fit_observation(study: Study) -> None:
    if study.settings.uses_weights:
        fit_observation_weights(study)


def _fit_treatment(study: Study) -> None:
    if not study.settings.uses_weights:
        return
    fit_density_ratios(study)
    if study.settings.weighting == "marginal":
        fit_marginal_weights(study)
    elif study.settings.method != "sdr":
        study.shards.each(store_products, study.arms, study.layout)
