"""`to_periods` with 20 joins on coded claims: beyond memory, and beside DuckDB's SQL for the same table."""

import datetime as dt
import statistics
import warnings
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
from polars.testing import assert_frame_equal

import lagcurve as lc
from bench.harness.measure import in_fresh_process, run_parts, serve, timed

PEOPLE_IN_A_FILE = 100_000
EVERY, PERIODS, YEAR, GAP, UNTIL = 90, 16, 365, 30, dt.date(2020, 12, 30)
DRUGS = {"statin": "C10AA", "ezetimibe": "C10AX", "aspirin": "B01", "blocker": "C07", "ace": "C09"}
LAST_YEAR = {"diabetes": "E11", "obesity": "E66", "depression": "F32", "hypertension": "I10", "cold": "J06"}
LAST_YEAR |= {"reflux": "K21", "back_pain": "M54"}
EVER = {"strokes": "I63", "coronary": "I25", "fibrillation": "I48", "heart_failure": "I50", "kidney": "N18"}
TESTS = {"ldl": ("13457-7", "2089-1"), "sbp": ("8480-6",)}
DESIGNS = ("everyone", "new users")


def write_claims(folder, people):
    """Write each table as Parquet files, sorted by day. Returns the number of coded records."""
    records = 0
    for file, first in enumerate(range(0, people, PEOPLE_IN_A_FILE)):
        claims = lc.datasets.claims(min(PEOPLE_IN_A_FILE, people - first), seed=file)
        for name in ("people", "fills", "diagnoses", "labs"):
            (folder / name).mkdir(parents=True, exist_ok=True)
            # Ids are interleaved, so that every file has some of every shard's.
            table = getattr(claims, name).with_columns(pl.col("id") * 1_000 + file)
            table.write_parquet(folder / name / f"{file}.parquet")
            records += table.height * (name != "people")
    return records


def by_lagcurve(folder, design, engine):
    fills, diagnoses, labs = (folder / name for name in ("fills", "diagnoses", "labs"))
    supplied = {"start": "day", "supply": "days"}

    def events(name, code, **options):
        return lc.Events(diagnoses, time="day", where=f"icd LIKE '{code}%'", name=name, **options)

    join = [
        *(
            lc.Spells(fills, **supplied, where=f"atc LIKE '{code}%'", name=name, gap=f"{GAP}d")
            for name, code in DRUGS.items()
        ),
        *(events(name, code, window=f"{YEAR}d") for name, code in LAST_YEAR.items()),
        *(events(name, code) for name, code in EVER.items()),
        *(
            lc.Readings(labs, time="day", code="loinc", value="result", columns={name: codes})
            for name, codes in TESTS.items()
        ),
        events("stroke", "I63", outcome=True),
    ]
    assert len(join) == 20
    options = {
        "everyone": {},
        "everyone, cut at starts": {"treatment": "statin"},
        "new users": {
            "index": lc.Spells(fills, **supplied, where="atc LIKE 'C10A%'", name="drug"),
            "washout": f"{YEAR}d",
        },
    }[design]
    roles = {
        "id": "id",
        "start": "enrolled",
        "end": "left",
        "events": "died",
        "follow_up": PERIODS,
        "until": UNTIL,
    }
    return lc.to_periods(folder / "people", **roles, every=f"{EVERY}d", join=join, engine=engine, **options)


def stockpiled(fills, by):
    """SQL for the fills, each with the day on which it runs out."""
    rows = f"OVER (PARTITION BY {by} ORDER BY day, days ROWS UNBOUNDED PRECEDING)"
    return f"""SELECT {by}, day, max(day - (so_far - days)::INT) OVER (PARTITION BY {by} ORDER BY day, so_far
            ROWS UNBOUNDED PRECEDING) + so_far::INT AS runs_out
        FROM (SELECT *, sum(days) {rows} AS so_far FROM {fills})"""


def as_sql(folder, design, style):
    """The table of `by_lagcurve` as one query, which checks and counts nothing.

    One style joins each table to the periods once, and groups. The other joins running sums as of a day.
    """
    people, fills, diagnoses, labs = (
        f"'{folder / name}/*.parquet'" for name in ("people", "fills", "diagnoses", "labs")
    )
    cohort = f"SELECT * EXCLUDE (enrolled), enrolled AS entry FROM {people}"
    if design == "new users":
        cohort = f"""SELECT p.* EXCLUDE (enrolled), entry FROM {people} p JOIN (
            SELECT id, min(day) AS entry FROM (
                SELECT id, day, max(runs_out) OVER (PARTITION BY id ORDER BY day
                    RANGE BETWEEN UNBOUNDED PRECEDING AND INTERVAL 1 DAY PRECEDING) AS used_until
                FROM ({stockpiled(f"(FROM {fills} WHERE atc LIKE 'C10A%')", "id")})
            ) JOIN {people} USING (id)
            WHERE day - {YEAR} >= enrolled AND day < "left" AND coalesce(used_until <= day - {YEAR}, true) GROUP BY id
        ) USING (id)"""

    def named(column, codes):
        cases = " ".join(
            f"WHEN {column} LIKE '{code}%' THEN {number}" for number, code in enumerate(codes.values())
        )
        return f"CASE {cases} END"

    conditions, number = LAST_YEAR | EVER, list(LAST_YEAR | EVER).index
    tests = " ".join(f"WHEN loinc IN {codes} THEN {place}" for place, codes in enumerate(TESTS.values()))
    if style == "grouped":
        counts = [
            f"count(*) FILTER (k = {number(name)} AND day > opens - {YEAR} AND day <= opens) AS {name}"
            for name in LAST_YEAR
        ]
        counts += [f"count(*) FILTER (k = {number(name)} AND day <= opens) AS {name}" for name in EVER]
        counts.append(f"bool_or(k = {number('strokes')} AND day > opens) AS struck")
        drugs = [f"bool_or(k = {place}) AS {name}" for place, name in enumerate(DRUGS)]
        values = [f"arg_max(result, day) FILTER (k = {place}) AS {name}" for place, name in enumerate(TESTS)]
        joins = "".join(
            f"""LEFT JOIN (SELECT p.id, time, {", ".join(columns)} FROM periods p JOIN {table} r ON p.id = r.id AND {on}
            GROUP BY ALL) USING (id, time) """
            for table, columns, on in (
                ("spells", drugs, f"day <= opens AND opens < runs_out + {GAP}"),
                ("coded", counts, f"day <= opens + {EVERY}"),
                ("tests", values, "day <= opens"),
            )
        )
        columns = [f"coalesce({name}, false)::TINYINT AS {name}" for name in DRUGS]
        columns += [*(f"coalesce({name}, 0) AS {name}" for name in conditions), *TESTS]
        struck = "struck"
    else:

        def running(table, aggregates):
            return f"""(SELECT id, day, {", ".join(aggregates)} FROM {table} GROUP BY id, day
                WINDOW w AS (PARTITION BY id ORDER BY day ROWS UNBOUNDED PRECEDING))"""

        sums = running(
            "coded",
            [f"(sum(count(*) FILTER (k = {number(name)})) OVER w)::BIGINT AS {name}" for name in conditions],
        )
        ends = running(
            "spells",
            [f"max(max(runs_out) FILTER (k = {place})) OVER w AS {name}" for place, name in enumerate(DRUGS)],
        )
        last = running(
            "tests",
            [
                f"last(max(result) FILTER (k = {place}) IGNORE NULLS) OVER w AS {name}"
                for place, name in enumerate(TESTS)
            ],
        )
        joins = "".join(
            f"ASOF LEFT JOIN {table} {alias} ON periods.id = {alias}.id AND {day} >= {alias}.day "
            for table, alias, day in (
                (ends, "d", "opens"),
                ("sums", "now", "opens"),
                ("sums", "before", f"opens - {YEAR}"),
                ("sums", "after", f"opens + {EVERY}"),
                (last, "t", "opens"),
            )
        )
        columns = [f"coalesce(opens < d.{name} + {GAP}, false)::TINYINT AS {name}" for name in DRUGS]
        columns += [f"coalesce(now.{name}, 0) - coalesce(before.{name}, 0) AS {name}" for name in LAST_YEAR]
        columns += [*(f"coalesce(now.{name}, 0) AS {name}" for name in EVER), *TESTS]
        struck = "after.strokes > coalesce(now.strokes, 0)"
    own = "SEMI JOIN cohort USING (id)" if design == "new users" else ""
    dies = f'died = 1 AND "left" <= opens + {EVERY}'
    measured = f'{dies} OR 2 * ("left" - opens) >= {EVERY}'
    return f"""WITH cohort AS ({cohort}),
        periods AS (SELECT *, entry + {EVERY} * (time - 1)::INT AS opens FROM (
            SELECT *, unnest(generate_series(1, least({PERIODS}, ("left" - entry + {EVERY} - 1) // {EVERY},
                (DATE '{UNTIL}' - entry) // {EVERY}))) AS time FROM cohort)),
        fills AS (SELECT id, day, days, {named("atc", DRUGS)} AS k FROM {fills} {own} WHERE k NOT NULL),
        spells AS ({stockpiled("fills", "id, k")}),
        coded AS (SELECT id, day, {named("icd", conditions)} AS k FROM {diagnoses} {own} WHERE k NOT NULL),
        tests AS (SELECT id, day, result, CASE {tests} END AS k FROM {labs} {own} WHERE k NOT NULL)
        {"" if style == "grouped" else f", sums AS MATERIALIZED {sums}"}
    SELECT periods.id, time, CASE WHEN {measured} THEN ({dies})::TINYINT END AS died, born, sex, {", ".join(columns)},
        CASE WHEN {struck} THEN 1 WHEN {measured} THEN 0 END::TINYINT AS stroke
    FROM periods {joins} ORDER BY periods.id, time"""


def by_duckdb(sql):
    return duckdb.connect().sql(sql).pl()


def measurement(folder, design):
    folder = Path(folder)
    seconds, _ = timed(
        lambda: by_lagcurve(folder, design, lc.Local("2GB", threads=2)).sink_parquet(folder / "out.parquet")
    )
    return {
        "seconds": seconds,
        "rows": pl.scan_parquet(folder / "out.parquet").select(pl.len()).collect().item(),
    }


def beyond_memory(folder, people):
    """Rows of time and peak memory, from Parquet to Parquet. The small size runs before and after the large one."""
    records = {size: write_claims(folder / str(size), size) for size in (people // 4, people)}
    for design in ("everyone, cut at starts", "new users"):
        for size in (people // 4, people, people // 4):
            result = in_fresh_process(folder=str(folder / str(size)), design=design)
            yield {
                "design": design,
                "people": f"{size:,}",
                "records": f"{records[size]:,}",
                "rows made": f"{result['rows']:,}",
                "seconds": f"{result['seconds']:.1f}",
                "µs a person": f"{1e6 * result['seconds'] / size:.0f}",
                "peak (GB)": f"{result['peak'] / 1e9:.2f}",
            }


def in_memory(folder, people, rounds=7):
    """Rows of time beside DuckDB, from Parquet to a frame. The tools take turns, and must give the same table."""
    for size in (people // 100, people // 10):
        write_claims(path := folder / str(size), size)
        for design in DESIGNS:
            tools = [lambda path=path, design=design: by_lagcurve(path, design, lc.Local()).collect()]
            tools += (partial(by_duckdb, as_sql(path, design, style)) for style in ("grouped", "as of"))
            ours, *theirs = (tool() for tool in tools)
            for table in theirs:
                assert_frame_equal(ours, table, check_exact=True, check_dtypes=False)
            taken = np.array([[timed(tool)[0] for tool in tools] for _ in range(rounds)])
            seconds = np.median(taken, axis=0)
            yield {
                "design": design,
                "people": f"{size:,}",
                "to_periods (s)": f"{seconds[0]:.2f}",
                "DuckDB, grouped": f"{seconds[1]:.2f}",
                "DuckDB, as-of joins": f"{seconds[2]:.2f}",
                "ratio to the faster": f"{statistics.median(taken[:, 0] / taken[:, 1 + seconds[1:].argmin()]):.2f}",
            }


PARTS = {part.__name__: part for part in (in_memory, beyond_memory)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", lc.LagcurveWarning)
    serve(measurement)
    run_parts(PARTS, __doc__)
