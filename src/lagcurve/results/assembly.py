"""Build a `Fit` from what the estimators leave behind."""

from functools import cache
from importlib.metadata import version

import polars as pl

from lagcurve.errors import Remarks
from lagcurve.estimators.run import Estimates
from lagcurve.estimators.settings import Settings
from lagcurve.estimators.study import Record
from lagcurve.panel.survey import Survey
from lagcurve.policies.policy import Policy
from lagcurve.results.description import Description
from lagcurve.results.fit import Fit, Tables

_PACKAGES = ("lagcurve", "polars", "numpy", "numba", "scipy", "scikit-learn", "lightgbm")
_SHARES = dict.fromkeys(
    ("changed", "effective_n", "max_weight", "floored", "mean_weight", "outside"), pl.Float64()
)
_DIAGNOSTICS = pl.Schema({"policy": pl.String(), "step": pl.Int64(), **_SHARES, "at_risk": pl.Int64()})
_LEARNERS = pl.Schema(
    {
        "model": pl.String(),
        "policy": pl.String(),
        "diagonal": pl.Int64(),
        "step": pl.Int64(),
        "candidate": pl.String(),
    }
    | dict.fromkeys(("loss", "weight", "share_trained"), pl.Float64())
)
_MARKOV = pl.Schema(
    {"column": pl.String(), "role": pl.String()}
    | dict.fromkeys(("loss", "loss_with_one_more_lag", "gain", "p_value"), pl.Float64())
    | {"more_lags": pl.Boolean()}
)


def make_fit(
    estimates: Estimates, survey: Survey, policies: dict[str, Policy], settings: Settings, remarks: Remarks
) -> Fit:
    roles, records, names = survey.roles, estimates.records, list(policies)
    description = Description(
        policies={name: repr(policy) for name, policy in policies.items()},
        id=roles.id,
        time=roles.time,
        outcome=roles.outcome,
        treatment=list(roles.treatment),
        baseline=list(roles.baseline),
        covariates=list(roles.covariates),
        outcome_timing=roles.outcome_timing,
        outcome_type=survey.outcome_type,
        treatment_type="discrete"
        if survey.combinations is not None
        else "mixed"
        if survey.levels
        else "continuous",
        lags=roles.lags if roles.lags == "all" else int(roles.lags),
        competing=roles.competing,
        censored=roles.censored,
        cluster=roles.cluster,
        weights=roles.weights,
        propensity=roles.propensity,
        gaps=roles.gaps,
        entry=roles.entry,
        method=settings.method,
        pool=bool(settings.pool),
        learners={kind: str(choice) for kind, choice in settings.learners.items()},
        folds=estimates.folds,
        seed=settings.seed,
        constrain=bool(settings.constrain),
        min_probability=settings.floor(survey.units),
        weighting=settings.weighting,
        units=survey.units,
        rows=survey.rows,
        horizons=list(survey.horizons),
        notes=remarks.notes,
        warnings=remarks.cautions,
        versions=_versions(),
    )
    diagnostics = sorted(records.diagnostics, key=lambda record: names.index(record["policy"]))
    tables = Tables(
        survey.follow_up(),
        _with_times(diagnostics, _DIAGNOSTICS, survey.schedule.outcome_times),
        _with_times(records.learners, _LEARNERS, survey.schedule.times),
        pl.DataFrame(records.markov, _MARKOV) if settings.check_markov else None,
    )
    return Fit(description, tables, estimates.units)


@cache
def _versions() -> dict[str, str]:
    return {package: version(package) for package in _PACKAGES}


def _with_times(records: list[Record], schema: pl.Schema, times: pl.Series) -> pl.DataFrame:
    table = pl.DataFrame(records, schema)
    return table.with_columns(step=times.gather(table["step"])).rename({"step": "time"})
