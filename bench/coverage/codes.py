"""Coverage and error where a few of very many codes confound, beside a fit that is given only those."""

import argparse
import time
from dataclasses import dataclass

import numpy as np

import lagcurve as lc
from bench.generators.coded_panels import MANY, POLICIES, Claims, World, with_levels
from bench.harness.measure import print_table
from bench.harness.paths import RESULTS
from bench.harness.replicates import COLUMNS, Summary, finished, plus_minus, run

TIMES = 4
STUDIES = {
    "strong": (World(), 3_000, ("none", "confounders", "columns", "list"), ("linear", "auto")),
    "starts": (World(stickiness=6, on_continuing=0), 3_000, ("confounders", "list"), ("auto",)),
    "claims": (Claims(), 10_000, ("none", "confounders", "list"), ("auto",)),
    "weak": (MANY, 40_000, ("none", "list"), ("linear",)),
    "weak-few": (MANY, 10_000, ("none", "list"), ("linear",)),
    "levels": (1_000, 40_000, ("levels",), ("linear",)),
    "levels-few": (1_000, 4_000, ("levels",), ("linear",)),
}
"""Each study's world or number of levels, its units, the forms in which it gives the codes, and its learners."""


@dataclass(frozen=True)
class Cell:
    study: str
    form: str
    learner: str
    replicates: int

    @property
    def path(self):
        return RESULTS / f"codes-{self.study}-{self.form}-{self.learner}.jsonl"

    def replicate(self, seed):
        world, units, *_ = STUDIES[self.study]
        if self.form == "levels":
            panel, truth = with_levels(units, TIMES, world, seed)
        else:
            panel, truth = world.panel(world.rows(units, TIMES, seed), self.form), world.truth(TIMES)
        started = time.process_time()
        fit = lc.estimate(panel, POLICIES, learner=self.learner, seed=seed, engine=lc.Local(threads=1))
        found = fit.contrast("always", "never").select(COLUMNS).to_dict(as_series=False)
        warned = any("too weakly" in each for each in fit._metadata.warnings)
        return found | {"seconds": time.process_time() - started, "truth": truth.tolist(), "warned": warned}


def row(cell):
    summary = Summary(cell)
    return {
        "study": cell.study,
        "given": cell.form,
        "learner": cell.learner,
        "replicates": len(summary.errors),
        "coverage": plus_minus(summary.coverage),
        "RMSE": f"{np.sqrt(np.mean(summary.errors**2)):.3f}",
        "bias / SD": f"{(summary.errors.mean(axis=0) / summary.errors.std(axis=0)).mean():z.2f}",
        "warned, %": f"{100 * np.mean([each['warned'] for each in finished(cell).values()]):.0f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; all by default")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    cells = [
        Cell(study, form, learner, given.replicates)
        for study in given.studies or STUDIES
        for learner in STUDIES[study][3]
        for form in STUDIES[study][2]
    ]
    run(cells, given.workers)
    print_table("Always against never treating", list(map(row, cells)))
