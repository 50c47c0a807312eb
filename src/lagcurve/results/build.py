"""Build a `Fit`, with its metadata and tables, from the estimators' output."""

import math
from dataclasses import replace
from functools import cache
from importlib.metadata import version

import polars as pl

from lagcurve.errors import Messages, shown
from lagcurve.estimators.pipeline import Estimates
from lagcurve.estimators.prepare import Prepared, Request
from lagcurve.estimators.setup.context import Record
from lagcurve.estimators.setup.earlier_outcomes import is_adjusted_for
from lagcurve.policies.compile.eligibility import WHO
from lagcurve.policies.rules import abridged, policy_label
from lagcurve.policies.transcript import time_text
from lagcurve.results.fit import Fit
from lagcurve.results.imputations.between_variance import between_variance_note
from lagcurve.results.imputations.merge_tables import averaged
from lagcurve.results.inference.few_clusters import warnings_for_fit
from lagcurve.results.inference.fit_data import FitData, Tables
from lagcurve.results.inference.reliability import warnings_of_disagreement
from lagcurve.results.metadata import FitMetadata

_PACKAGES = ("lagcurve", "polars", "numpy", "numba", "scipy", "scikit-learn", "lightgbm")
_SHARES = dict.fromkeys(
    ("changed", "effective_n", "max_weight", "floored", "mean_weight", "outside"), pl.Float64()
)
_DIAGNOSTICS = pl.Schema(
    {"policy": pl.String(), "step": pl.Int64(), **_SHARES, "at_risk": pl.Int64(), "imbalance": pl.Float64()}
)
_CORRECTIONS = pl.Schema({"policy": pl.String(), "step": pl.Int64(), "correction": pl.Float64()})
_LEARNERS = pl.Schema(
    {"model": pl.String(), "policy": pl.String(), "diagonal": pl.Int64(), "step": pl.Int64()}
    | {"candidate": pl.String()}
    | dict.fromkeys(("loss", "weight", "share_trained"), pl.Float64())
)
_MARKOV = pl.Schema(
    {"column": pl.String(), "role": pl.String()}
    | dict.fromkeys(("loss", "loss_with_one_more_lag", "gain", "p_value"), pl.Float64())
    | {"more_lags": pl.Boolean()}
)
_AT_RISK = pl.Schema(
    {"policy": pl.String()}
    | dict.fromkeys(("step", "at_risk", "following", "events", "competing", "lost"), pl.Int64())
    | dict.fromkeys(("comparators", "comparator_events"), pl.Int64())
)
_BALANCE = pl.Schema(
    {"policy": pl.String(), "step": pl.Int64(), "column": pl.List(pl.String)}
    | dict.fromkeys(("before", "after", "uncalibrated"), pl.List(pl.Float64))
)
_OVERLAP = pl.Schema(
    {"level": pl.String(), "at_time_zero": pl.Boolean(), "received": pl.Boolean()}
    | {"low": pl.Float64(), "high": pl.Float64(), "rows": pl.Int64()}
)
_CHARACTERISTICS = pl.Schema(
    dict.fromkeys(("group", "column", "level"), pl.String())
    | dict.fromkeys(("rows", "known", "count", "units"), pl.Int64())
    | dict.fromkeys(("mean", "deviation"), pl.Float64())
)


def make_fit(estimates: Estimates, request: Request, messages: Messages) -> Fit:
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
        placebos=list(scope.placebos),
        adjusted_placebos=_adjusted_placebos(prepared),
        modifiers=list(request.modifiers.reads),
        summaries=[summary.name(roles) for summary in estimates.summaries],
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
    tables = _tables(estimates, metadata, request)
    metadata = metadata.with_floored(tables.diagnostics)
    data = FitData(metadata, tables, (estimates.units,))
    if roles.cluster and metadata.has_intervals:
        each = {name: data.unchecked_curves([name]) for name in data.policies}
        for text in warnings_for_fit(each, data.estimated_times):
            messages.warn(text)
    for text in warnings_of_disagreement(data) if metadata.calibrate else ():
        messages.warn(text)
    scatter = between_variance_note(data) if settings.repeats > 1 else ""
    return Fit(replace(metadata, warnings=messages.warnings, scatter=scatter), tables, estimates.units)


def _tables(estimates: Estimates, metadata: FitMetadata, request: Request) -> Tables:
    settings = request.settings
    compared = request.eligibility is not None and request.eligibility.reads_treatment
    records, facts, names = estimates.records, estimates.prepared.facts, list(metadata.policies)

    def by_policy(records: list[Record], schema: pl.Schema) -> pl.DataFrame:
        ordered = sorted(records, key=lambda record: names.index(record["policy"]))
        return _with_times(ordered, schema, facts.scope.times)

    corrections = averaged([by_policy(records.corrections, _CORRECTIONS)])
    at_risk = averaged([by_policy(records.at_risk, _AT_RISK)])
    lists = (name for name, dtype in _BALANCE.items() if dtype == pl.List)
    balance = by_policy(records.balance, _BALANCE).explode(*lists).drop_nulls("column")
    diagnostics = by_policy(records.diagnostics, _DIAGNOSTICS)
    if metadata.calibrate:
        diagnostics = diagnostics.join(corrections, ["policy", "time"], "left", maintain_order="left")
    else:
        diagnostics, balance = diagnostics.drop("imbalance"), balance.drop("uncalibrated")
    learners = pl.Schema(_LEARNERS | ({"repeat": pl.Int64()} if metadata.repeats > 1 else {}))
    return Tables(
        estimates.prepared.enrolment.follow_up,
        diagnostics,
        _with_times(records.learners, learners, facts.schedule.times),
        pl.DataFrame(records.markov, _MARKOV) if settings.check_markov else None,
        averaged([balance.fill_nan(None)]) if metadata.repeats > 1 else balance.fill_nan(None),
        _counts_that_apply(at_risk, metadata, compared),
        pl.DataFrame(estimates.characteristics, _CHARACTERISTICS),
        pl.DataFrame(estimates.missingness),
        pl.DataFrame(records.overlap, _OVERLAP),
    )


def _counts_that_apply(at_risk: pl.DataFrame, metadata: FitMetadata, compared: bool) -> pl.DataFrame:
    """`at_risk` without the counts that do not apply to this fit.

    There are comparators (`compared`) only if a row's own treatment decides whether it is eligible.
    """
    if not metadata.bounded:
        at_risk = at_risk.with_columns(
            events=pl.lit(None, pl.Int64), comparator_events=pl.lit(None, pl.Int64)
        )
    if not metadata.competing:
        at_risk = at_risk.drop("competing")
    return at_risk if compared else at_risk.drop("comparators", "comparator_events")


def _adjusted_placebos(prepared: Prepared) -> dict[str, list[int]]:
    facts = prepared.facts
    histories = {arm.policy.name: prepared.history_of(arm) for arm in prepared.arms}
    return {
        name: leads
        for name, history in histories.items()
        if (leads := [lead for lead in facts.scope.placebos if is_adjusted_for(history, facts.roles, lead)])
    }


def _policy_assumptions(estimates: Estimates) -> list[str]:
    policies = (arm.policy for arm in estimates.prepared.arms)
    return [f"{policy.who} {policy.kind.assumption}" for policy in policies if policy.kind.assumption]


@cache
def _versions() -> dict[str, str]:
    return {package: version(package) for package in _PACKAGES}


def _with_times(records: list[Record], schema: pl.Schema, times: pl.Series) -> pl.DataFrame:
    table = pl.DataFrame(records, schema)
    return table.with_columns(step=times.gather(table["step"])).rename({"step": "time"})
