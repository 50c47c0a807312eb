"""Hazard ratios and rates, against Cox's partial likelihood and against counting."""

import numpy as np
import polars as pl
import pytest
from helpers import estimate, messy, panel
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import lagcurve as lc

BOTH = {"drug": lc.static(1), "none": lc.static(0)}
PERIODS = 10


def trial(n=2000, hazards=(0.08, 0.05), rival=0.0):
    """Two arms of one size, without dropout: a row for each person, and one for each period at risk."""
    rng, arm = np.random.default_rng(2), np.arange(n) % 2
    event, other = (
        rng.exponential(size=n) / np.maximum(rate, 1e-12) for rate in (np.take(hazards, arm), rival)
    )
    people = pl.DataFrame(
        {"id": np.arange(n), "a": arm, "g": np.arange(n) % 4 < 2, "event": event, "other": other}
    )
    last = pl.min_horizontal("event", "other").ceil().clip(1, PERIODS).cast(pl.Int64)
    rows = people.with_columns(time=pl.int_ranges(1, last + 1)).explode("time")
    first = {
        name: (pl.col(name) <= pl.col("time")) & (pl.col(name) == pl.min_horizontal("event", "other"))
        for name in ("event", "other")
    }
    return people, rows.with_columns(y=first["event"], rival=first["other"])


def fitted(rows, **roles):
    return estimate(panel(rows, outcome_type="survival", baseline="g", **roles), BOTH, method="ipw", folds=1)


def cox(people, end=PERIODS):
    """The log hazard ratio and its standard error, from exact times. A competing event leaves a person at risk."""
    times = (
        people.select(pl.when(pl.col("event") < pl.col("other")).then("event").otherwise(np.inf))
        .to_series()
        .to_numpy()
    )
    order = np.argsort(times)
    arm, events = people["a"].to_numpy()[order], times[order] <= end
    treated, others = (each[::-1].cumsum()[::-1][events] for each in (arm, 1 - arm))
    found = minimize_scalar(
        lambda log: np.log(np.exp(log) * treated + others).sum() - log * arm[events].sum()
    ).x
    share = np.exp(found) * treated / (np.exp(found) * treated + others)
    return found, (share * (1 - share)).sum() ** -0.5


@pytest.mark.parametrize(("rival", "end"), [(0.0, None), (0.0, 4), (0.05, None)])
def test_the_hazard_ratio_and_its_error_are_coxs(rival, end):
    people, rows = trial(rival=rival)
    (row,) = (
        fitted(rows, competing="rival" if rival else None).hazard_ratio("drug", "none", end=end).to_dicts()
    )
    log, error = cox(people, end or PERIODS)
    assert np.log(row["estimate"]) == pytest.approx(log, abs=0.005)
    assert row["std_error"] / row["estimate"] == pytest.approx(error, rel=0.02)
    assert row["end"] == (end or PERIODS) and ("Fine and Gray" in row["measure"]) == bool(rival)


def test_swapping_the_policies_inverts_it_and_subgroups_have_their_own():
    people, rows = trial()
    fit = fitted(rows)
    one, other = (fit.hazard_ratio(*pair).row(0, named=True) for pair in (BOTH, reversed(BOTH)))
    assert (one["conf_low"] * other["conf_high"], one["p_value"]) == pytest.approx((1, other["p_value"]))
    table = fit.hazard_ratio("drug", "none", by="g")
    (first, first_error), (second, second_error) = (cox(people.filter(g=each)) for each in (False, True))
    np.testing.assert_allclose(np.log(table["estimate"]), [first, second], atol=0.01)
    expected = 2 * norm.sf(abs(first - second) / np.hypot(first_error, second_error))
    assert table["interaction_p_value"][0] == pytest.approx(expected, abs=0.04)


def test_a_rate_is_events_over_periods_at_risk():
    _, rows = trial()
    table = fitted(rows).rates()
    for arm, row in zip((1, 0), table.iter_rows(named=True), strict=True):
        by_person = (
            rows.filter(a=arm).group_by("id").agg(pl.col("y").sum(), at_risk=pl.len() - pl.col("y").sum() / 2)
        )
        events, at_risk = (by_person[name].to_numpy() for name in ("y", "at_risk"))
        rate = events.sum() / at_risk.sum()
        assert row["estimate"] == pytest.approx(rate, 1e-3)
        assert row["std_error"] == pytest.approx(
            np.linalg.norm(events - rate * at_risk) / at_risk.sum(), 5e-3
        )


def test_an_arm_without_events_has_limits_but_no_ratio():
    fit = fitted(trial(600, (0.01, 0.0))[1])
    with pytest.warns(lc.LagcurveWarning, match="needs events under both"):
        (row,) = fit.hazard_ratio("drug", "none").to_dicts()
    assert (
        row["estimate"] is None
        and row["conf_low"] == 0
        and 0.05 < row["conf_high"] < 0.5
        and row["p_value"] < 0.01
    )
    none = fit.rates().row(0, named=True)
    assert (none["estimate"], none["conf_low"], none["conf_high"]) == pytest.approx(
        (0, 0, 0.0122 / PERIODS), rel=0.02
    )


def test_refusals():
    binary = estimate(panel(messy(100, 2, binary=True)), BOTH)
    for question in (binary.rates, lambda: binary.hazard_ratio(*BOTH)):
        with pytest.raises(lc.LagcurveError, match=r"'y' is binary. Use outcome_type=\"survival\""):
            question()
    gapped = estimate(panel(trial(400)[1], outcome_type="survival"), BOTH, times=[1, 3])
    with pytest.raises(lc.LagcurveError, match="there is none at 2"):
        gapped.hazard_ratio(*BOTH)
    with pytest.raises(lc.LagcurveError, match="No time lies at or before end=0"):
        gapped.rates(end=0)
