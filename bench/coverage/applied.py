"""Coverage and error on panels shaped like applied studies."""

import argparse
import time
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

import lagcurve as lc
from bench.generators.applied import reporting, tuning
from bench.generators.applied.scenario import Scenario
from bench.harness.measure import print_table
from bench.harness.paths import RESULTS
from bench.harness.replicates import COLUMNS, Summary, finished, plus_minus, run

HALVES = {"tuning": tuning, "reporting": reporting}


@dataclass(frozen=True)
class AppliedCell:
    """One applied scenario. A replicate holds each policy's curve, and then each contrast with the last policy."""

    scenario: Scenario

    @property
    def replicates(self):
        return self.scenario.replicates

    @property
    def path(self):
        return RESULTS / f"applied-{self.scenario.name}-{self.scenario.units}.jsonl"

    def replicate(self, seed):
        scenario, started = self.scenario, time.process_time()
        policies = {name: policy for name, (policy, _) in scenario.policies.items()}
        fit = lc.estimate(
            scenario.panel(seed), policies, seed=seed, engine=lc.Local(threads=1), **scenario.options
        )
        *names, reference = policies
        tables = [fit.curves(), *(fit.contrast(name, reference) for name in names)]
        table, truths = pl.concat([table.select(COLUMNS) for table in tables]), scenario.truths()
        return table.to_dict(as_series=False) | {
            "truth": np.concatenate([truths, truths[:-1] - truths[-1]]).ravel().tolist(),
            "seconds": time.process_time() - started,
            "warnings": fit._metadata.warnings,
            "notes": fit._metadata.notes,
        }

    def summaries(self):
        """A `Summary` of each policy's curve, and one of each contrast."""
        policies, times = self.scenario.truths().shape
        parts = [Summary(self, slice(part * times, (part + 1) * times)) for part in range(2 * policies - 1)]
        return parts[:policies], parts[policies:]


def _share(summary, field, words=""):
    return f"{100 * np.mean([any(words in text for text in run[field]) for run in summary.runs]):.0f}"


def panel_table(cells):
    rows = []
    for cell in cells:
        curves, (contrast,) = cell.summaries()
        worst = min(each.coverage[0] for each in curves), min(each.band_coverage[0] for each in curves)
        rows.append(
            {
                "kind": cell.scenario.kind,
                "units × times": f"{cell.scenario.units:,} × {len(contrast.rmse)}",
                "replicates": contrast.replicates,
                "coverage": plus_minus(contrast.coverage),
                "band": f"{contrast.band_coverage[0]:.0f}",
                "worse curve: coverage, band": "{:.1f}, {:.0f}".format(*worst),
                "warned": _share(contrast, "warnings"),
                "summaries": _share(contrast, "notes", "summaries="),
            }
        )
    print_table("Contrasts, unless curves are named", rows)


def dose_table(cells):
    rows = [
        {
            "units": f"{cell.scenario.units:,}",
            "policy": name,
            "replicates": contrast.replicates,
            "coverage": plus_minus(contrast.coverage),
            "band": f"{contrast.band_coverage[0]:.0f}",
            "curve's coverage": f"{curve.coverage[0]:.1f}",
            "bias / RMSE": f"{np.abs(contrast.errors.mean(axis=0)).mean() / contrast.rmse.mean():.2f}",
            "RMSE": f"{contrast.rmse.mean():.3f}",
            "SE / spread": f"{contrast.error_ratio:.2f}",
        }
        for cell in cells
        for name, curve, contrast in zip(cell.scenario.policies, *cell.summaries(), strict=False)
    ]
    print_table("Contrasts with the natural course", rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("half", choices=HALVES)
    parser.add_argument("--doses", action="store_true", help="the policies on doses, instead of the panels")
    parser.add_argument("--only", nargs="+", help="names of generators")
    parser.add_argument("--replicates", type=int, default=10**6, help="at most this many")
    parser.add_argument("--workers", type=int, help="processes; by default one per core")
    parser.add_argument("--tables-only", action="store_true", help="print what is finished, and run nothing")
    arguments = parser.parse_args()
    if arguments.replicates < 2:
        parser.error("--replicates must be at least 2, to give a spread.")

    half = HALVES[arguments.half]
    cells = [
        AppliedCell(replace(each, replicates=min(each.replicates, arguments.replicates)))
        for each in (half.DOSES if arguments.doses else half.SCENARIOS)
        if each.name in (arguments.only or [each.name])
    ]
    if not arguments.tables_only:
        for cell in cells:
            cell.scenario.truths()
        run(cells, arguments.workers)
    (dose_table if arguments.doses else panel_table)([cell for cell in cells if len(finished(cell)) > 1])


if __name__ == "__main__":
    main()
