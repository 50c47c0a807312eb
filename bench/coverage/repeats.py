"""How far the seed moves estimates on wagepan, with one cross-fit and with nine."""

import argparse
import time
from dataclasses import dataclass

import numpy as np
import polars as pl

import lagcurve as lc
from bench.harness.measure import print_table
from bench.harness.paths import RESULTS
from bench.harness.replicates import COLUMNS, Summary, run

YEARS = (1980, 1982)
ROLES = {"id": "nr", "time": "year", "treatment": "union", "outcome": "wage", "outcome_timing": "after"}
ROLES |= {"baseline": ["educ", "black", "hisp"], "covariates": ["married", "exper", "manuf", "pub", "south"]}


@dataclass(frozen=True)
class Seeds:
    repeats: int
    learner: str
    replicates: int

    @property
    def path(self):
        return RESULTS / f"repeats-{self.repeats}-{self.learner}.jsonl"

    def replicate(self, seed):
        """Estimate the premium of a year's union membership, from that year until 1983, with this seed."""
        started = time.process_time()
        policies = {"natural": lc.natural()} | {str(year): lc.static(1).at(year) for year in YEARS}
        options = {"learner": self.learner, "repeats": self.repeats, "seed": seed, "follow_up": 4}
        fit = lc.estimate(
            lc.Panel(lc.datasets.wagepan(), **ROLES), policies, engine=lc.Local(threads=1), **options
        )
        table = pl.concat(fit.contrast(str(year), "natural").filter(pl.col("time") >= year) for year in YEARS)
        extras = {"truth": [0.0] * table.height, "seconds": time.process_time() - started}
        return table.select(COLUMNS).to_dict(as_series=False) | extras


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--learner", default="auto")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    cells = [Seeds(repeats, options.learner, options.seeds) for repeats in (1, 9)]
    run(cells, options.workers)
    summaries, rows = list(map(Summary, cells)), []
    for cell, summary in zip(cells, summaries, strict=True):
        scaled = summary.errors / summaries[0].standard_errors.mean(axis=0)
        rows.append(
            {
                "repeats": cell.repeats,
                "standard deviation over seeds": f"{np.sqrt(scaled.var(axis=0, ddof=1).mean()):.3f}",
                "largest range": f"{np.ptp(scaled, axis=0).max():.2f}",
                "seconds": f"{summary.seconds:.1f}",
            }
        )
    print_table(f"Over {options.seeds} seeds, in standard errors of a single cross-fit", rows)
