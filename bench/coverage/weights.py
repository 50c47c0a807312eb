"""Two hard cases for weights: sequential trials in which few start, and a cohort in which one unit could decide."""

import argparse
import time
from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl
from scipy.special import expit, logit

import lagcurve as lc
from bench.generators.panels import ROLES
from bench.harness.measure import print_table
from bench.harness.paths import RESULTS
from bench.harness.replicates import COLUMNS, Summary, finished, plus_minus, run
from lagcurve.datasets.simulation import long_table

PEOPLE, MONTHS, FOLLOW_UP = 4000, 14, 2
EFFECTS = {"none": 0.0, "A": -0.3, "B": -0.1}
UNUSED = lc.lag("a").fill_null("none") == "none"
DESIGNS = {"A against none": (UNUSED, "none"), "A against B": (UNUSED & (pl.col("a") != "none"), "B")}


def claims(rate, seed):
    """The sicker start more often, and more often with drug A. Neither is ever stopped, and each has a fixed effect."""
    rng, names = np.random.default_rng(seed), np.array(list(EFFECTS))

    def periods():
        (w, marker), drug = rng.standard_normal((2, PEOPLE)), np.zeros(PEOPLE, int)
        for _ in range(MONTHS):
            marker = 0.8 * marker + 0.6 * rng.standard_normal(PEOPLE)
            starts = (drug == 0) & (rng.random(PEOPLE) < expit(logit(rate) + 0.4 * w + 0.5 * marker - 0.2))
            drug = np.where(starts, 2 - (rng.random(PEOPLE) < expit(0.5 * marker)), drug)
            y = 0.6 * w + 0.7 * marker + np.array(list(EFFECTS.values()))[drug] + rng.standard_normal(PEOPLE)
            yield {"w": w, "l": marker, "a": names[drug], "y": y}

    return lc.Panel(long_table(periods()), baseline="w", covariates="l", **ROLES)


@dataclass(frozen=True)
class RareStarts:
    rate: float
    design: str
    learner: str
    replicates: int

    @property
    def path(self):
        return RESULTS / f"rare-starts-{self.rate}-{self.design.split()[-1]}-{self.learner}.jsonl"

    def replicate(self, seed):
        (eligible, other), started = DESIGNS[self.design], time.process_time()
        policies = {name: lc.static(name) for name in ("A", other)}
        options = {"learner": self.learner, "seed": seed, "engine": lc.Local(threads=1)}
        fit = lc.estimate(
            claims(self.rate, seed), policies, eligible=eligible, follow_up=FOLLOW_UP, **options
        )
        return fit.contrast(*policies).select(COLUMNS).to_dict(as_series=False) | {
            "truth": [EFFECTS["A"] - EFFECTS[other]] * FOLLOW_UP,
            "seconds": time.process_time() - started,
            "warnings": fit._metadata.warnings,
        }


def rare_starts(replicates, workers):
    cells = [
        RareStarts(rate, design, learner, replicates or count)
        for learner, count in (("linear", 400), ("auto", 150))
        for design in DESIGNS
        for rate in (0.002, 0.01)
    ]
    run(cells, workers)
    rows = [
        {"learner": cell.learner, "question": cell.design, "start each month": f"{cell.rate:.1%}"}
        | {"replicates": each.replicates, "coverage": plus_minus(each.coverage)}
        | {"bias": f"{each.errors.mean():z.3f}", "RMSE": f"{each.rmse.mean():.3f}"}
        | {"SE / spread": f"{each.error_ratio:.2f}"}
        | {"warned": f"{100 * np.mean([bool(run['warnings']) for run in each.runs]):.0f}"}
        for cell in cells
        for each in [Summary(cell)]
    ]
    print_table("Contrasts", rows)


def statin_periods(n, rng, never_from=12):
    """A marker drives both starting and the event. Most of those with an extreme one start, but not all."""
    marker, treated = rng.standard_normal(n), np.zeros(n, bool)
    for month in range(12):
        starts = rng.random(n) < expit(-2.7 + 0.65 * marker + 2.5 * np.maximum(marker - 2, 0))
        treated = treated | starts
        risk = expit(-3.95 + 0.5 * marker - 0.2 * treated * (month < never_from))
        yield {"l": marker, "a": 1 * treated, "y": 1.0 * (rng.random(n) < risk)}
        marker = 0.915 * marker + 0.403 * rng.standard_normal(n)


@cache
def untreated_risk():
    """The starters' risk had they never started. Treatment does not change the marker, so only its effect goes."""
    totals = np.zeros(5)
    for start in range(9):
        periods = list(statin_periods(1_000_000, np.random.default_rng(start), never_from=start))
        treated, events = (np.array([each[name] for each in periods]) for name in "ay")
        starters = (np.diff(treated, axis=0, prepend=0)[start] == 1) & ~events[:start].any(axis=0)
        totals += [starters.sum(), *np.maximum.accumulate(events[start : start + 4, starters]).sum(axis=1)]
    return (totals[1:] / totals[0]).tolist()


@dataclass(frozen=True)
class HeavyUnit:
    calibrate: bool
    replicates: int

    @property
    def path(self):
        return RESULTS / f"heavy-unit-{self.calibrate}.jsonl"

    def replicate(self, seed):
        periods, present, started = [], np.ones(40_000, bool), time.process_time()
        for each in statin_periods(len(present), np.random.default_rng(seed + 100)):
            periods.append(each | {"present": present})
            present = present & (each["y"] == 0)
        fit = lc.estimate(
            lc.Panel(long_table(periods), covariates="l", outcome_type="survival", **ROLES),
            lc.static(0),
            eligible=(pl.col("a") == 1) & (lc.lag("a").fill_null(0) == 0),
            follow_up=4,
            calibrate=self.calibrate,
            seed=seed,
            engine=lc.Local(threads=1),
        )
        return fit.curves().select(COLUMNS).to_dict(as_series=False) | {
            "seconds": time.process_time() - started,
            "truth": untreated_risk(),
            "largest": fit.diagnostics()["max_weight"].max(),
        }


def heavy_unit(replicates, workers):
    cells = [HeavyUnit(calibrate, replicates or 20) for calibrate in (True, False)]
    run(cells, workers)
    rows = [
        {"calibrate": cell.calibrate, "replicates": each.replicates}
        | {"median SE": f"{np.median(each.standard_errors[:, -1]):.4f}"}
        | {"largest SE": f"{each.standard_errors[:, -1].max():.4f}", "RMSE": f"{each.rmse[-1]:.4f}"}
        | {"largest / median SE, any period": f"{ratios.max():.2f}"}
        | {"largest weight": f"{max(run['largest'] for run in finished(cell).values()):,.0f}"}
        for cell in cells
        for each in [Summary(cell)]
        for ratios in [each.standard_errors / np.median(each.standard_errors, axis=0)]
    ]
    print_table("The starters' risk in the fourth month, had they never started", rows)


if __name__ == "__main__":
    studies = {"rare-starts": rare_starts, "heavy-unit": heavy_unit}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--replicates", type=int, help="for every cell, instead of its own number")
    parser.add_argument("--workers", type=int, help="processes; by default one per core")
    given = parser.parse_args()
    for name in given.studies:
        studies[name](given.replicates, given.workers)
