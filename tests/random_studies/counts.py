"""What must hold among a fit's own numbers."""

import numpy as np
import polars as pl

from lagcurve.results.report.cohort_tables import endings
from lagcurve.results.report.small_counts import SmallCounts


def _holds(table, *conditions):
    for condition in conditions:
        broken = table.filter(~condition)
        assert broken.is_empty(), f"not {condition}: {broken.rows(named=True)[:3]}"


def check_counts(fit, found):
    _check_follow_up(fit, found)
    _check_at_risk(fit, found)
    _check_units(fit, found)
    _check_diagnostics(fit, found)
    _check_curves(fit, found)


def _column(table, name):
    return pl.col(name).fill_null(0) if name in table.columns else pl.lit(0)


def _check_follow_up(fit, found):
    table, at_risk = found["follow-up"], pl.col("at_risk")
    events, competing = _column(table, "events"), _column(table, "competing")
    leaving = pl.col("lost") + events * fit._metadata.is_risk + competing
    _holds(
        table,
        pl.col("measured") <= at_risk,
        events + competing * fit._metadata.is_risk <= pl.col("measured"),
        leaving <= at_risk,
        at_risk.shift(-1) <= at_risk - leaving,
        (at_risk.shift(-1) == at_risk - leaving) | (fit._metadata.starts == "all"),
    )
    _holds(endings(fit._contents, SmallCounts()), pl.col("count") >= 0)


def _check_at_risk(fit, found):
    table, following = found["at_risk"], pl.col("following")
    events, competing = _column(table, "events"), _column(table, "competing")
    _holds(
        table.join(found["follow-up"], on="time", suffix=" in all"),
        pl.col("at_risk") == pl.col("at_risk in all"),
        following <= pl.col("at_risk"),
        following <= following.shift(1).over("policy"),
        events + competing <= following,
        pl.col("lost") <= pl.min_horizontal(following, "lost in all"),
        events <= pl.col("events in all"),
        _column(table, "comparator_events") <= _column(table, "comparators"),
        (pl.col("policy") != "natural") | (following == pl.col("at_risk")),
    )
    # The weights, which all outcomes share, go on after an event that does not end the unit.
    weighted, counted = found["diagnostics"]["at_risk"], table["at_risk"]
    assert (weighted >= counted if fit._metadata.outcome_type == "event" else weighted == counted).all()


def _check_units(fit, found):
    description, starts = fit._metadata, found["follow-up"]["at_risk"][0]
    flow = found["flow"]
    _holds(flow, pl.col("rows").diff() <= 0, pl.col("units").diff() <= 0, pl.col("units") <= pl.col("rows"))
    assert flow.filter(step="Under study").row(0)[1:] == (description.rows, description.units), flow
    assert flow["rows" if description.eligible else "units"][-1] == starts, (flow, starts)
    if not isinstance(found["influence"], str):
        assert found["influence"]["id"].n_unique() == description.units
    baseline = found["baseline"]
    _holds(
        baseline,
        pl.col("known") <= pl.col("rows"),
        pl.col("count") <= pl.col("known"),
        pl.col("units") <= pl.coalesce("count", "known"),
    )
    groups = dict(baseline.select("group", "rows").unique().iter_rows())
    groups.pop("comparators", None)
    assert groups.pop(None, starts) == starts and sum(groups.values()) in (0, starts), groups
    _holds(found["missing values"], pl.col("missing") <= pl.col("rows"), pl.col("rows") == description.rows)


def _check_diagnostics(fit, found):
    slack = 1e-9
    shares = (pl.col(name).is_between(0, 1 + slack) for name in ("changed", "floored", "outside"))
    _holds(found["diagnostics"], *shares, pl.col("effective_n") <= fit._metadata.rows * (1 + slack))
    if not isinstance(cap := fit._metadata.max_weight, str | None):
        # Under a delay a unit is in several states at once, and the cap binds the weight of each.
        delays = [name for name, text in fit._metadata.policies.items() if text.startswith("delay")]
        _holds(
            found["diagnostics"], (pl.col("max_weight") <= cap * (1 + slack)) | pl.col("policy").is_in(delays)
        )
    _holds(found["learners"], pl.col("weight").is_between(0, 1 + slack), pl.col("share_trained") == 1)


def _check_curves(fit, found):
    """Wherever an outcome was measured there is an estimate, unless weighting finds nobody who followed."""
    description = fit._metadata
    curves = found["curves"].filter(pl.col("time").is_in(fit._contents.estimated_times.implode()))
    if description.method == "ipw":
        curves = curves.drop_nulls("estimate")
    assert np.isfinite(curves["estimate"].to_numpy()).all(), curves
    if description.bounded:
        _holds(curves, pl.col("estimate").is_between(0, 1))
    if description.has_intervals:
        limits = curves.select("band_low", "conf_low", "estimate", "conf_high", "band_high").to_numpy()
        assert (np.diff(limits, axis=1) >= -1e-12).all(), curves
