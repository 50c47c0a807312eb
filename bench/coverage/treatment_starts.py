"""Records simulated day by day: how far is the effect on starters from the truth, with and without `treatment=`?

A marker drifts and drives the hazard. It is read at visits, and a high reading prompts a start, which is followed by a
retest three weeks later. People stop, restart and take short courses. Each start's two risks follow from its own
daily hazards, with and without the drug, so the truth owes nothing to periods.
"""

import argparse
import re
import time
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import expit

import lagcurve as lc
from bench.harness.measure import print_table
from bench.harness.paths import RESULTS
from bench.harness.replicates import COLUMNS, Summary, plus_minus, run

DAYS, FOLLOW_UP, QUARTER = 720, 360, 90
RETEST, SHORT_COURSE = 21, 14


@dataclass(frozen=True)
class World:
    """The settings of one simulated population."""

    lowers: float = 0.0
    """What the drug takes off the marker, in standard deviations."""
    harm: float = 1.0
    """The hazard ratio in the two weeks after a start."""
    start_odds: float = 0.1
    """The odds of starting at a visit with an average reading. A standard deviation more multiplies them by e."""
    short_courses: float = 0.25
    persistence: float = 0.9
    """The marker's correlation over 90 days."""
    restarts: bool = True


WORLDS = {
    "no effect": World(),
    "the drug lowers the marker": World(lowers=1),
    "the same, with four times the odds of starting": World(lowers=1, start_odds=0.4),
    "14-day courses that harm at once": World(harm=10, short_courses=1),
    "one such course for each person": World(harm=10, short_courses=1, restarts=False),
    "early harm and late benefit": World(lowers=1, harm=4),
    "no effect, a marker that hardly drifts": World(persistence=0.99),
    "no effect, a marker that drifts fast": World(persistence=0.7),
}


def simulate(world, people, seed):
    """Tables of people, readings and spells, and cumulative hazards by day and person: as treated, and untreated."""
    rng, keep = np.random.default_rng(seed), world.persistence ** (1 / 90)
    marker = rng.standard_normal(people)
    began, ends = np.full(people, -DAYS), np.full(people, -1)
    hazards = np.zeros((2, DAYS + QUARTER + 1, people), np.float32)
    labs, starts, stops = [], [], []
    for day in range(DAYS + QUARTER):
        visiting = np.flatnonzero((rng.random(people) < 1 / 60) | (day == began + RETEST) | (day == 0))
        on = ends[visiting] > day
        reading = marker[visiting] - world.lowers * on + 0.3 * rng.standard_normal(len(visiting))
        labs.append((visiting, np.full(len(visiting), day), reading))
        chance = rng.random(len(visiting))
        ends[visiting[on & (chance < expit(-3 - reading / 2))]] = day
        stops.append(np.flatnonzero(ends == day))
        starting = visiting[
            ~on & (ends[visiting] < day) & (chance < expit(np.log(world.start_odds) + reading))
        ]
        starting = starting[world.restarts | (began[starting] < 0)]
        short = rng.random(len(starting)) < world.short_courses
        began[starting] = day
        ends[starting] = day + np.where(short, SHORT_COURSE, rng.geometric(1 / 600, len(starting)))
        starts.append(starting)
        untreated = np.exp(0.5 * marker) * 0.08 / 360
        treated = np.where(ends > day, np.exp(-0.5 * world.lowers), 1) * np.where(
            day < began + 14, world.harm, 1
        )
        hazards[:, day + 1] = hazards[:, day] + (untreated * treated, untreated)
        marker = keep * marker + np.sqrt(1 - keep**2) * rng.standard_normal(people)

    event = (hazards[0] < rng.exponential(size=people)).sum(axis=0)
    end = np.minimum(event, np.minimum(np.ceil(rng.exponential(6000, people)), DAYS).astype(int))
    table = pl.DataFrame({"id": range(people), "end": end, "event": event == end})
    readings = pl.DataFrame(
        map(np.concatenate, zip(*labs, strict=True)), ["id", "day", "marker"], orient="col"
    )
    spells = _by_day(starts, "from").join(_by_day(stops, "to"), on=["id", "number"], how="left")
    spells = spells.select("id", "from", pl.col("to").fill_null(9999))
    alive = pl.lit(pl.Series(end)).gather("id")
    return table, readings.filter(pl.col("day") < alive), spells.filter(pl.col("from") < alive), hazards


def _by_day(people, name):
    days = np.repeat(np.arange(len(people)), list(map(len, people)))
    return pl.DataFrame({"id": np.concatenate(people), name: days}).with_columns(
        number=pl.cum_count(name).over("id")
    )


def periods_of(table, readings, spells, **options):
    join = [
        lc.Readings(readings, time="day"),
        lc.Spells(spells, start="from", end="to", name="drug"),
        lc.Readings(spells.select("id", "from", began="from"), time="from"),
    ]
    return lc.to_periods(
        table, id="id", end="end", events="event", until=DAYS, join=join, **options
    ).collect()


@dataclass
class Cell:
    world: str
    every: int
    people: int
    learner: str
    replicates: int

    @property
    def path(self):
        return RESULTS / f"starts,{self.world},{self.every},{self.people},{self.learner}.jsonl"

    def effect_on_starters(self, periods, learner, seed):
        """The risk difference among starters, at the end of the first quarter and of the fourth."""
        roles = {"treatment": "drug", "outcome": "event", "outcome_type": "survival", "covariates": "marker"}
        fit = lc.estimate(
            lc.Panel(periods, id="id", time="time", outcome_timing="after", **roles),
            {"started": lc.natural(), "not": lc.static(0)},
            eligible=(pl.col("drug") == 1) & (lc.lag("drug") == 0),
            follow_up=FOLLOW_UP // self.every,
            times=[QUARTER // self.every, FOLLOW_UP // self.every],
            learner=learner,
            seed=seed,
        )
        return fit.contrast("started", "not")

    def true_risks(self, periods, hazards):
        """The risks as treated and untreated, after one quarter and after four, for the starts that are time zeros."""
        starts = periods.filter(pl.col("drug") > pl.col("drug").shift(1).over("id"))
        person, day = starts.filter(pl.col("time") <= (DAYS - FOLLOW_UP) // self.every + 1)["id", "began"]
        later = day.to_numpy() + np.array([[QUARTER], [FOLLOW_UP]])
        return -np.expm1(hazards[:, day, person][:, None] - hazards[:, later, person]).mean(
            axis=2, dtype=float
        )

    def replicate(self, seed):
        started = time.process_time()
        *tables, hazards = simulate(WORLDS[self.world], self.people, seed)
        cut = periods_of(*tables, every=self.every, treatment="drug")
        treated, untreated = self.true_risks(cut, hazards)
        found = self.effect_on_starters(cut, self.learner, seed).select(COLUMNS).to_dict(as_series=False)
        found |= {"untreated": list(untreated), "truth": list(treated - untreated)}
        if self.every == QUARTER:
            uncut = self.effect_on_starters(periods_of(*tables, every=QUARTER), "linear", seed)
            found["uncut"] = uncut["estimate"].to_list()
        return found | {"seconds": time.process_time() - started}


def summary(cell):
    results = Summary(cell)
    for index, day in enumerate((QUARTER, FOLLOW_UP)):
        means = {
            key: 100 * np.mean([each[key][index] for each in results.runs])
            for key in ("untreated", "truth", "uncut", "estimate")
            if key in results.runs[0]
        }
        off = 1e4 * results.errors[:, index] / means["untreated"]
        standard_errors = results.standard_errors[:, index]
        yield {
            "world": cell.world,
            "period (days)": cell.every,
            "day": day,
            "untreated risk": f"{means['untreated']:.2f}",
            "truth": f"{means['truth']:.2f}",
            "uncut": f"{means['uncut']:.2f}" if "uncut" in means else "",
            "cut": f"{means['estimate']:.2f}",
            "off by, % of the untreated risk": plus_minus((off.mean(), off.std(ddof=1) / np.sqrt(len(off)))),
            "median": f"{np.median(off):.1f}",
            "largest SE / median SE": f"{standard_errors.max() / np.median(standard_errors):.1f}",
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--people", type=int, default=60_000)
    parser.add_argument("--every", type=int, default=QUARTER, help="the length of a period, a divisor of 90")
    parser.add_argument("--learner", default="auto")
    parser.add_argument("--only", default="", help="a pattern for the names of worlds")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    names = [name for name in WORLDS if re.search(options.only, name)]
    cells = [Cell(name, options.every, options.people, options.learner, options.seeds) for name in names]
    run(cells, options.workers)
    print_table("Risks and risk differences × 100", [row for cell in cells for row in summary(cell)])
