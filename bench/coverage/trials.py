"""Coverage of sequential trials on a survival outcome with informative dropout."""

import argparse
import time
from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl

import lagcurve as lc
from bench.generators.trial_cohort import POLICIES, ROLES, UNTREATED, Cohort, adopting, untreated
from bench.harness.measure import print_table
from bench.harness.paths import RESULTS
from bench.harness.replicates import COLUMNS, Summary, finished, plus_minus, run

COHORT, UNITS, FOLLOW_UP = Cohort(times=8), 3000, 4
POPULATIONS = {"untreated": (UNTREATED, untreated), "adopters": (UNTREATED & (pl.col("a") == 1), adopting)}
QUESTIONS = {
    "untreated": {
        "sustained treatment against none": ("sustained", "never"),
        "start now against not now": ("start", "wait"),
        "two periods' grace against none": ("grace", "never"),
        "a delay of two periods against the natural course": ("delay", "natural"),
        "doubled odds against the natural course": ("odds", "natural"),
    },
    "adopters": {"adopters against their never adopting": ("natural", "never")},
}
METHODS = {
    "sdr": {},
    "tmle": {"method": "tmle"},
    "marginal-sdr": {"weighting": "marginal"},
    "marginal-tmle": {"method": "tmle", "weighting": "marginal"},
    "ipw": {"method": "ipw"},
}


@cache
def truth(population, policy):
    return COHORT.truth(POLICIES[policy][1], FOLLOW_UP, POPULATIONS[population][1], n=1_000_000)


@dataclass(frozen=True)
class Trials:
    """The trials of one eligible population. A replicate holds, for each question, the policy's curve and contrast."""

    population: str
    learner: str
    method: str
    replicates: int

    @property
    def questions(self):
        """Only SDR with products of weights takes an odds ratio."""
        asked = QUESTIONS[self.population].items()
        return {question: pair for question, pair in asked if self.method == "sdr" or "odds" not in pair}

    @property
    def path(self):
        return RESULTS / f"trials-{self.population}-{self.learner}-{self.method}.jsonl"

    def replicate(self, seed):
        pairs, started = self.questions.values(), time.process_time()
        fit = lc.estimate(
            lc.Panel(COHORT.table(UNITS, seed), **ROLES),
            {name: POLICIES[name][0] for pair in pairs for name in pair},
            eligible=POPULATIONS[self.population][0],
            follow_up=FOLLOW_UP,
            learner=self.learner,
            seed=seed,
            **METHODS[self.method],
            engine=lc.Local(threads=1),
        )
        result, curves, tables, truths = {"seconds": time.process_time() - started}, fit.curves(), [], []
        for policy, reference in pairs:
            tables += [curves.filter(policy=policy), fit.contrast(policy, reference)]
            own, other = (truth(self.population, name) for name in (policy, reference))
            truths += [*own, *(own - other)]
        columns = pl.concat(table.select(COLUMNS) for table in tables).to_dict(as_series=False)
        return result | columns | {"truth": truths}


def rows(cell):
    for position, question in enumerate(cell.questions):
        first = 2 * position * FOLLOW_UP
        curve, contrast = (Summary(cell, slice(at, at + FOLLOW_UP)) for at in (first, first + FOLLOW_UP))
        yield {
            "question": question,
            "curve": plus_minus(curve.coverage),
            "contrast": plus_minus(contrast.coverage),
            "its band": plus_minus(contrast.band_coverage),
            "its bias × 100": f"{100 * contrast.errors.mean():.3f}",
            "its RMSE × 100": f"{100 * np.mean(contrast.rmse):.3f}",
            "SE / SD": f"{contrast.error_ratio:.2f}",
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["sdr"])
    parser.add_argument("--learner", default="auto")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    for method in given.methods:
        cells = [Trials(population, given.learner, method, given.replicates) for population in POPULATIONS]
        run(cells, given.workers)
        done = min(len(finished(cell)) for cell in cells)
        print_table(
            f"{method}, {given.learner}, {done} replicates", [row for cell in cells for row in rows(cell)]
        )
