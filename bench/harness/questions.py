"""Studies in which each replicate answers several questions, each with its truth, and makes several tests."""

import argparse
import time
from dataclasses import dataclass

import numpy as np
import polars as pl

import lagcurve as lc
from bench.harness.measure import print_table
from bench.harness.paths import RESULTS
from bench.harness.replicates import COLUMNS, Summary, finished, plus_minus, run


@dataclass(frozen=True)
class Design:
    """`study(seed, engine=)` returns a dict of tables with their truths, and a dict of p-values."""

    group: str
    study: object
    replicates: int

    @property
    def path(self):
        return RESULTS / f"{self.group}-{self.study.__name__}.jsonl"

    def replicate(self, seed):
        started = time.process_time()
        answers, tests = self.study(seed, engine=lc.Local(threads=1))
        tables = pl.concat((table for table, _ in answers.values()), how="diagonal_relaxed")
        columns = {
            name: tables.get_column(name, default=pl.Series([None] * tables.height)).to_list()
            for name in COLUMNS
        }
        sizes = {name: table.height for name, (table, _) in answers.items()}
        truth = np.concatenate([each for _, each in answers.values()]).tolist()
        return columns | {
            "seconds": time.process_time() - started,
            "truth": truth,
            "sizes": sizes,
            "tests": tests,
        }


def coverage_rows(cell):
    first = 0
    for name, size in finished(cell)[0]["sizes"].items():
        summary, first = Summary(cell, slice(first, first + size)), first + size
        yield {
            "question": name,
            "coverage": plus_minus(summary.coverage),
            "bias / SD": f"{(summary.errors.mean(axis=0) / summary.errors.std(axis=0)).mean():z.2f}",
            "SE / SD": f"{summary.error_ratio:.2f}",
            "width": f"{np.nanmean(summary.widths):.3g}",
        }


def test_rows(cell):
    runs = list(finished(cell).values())
    for name in runs[0]["tests"]:
        yield {
            "test": name,
            "rejects, %": f"{100 * np.mean([run['tests'][name] < 0.05 for run in runs]):.1f}",
        }


def run_designs(group, studies, description):
    """Run the studies that the command line names, and print their coverage and how often their tests reject."""
    by_name = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(by_name)}; all by default")
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    cells = [Design(group, by_name[name], given.replicates) for name in given.studies or by_name]
    run(cells, given.workers)
    done = min(len(finished(cell)) for cell in cells)
    print_table(f"Coverage, {done} replicates", [row for cell in cells for row in coverage_rows(cell)])
    if tests := [row for cell in cells for row in test_rows(cell)]:
        print_table("Tests at the 5% level", tests)
