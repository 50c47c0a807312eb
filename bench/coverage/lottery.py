"""Coverage, bias, error and width on worlds drawn at random, overall and by factor."""

import argparse
import hashlib
import inspect
import json
import time
from dataclasses import dataclass, field

import numpy as np
import polars as pl

import lagcurve as lc
from bench.generators import lottery
from bench.harness.measure import print_table
from bench.harness.paths import RESULTS
from bench.harness.replicates import COLUMNS, finished, run

FIRST_SEEDS = {"tuning": 0, "reporting": 100_000, "harsh-tuning": 200_000, "harsh": 300_000}
"""Constants are chosen on the tuning worlds, and the manual gives the others. The harsh ones test the warnings."""

WARNINGS = ("tiny effective sample", "has probabilities at", "mean weight", "cannot make like", "contradict")


def truth(world):
    """A world's true contrasts and a randomised trial's standard errors, kept on disk."""
    digest = hashlib.sha256(inspect.getsource(lottery).encode()).hexdigest()[:12]
    path = RESULTS / f"lottery-truths-{digest}" / f"{world.seed}.npy"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, world.truth())
    return np.load(path)


@dataclass(frozen=True)
class Lottery:
    """A range of worlds. A replicate is one world's contrast."""

    half: str
    replicates: int
    options: dict = field(default_factory=dict)

    @property
    def path(self):
        options = "".join(f"-{name}={value}" for name, value in self.options.items())
        return RESULTS / f"lottery-{self.half}{options}.jsonl"

    def world(self, seed):
        return lottery.World(FIRST_SEEDS[self.half] + seed, self.half.startswith("harsh"))

    def replicate(self, seed):
        world = self.world(seed)
        (contrasts, trial), started = truth(world), time.process_time()
        fit = world.fit(engine=lc.Local(threads=1), **self.options)
        return fit.contrast("policy", "reference").select(COLUMNS).to_dict(as_series=False) | {
            "truth": contrasts.tolist(),
            "trial": trial.tolist(),
            "seconds": time.process_time() - started,
            "warnings": fit._metadata.warnings,
        }

    def measures(self):
        """A row for each finished world. Error and width are those of the later half of its periods."""
        rows = []
        for seed, each in sorted(finished(self).items()):
            estimate, std_error, low, high, band_low, band_high, true, trial = (
                np.array(each[column], float) for column in [*COLUMNS, "truth", "trial"]
            )
            later, varies = slice(len(true) // 2, None), std_error > 0
            scale = np.sqrt(np.mean(trial[later] ** 2))
            measured = {
                "coverage": np.mean((low <= true) & (true <= high)),
                "band": float(((band_low <= true) & (true <= band_high)).all()),
                "bias": np.mean((estimate - true)[varies] / std_error[varies]),
                "error": np.sqrt(np.mean((estimate - true)[later] ** 2)) / scale,
                "width": np.mean((high - low)[later]) / scale,
                "warned": "yes" if each["warnings"] else "no",
                "warnings": " ".join(each["warnings"]),
                "seconds": each["seconds"],
            }
            rows.append({"seed": seed} | self.world(seed).factors | measured)
        return pl.DataFrame(rows)


def _geometric_mean(values):
    return float(np.exp(np.log(values.to_numpy()).mean()))


def _row(factor, level, worlds):
    coverage = 100 * worlds["coverage"]
    return {
        "factor": factor,
        "level": level,
        "worlds": worlds.height,
        "coverage": f"{coverage.mean():.1f} ± {(coverage.std() or 0) / worlds.height**0.5:.1f}",
        "band": f"{100 * worlds['band'].mean():.1f}",
        "bias": f"{worlds['bias'].mean():z.2f}",
        "error": f"{_geometric_mean(worlds['error']):.2f}",
        "width": f"{_geometric_mean(worlds['width']):.2f}",
    }


def tables(cell):
    worlds = cell.measures()
    rows = [_row("all", "", worlds)]
    for factor in [*lottery.World(0).factors, "warned"]:
        rows += [
            _row(factor, level, group)
            for (level,), group in sorted(worlds.group_by(factor), key=lambda x: x[0])
        ]
    for words in WARNINGS:
        if (group := worlds.filter(pl.col("warnings").str.contains(words, literal=True))).height:
            rows.append(_row("warning", words, group))
    print_table(
        "Contrasts; bias in standard errors, and error and width in those of a randomised trial", rows
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("half", choices=FIRST_SEEDS)
    parser.add_argument("--worlds", type=int, default=400)
    parser.add_argument("--options", type=json.loads, default={}, help="arguments of estimate, as JSON")
    parser.add_argument("--workers", type=int, help="processes; by default one per core")
    parser.add_argument("--tables-only", action="store_true", help="print what is finished, and run nothing")
    given = parser.parse_args()
    cell = Lottery(given.half, given.worlds, given.options)
    if not given.tables_only:
        run([cell], given.workers)
    tables(cell)


if __name__ == "__main__":
    main()
