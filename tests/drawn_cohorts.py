"""Small cohorts whose times are drawn to fall on and beside the boundaries, on every kind of clock."""

import datetime as dt
import warnings
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from itertools import pairwise
from random import Random
from zoneinfo import ZoneInfo

import polars as pl
from hypothesis import strategies as st
from plain_periods import Cohort, later, plain

import lagcurve as lc
from lagcurve.files.columns.provenance import Provenance


@dataclass(frozen=True)
class Scale:
    dtype: pl.DataType
    lengths: list
    origin: object
    """A boundary of calendar periods of all those lengths."""
    entries: list
    nudges: list
    """From a boundary to a time beside it, or half way to the next."""

    @property
    def zone(self):
        return getattr(self.dtype, "time_zone", None)


def zoned(zone, lengths, *walls):
    origin, *entries = (
        dt.datetime.fromisoformat(wall).replace(tzinfo=ZoneInfo(zone)).astimezone(dt.UTC) for wall in walls
    )
    nudges = [dt.timedelta(minutes=minutes) for minutes in (-60, -30, 30, 60, 690, 720, 750)]
    return Scale(pl.Datetime("ns", zone), lengths, origin, entries, [*nudges, dt.timedelta(microseconds=1)])


def days(*counts):
    return [dt.timedelta(count) for count in counts]


TENTH, TWELFTH = Fraction(1, 10), Fraction(1, 12)
SCALES = {
    "whole": Scale(pl.Int16(), [2, 3, 4], -24, [-7, 0, 5], [-1, 1, 2]),
    "tenths": Scale(pl.Float64(), [TENTH, 3 * TENTH], -3, [-TENTH, 0, 7 * TENTH], [TENTH / 2, -TENTH / 100]),
    "single": Scale(pl.Float32(), [TENTH, 3 * TENTH], -3, [0, 7 * TENTH], [TENTH / 2, TENTH / 100]),
    "twelfths": Scale(pl.Float64(), [TWELFTH], 2019, [2020 + TWELFTH, 2020 + 5 * TWELFTH], [TWELFTH / 2]),
    "month ends": Scale(
        pl.Date(),
        ["1mo", "1q", "1y"],
        dt.date(2019, 1, 1),
        [dt.date(2019, 12, 31), dt.date(2020, 1, 30), dt.date(2020, 2, 29), dt.date(2021, 1, 1)],
        days(-1, 1, 14, 15, 16),
    ),
    "weeks": Scale(pl.Date(), ["1d", "1w"], dt.date(1969, 12, 1), [dt.date(1969, 12, 24)], days(-1, 3, 4)),
    "naive": Scale(
        pl.Datetime("ms"),
        ["1mo", "1d"],
        dt.datetime(2021, 1, 1),
        [dt.datetime(2021, 1, 31, 8), dt.datetime(2021, 1, 29)],
        days(-0.5, 0.5, 14),
    ),
    "durations": Scale(
        pl.Duration("ms"), ["6h", "1d"], dt.timedelta(-2), days(0, 0.1), days(-0.1, 0.125, 0.5)
    ),
    "spring": zoned("Europe/Oslo", ["1d", "1w"], "2021-03-15", "2021-03-26 02:30", "2021-03-21 02:30"),
    "autumn": zoned("America/New_York", ["1d", "1mo"], "2021-10-01", "2021-11-06 01:30", "2021-10-07 01:30"),
    "hours": zoned("Australia/Lord_Howe", ["30m"], "2021-10-02 22:00", "2021-10-03 01:00"),
    "no midnight": zoned("America/Sao_Paulo", ["1d"], "2017-10-10", "2017-10-13", "2017-10-15 12:00"),
}
UNITS = st.integers(0, 2)
VALUES = st.none() | st.integers(0, 3)


def times(scale, every, anchors):
    def at(anchor, periods, nudge):
        boundary = later(anchor, every, periods, scale.zone)
        return boundary if nudge is None else boundary + nudge

    return st.builds(
        at, st.sampled_from(anchors), st.integers(0, 4), st.none() | st.sampled_from(scale.nudges)
    )


@st.composite
def cohorts(draw, scale, treatment=()):
    lengths = st.sampled_from(scale.lengths)
    every, entry = draw(lengths), draw(st.sampled_from(scale.entries))
    time = times(scale, every, [entry, entry, *scale.entries])
    rows = []
    for unit in range(draw(st.integers(1, 3))):
        edges = sorted([entry, *draw(st.lists(time, min_size=1, max_size=4))])
        for index in range(len(edges) - 1):
            if index != 1 or draw(st.booleans()):
                rows.append((unit, *edges[index : index + 2], draw(VALUES), draw(st.integers(0, 1))))
    cohort = Cohort(
        every,
        draw(st.sampled_from([None, scale.origin])),
        scale.zone,
        draw(st.none() | st.just(0) | lengths),
        draw(st.just(0) | lengths),
        draw(st.sampled_from([(), ("died", "stroke"), ("stroke", "died")])),
        treatment,
        draw(st.sampled_from([None, None, 1, 3])),
        draw(st.one_of(st.none(), st.none(), time)),
        draw(st.permutations(rows)),
    )
    return replace(cohort, **draw(records(time))), time


def records(time):
    spell = st.tuples(UNITS, time, time).map(lambda row: (row[0], *sorted(row[1:])))
    lists = {
        "readings": st.tuples(UNITS, time, VALUES, VALUES),
        "spells": spell,
        "events": st.tuples(UNITS, time),
    }
    return st.fixed_dictionaries({name: st.lists(row, max_size=8) for name, row in lists.items()})


def as_table(scale, rows, *names):
    columns = {name: [plain(row[index]) for row in rows] for index, name in enumerate(("id", *names))}
    types = {"at": scale.dtype, "to": scale.dtype, "code": pl.String}
    types["supply"] = pl.Int32 if scale.dtype.is_integer() else pl.Float64
    return pl.DataFrame(columns, {name: types.get(name, pl.Int64) for name in columns}, strict=False)


def periods(cohort, scale, engine=None, further=(), **options):
    """The cohort through `to_periods`, with any `further` joins, and with the provenance of its result."""
    table = partial(as_table, scale)
    events, readings = table(cohort.events, "at"), table(cohort.readings, "at", "p", "q")
    join = [
        lc.Readings(readings, time="at", max_age=plain(cohort.max_age)),
        lc.Spells(table(cohort.spells, "at", "to"), start="at", end="to", name="on", gap=plain(cohort.gap)),
        lc.Events(events, time="at", name="so_far"),
        lc.Events(events, time="at", name="stroke", outcome=True),
        lc.Readings(
            readings.select("id", "at", score="p"), time="at", max_age=plain(cohort.max_age), outcome=True
        ),
        further,
    ]
    options |= {"origin": "entry" if cohort.origin is None else "calendar", "first_of": cohort.first_of}
    options |= {"treatment": cohort.treatment, "follow_up": cohort.follow_up, "until": plain(cohort.until)}
    births = {"born": pl.lit(plain(cohort.born))} if options.get("born") else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lc.LagcurveWarning)
        found = lc.to_periods(
            table(cohort.rows, "at", "to", "x", "died").with_columns(**births),
            **{"id": "id", "start": "at", "end": "to", "events": "died"} | options,
            every=plain(cohort.every),
            join=join,
            engine=engine,
        )
    provenance, found = Provenance.of(found), found.collect()
    if scale.zone and cohort.origin and found.height:
        found = found.with_columns(pl.col("time").dt.convert_time_zone("UTC"))
    return found, provenance


def crowd(scale, seed, treatment):
    """Busier than Hypothesis makes them. So few are lost that no period needs mending."""
    random = Random(seed)
    every = random.choice(scale.lengths)

    def time(entry, most=6):
        boundary = later(entry, every, random.randint(0, most), scale.zone)
        return boundary + random.choice([0 * scale.nudges[0], *scale.nudges])

    cohort = Cohort(every, random.choice([None, scale.origin]), scale.zone, treatment=treatment)
    for unit in range(6):
        entry = random.choice(scale.entries)
        edges = sorted({entry, later(entry, every, 6, scale.zone), *(time(entry, 5) for _ in range(4))})
        cohort.rows += [
            (unit, *pair, random.randint(0, 2), 0) for pair in pairwise(edges[edges.index(entry) :])
        ]
        edges = sorted(time(entry) for _ in range(10))
        cohort.spells += [(unit, *pair) for pair in zip(edges[::2], edges[1::2], strict=True)]
        cohort.readings += [(unit, time(entry), number, None) for number in range(20)]
        cohort.events += [(unit, time(entry)) for _ in range(unit % 3)]
    return cohort
