"""`to_periods` and `bin_times`: time and memory on large records, and the natural curve against Kaplan-Meier."""

import statistics
import time
import warnings
from pathlib import Path

import numpy as np
import polars as pl
from polars.testing import assert_frame_equal

import lagcurve as lc
from bench.harness.measure import in_fresh_process, run_parts, serve

PEOPLE_IN_A_FILE = 100_000
READINGS, SPELLS = 15, 2.5
"""The mean numbers of readings and of spells for each person."""
MONTHS = 46


def write_records(folder, people):
    """Write people, with about 24 months each, and their records. Each file is shuffled, and has some of everyone's."""
    rng = np.random.default_rng(0)
    entered = rng.integers(16_000, 19_000, people)
    left = entered + rng.integers(1, 1_432, people)

    def write(name, **columns):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        dates = pl.col("^(entered|left|day|from|to)$").cast(pl.Int32).cast(pl.Date)
        pl.DataFrame(columns).with_columns(dates).write_parquet(folder / name)

    def dated(count):
        ids = rng.integers(0, people, int(count))
        return ids, rng.integers(entered[ids] - 90, left[ids] + 1)

    ids, age, died = rng.permutation(people), rng.uniform(40, 90, people), rng.binomial(1, 0.3, people)
    write("people.parquet", id=ids, entered=entered[ids], left=left[ids], age=age, died=died)
    files = -(-people // PEOPLE_IN_A_FILE)
    for file in range(files):
        ids, day = dated(READINGS * people / files)
        pressure = pl.Series(rng.normal(130, 15, len(ids))).scatter(
            np.flatnonzero(rng.random(len(ids)) < 0.3), None
        )
        write(f"labs/{file}.parquet", id=ids, day=day, ldl=rng.normal(3, 1, len(ids)), pressure=pressure)
        ids, day = dated(SPELLS * people / files)
        write(f"statins/{file}.parquet", id=ids, **{"from": day, "to": day + rng.integers(20, 200, len(ids))})
    return str(folder)


def by_lagcurve(folder, engine):
    join = [
        lc.Readings(folder / "labs", time="day"),
        lc.Spells(folder / "statins", start="from", end="to", name="statin"),
    ]
    roles = {"id": "id", "start": "entered", "end": "left", "events": "died", "follow_up": MONTHS}
    return lc.to_periods(folder / "people.parquet", **roles, every="1mo", join=join, engine=engine)


def by_polars(folder):
    """The table of `by_lagcurve` from one Polars query in memory, which checks and counts nothing."""
    entered, left, opens = pl.col("entered"), pl.col("left"), pl.col("opens")
    last = pl.col("id").ne_missing(pl.col("id").shift(-1))
    periods = (
        pl.scan_parquet(folder / "people.parquet")
        .sort("id")
        .with_columns(opens=pl.date_ranges(entered, left, "1mo", closed="left"))
        .with_columns(count=opens.list.len())
        .with_columns(closes=entered.dt.offset_by(pl.format("{}mo", "count")))
        .with_columns(time=pl.int_ranges(1, pl.col("count") + 1))
        .explode("opens", "time")
    )
    measured = (pl.col("died") == 1) | (2 * (left - opens) >= pl.col("closes") - opens)
    periods = periods.with_columns(died=pl.when(~last).then(0).when(measured).then("died").cast(pl.Int8))
    periods = periods.filter(pl.col("time") <= MONTHS)
    options = {"left_on": "opens", "by": "id", "check_sortedness": False}
    for name in ("ldl", "pressure"):
        values = (
            pl.scan_parquet(folder / "labs").select("id", "day", name).drop_nulls().sort("id", "day", name)
        )
        periods = periods.join_asof(values, right_on="day", **options).drop("day")
    spells = (
        pl.scan_parquet(folder / "statins").sort("id", "from").with_columns(pl.col("to").cum_max().over("id"))
    )
    statin = (opens < pl.col("to")).fill_null(False).cast(pl.Int8)
    periods = periods.join_asof(spells, right_on="from", **options)
    return periods.select("id", "time", "age", "died", "ldl", "pressure", statin=statin)


def clocked(work):
    wall, processor = time.perf_counter(), time.process_time()
    result = work()
    return time.perf_counter() - wall, time.process_time() - processor, result


def measurement(folder, work):
    folder, engine = Path(folder), lc.Local("2GB", threads=2)
    make = {
        "to_periods": lambda: by_lagcurve(folder, engine),
        "bin_times": lambda: lc.bin_times(folder / "labs", id="id", time="day", every="1mo", engine=engine),
    }[work]
    wall, processor, _ = clocked(lambda: make().sink_parquet(folder / "out.parquet"))
    return {
        "wall": wall,
        "cpu": processor,
        "rows": pl.scan_parquet(folder / "out.parquet").select(pl.len()).collect().item(),
    }


def beyond_memory(folder, people):
    """Rows of time and peak memory, from Parquet to Parquet. The small size runs before and after the large one."""
    paths = {size: write_records(folder / str(size), size) for size in (people // 4, people)}
    runs = [("to_periods", size) for size in (people // 4, people, people // 4)] + [("bin_times", people)]
    for work, size in runs:
        result = in_fresh_process(folder=paths[size], work=work)
        yield {
            "work": work,
            "people": f"{size:,}",
            "rows made": f"{result['rows']:,}",
            "seconds": f"{result['wall']:.1f}",
            "CPU seconds": f"{result['cpu']:.1f}",
            "CPU µs a person": f"{1e6 * result['cpu'] / size:.1f}",
            "peak (GB)": f"{result['peak'] / 1e9:.2f}",
        }


def in_memory(folder, people, rounds=5):
    """Rows of time beside Polars, from Parquet to a frame. The tools take turns, and must give the same table."""
    for size in (people // 100, people // 10):
        path = Path(write_records(folder / str(size), size))
        tools = {
            "to_periods": lambda path=path: by_lagcurve(path, lc.Local()).collect(),
            "in-memory": lambda path=path: by_polars(path).collect(engine="in-memory"),
            "streaming": lambda path=path: by_polars(path).collect(engine="streaming"),
        }
        assert_frame_equal(tools["to_periods"](), tools["in-memory"](), check_exact=True)
        taken = np.array([[clocked(tool)[:2] for tool in tools.values()] for _ in range(rounds)])
        for index, name in list(enumerate(tools))[1:]:
            wall, processor = np.median(taken[:, 0] / taken[:, index], axis=0)
            yield {
                "people": f"{size:,}",
                "Polars engine": name,
                "to_periods (s)": f"{statistics.median(taken[:, 0, 0]):.2f}",
                "Polars (s)": f"{statistics.median(taken[:, index, 0]):.2f}",
                "ratio": f"{wall:.2f}",
                "ratio of CPU time": f"{processor:.2f}",
            }


def aalen_johansen(times, event, competing, at):
    """The cumulative incidence at the times `at`: one minus Kaplan-Meier if nothing competes. Times have no ties."""
    order = np.argsort(times)
    at_risk = np.arange(len(times), 0, -1)
    free = np.cumprod(1 - (event | competing)[order] / at_risk)
    risk = np.cumsum(np.append(1, free[:-1]) * event[order] / at_risk)
    return risk[np.searchsorted(times[order], at, side="right") - 1]


def accuracy(_, __, people=50_000, cohorts=5, years=5):
    for rival in (False, True):
        for every in (1, 1 / 4):
            distances, lost = [], []
            for seed in range(cohorts):
                rng = np.random.default_rng(seed)
                stroke, loss = 9 * rng.weibull(1.3, people), np.minimum(rng.exponential(4, people), years)
                death = rng.exponential(15, people) if rival else np.full(people, np.inf)
                end = np.minimum.reduce([stroke, death, loss])
                columns = {"end": end, "stroke": end == stroke, "died": end == death}
                table = pl.DataFrame({"id": range(people), "drug": rng.integers(0, 2, people)} | columns)
                periods = lc.to_periods(table, id="id", end="end", every=every, events=["stroke", "died"])
                roles = {"treatment": "drug", "outcome": "stroke", "competing": "died" if rival else None}
                panel = lc.Panel(
                    periods, id="id", time="time", outcome_timing="after", outcome_type="survival", **roles
                )
                curve = lc.estimate(panel, lc.natural(), learner="linear").curves()
                known = aalen_johansen(end, end == stroke, end == death, curve["time"].to_numpy() * every)
                distances.append(np.abs(curve["estimate"].to_numpy() - known).max())
                lost.append(np.mean((end == loss) & (end < years)))
            yield {
                "against": "Aalen-Johansen" if rival else "Kaplan-Meier",
                "period (years)": f"{every:g}",
                "lost early": f"{np.mean(lost):.0%}",
                "final risk": f"{known[-1]:.2f}",
                "largest distance": f"{max(distances):.4f}",
            }


def _last_days(design, day, rng, people):
    """Each person's entry and last day, when follow-up ends on this day of the fifth period."""
    some, none = rng.random(people) < 2 / 3, np.zeros(people, int)
    return {
        "everyone, on one day from entry": (none, none + 360 + day),
        "the same, with periods cut at starts": (none, none + 360 + day),
        "on one date, for two waves of entry": (180 * some, none + 540 + day),
        "on one date, for entry over a year": (rng.integers(0, 365, people), none + 720 + day),
        "two in three, while the others go on": (none, np.where(some, 360 + day, 630)),
    }[design]


def shared_ends(_, __, people=20_000, every=90):
    """Rows of the distance from Kaplan-Meier when many end follow-up on one day, for each day of a period in turn.

    Each day has a new cohort. Kaplan-Meier is taken at each period's end, or its last day.
    """
    for design in (
        "everyone, on one day from entry",
        "the same, with periods cut at starts",
        "on one date, for two waves of entry",
        "on one date, for entry over a year",
        "two in three, while the others go on",
    ):
        distances, errors = [], []
        for day in range(1, every + 1):
            rng = np.random.default_rng(day)
            entry, last = _last_days(design, day, rng, people)
            stroke, start = rng.exponential(2000, people), rng.exponential(600, people)
            length = np.minimum(stroke, last - entry)
            columns = {"entry": entry, "end": entry + length, "stroke": length == stroke}
            table, options = pl.DataFrame({"id": range(people)} | columns), {}
            if "cut" in design:
                spells = pl.DataFrame({"id": range(people), "from": start, "to": 999}).filter(start < length)
                options = {
                    "join": lc.Spells(spells, start="from", end="to", name="drug"),
                    "treatment": "drug",
                }
            else:
                table = table.with_columns(drug=rng.integers(0, 2, people))
            periods = lc.to_periods(
                table, id="id", start="entry", end="end", every=every, events="stroke", **options
            )
            roles = {"treatment": "drug", "outcome": "stroke", "outcome_type": "survival"}
            panel = lc.Panel(periods, id="id", time="time", outcome_timing="after", **roles)
            curve = lc.estimate(panel, lc.natural(), learner="linear").curves().drop_nulls("estimate")
            known = aalen_johansen(
                length, length == stroke, np.zeros(people, bool), every * curve["time"].to_numpy()
            )
            distances.append((curve["estimate"] - known).abs().max())
            errors.append(((curve["estimate"] - known) / curve["std_error"]).abs().max())
        yield {
            "follow-up ends": design,
            "largest distance": f"{max(distances):.4f}",
            "in standard errors": f"{max(errors):.2f}",
        }


PARTS = {part.__name__: part for part in (accuracy, shared_ends, in_memory, beyond_memory)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", lc.LagcurveWarning)
    serve(measurement)
    run_parts(PARTS, __doc__)
