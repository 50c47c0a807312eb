"""Coverage of `Fit.sensitivity` at the true bias, and of `Fit.regress`. Truths come from running each policy."""

import argparse
import time
from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl
from scipy.optimize import root
from scipy.special import expit

import lagcurve as lc
from bench.harness.measure import print_table
from bench.harness.paths import RESULTS
from bench.harness.replicates import COLUMNS, Summary, plus_minus, run
from lagcurve.datasets.simulation import long_table

UNITS, TIMES, TRUTH_UNITS = 2_000, 4, 2_000_000
ROLES = {"id": "id", "time": "time", "treatment": "a", "outcome": "y", "outcome_timing": "after"}
ROLES |= {"baseline": ["w"], "covariates": ["l"]}
TREATED_HAZARD = 0.12
POLICIES = {
    "natural": (lc.natural(), lambda a, covariate: a),
    "always": (lc.static(1), lambda a, covariate: np.ones_like(a)),
    "never": (lc.static(0), lambda a, covariate: np.zeros_like(a)),
    "if high": (lc.policy(pl.col("l") > 0.7), lambda a, covariate: 1.0 * (covariate > 0.7)),
}
DOSES = {f"{dose:+}": dose for dose in (-0.3, 0.2, 0.4)}
POLICIES |= {name: (lc.shift(dose), lambda a, covariate, dose=dose: a + dose) for name, dose in DOSES.items()}


@dataclass(frozen=True)
class World:
    """A generator whose unmeasured u raises treatment and outcome. Given the history, its slope on treatment is 1."""

    outcome: str = "continuous"
    dose: bool = False
    bias: float = 0.0
    decay: float = 0.5
    modifier: float = 0.0

    def periods(self, rng, units, policy="natural"):
        w, present = rng.uniform(-1.5, 1.5, units), np.ones(units, bool)
        covariate, a, lasting, ended = *np.zeros((3, units)), np.zeros(units, bool)
        for _ in range(TIMES):
            covariate = (
                0.5 * covariate * (self.outcome != "survival") - 0.3 * a + rng.uniform(-1.5, 1.5, units)
            )
            score = 0.5 * covariate + 0.3 * w + 0.4 * a
            if self.dose:
                u = rng.normal(0, 2**0.5, units)
                a = score + u / 2 + rng.normal(0, 0.5**0.5, units)
            else:
                u = rng.uniform(-1, 1, units)
                a = 1.0 * ((1 - u) / 2 < expit(score))
            a = POLICIES[policy][1](a, covariate)
            lasting = self.decay * lasting + self.bias * u
            mean = 0.7 * covariate + 0.5 * w + (self.modifier * w - 0.6) * a + lasting
            if self.outcome == "survival":
                # Always treated, the mean hazard is constant, and so a step's bias decays by one less it.
                hazard = TREATED_HAZARD + 0.03 * (1 - a) + 0.02 * (covariate + 0.3) + self.bias * u
                y = mean = 1.0 * (ended := ended | (rng.random(units) < hazard))
            elif self.outcome == "binary":
                y = 1.0 * (rng.random(units) < (mean := expit(mean)))
            else:
                y = mean + rng.standard_normal(units)
            yield {"w": w, "l": covariate, "a": a, "y": y, "mean": mean, "present": present}
            present = present & ~ended & (rng.random(units) > expit(-2.8 + 0.4 * covariate))

    def fit(self, seed, policies, learner, **options):
        table = long_table(self.periods(np.random.default_rng([seed, 17]), UNITS))
        panel = lc.Panel(table, **ROLES, outcome_type=self.outcome)
        asked = {name: POLICIES[name][0] for name in policies}
        return lc.estimate(panel, asked, learner=learner, seed=seed, engine=lc.Local(threads=1), **options)

    def counterfactual(self, policy, units=TRUTH_UNITS):
        """Each unit's baseline covariate w, and its expected outcome at each time under the policy."""
        periods = [
            (each["w"], each["mean"]) for each in self.periods(np.random.default_rng(0), units, policy)
        ]
        return periods[0][0], np.array([mean for _, mean in periods])


@dataclass(frozen=True)
class Sensitivity:
    world: World
    policy: str
    reference: str
    trials: bool = False

    @cache  # noqa: B019
    def truth(self):
        first, second = (
            self.world.counterfactual(name)[1].mean(axis=1) for name in (self.policy, self.reference)
        )
        # The world is linear, so always against never has the same effect from every time zero.
        return (first - second)[: 2 if self.trials else None]

    def answer(self, seed, learner):
        """One replicate's contrast, corrected for the true bias and then for none, and the truth of each row."""
        options = {"eligible": lc.lag("a") == 0, "follow_up": 2} if self.trials else {}
        fit = self.world.fit(seed, [self.policy, self.reference], learner, sensitivity=True, **options)
        table = fit.sensitivity(
            self.policy, self.reference, bias=[self.world.bias, 0], decay=self.world.decay
        )
        return table, np.tile(self.truth(), 2)

    def rows(self, cell):
        times = len(self.truth())
        corrected, naive = Summary(cell, slice(times)), Summary(cell, slice(times, None))
        by_time = 100 * corrected.covered.mean(axis=0)
        yield {
            "design": cell.name,
            "coverage": plus_minus(corrected.coverage),
            "over times": f"{by_time.min():.1f} to {by_time.max():.1f}",
            "band": f"{corrected.band_coverage[0]:.1f}",
            "with bias=0": f"{naive.coverage[0]:.1f}",
        }


@dataclass(frozen=True)
class Regression:
    world: World

    @cache  # noqa: B019
    def truth(self):
        """The true coefficients: the projection of the units' counterfactual outcomes on the terms."""
        names, mean = (list(DOSES), lambda x: x) if self.world.dose else (["never", "always"], expit)
        w, natural = self.world.counterfactual("natural", TRUTH_UNITS // 4)
        y = np.array(
            [self.world.counterfactual(name, len(w))[1] - natural * self.world.dose for name in names]
        )
        doses = list(DOSES.values()) if self.world.dose else [0, 1]
        x = np.concatenate([np.column_stack([w * 0 + 1, w * 0 + dose, w, dose * w]) for dose in doses])
        return root(lambda beta: (y.mean(axis=1).ravel() - mean(x @ beta)) @ x / len(x), np.zeros(4)).x

    def answer(self, seed, learner):
        doses = DOSES if self.world.dose else {"never": 0, "always": 1}
        options = {"reference": "natural"} if self.world.dose else {"link": "logit"}
        fit = self.world.fit(seed, [*doses, *["natural"] * self.world.dose], learner)
        attributes = {name: {"dose": dose} for name, dose in doses.items()}
        table = fit.regress(["dose", "w", "dose * w"], policies=attributes, **options)
        return table.with_columns(band_low="conf_low", band_high="conf_high"), self.truth()

    def rows(self, cell):
        for index, term in ((1, "slope"), (3, "modifier")):
            summary = Summary(cell, slice(index, index + 1))
            yield {
                "design": cell.name,
                "term": term,
                "truth": f"{self.truth()[index]:.3f}",
                "mean error": f"{summary.errors.mean():.3f}",
                "coverage": plus_minus(summary.coverage),
            }


CONFOUNDED = World(bias=0.4)
DESIGNS = {
    "static": Sensitivity(CONFOUNDED, "always", "never"),
    "dynamic": Sensitivity(CONFOUNDED, "if high", "natural"),
    "shift": Sensitivity(World(dose=True, bias=0.4), "+0.4", "natural"),
    "survival": Sensitivity(World("survival", bias=0.08, decay=1 - TREATED_HAZARD), "always", "natural"),
    "sequential trials": Sensitivity(CONFOUNDED, "always", "never", trials=True),
    "three shifts, identity link": Regression(World(dose=True, modifier=0.3)),
    "always and never, logit link": Regression(World("binary", modifier=0.5)),
}


@dataclass(frozen=True)
class Cell:
    name: str
    learner: str
    replicates: int

    @property
    def path(self):
        return RESULTS / f"hidden-{''.join(filter(str.isalpha, self.name))}-{self.learner}.jsonl"

    def replicate(self, seed):
        started = time.process_time()
        table, truth = DESIGNS[self.name].answer(seed, self.learner)
        extras = {"truth": truth.tolist(), "seconds": time.process_time() - started}
        return table.select(COLUMNS).to_dict(as_series=False) | extras


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--learner", default="linear")
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    cells = [Cell(name, options.learner, options.replicates) for name in DESIGNS]
    run(cells, options.workers)
    for kind in (Sensitivity, Regression):
        own = [cell for cell in cells if isinstance(DESIGNS[cell.name], kind)]
        rows = [row for cell in own for row in DESIGNS[cell.name].rows(cell)]
        print_table(f"{kind.__name__}: coverage of 95% limits over {options.replicates} replicates", rows)
