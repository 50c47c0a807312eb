"""Build a `Fit`, with each outcome's metadata, from the estimators' output."""

import math
from dataclasses import replace
from functools import cache
from importlib.metadata import version

import polars as pl

from lagcurve.errors import Messages, shown
from lagcurve.estimators.pipeline import Estimates
from lagcurve.estimators.prepare import Prepared, Request
from lagcurve.estimators.setup.earlier_outcomes import is_adjusted_for
from lagcurve.estimators.setup.observation import Batch
from lagcurve.panel.schema.outcomes import ROLE_OF_ARGUMENT, Outcome
from lagcurve.policies.compile.eligibility import WHO
from lagcurve.policies.rules import abridged, policy_label
from lagcurve.policies.transcript import time_text
from lagcurve.results.build_tables import shared_tables, tables_of
from lagcurve.results.fit import Fit
from lagcurve.results.imputations.between_variance import with_variance_note
from lagcurve.results.inference.few_clusters import warnings_for_fit
from lagcurve.results.inference.fit_data import FitData, FurtherOutcome, Tables
from lagcurve.results.inference.reliability import warnings_of_disagreement
from lagcurve.results.metadata import FEWEST_CONTROLS, FitMetadata

_PACKAGES = ("lagcurve", "polars", "numpy", "numba", "scipy", "scikit-learn", "lightgbm")


def make_fit(estimates: Estimates, request: Request, messages: Messages) -> Fit:
    """The `Fit` of a finished run. Warnings that need its influence values are added to `messages`."""
    prepared, settings = estimates.prepared, request.settings
    facts, roles, scope = prepared.facts, prepared.facts.roles, prepared.facts.scope
    eligibility, schedule = request.eligibility, facts.schedule
    printed = {
        policy_label(each.name): [each.policy._text(abridged), each.policy._text(shown)]
        for each in request.parsed_policies
    }
    kept = {name: name for name in roles.baseline} | {
        name: column for name, (column, _) in request.modifiers.reads.items()
    }
    types = {name: request.schema[column] for name, column in kept.items()}
    labels = {name: roles.column_info.labels.get(column) for name, column in kept.items()}
    continuous_kind = "mixed" if facts.levels else "continuous"
    metadata = FitMetadata(
        policies={parsed.name: repr(parsed.policy) for parsed in request.parsed_policies},
        id=roles.id,
        time=roles.time,
        outcome=roles.outcome,
        treatment=list(roles.treatment),
        baseline=list(roles.baseline),
        covariates=list(roles.covariates),
        outcome_timing=roles.outcome_timing,
        outcome_type=facts.outcome_type,
        treatment_type=continuous_kind if facts.treatment_is_continuous else "discrete",
        lags=roles.lags if roles.lags == "all" else int(roles.lags),
        competing=roles.competing,
        censored=roles.censored,
        cluster=roles.cluster,
        weights=roles.weights,
        propensity=roles.propensity,
        gaps=roles.gaps,
        entry=roles.entry,
        method=settings.method.name,
        pool=bool(settings.pool),
        learners={kind: str(choice) for kind, choice in settings.learners.items()},
        folds=prepared.layout.folds,
        seed=settings.seed,
        constrain=bool(settings.constrain),
        min_probability=settings.floor(facts.units),
        weighting=settings.method.weighting,
        units=facts.units,
        rows=estimates.rows,
        horizons=list(scope.leads),
        notes=messages.notes,
        warnings=messages.warnings,
        versions=_versions(),
        keeps_weights=settings.method.uses_weights,
        calibrate=settings.calibrates,
        max_weight=None if settings.cap == math.inf else settings.cap,
        eligible=eligibility.text if eligibility else None,
        criteria=eligibility.criteria if eligibility else {},
        attrition=prepared.enrolment.flow,
        starts=settings.starts,
        modifiers=list(request.modifiers.reads),
        summaries=[summary.name(roles) for summary in estimates.summaries],
        codes=[roles.names[column] for column in facts.lists_of_codes],
        screened=[
            name
            for column, name in roles.names.items()
            if column in facts.set_aside or column in facts.lists_of_codes
        ],
        policy_assumptions=_policy_assumptions(estimates),
        omitted=list(scope.omitted),
        repeats=settings.repeats,
        sensitivity=bool(settings.sensitivity),
        fingerprints={who: known for who, known in request.fingerprints.items() if known is not None},
        abridged=printed | ({WHO: [eligibility.abridged]} if eligibility else {}),
        decision_times=[time_text(time) for time in schedule.times.gather(list(schedule.decisions))],
        orders={
            name: dtype.categories.to_list() for name, dtype in types.items() if isinstance(dtype, pl.Enum)
        },
        labels={name: dict(codes) for name, codes in labels.items() if codes is not None},
    )
    if 0 < len(roles.negative_controls) < FEWEST_CONTROLS:
        messages.note(
            f"Calibration needs at least {FEWEST_CONTROLS} negative controls, so outcomes() will list these without it."
        )
    tables = shared_tables(estimates, metadata, request)
    each = {
        outcome.index: _of_outcome(metadata, tables, estimates, request, batch, outcome)
        for batch in prepared.batches
        for outcome in batch.outcomes
    }
    primary, *further = (each[index] for index in range(len(each)))
    held = {
        role: {each.name: each.type for each in facts.outcomes if each.role == ROLE_OF_ARGUMENT[role]}
        for role in ROLE_OF_ARGUMENT
    }
    metadata = replace(
        primary.metadata, secondary=held["secondary"], negative_controls=held["negative_controls"]
    )
    data = FitData(metadata, primary.tables, (estimates.units,), tuple(further))
    _warn_of_unreliable(data, messages)
    return Fit._of(with_variance_note(data) if settings.repeats > 1 else data)


def _warn_of_unreliable(data: FitData, messages: Messages) -> None:
    if data.metadata.clustered and data.metadata.has_intervals:
        each = {name: data.unchecked_curves([name]) for name in data.policies}
        for text in warnings_for_fit(each, data.estimated_times):
            messages.warn(text)
    for text in warnings_of_disagreement(data) if data.metadata.calibrate else ():
        messages.warn(text)


def _of_outcome(
    shared: FitMetadata,
    tables: Tables,
    estimates: Estimates,
    request: Request,
    batch: Batch,
    outcome: Outcome,
) -> FurtherOutcome:
    """One outcome's metadata and tables, from those that all share. Its lists of messages remain the run's own."""
    roles, scope, profile = batch.facts.roles, batch.facts.scope, batch.facts.profiles[outcome.column]
    endings = [roles.outcome if roles.survival and outcome.index else None, roles.competing]
    event_size = None
    if outcome.type == "total" and profile.low >= 0:
        event_size = profile.mean + profile.deviation**2 / profile.mean if profile.mean > 0 else 1.0
    metadata = replace(
        shared,
        outcome=outcome.name,
        outcome_type=outcome.type,
        role=outcome.role,
        competing=" or ".join(filter(None, endings)) or None,
        horizons=list(scope.reported),
        placebos=list(scope.placebos),
        adjusted_placebos=_adjusted_placebos(estimates.prepared, batch, outcome),
        deviation=profile.deviation,
        event_size=event_size,
    )
    tables = tables_of(tables, estimates, metadata, request, batch, outcome)
    return FurtherOutcome(metadata.with_floored(tables.diagnostics), tables, (batch.observation.first,))


def _adjusted_placebos(prepared: Prepared, batch: Batch, outcome: Outcome) -> dict[str, list[int]]:
    """For each policy that has any, the placebo leads whose earlier outcome is part of its history."""
    facts = batch.facts
    histories = {arm.policy.name: prepared.history_of(arm) for arm in prepared.arms}
    return {
        name: leads
        for name, history in histories.items()
        if (
            leads := [
                lead for lead in facts.scope.placebos if is_adjusted_for(history, facts.roles, outcome, lead)
            ]
        )
    }


def _policy_assumptions(estimates: Estimates) -> list[str]:
    policies = (arm.policy for arm in estimates.prepared.arms)
    return [f"{policy.who} {policy.kind.assumption}" for policy in policies if policy.kind.assumption]


@cache
def _versions() -> dict[str, str]:
    return {package: version(package) for package in _PACKAGES}
