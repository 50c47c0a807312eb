"""Run a study's replicates on every core, resumably, and summarise them against the truth."""

import json
import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import lagcurve as lc
from bench.harness.paths import RESULTS

COLUMNS = ["estimate", "std_error", "conf_low", "conf_high", "band_low", "band_high"]


@dataclass
class Cell:
    """One setting of a simulation study: a generator with its arguments, and the options of `estimate`.

    Replicate i uses seed i for the data and the folds.
    """

    generator: Callable
    arguments: dict
    replicates: int
    options: dict = field(default_factory=dict)

    @property
    def path(self):
        settings = "".join(f",{name}={value}" for name, value in (self.arguments | self.options).items())
        return RESULTS / (
            "".join(filter(lambda c: c.isalnum() or c in "_,=.", self.generator.__name__ + settings))
            + ".jsonl"
        )

    def replicate(self, seed):
        study = self.generator(**self.arguments, seed=seed)
        started = time.process_time()
        fit = lc.estimate(study.panel, study.policy, seed=seed, engine=lc.Local(threads=1), **self.options)
        curves = fit.curves()
        run = {"seconds": time.process_time() - started, "truth": study.truth["truth"].to_list()}
        return run | {column: curves[column].to_list() for column in COLUMNS}


def finished(cell):
    """A cell's replicates that are on disk, by seed.

    A cell is anything with a `path`, a number of `replicates` and a method `replicate`.
    """
    # A killed run may have left half a line.
    lines = cell.path.read_text().splitlines() if cell.path.exists() else []
    runs = [json.loads(line) for line in lines if line.endswith("}")]
    return {run["seed"]: run for run in runs if run["seed"] < cell.replicates}


def _replicate(job):
    cell, seed = job
    warnings.simplefilter("ignore", lc.LagcurveWarning)
    return cell.path, {"seed": seed} | cell.replicate(seed)


def run(cells, workers=None):
    """Do the replicates that are not yet on disk, a seed at a time so that the cells fill evenly."""
    RESULTS.mkdir(exist_ok=True)
    os.environ.update(POLARS_MAX_THREADS="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with multiprocessing.get_context("spawn").Pool(workers) as pool:
        _discard_outdated(cells, pool)
        jobs = [(cell, seed) for cell in cells for seed in set(range(cell.replicates)) - set(finished(cell))]
        for path, result in pool.imap_unordered(
            _replicate, sorted(jobs, key=lambda job: job[1] / job[0].replicates)
        ):
            with path.open("a") as file:
                file.write("\n" + json.dumps(result))


def _discard_outdated(cells, pool):
    """Repeat one replicate of each cell. If today's code gives other numbers, the cell starts afresh."""
    stored = [(cell, runs[min(runs)]) for cell in cells if (runs := finished(cell))]
    repeated = pool.imap(_replicate, [(cell, old["seed"]) for cell, old in stored])
    for (_, old), (path, new) in zip(stored, repeated, strict=True):
        both = [np.array([each[column] for column in [*COLUMNS, "truth"]], float) for each in (old, new)]
        if both[0].shape != both[1].shape or not np.allclose(*both, rtol=0, atol=1e-9, equal_nan=True):
            print(f"Starting {path.stem} afresh: its results have changed.", file=sys.stderr)
            path.unlink()


class Summary:
    """The errors and coverage of a cell's finished replicates, as arrays of replicates × times.

    Where a replicate holds several curves, `part` picks one.
    """

    def __init__(self, cell, part=slice(None)):
        self.runs = runs = [run for _, run in sorted(finished(cell).items())]
        columns = {
            column: np.array([run[column][part] for run in runs], float) for column in [*COLUMNS, "truth"]
        }
        truth = columns["truth"]
        self.replicates = len(runs)
        self.seconds = float(np.median([run["seconds"] for run in runs]))
        self.errors, self.standard_errors = columns["estimate"] - truth, columns["std_error"]
        self.widths = columns["conf_high"] - columns["conf_low"]
        self.covered = (columns["conf_low"] <= truth) & (truth <= columns["conf_high"])
        self.band_covered = ((columns["band_low"] <= truth) & (truth <= columns["band_high"])).all(axis=1)

    @property
    def rmse(self):
        return np.sqrt((self.errors**2).mean(axis=0))

    @property
    def error(self):
        """The median absolute error × 100, averaged over times as in the paper, with its Monte Carlo error."""
        return 100 * np.median(np.abs(self.errors), axis=0).mean(), self._resampled_errors().std()

    def error_beyond(self, other):
        """The difference in `error` from a cell on the same data sets, with its paired Monte Carlo error."""
        return self.error[0] - other.error[0], (self._resampled_errors() - other._resampled_errors()).std()

    def _resampled_errors(self):
        resampled = np.random.default_rng(0).integers(self.replicates, size=(500, self.replicates))
        return 100 * np.median(np.abs(self.errors)[resampled], axis=1).mean(axis=1)

    @property
    def coverage(self):
        return _percent(self.covered.mean(axis=1))

    @property
    def band_coverage(self):
        return _percent(self.band_covered)

    @property
    def error_ratio(self):
        """The root mean square standard error over the true spread of the estimates, averaged over times."""
        return float(
            (np.sqrt((self.standard_errors**2).mean(axis=0)) / self.errors.std(axis=0, ddof=1)).mean()
        )


def _percent(values):
    return 100 * values.mean(), 100 * values.std(ddof=1) / np.sqrt(len(values))


def plus_minus(pair, decimals=1):
    return f"{pair[0]:.{decimals}f} ± {pair[1]:.{decimals}f}"
