"""`to_periods` on examples with known answers, and on bad input."""

import datetime as dt
import gc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import Sharded, estimate, panel
from polars.testing import assert_frame_equal

import lagcurve as lc
from lagcurve.reshape.periods import per_shard

ROWS = pl.DataFrame(
    [(1, 0, 45, 0, 0), (1, 45, 100, 1, 1), (2, 0, 105, 1, 0), (3, 0, 74, 0, 0)],
    ["id", "start", "stop", "drug", "died"],
    orient="row",
)
LABS = pl.DataFrame({"id": [1, 1, 3], "day": [0, 31, -5], "ldl": [3.0, 2.0, 4.0]})
DAY = dt.date(2020, 1, 1)


def periods(data=ROWS, **options):
    roles = {"id": "id", "start": "start", "end": "stop", "every": 30, "events": "died"}
    return lc.to_periods(data, **roles | options).collect()


def readings(data=LABS, **options):
    return lc.Readings(data, time="day", **options)


def changed(table, row, **values):
    at = pl.int_range(pl.len()) == row
    return table.with_columns(
        pl.when(at).then(pl.lit(new)).otherwise(name).alias(name) for name, new in values.items()
    )


def dated(table, *columns, dtype=pl.Date):
    return table.with_columns(
        (pl.lit(DAY) + pl.duration(days=name)).cast(dtype).alias(name) for name in columns
    )


def test_start_stop_rows_and_readings():
    assert periods(join=readings(max_age=55)).rows() == [
        *[(1, 1, 0, 0, 3), (1, 2, 0, 0, 3), (1, 3, 1, 0, 2), (1, 4, 1, 1, None)],
        *[(2, month, 1, 0, None) for month in (1, 2, 3, 4)],
        *[(3, 1, 0, 0, 4), (3, 2, 0, 0, 4), (3, 3, 0, None, None)],
    ]


def test_a_gap_is_granted_before_it_is_known_whether_a_spell_follows():
    spells = pl.DataFrame({"id": [1, 1, 2], "from": [0, 35, 0], "to": [25, 50, 25]})
    found = periods(join=lc.Spells(spells, start="from", end="to", name="on", gap=10))
    assert found.filter(pl.col("id") < 3)["on"].to_list() == [1, 1, 0, 0] * 2


@pytest.mark.parametrize("rival", [False, True])
def test_the_natural_curve_is_that_of_kaplan_meier_or_aalen_johansen(rival):
    rng, n = np.random.default_rng(0), 30_000
    stroke, loss = 9 * rng.weibull(1.3, n), np.minimum(rng.exponential(4, n), 5)
    death = rng.exponential(15, n) if rival else np.full(n, np.inf)
    end = np.minimum.reduce([stroke, death, loss])
    people = pl.DataFrame(
        {"id": range(n), "a": rng.integers(0, 2, n), "end": end, "y": end == stroke, "d": end == death}
    )
    table = lc.to_periods(people, id="id", end="end", every=1, events=["y", "d"])
    curve = estimate(
        panel(table, outcome_type="survival", competing="d" if rival else None), lc.natural()
    ).curves()

    free, risk, known = 1.0, 0.0, {}
    for left, (time, event, other) in zip(
        range(n, 0, -1), people.sort("end").select("end", "y", "d").rows(), strict=True
    ):
        risk += free * event / left
        free *= 1 - (event or other) / left
        known[np.ceil(time)] = risk
    np.testing.assert_allclose(curve["estimate"], list(known.values()), atol=0.003)


SPELLS = ROWS.select("id", "start", "stop")
REFUSALS = {
    "backwards": (
        {"data": changed(ROWS, 2, stop=-1)},
        "before the start 'start' in data: 1 row, such as id 2, start 0, stop -1",
    ),
    "before zero": (
        {"data": changed(ROWS[1:], 1, stop=-1).drop("start"), "start": None},
        "before the start 0.*id 2",
    ),
    "backward spell": (
        {"join": lc.Spells(SPELLS, start="stop", end="start", name="on")},
        "spells of 'on': 4 rows, such as id 1",
    ),
    "overlap": ({"data": changed(ROWS, 1, start=44)}, "overlap.*1 row, such as id 1, start 44, stop 100"),
    "repeats": ({"data": pl.concat([ROWS, ROWS])}, "overlap.*4 rows, such as id 1, start 0"),
    "no starts": ({"start": None}, "overlap.*Name the column of starts"),
    "null end": (
        {"data": changed(ROWS, 3, stop=None)},
        "'stop' in data is null: 1 row, such as id 3.*records stop",
    ),
    "NaN": (
        {"join": readings(changed(LABS, 1, day=np.nan))},
        r"'day' in the readings in join\[0\] is null: 1 row",
    ),
    "null id": (
        {"data": changed(ROWS, 3, id=None)},
        "'id' in data is null: 1 row, such as id null, start 0, stop 74",
    ),
    "infinite": ({"data": changed(ROWS, 3, stop=np.inf)}, "'stop' in data is infinite"),
    "status": ({"data": changed(ROWS, 3, died=2)}, "neither 0 nor 1: 1 row, such as id 3.*died 2"),
    "unknown status": ({"data": changed(ROWS, 3, died=None)}, "neither 0 nor 1.*died null"),
    "worded status": ({"data": ROWS.with_columns(died=[[0]] * 4)}, "0/1 column for each kind"),
    "dates": ({"join": readings(dated(LABS, "day"))}, "'day'.*holds dates, but 'stop' in data holds numbers"),
    "timestamps": (
        {
            "data": dated(ROWS, "start", "stop", dtype=pl.Datetime("us", "UTC")),
            "every": "1mo",
            "join": readings(dated(LABS, "day", dtype=pl.Datetime)),
        },
        "timestamps without a time zone, but 'stop' in data holds timestamps with a time zone",
    ),
    "dates from zero": ({"data": dated(ROWS, "stop"), "start": None}, "cannot start at 0"),
    "text ids": (
        {"join": readings(LABS.cast({"id": pl.String}))},
        "Ids differ in type.*Int64 in data, but String",
    ),
    "fractional ids": (
        {"join": readings(changed(LABS, 0, id=1.5))},
        "not a whole number.*1 row, such as id 1.5",
    ),
    "clash": ({"join": [readings(), readings()]}, r"clash.*'ldl'.*join\[0\] and from .*join\[1\]"),
    "clash with time": ({"data": ROWS.with_columns(time=1)}, "clash.*'time'"),
    "clash with id": ({"join": lc.Events(LABS, time="day", name="id")}, "clash.*'id'"),
    "twice": ({"events": "stop"}, "'stop' is given twice"),
    "absent": ({"join": readings(LABS.drop("id"))}, r"In the readings in join\[0\].*no column 'id'"),
    "nothing read": ({"join": readings(LABS.drop("ldl"))}, "use lc.Events"),
    "bare table": ({"join": [LABS]}, "Wrap each table"),
    "every": ({"every": "1mo"}, "holds numbers"),
    "negative age": ({"join": readings(max_age=-1)}, "max_age=-1 must be a number of 0 or more"),
    "origin": ({"origin": "birth"}, "not an option"),
    "first_of": ({"first_of": ["drug"]}, "not an outcome"),
    "treatment": ({"treatment": "drugs"}, "not a column of the periods. Did you mean 'drug'"),
    "treated by an outcome": ({"treatment": "died"}, "is an outcome of the periods"),
    "follow_up": ({"follow_up": 0}, "follow_up=0 must be a whole number"),
    "until": ({"until": "2020-01-01"}, "holds numbers, so until="),
    "until among dates": (
        {"data": dated(ROWS, "start", "stop"), "every": "1mo", "until": 90},
        "must be a date",
    ),
    "endless": ({"data": dated(ROWS, "start", "stop"), "every": "999999y"}, "longer than any calendar"),
    "empty": ({"data": ROWS.clear()}, "no rows"),
    "fine": ({"every": 0.1}, "limit of 1,000 periods: 1 unit, such as id 2, start 0, stop 105"),
    "far": ({"data": changed(ROWS, 3, stop=2**63 - 1)}, "limit of 1,000 periods: 1 unit, such as id 3"),
    "very far": ({"data": changed(ROWS, 3, stop=1e300)}, "too short for times as large as 1e"),
    "long calendar": (
        {"data": changed(ROWS, 3, start=30_000, stop=30_001), "origin": "calendar"},
        "limit of 1,000.*id 3",
    ),
}


@pytest.mark.parametrize(("options", "message"), REFUSALS.values(), ids=REFUSALS)
def test_bad_input_is_refused_before_anything_is_expanded(options, message, monkeypatch):
    monkeypatch.delattr(per_shard.PeriodBuilder, "expand")
    with pytest.raises(lc.LagcurveError, match=message):
        periods(**options, engine=Sharded(2))


@pytest.mark.parametrize("engine", [Sharded(1), Sharded(3, on_disk=True)])
def test_what_is_left_out_is_counted(engine):
    more = [(4, 7, 7, 0, 1), (5, 1, 20, 0, 0), (2, 50, 50, 0, 0), (3, 80, 95, 0, 0)]
    rows = pl.concat([ROWS, pl.DataFrame(more, ROWS.schema, orient="row")])
    labs = pl.DataFrame(
        {"id": [9, 8, 1, 2, 2, 3, 3], "day": [0, 0, 101, 5, 5, 0, 0], "ldl": [1, 1, 1, 2, 3, 4, 4]}
    )
    join = [
        readings(labs),
        lc.Spells(SPELLS[:1].with_columns(stop=0), start="start", end="stop", name="on"),
        lc.Events(LABS, time="day", name="stroke", outcome=True),
    ]
    with pytest.warns(lc.LagcurveWarning) as caught:
        periods(rows, join=join, origin="calendar", engine=engine)
    expected = [
        "follow-up has zero length are left out: 1 unit, such as id 4",
        "only their events: 1 row, such as id 2, start 50",
        "between two starts of periods are left out: 1 unit, such as id 5",
        "last one ended: 1 row, such as id 3, start 80",
        "'died' that end no stretch of follow-up are left out: 1 event, such as id 4",
        "not in data are left out: 2 rows, such as id 8, day 0",
        "after follow-up are left out: 1 row, such as id 1, day 101",
        "the largest is taken: 1 time, such as id 2, day 5",
        "cover nothing: 1 row, such as id 1",
        "'stroke' that lie in no period, as those at or before entry do, are left out: 2 events, such as id 1, day 0",
    ]
    for part, line in zip(expected, str(caught.pop().message).splitlines(), strict=True):
        assert part in line


def test_events_that_share_a_period_are_counted():
    strokes = pl.DataFrame({"id": [1, 1, 1, 1, 2], "day": [1, 30, 30, 31, 31]})
    with pytest.warns(lc.LagcurveWarning, match="within one period.*: 2 events, such as id 1, day 30"):
        found = periods(join=lc.Events(strokes, time="day", name="stroke", outcome=True))
    assert found["stroke"].sum() == 3


def test_files_with_only_a_header(tmp_path):
    (path := tmp_path / "none.csv").write_text("id,start,stop,died\n")
    people = dated(ROWS, "start", "stop").cast({"id": pl.String})
    with pytest.warns(lc.LagcurveWarning, match="no rows in the spells of 'on'"):
        found = periods(people, every="1mo", join=lc.Spells(path, start="start", end="stop", name="on"))
    assert found["on"].to_list() == [0] * 11
    with pytest.raises(lc.LagcurveError, match="has no rows"):
        periods(path, every="1mo")


def test_a_copy_of_a_file_goes_when_the_periods_are_made(tmp_path, monkeypatch):
    monkeypatch.setattr("lagcurve.files.spool.IN_MEMORY_BYTES", 0)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (tmp_path / "labs.csv").write_text(LABS.write_csv(), "utf-16")
    found = periods(join=readings(tmp_path / "labs.csv"))
    gc.collect()
    assert found.equals(periods(join=readings())) and len(list(tmp_path.iterdir())) == 1


@pytest.mark.filterwarnings("ignore::lagcurve.LagcurveWarning")
@pytest.mark.parametrize("id_type", [pl.Int128, pl.Categorical, pl.Enum([*"321"]), pl.Float64])
def test_types_and_odd_names_survive_the_shards(id_type):
    def retyped(table):
        return table.with_columns(pl.col("id").cast(pl.String).cast(id_type))

    values = {
        "^.*$": pl.Series([*"qpp"], dtype=pl.Categorical),
        "unit": pl.Series([*"abb"], dtype=pl.Enum([*"ba"])),
        "opens": [Decimal("1.5"), None, Decimal("2.5")],
        "*": [True, None, False],
        "none": [None] * 3,
        "when": [DAY] * 3,
    }
    labs = pl.DataFrame({"id": [1, 1, 3], "day": [0, 0, 0]} | values)
    engine = Sharded(3, on_disk=True)
    engine.forced["batch_rows"] = 1
    for table in (labs, labs.reverse()):
        id, day, *others = table.get_columns()
        table = pl.DataFrame([id.cast(pl.String).cast(id_type), day, *others])
        found = periods(retyped(ROWS), join=readings(table), engine=engine)
        assert found.dtypes == [id_type, pl.Int64, pl.Int64, pl.Int8, *labs.dtypes[2:]]
        assert found.columns[4:] == list(values)
        assert found.row(0)[4:] == ("q", "a", Decimal("1.5"), True, None, DAY)


def test_tables_may_come_in_different_formats_and_widths(tmp_path):
    people, labs = dated(ROWS, "start", "stop"), dated(LABS, "day")
    people.write_csv(tmp_path / "people.csv", separator=";", date_format="%d.%m.%Y")
    labs.cast({"id": pl.Float64}).write_excel(tmp_path / "labs.xlsx")
    expected = periods(people, every="30d", join=readings(labs))
    assert expected.drop("ldl").equals(periods())
    for table in (
        tmp_path / "labs.xlsx",
        labs.cast({"id": pl.UInt8}).to_pandas().astype({"day": "date32[pyarrow]"}),
    ):
        found = periods(tmp_path / "people.csv", every=dt.timedelta(30), join=readings(table))
        assert_frame_equal(found, expected, check_dtypes=False)


def test_readings_in_another_zone_and_unit_are_compared_as_instants():
    people = dated(ROWS[2], "start", "stop", dtype=pl.Datetime("ms", "UTC"))
    instants = pd.Series(pd.to_datetime(["2019-12-31 19:00:00.000000000", "2019-12-31 19:00:00.000000001"]))
    labs = pd.DataFrame({"id": 2, "day": instants.dt.tz_localize("America/New_York"), "ldl": [1, 2]})
    assert periods(people, every="2mo", join=readings(labs))["ldl"].to_list() == [1, 2]


def test_python_objects_are_left_out_with_a_warning():
    with pytest.warns(lc.LagcurveWarning, match="objects are left out: 'note'"):
        assert periods(ROWS.to_pandas().assign(note=[1, "a", 2, "b"])).equals(periods())


def test_a_large_result_lives_as_long_as_a_frame_made_from_it(tmp_path, monkeypatch):
    monkeypatch.setattr("lagcurve.engine.local._SMALL_RESULT", 0)
    roles = {"id": "id", "start": "start", "end": "stop", "every": 30, "events": "died"}
    derived = lc.to_periods(ROWS, **roles, engine=Sharded(3, workdir=tmp_path)).filter(pl.col("id") > 0)
    gc.collect()
    assert any(tmp_path.iterdir()) and derived.collect().equals(periods())
    del derived
    gc.collect()
    assert not any(tmp_path.iterdir())


def test_numpys_durations_are_lengths_of_time():
    people = dated(ROWS, "start", "stop")
    assert periods(people, every=np.timedelta64(30, "D")).equals(periods(people, every="30d"))
    with pytest.raises(lc.LagcurveError, match="holds numbers"):
        periods(every=np.timedelta64(30, "D"))


def test_an_age_beyond_the_calendar_is_no_limit():
    people, labs = dated(ROWS, "start", "stop"), dated(LABS, "day")
    found, expected = (
        periods(people, every="1mo", join=readings(labs, max_age=age)) for age in ("999999y", None)
    )
    assert found.equals(expected)


@pytest.mark.parametrize(
    "reshape",
    [
        lambda labs, engine: periods(join=readings(labs), engine=engine),
        lambda labs, engine: lc.bin_times(labs, id="id", time="day", every=30, engine=engine),
    ],
)
def test_a_unit_too_large_for_the_budget_is_named(reshape):
    stream = pl.DataFrame({"id": 2, "day": range(-5_000, 0), "ldl": 1.0}, LABS.schema)
    reshape(LABS, Sharded(2, training_bytes=100_000))
    with pytest.warns(lc.LagcurveWarning, match="Unit 2 has 5,00[01] rows.*exceed the memory budget"):
        reshape(pl.concat([LABS, stream]), Sharded(2, training_bytes=100_000))
