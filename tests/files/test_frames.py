"""Columns keep their type on the way in from pandas and Arrow, and no type ends in a traceback."""

import datetime as dt
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import estimate, numbers, panel
from pyarrow import dataset

import lagcurve as lc

CODES = np.arange(12) % 3
ROWS = pd.DataFrame({"id": range(12), "time": 1, "a": [0, 1] * 6, "y": np.sin(np.arange(12))})
GRADES = ["none", "low", "medium", "high"]


def column(data):
    return panel(data, baseline="x").lagged().collect()["x"].to_list()


def saved(frame, path):
    (frame.to_parquet if path.suffix == ".parquet" else frame.to_feather)(path)
    return path


CONTAINERS = {
    "pandas": lambda frame, _: frame,
    "index": lambda frame, _: frame.set_index(["id", "x"]),
    "arrow": lambda frame, _: pa.table(frame),
    "pandas over arrow": lambda frame, _: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "parquet": lambda frame, folder: saved(frame, folder / "rows.parquet"),
    "feather": lambda frame, folder: saved(frame, folder / "rows.feather"),
    "dataset": lambda frame, folder: dataset.dataset(saved(frame, folder / "rows.parquet")),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_an_ordered_category_keeps_its_order_and_unused_levels(container, tmp_path):
    grades = pd.Categorical.from_codes([3, -1, 1] * 4, GRADES, ordered=True)
    data = CONTAINERS[container](ROWS.assign(x=grades), tmp_path)
    assert panel(data)._schema["x"] == pl.Enum(GRADES)
    assert column(data) == ["high", None, "low"] * 4


@pytest.mark.parametrize("container", CONTAINERS)
def test_numbered_levels_are_known_as_levels_and_stay_numbers(container, tmp_path):
    data = CONTAINERS[container](ROWS.assign(x=pd.Categorical(10 * CODES)), tmp_path)
    assert panel(data, baseline="x")._roles.column_info.levels == {"x": (0, 10, 20)}
    assert column(data) == [0, 10, 20] * 4


@pytest.mark.parametrize("container", ["pandas", "arrow", "feather"])
def test_bands_from_cut_are_ordered_levels(container, tmp_path):
    data = CONTAINERS[container](ROWS.assign(x=pd.cut([150, 7, 50] * 4, [5, 10, 100, 200])), tmp_path)
    assert panel(data)._schema["x"] == pl.Enum(["(5, 10]", "(10, 100]", "(100, 200]"])
    assert column(data) == ["(100, 200]", "(5, 10]", "(10, 100]"] * 4


@pytest.mark.parametrize("role", ["baseline", "covariates"])
@pytest.mark.parametrize(
    "levels", [[1, 2, 3], np.float32([0.1, 0.2, 0.3]), pd.date_range("2020", periods=3, tz="Europe/Oslo")]
)
def test_numbered_levels_are_adjusted_for_as_text_would_be(role, levels):
    rng = np.random.default_rng(0)
    site = rng.integers(0, 3, 600)
    rows = pd.DataFrame({"id": np.arange(600) // 2, "time": np.arange(600) % 2})
    site = site[rows["id"]] if role == "baseline" else site
    rows = rows.assign(
        a=rng.binomial(1, np.where(site == 1, 0.8, 0.2)), y=3.0 * (site == 1) + rng.normal(size=600)
    )
    numbered, named = (
        estimate(
            panel(rows.assign(x=pd.Categorical.from_codes(site, each)), **{role: "x"}, summaries=True),
            lc.static(1),
            folds=2,
        )
        for each in (levels, ["p", "q", "r"])
    )
    np.testing.assert_allclose(numbers(numbered.curves()), numbers(named.curves()), atol=1e-6)


def test_a_rule_compares_numbered_levels_as_numbers():
    rows = ROWS.assign(x=pd.Categorical(CODES), plain=CODES)
    rules = {name: lc.policy(pl.col(name) == 2) for name in ("x", "plain")}
    fit = estimate(panel(rows, baseline=["x", "plain"]), rules, folds=2)
    assert fit.diagnostics()["changed"].to_list() == [0.5, 0.5]
    np.testing.assert_allclose(*numbers(fit.curves(), "estimate"))


def test_numbered_levels_that_lose_something_say_so():
    backwards = ROWS.assign(x=pd.Categorical(CODES, [2, 1, 0], ordered=True))
    with pytest.warns(lc.LagcurveWarning, match="out of their own order"):
        panel(backwards, baseline="x").summary()
    assert panel(backwards).summary().height == 1
    with pytest.warns(lc.LagcurveWarning, match="'x' is a category.*convert its levels to text"):
        lc.bin_times(ROWS.assign(x=pd.Categorical(CODES)), id="id", time="time", every=1)
    many = pd.DataFrame({"id": range(1001), "time": 1, "a": 0, "y": 1.5, "x": pd.Categorical(range(1001))})
    with pytest.warns(lc.LagcurveWarning, match="more than 1,000 levels"):
        panel(many, baseline="x").summary()


def test_from_wide_keeps_an_order_that_the_waves_share():
    def stacked(second):
        wide = pl.DataFrame({"id": 1, "g1": "low", "g2": "high"})
        wide = wide.cast({"g1": pl.Enum(GRADES), "g2": pl.Enum(second)})
        return lc.from_wide(wide, id="id", columns={"g": ["g1", None, "g2"]}).collect()["g"]

    grades = stacked(["low", "high"])
    assert grades.dtype == pl.Enum(GRADES) and grades.to_list() == ["low", None, "high"]
    with pytest.warns(lc.LagcurveWarning, match="do not agree on the levels"):
        assert stacked(["high", "low"]).dtype == pl.Categorical


NOON = pd.Series(pd.Timestamp("2020-01-01 12:00"), range(12))
READABLE = {
    "mixed levels": (pd.Categorical([1, "b", 3] * 4), "1"),
    "intervals": (pd.arrays.IntervalArray.from_arrays(CODES, CODES + 1), "(0, 1]"),
    "periods": (pd.period_range("2020Q2", periods=12, freq="Q"), dt.date(2020, 4, 1)),
    "sparse": (pd.arrays.SparseArray(CODES + 1), 1),
    "big-endian": ((CODES + 0.5).astype(">f8"), 0.5),
    "offset": (NOON.dt.tz_localize("+05:30"), dt.datetime(2020, 1, 1, 6, 30, tzinfo=dt.UTC)),
    "long decimals": ([Decimal("0.5" + "0" * 50)] * 12, 0.5),
}
UNUSABLE = {
    "complex": CODES + 1j,
    "offsets": [pd.DateOffset(months=1)] * 12,
    "surrogates": pd.Series(["\udc80"] * 12, dtype=object),
    "levels written alike": pd.Categorical([1, "1", 2] * 4),
    "objects": [uuid.uuid4(), 1, "a"] * 4,
}


@pytest.mark.parametrize("name", READABLE)
def test_unusual_pandas_types_are_read(name):
    values, first = READABLE[name]
    assert column(ROWS.assign(x=values))[0] == first


@pytest.mark.parametrize("name", UNUSABLE)
def test_other_types_are_refused_only_if_used(name):
    rows = ROWS.assign(x=UNUSABLE[name])
    assert panel(rows).summary()["at_risk"].to_list() == [12]
    with pytest.raises(lc.LagcurveError, match=r"'x'.*Convert it"):
        panel(rows, baseline="x")


def test_extension_types_and_repeated_names_are_refused():
    periods = pa.table(ROWS.assign(x=READABLE["periods"][0]))
    assert panel(periods).summary().height == 1
    with pytest.raises(lc.LagcurveError, match=r"extension type 'pandas\.period'"):
        panel(periods, baseline="x")
    for twice in (
        periods.rename_columns(["id", "time", "a", "1", "1"]),
        ROWS.set_axis(["id", "a", 1, "1"], axis=1),
    ):
        with pytest.raises(lc.LagcurveError, match="more than one column called '1'"):
            panel(twice)
