"""One run with 50 outcomes on the benchmark panel, against 50 fits of one outcome each."""

import argparse
import warnings

import numpy as np
import polars as pl
from scipy.special import expit

import lagcurve as lc
from bench.generators.panels import ROLES
from bench.harness.measure import print_table, timed

TURNS = 3
HISTORY = {"baseline": ["w1", "w2", "w3"], "covariates": ["l1", "l2", "l3", "l4"]}


def with_outcomes(units, times, count):
    """The benchmark panel with further 0/1 outcomes, each with coefficients of its own. Returns all their names too."""
    rows, rng = lc.datasets.benchmark(units, times).data, np.random.default_rng(1)
    x = rows.select("a", *HISTORY["baseline"], *HISTORY["covariates"]).to_numpy()
    risks = (expit(rng.uniform(-3, -1) + x @ rng.normal(0, 0.25, x.shape[1])) for _ in range(1, count))
    further = [pl.Series(f"y{index}", 1 * (rng.random(len(x)) < risk)) for index, risk in enumerate(risks, 1)]
    return rows.hstack(further), ["y", *(each.name for each in further)]


def seconds(rows, outcomes, outcome_type, learner):
    def fit():
        roles = (
            ROLES
            | HISTORY
            | {"outcome": outcomes[0], "secondary": outcomes[1:], "outcome_type": outcome_type}
        )
        return lc.estimate(lc.Panel(rows, **roles), lc.static(1), learner=learner)

    return timed(fit)[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=50_000)
    parser.add_argument("--learners", nargs="*", default=["linear", "auto"])
    parser.add_argument("--types", nargs="*", default=["binary", "event"])
    given = parser.parse_args()
    warnings.simplefilter("ignore", lc.LagcurveWarning)
    rows, names = with_outcomes(given.units, 12, 50)
    table = []
    for learner in given.learners:
        for kind in given.types:
            seconds(rows, names[:3], kind, learner)
            together, apart = 0.0, 0.0
            # In turns, so that a machine whose speed drifts treats both alike.
            for turn in range(TURNS):
                together += seconds(rows, names, kind, learner) / TURNS
                apart += sum(seconds(rows, [name], kind, learner) for name in names[turn::TURNS])
            times = {
                "one run, s": f"{together:.1f}",
                "50 fits, s": f"{apart:.1f}",
                "ratio": f"{together / apart:.2f}",
            }
            table.append({"learner": learner, "type": kind} | times)
    print_table(f"50 outcomes on {given.units:,} units × 12 times", table)
