import datetime as dt

import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, estimate, messy, numbers, panel

import lagcurve as lc


def table(rows, columns="id time a y"):
    return pl.DataFrame(rows, columns.split(), orient="row")


def test_summary_counts_both_kinds_of_loss():
    rows = [
        (1, 1, 0, 1),
        (1, 2, 1, None),
        (1, 3, 1, 0),
        (2, 1, 0, 1),
        (3, 1, 1, float("nan")),
        (4, 1, 0, 0),
        (4, 2, 0, 1),
    ]
    summary = panel(table(rows).cast({"y": pl.Float64}, strict=False)).summary()
    assert summary.columns == ["time", "at_risk", "measured", "lost", "events"]
    assert summary.rows() == [(1, 4, 3, 2, 2), (2, 2, 1, 1, 1), (3, 1, 1, 0, 0)]


def padded(data, **fixed):
    grid = data.select("id", *fixed.get("keep", ())).unique().join(data.select("time").unique(), how="cross")
    return grid.join(data.drop(fixed.get("keep", ())), on=["id", "time"], how="left")


@pytest.mark.parametrize("timing", ["after", "before"])
def test_padding_is_dropout(timing):
    data = messy()
    plain, full = (
        estimate(panel(rows, **MESSY_ROLES, outcome_timing=timing), lc.static(1))
        for rows in (data, padded(data, keep=["w", "site"]))
    )
    np.testing.assert_allclose(numbers(plain.curves()), numbers(full.curves()), atol=1e-10)
    assert "count as dropout" in str(full)


@pytest.fixture
def events():
    data = messy(binary=True).with_columns(pl.col("a").first().over("id"))
    return data.filter(pl.col("y").fill_null(0).cum_sum().shift(fill_value=0).over("id") == 0)


def risk(data, **roles):
    return numbers(
        estimate(panel(data, baseline="w", outcome_type="survival", **roles), lc.static(1)).curves()
    )


def test_survival_tables_in_their_common_forms_agree(events):
    filled = events.with_columns(y=pl.when(pl.col("time") < pl.len().over("id")).then(0.0).otherwise("y"))
    expected = risk(filled)
    # A last row without an outcome says nothing here: treatment is fixed and there are no covariates.
    proved = events.with_columns(
        y=pl.when(pl.col("y").is_not_null().reverse().cum_max().reverse().over("id").not_())
        .then(filled["y"])
        .otherwise("y")
    )
    np.testing.assert_allclose(risk(proved), expected, atol=1e-10)
    wide = padded(filled, keep=["w", "a"]).sort("id", "time")
    np.testing.assert_allclose(risk(wide), expected, atol=1e-10)
    event_repeated = wide.with_columns(
        y=pl.when(pl.col("y").max().over("id") == 1).then(pl.col("y").fill_null(1)).otherwise("y")
    )
    np.testing.assert_allclose(risk(event_repeated), expected, atol=1e-10)

    lost = (pl.col("time") == pl.len().over("id")) & pl.col("y").ne_missing(1)
    marked = padded(filled.with_columns(c=lost), keep=["w", "a"])
    junk_after = marked.with_columns(y=pl.when(pl.col("c").is_null()).then(1.0).otherwise("y"))
    np.testing.assert_allclose(risk(junk_after, censored="c"), expected, atol=1e-10)

    start = filled.filter(time=1).with_columns(time=pl.lit(0, pl.Int64), y=0.0)
    np.testing.assert_allclose(risk(pl.concat([start, filled]), outcome_timing="before"), expected, atol=1e-6)


def test_a_later_row_or_a_competing_event_proves_no_event():
    rows = [(1, 1, 1, None, 0), (1, 2, 1, 1, 0), (2, 1, 0, None, 1), (2, 2, 0, 1, 0), (3, 1, 0, None, 0)]
    summary = panel(table(rows, "id time a y d"), outcome_type="survival", competing="d").summary()
    assert summary.rows() == [(1, 3, 2, 1, 0, 1), (2, 1, 1, 0, 1, 0)]


GAPPY = table(
    [(1, 1, 0, 0.1, 5), (1, 3, 1, 0.3, 6), (2, 1, 1, 0.4, 7), (2, 2, None, 0.5, 8), (2, 3, 0, 0.6, 9)],
    "id time a y l",
)


def test_gaps_censor():
    with pytest.warns(lc.LagcurveWarning, match="2 rows of 2 units.*ends at the first gap"):
        rows = panel(GAPPY, covariates="l", gaps="censor", lags=0).lagged().collect().rows()
    assert rows == [(1, 1, 0, 0.1, 5), (2, 1, 1, 0.4, 7)]


def test_gaps_censor_keeps_an_outcome_read_before_the_missing_treatment():
    with pytest.warns(lc.LagcurveWarning):
        summary = panel(GAPPY, gaps="censor", outcome_timing="before").summary()
    assert summary.select("time", "at_risk", "measured", "lost").rows() == [(2, 2, 1, 2), (3, 0, 0, 0)]


def test_gaps_carry():
    with pytest.warns(lc.LagcurveWarning, match="2 rows of 2 units.*carried forward"):
        rows = panel(GAPPY, covariates="l", gaps="carry", lags=0).lagged().collect().rows()
    assert (rows[1], rows[4], len(rows)) == ((1, 2, 0, None, 5), (2, 2, 1, 0.5, 8), 6)


def test_entry_drop_and_align():
    data = messy(complete=True)
    late = pl.col("id") % 3 == 0
    staggered = data.with_columns(pl.col("time") + 2 * late)
    with pytest.warns(lc.LagcurveWarning, match="100 units.*each unit's entry"):
        aligned = lc.estimate(panel(staggered, entry="align"), lc.natural()).curves()
    assert aligned["time"].to_list() == [0, 1, 2, 3]
    np.testing.assert_allclose(numbers(aligned), numbers(estimate(panel(data), lc.natural()).curves()))
    with pytest.warns(lc.LagcurveWarning, match="100 units.*left out"):
        dropped = lc.estimate(panel(staggered, entry="drop"), lc.natural()).curves()
    np.testing.assert_allclose(
        numbers(dropped[:4]), numbers(estimate(panel(data.filter(~late)), lc.natural()).curves())
    )


def test_a_varying_baseline_column_keeps_its_first_value():
    with pytest.warns(lc.LagcurveWarning, match="'l' varies"):
        lagged = panel(GAPPY.filter(id=2).fill_null(1), baseline="l").lagged().collect()
    assert lagged["l"].to_list() == [7, 7, 7]


def test_a_change_outside_the_treatment_times_is_kept_and_reported():
    with pytest.warns(lc.LagcurveWarning, match="changes outside treatment_times"):
        lagged = panel(GAPPY.filter(id=2), treatment_times=[1]).lagged().collect()
    assert lagged["a"].to_list() == [1, 1, 0]


@pytest.mark.parametrize("dtype", [pl.Date, pl.Datetime("ms"), pl.Datetime("us", "Europe/Paris")])
def test_times_keep_their_type(dtype):
    data = messy(complete=True)
    dated = data.with_columns(
        time=pl.date(2020, "time", 1)
        .cast(pl.Datetime("us"))
        .dt.replace_time_zone(getattr(dtype, "time_zone", None))
        .cast(dtype)
    )
    expected = numbers(estimate(panel(data), lc.static(1).at(2, 3)).curves())
    fit = estimate(panel(dated), lc.static(1).at("2020-02-01", dt.date(2020, 3, 1)))
    assert (
        fit.curves()["time"].dtype
        == fit.influence().collect_schema()["time"]
        == fit.diagnostics()["time"].dtype
        == dtype
    )
    np.testing.assert_allclose(numbers(fit.curves()), expected)


@pytest.mark.parametrize(("offset", "factor"), [(1.7e9, 1), (0, 1e42), (0, 1e-48)])
def test_the_scale_of_a_column_changes_nothing(offset, factor):
    data = messy()
    expected = numbers(estimate(panel(data, **MESSY_ROLES), lc.static(1)).curves())
    moved = data.with_columns(pl.col("l", "w") * factor + offset, pl.col("y") * factor + offset)
    found = numbers(estimate(panel(moved, **MESSY_ROLES), lc.static(1)).curves())
    np.testing.assert_allclose((found - [offset, 0, offset, offset]) / factor, expected, atol=2e-4)


def doses_decided_once():
    rng = np.random.default_rng(0)
    doses = rng.binomial(4, 0.5, 300).repeat(3)
    columns = {"id": np.arange(900) // 3, "time": np.arange(900) % 3, "a": doses}
    return pl.DataFrame(columns | {"y": doses + rng.normal(size=900), "weight": 1.0})


def test_a_unit_of_weight_0_does_not_make_a_treatment_vary():
    rows = doses_decided_once()
    ignored = pl.DataFrame({"id": 300, "time": range(3), "a": [3, 4, 3], "y": 0.0, "weight": 0.0})
    plain, beside = (
        numbers(estimate(panel(each, weights="weight"), lc.shift(-1, lower=0)).curves())
        for each in (rows, pl.concat([rows, ignored], how="vertical_relaxed"))
    )
    assert np.allclose(plain, beside, rtol=0, atol=1e-9)


def test_a_treatment_that_changes_only_after_the_last_outcome_draws_a_warning():
    changes = (pl.col("id") == 0) & (pl.col("time") == 2)
    rows = doses_decided_once().with_columns(a=(pl.col("a") + changes) % 5)
    with pytest.warns(lc.LagcurveWarning, match="only on rows that no outcome follows.*treatment_times"):
        panel(rows, outcome_timing="before").summary()
