"""A fit's small tables, from the estimators' records."""

from dataclasses import replace

import polars as pl

from lagcurve.estimators.pipeline import Estimates
from lagcurve.estimators.prepare import Request
from lagcurve.estimators.setup.context import Record
from lagcurve.estimators.setup.observation import Batch
from lagcurve.panel.schema.outcomes import Outcome
from lagcurve.results.imputations.merge_tables import averaged
from lagcurve.results.inference.fit_data import Tables
from lagcurve.results.metadata import FitMetadata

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


def shared_tables(estimates: Estimates, metadata: FitMetadata, request: Request) -> Tables:
    """The tables that all outcomes share. Those that depend on the outcome are left for `tables_of` to fill."""
    records, times = estimates.records, estimates.prepared.facts.scope.times
    lists = (name for name, dtype in _BALANCE.items() if dtype == pl.List)
    balance = _by_policy(records.balance, _BALANCE, times, metadata).explode(*lists).drop_nulls("column")
    return Tables(
        follow_up=pl.DataFrame(),
        diagnostics=pl.DataFrame(),
        learners=pl.DataFrame(),
        markov_check=pl.DataFrame(records.markov, _MARKOV) if request.settings.check_markov else None,
        balance=_over_repeats(
            balance.drop(["uncalibrated"] * (not metadata.calibrate)).fill_nan(None), metadata
        ),
        characteristics=pl.DataFrame(estimates.characteristics, _CHARACTERISTICS),
        missingness=pl.DataFrame(estimates.missingness),
        overlap=pl.DataFrame(records.overlap, _OVERLAP),
    )


def tables_of(
    shared: Tables,
    estimates: Estimates,
    metadata: FitMetadata,
    request: Request,
    batch: Batch,
    outcome: Outcome,
) -> Tables:
    """`shared`, with one outcome's follow-up, diagnostics, learners and numbers at risk."""
    compared = request.eligibility is not None and request.eligibility.reads_treatment
    records, scope = estimates.records.about(outcome, batch), batch.facts.scope
    diagnostics = _by_policy(records.diagnostics, _DIAGNOSTICS, scope.times, metadata)
    if metadata.calibrate:
        corrections = _over_repeats(
            _by_policy(records.corrections, _CORRECTIONS, scope.times, metadata), metadata
        )
        if scope.summed:
            # Where each period has its own population, the earlier periods' corrections are those of another.
            summed = pl.col("correction").cum_sum().over("policy")
            corrections = corrections.with_columns(pl.when(scope.measured is None).then(summed))
        diagnostics = diagnostics.join(corrections, ["policy", "time"], "left", maintain_order="left")
    at_risk = _over_repeats(_by_policy(records.at_risk, _AT_RISK, scope.times, metadata), metadata)
    learners = pl.Schema(_LEARNERS | ({"repeat": pl.Int64()} if metadata.repeats > 1 else {}))
    return replace(
        shared,
        follow_up=estimates.prepared.enrolment.follow_up[outcome.index],
        diagnostics=diagnostics if metadata.calibrate else diagnostics.drop("imbalance"),
        learners=_with_times(records.learners, learners, batch.facts.schedule.times),
        at_risk=_counts_that_apply(at_risk, metadata, compared),
    )


def _by_policy(
    records: list[Record], schema: pl.Schema, times: pl.Series, metadata: FitMetadata
) -> pl.DataFrame:
    names = list(metadata.policies)
    return _with_times(sorted(records, key=lambda record: names.index(record["policy"])), schema, times)


def _over_repeats(table: pl.DataFrame, metadata: FitMetadata) -> pl.DataFrame:
    return averaged([table]) if metadata.repeats > 1 else table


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


def _with_times(records: list[Record], schema: pl.Schema, times: pl.Series) -> pl.DataFrame:
    """The records as a table, with `step` replaced by the `time` that it stands for."""
    table = pl.DataFrame(records, schema)
    return table.with_columns(step=times.gather(table["step"])).rename({"step": "time"})
