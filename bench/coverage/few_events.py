"""Coverage when the treated arm expects 0 to 5 events. The truths come from quadrature."""

import argparse
import time
from dataclasses import dataclass

import numpy as np
import polars as pl

import lagcurve as lc
from bench.harness.measure import print_table
from bench.harness.paths import RESULTS
from bench.harness.replicates import COLUMNS, finished, run
from lagcurve.datasets.simulation import long_table

EXPECTED = (0, 1, 3, 5)
SCALES = ("difference", "ratio", "odds_ratio")
UNITS = 600
_GRID = (np.arange(1000) + 0.5) / 1000
_ROLES = {"id": "id", "time": "time", "treatment": "a", "outcome": "y", "outcome_timing": "after"}


def _frailty(w):
    return 0.4 + 1.2 * w


def _one_time(rng, treated_events, other_events):
    """Draw one time's columns, and give the true risks with and without treatment. The frail are treated more."""
    w, chance = rng.random(UNITS), 0.3 + 0.4 * _GRID
    risks = np.array([treated_events, other_events]) / (
        UNITS * (np.stack([chance, 1 - chance]) @ _frailty(_GRID)) / 1000
    )
    a = 1 * (rng.random(UNITS) < 0.3 + 0.4 * w)
    return {"w": w, "a": a, "y": 1 * (rng.random(UNITS) < risks[1 - a] * _frailty(w))}, risks[:, None]


def binary(rng, expected):
    """A binary outcome at one time: its panel, reference policy and true risks. The untreated expect 3 events."""
    columns, risks = _one_time(rng, expected, 3)
    return lc.Panel(long_table([columns]), **_ROLES, baseline="w"), lc.static(0), risks


def subgroups(rng, expected):
    """Like `binary`, with few events in one subgroup and few non-events in the other. The untreated expect 20."""
    (first, risks), (second, _) = (_one_time(rng, expected, 20) for _ in range(2))
    second["y"] = 1 - second["y"]
    columns = {name: np.concatenate([first[name], second[name]]) for name in first}
    table = long_table([columns | {"group": np.repeat([0, 1], UNITS)}])
    return lc.Panel(table, **_ROLES, baseline=["w", "group"]), lc.static(0), np.hstack([risks, 1 - risks])


def survival(rng, expected):
    """Survival over three decisions, with dropout, against the natural course. `expected` counts the always treated."""
    times, stays, untreated = np.arange(3)[:, None], 0.9, 0.015
    chance = 0.6 + 0.3 * _GRID
    treated = expected / (UNITS * (chance * (chance * stays) ** times * _frailty(_GRID)).mean(axis=1).sum())
    hazards = (np.full(1000, treated), chance * treated + (1 - chance) * untreated)
    risks = np.array([1 - ((1 - each * _frailty(_GRID)) ** (times + 1)).mean(axis=1) for each in hazards])

    def periods():
        w, present = rng.random(UNITS), np.ones(UNITS, bool)
        for _ in times:
            a = rng.random(UNITS) < 0.6 + 0.3 * w
            y = rng.random(UNITS) < np.where(a, treated, untreated) * _frailty(w)
            yield {"w": w, "a": 1 * a, "y": 1 * y, "present": present}
            present = present & ~y & (rng.random(UNITS) < stays)

    return (
        lc.Panel(long_table(periods()), **_ROLES, baseline="w", outcome_type="survival"),
        lc.natural(),
        risks,
    )


DESIGNS = {design.__name__: design for design in (binary, subgroups, survival)}


@dataclass(frozen=True)
class FewEvents:
    """One design and expected count. A replicate holds the treated arm's curve, then its contrast on each scale."""

    design: str
    expected: int
    learner: str
    replicates: int

    @property
    def path(self):
        return RESULTS / f"few-events-{self.design}-{self.expected}-{self.learner}.jsonl"

    def replicate(self, seed):
        started = time.process_time()
        rng = np.random.default_rng([seed, self.expected, *self.design.encode()])
        panel, reference, (treated, other) = DESIGNS[self.design](rng, self.expected)
        policies = {"treated": lc.static(1), "reference": reference}
        fit = lc.estimate(panel, policies, learner=self.learner, seed=seed, engine=lc.Local(threads=1))
        by = "group" if self.design == "subgroups" else None
        tables = [fit.curves(by=by).filter(policy="treated")]
        tables += [fit.contrast(*policies, scale=scale, by=by) for scale in SCALES]
        with np.errstate(divide="ignore"):
            odds_ratio = treated * (1 - other) / ((1 - treated) * other)
        return pl.concat(table.select(COLUMNS) for table in tables).to_dict(as_series=False) | {
            "truth": np.concatenate([treated, treated - other, treated / other, odds_ratio]).tolist(),
            "seconds": time.process_time() - started,
        }

    def row(self):
        """The cell's table row: pointwise coverage at the worst time or subgroup. A null limit does not cover."""
        runs = list(finished(self).values())
        truth, *limits = (
            np.array([each[name] for each in runs], float).reshape(len(runs), 1 + len(SCALES), -1)
            for name in ("truth", "conf_low", "conf_high", "band_low", "band_high")
        )
        pointwise, band = ((low <= truth) & (truth <= high) for low, high in (limits[:2], limits[2:]))
        if self.design == "survival":
            band = band.all(axis=2, keepdims=True)
        names = ["curve", *(scale.replace("_", " ") for scale in SCALES)]
        worst = 100 * pointwise.mean(axis=0).min(axis=1)
        return (
            {"design": self.design, "expected events": self.expected}
            | {name: f"{value:.1f}" for name, value in zip(names, worst, strict=True)}
            | {"worst band": f"{100 * band.mean(axis=0).min():.1f}"}
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--learner", default="linear")
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    cells = [
        FewEvents(name, count, options.learner, options.replicates) for name in DESIGNS for count in EXPECTED
    ]
    run(cells, options.workers)
    print_table(
        f"Coverage of 95% limits over {options.replicates} replicates", [cell.row() for cell in cells]
    )
