import datetime as dt
import gc
from fractions import Fraction

import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, Sharded, estimate, messy, panel
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import lagcurve as lc
from lagcurve.files import spool

quick = settings(derandomize=True, database=None, deadline=None, max_examples=40)
cells = st.none() | st.integers(-5, 5)


@quick
@given(st.data(), st.lists(st.integers(-50, 50), min_size=1, max_size=4, unique=True), st.integers(1, 4))
def test_long_to_wide_and_back(data, times, units):
    rows = [
        (unit, time, f"site {unit}", data.draw(cells), data.draw(st.none() | st.text(max_size=2)))
        for unit in range(units)
        for time in sorted(times)
    ]
    schema = {"id": pl.Int64, "time": pl.Int64, "site": pl.String, "a": pl.Int64, "b": pl.String}
    long = pl.DataFrame(rows, schema, orient="row")
    wide = long.pivot("time", on_columns=sorted(times), index=["id", "site"], values=["a", "b"])
    columns = {name: [f"{name}_{time}" for time in sorted(times)] for name in "ab"}
    assert_frame_equal(lc.from_wide(wide, id="id", columns=columns, times=sorted(times)).collect(), long)


def test_a_wide_file_gives_the_long_tables_curves(tmp_path, monkeypatch):
    long = messy(80, 3)
    wide = long.pivot("time", index=["id", "w", "site"], values=["l", "a", "y"])
    (tmp_path / "wide.csv").write_text(wide.write_csv(separator=";", decimal_comma=True), "utf-16")
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 10)
    columns = {name: [f"{name}_{time}" for time in (1, 2, 3)] for name in "lay"}
    derived = lc.from_wide(tmp_path / "wide.csv", id="id", columns=columns).filter(pl.col("id") >= 0)
    gc.collect()
    # A last row with nothing measured still has its covariate, so only the padding differs.
    fits = [estimate(panel(data, **MESSY_ROLES), lc.static(1)) for data in (long, derived)]
    assert_frame_equal(fits[0].curves(), fits[1].curves(), check_dtypes=False)


def test_the_wide_columns_of_a_file_are_typed_together(tmp_path):
    (tmp_path / "wide.csv").write_text("id,a1,a2,b1,b2,c1,c2,y2\n007,yes,maybe,,yes,1,2.5,4\n")
    columns = {"a": ["a1", "a2"], "b": ["b1", "b2"], "c": ["c1", "c2"], "y": [None, "y2"]}
    long = lc.from_wide(tmp_path / "wide.csv", id="id", columns=columns, times=["2020-01-01", "2020-07-01"])
    assert long.collect().rows() == [
        ("007", dt.date(2020, 1, 1), "yes", None, 1.0, None),
        ("007", dt.date(2020, 7, 1), "maybe", True, 2.5, 4),
    ]


def test_what_is_unclear_in_an_unlisted_column_is_said(tmp_path):
    (tmp_path / "wide.csv").write_text('id,a1,income\n1,0,"1,234"\n')
    with pytest.warns(lc.LagcurveWarning, match="'income'.*decimal.*left as text"):
        lc.from_wide(tmp_path / "wide.csv", id="id", columns={"a": ["a1"]})


WIDE = pl.DataFrame({"id": 1, "a1": 1, "a2": 2, "word": "x", "b": 0})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"a": ["a1", "a3"]}}, "no column 'a3'"),
        ({"columns": {"a": "a1"}}, "must list"),
        ({"columns": ["a1"]}, "must be a dict"),
        ({"columns": {"a": ["a1", "a2"], "c": ["b"]}}, "2 for 'a', 1 for 'c'"),
        ({"columns": {"a": ["a1", "word"]}}, "'word' is String"),
        ({"columns": {"b": ["a1", "a2"]}}, "two columns called 'b'"),
        ({"columns": {"time": ["a1", "a2"]}}, "two columns called 'time'"),
        ({"columns": {"a": ["a1", "id"]}}, "is the id"),
        ({"times": [1]}, "2 increasing values"),
        ({"times": [2, 1]}, "2 increasing values"),
        ({"times": ["before", "after"]}, "numbers or all dates"),
    ],
)
def test_bad_wide_arguments(options, message):
    with pytest.raises(lc.LagcurveError, match=message):
        lc.from_wide(WIDE, **{"id": "id", "columns": {"a": ["a1", "a2"]}} | options)


def by_hand(visits, start):
    bins = {}
    for unit, time, value in sorted(visits, key=lambda visit: visit[:2]):
        key = (unit, start(time))
        bins[key] = bins.get(key) if value is None else value
    return [(*key, value) for key, value in bins.items()]


def binned(visits, every):
    frame = pl.DataFrame(visits, ["id", "time", "x"], orient="row")
    return lc.bin_times(frame, id="id", time="time", every=every).collect()


@quick
@given(
    st.lists(st.tuples(st.integers(0, 2), st.integers(-40, 40), cells), min_size=1),
    st.integers(1, 9),
    st.sampled_from([1, 10, 100]),
)
def test_each_number_lands_in_its_own_bin(visits, width, per):
    exact = [(unit, Fraction(time, per), value) for unit, time, value in visits]
    every = Fraction(width, per)
    number = int if per == 1 else float
    result = binned([(unit, number(time), value) for unit, time, value in exact], number(every))
    assert result.rows() == by_hand(exact, lambda time: number(time // every * every))
    assert_frame_equal(binned(result.rows(), number(every)), result)


STARTS = {
    "1d": lambda day: day,
    "1w": lambda day: day - dt.timedelta(day.weekday()),
    "3mo": lambda day: dt.date(day.year, day.month - (day.month - 1) % 3, 1),
    "1y": lambda day: dt.date(day.year, 1, 1),
}


@quick
@given(
    st.lists(
        st.tuples(st.integers(0, 1), st.dates(dt.date(1968, 6, 1), dt.date(1971, 6, 1)), cells), min_size=1
    ),
    st.sampled_from(list(STARTS)),
)
def test_each_date_lands_in_its_own_bin(visits, every):
    assert binned(visits, every).rows() == by_hand(visits, STARTS[every])


def test_durations_and_single_precision():
    hours = [(1, dt.timedelta(hours=hour), hour) for hour in (-1, 0, 5, 6)]
    assert binned(hours, dt.timedelta(hours=6))["x"].to_list() == [-1, 5, 6]
    single = pl.DataFrame({"id": 1, "time": pl.Series([0.7, 0.9], dtype=pl.Float32)})
    assert lc.bin_times(single, id="id", time="time", every=0.1).collect()["time"].to_list() == [0.7, 0.9]


def test_what_a_bin_keeps():
    kinds = ["last", "first", "mean", "sum", "min", "max"]
    values = [float("nan"), 2.0, 7.0, 3.0, None, None]
    visits = pl.DataFrame({"id": 1, "time": [4, 1, 2, 3, 0, 10]} | dict.fromkeys(kinds, values))
    result = lc.bin_times(visits, id="id", time="time", every=10, keep={kind: kind for kind in kinds})
    assert result.collect().rows() == [(1, 0, 3, 2, 4, 12, 2, 7), (1, 10, *[None] * 6)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"every": 0}, "above 0"),
        ({"every": "3mo"}, "holds numbers"),
        ({"time": "day", "every": 7}, "duration"),
        ({"time": "day", "every": "3m"}, "Months are mo"),
        ({"time": "word"}, "numbers or dates"),
        ({"keep": {"word": "mean"}}, "no mean"),
        ({"keep": {"a2": "median"}}, "not an option"),
        ({"keep": {"absent": "max"}}, "no column 'absent'"),
    ],
)
def test_bad_bin_arguments(options, message):
    with pytest.raises(lc.LagcurveError, match=message):
        lc.bin_times(
            WIDE.with_columns(day=dt.date(2020, 1, 1)), **{"id": "id", "time": "a1", "every": 1} | options
        )


@pytest.mark.parametrize("id_type", [pl.Int32, pl.String, pl.Categorical, pl.Enum([*"9876543210"])])
@pytest.mark.parametrize("on_disk", [False, True])
def test_bins_on_shards_equal_those_in_memory(id_type, on_disk):
    id, time, x = np.random.default_rng(0).integers(0, 10, (3, 1200))
    visits = pl.DataFrame(
        {"id": id, "time": time, "x": x, "total": x, "word": pl.Series(x.astype(str), dtype=pl.Categorical)}
    )
    visits = visits.with_columns(pl.when(pl.col("id") > 0).then("id").cast(pl.String).cast(id_type))
    for table in (visits, visits.clear()):
        lazy, sharded = (
            lc.bin_times(table, id="id", time="time", every=4, keep={"total": "sum"}, engine=engine).collect()
            for engine in (None, Sharded(4, on_disk))
        )
        assert_frame_equal(sharded, lazy)


def test_reshaping_reads_nothing_until_asked():
    def fail(_):
        raise RuntimeError("read")

    source = WIDE.lazy().map_batches(fail, schema=WIDE.schema)
    for frame in (
        lc.from_wide(source, id="id", columns={"a": ["a1", "a2"]}),
        lc.bin_times(source, id="id", time="a1", every=1),
    ):
        with pytest.raises(Exception, match="read"):
            frame.collect()


def on_times(times, units=3):
    return pl.DataFrame({"time": times}).join(
        pl.DataFrame({"id": range(units), "a": 0, "y": 1.5}), how="cross"
    )


@pytest.mark.parametrize("gaps", ["error", "carry"])
def test_irregular_visits_point_to_bin_times(gaps):
    visits = on_times([0, 30, 60, 90], 40)
    visits = visits.with_columns(pl.col("time") + np.random.default_rng(0).integers(0, 30, visits.height))
    with pytest.raises(lc.LagcurveError, match=r"irregular.*lc\.bin_times"):
        panel(visits, gaps=gaps).summary()
    summary = panel(lc.bin_times(visits, id="id", time="time", every=30)).summary()
    assert summary.select("time", "at_risk").rows() == [(0, 40), (30, 40), (60, 40), (90, 40)]


def test_staggered_entry_is_not_irregular():
    rows = on_times([0, 1, 2], 30).with_columns(pl.col("time") + pl.col("id"))
    with pytest.warns(lc.LagcurveWarning, match="enter late"):
        assert panel(rows, entry="align").summary().height == 3


@pytest.mark.parametrize(
    "times",
    [
        [1980, 1981, 1983, 1984],
        [0.1, 0.2, 0.3, 0.5],
        [dt.date(2020, month, 1) for month in (1, 2, 3, 5)],
        [dt.date(2020, 1, 31), dt.date(2020, 2, 29), dt.date(2020, 4, 30)],
        [dt.date(2020, 1, day) for day in (6, 13, 27)],
    ],
)
def test_a_time_that_nobody_has_warns(times):
    with pytest.warns(lc.LagcurveWarning, match="evenly spaced, but for 1 time"):
        panel(on_times(times)).summary()


@pytest.mark.parametrize(
    "times",
    [
        [0, 1, 3, 6, 12],
        [0, 2, 5],
        [201911, 201912, 202001],
        [dt.date(year, 3, 1) for year in range(2018, 2022)],
    ],
)
def test_an_even_or_a_designed_grid_does_not(times):
    assert panel(on_times(times)).summary()["time"].to_list() == times


def test_lazy_bins_outlive_the_copy_of_a_stream(monkeypatch):
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 0)
    visits = pl.DataFrame({"id": 1, "day": [1, 2, 7], "x": [1, 2, 3]})
    bins = lc.bin_times(visits.to_arrow().to_reader(), id="id", time="day", every=5)
    gc.collect()
    assert bins.collect().rows() == [(1, 0, 2), (1, 5, 3)]
