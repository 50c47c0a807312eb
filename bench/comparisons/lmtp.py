"""lagcurve beside R's lmtp, the package of the method's authors: the same data sets, GLMs, 5 folds, the whole history.

It needs `Rscript` with lmtp, as from `micromamba create -p DIR -c conda-forge r-lmtp`.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import lagcurve as lc
from bench.generators import designs
from bench.generators.panels import ROLES
from bench.harness.measure import print_table
from bench.harness.paths import RESULTS
from bench.harness.replicates import COLUMNS, Summary, plus_minus, run

UNITS = 2_000
SURVIVAL = {"baseline": "w", "covariates": "l", "outcome_type": "survival"}


@dataclass(frozen=True)
class Study:
    """A generator with its columns' roles, and the outcome type and the policy by their names in lmtp.R."""

    generator: Callable
    roles: dict
    kind: str
    policy: str


STUDIES = {
    "survival": Study(designs.censored_survival, SURVIVAL, "survival", "always"),
    "competing risks": Study(
        partial(designs.censored_survival, competing=True),
        SURVIVAL | {"competing": "rival"},
        "survival",
        "always",
    ),
    "a continuous dose": Study(designs.continuous_shift, {"covariates": "l"}, "continuous", "raise"),
    "a dose of 0 to 5": Study(
        partial(lc.datasets.sporadic_missingness, alpha=0), {"covariates": "l"}, "binomial", "lower"
    ),
}
TOOLS = {"lmtp": "lmtp, `SL.glm`", "linear": 'lagcurve, `"linear"`', "auto": "lagcurve, default"}


def wide_table(long, survival):
    """A row for each unit, as lmtp takes it: events are carried forward, and `seen_t` is 0 from censoring on."""
    grid = long.select("id").unique().join(long.select("time").unique(), how="cross")
    rows = grid.join(long, ["id", "time"], how="left").sort("id", "time")
    if survival:
        endings = [name for name in ("y", "rival") if name in rows.columns]
        ended = pl.any_horizontal(pl.col(endings).fill_null(0).cum_max().over("id") == 1)
        rows = rows.with_columns(
            pl.when(ended).then(pl.col(name).forward_fill().over("id")).otherwise(name) for name in endings
        )
        rows = rows.with_columns(seen=pl.col("y").is_not_null().cast(pl.Int8))
    varying = [name for name in rows.columns if name not in ("id", "time", "w")]
    wide = rows.pivot("time", index="id", values=varying)
    return wide.join(long.group_by("id").agg(pl.col("w").first()), "id") if "w" in long.columns else wide


@dataclass(frozen=True)
class Comparison:
    """One tool on one study. Replicate i of every tool has the same data."""

    study: str
    tool: str
    replicates: int
    rscript: str

    @property
    def path(self):
        return RESULTS / f"lmtp-{self.study.replace(' ', '-')}-{self.tool}.jsonl"

    def replicate(self, seed):
        study = STUDIES[self.study]
        simulated = study.generator(UNITS, seed=seed)
        fitted = (self._lmtp if self.tool == "lmtp" else self._lagcurve)(study, simulated, seed)
        return fitted | {"truth": simulated.truth["truth"].to_list()}

    def _lagcurve(self, study, simulated, seed):
        started = time.process_time()
        panel = lc.Panel(simulated.data, **ROLES, **study.roles, lags="all")
        fit = lc.estimate(panel, simulated.policy, learner=self.tool, seed=seed, engine=lc.Local(threads=1))
        return fit.curves().select(COLUMNS).to_dict(as_series=False) | {
            "seconds": time.process_time() - started
        }

    def _lmtp(self, study, simulated, seed):
        with tempfile.TemporaryDirectory() as folder:
            given, made = Path(folder, "wide.csv"), Path(folder, "curve.csv")
            wide_table(simulated.data, study.kind == "survival").write_csv(given, null_value="NA")
            script = Path(__file__).with_suffix(".R")
            command = [self.rscript, script, given, made, study.kind, study.policy, str(seed)]
            if (ended := subprocess.run(command, capture_output=True, text=True)).returncode:
                raise RuntimeError(f"lmtp failed on {self.study}, seed {seed}:\n{ended.stderr}")
            curve = pl.read_csv(made).rename(lambda name: name.replace(".", "_"))
        # lmtp has no bands.
        curve = curve.with_columns(band_low=np.nan, band_high=np.nan)
        return curve.select(COLUMNS).to_dict(as_series=False) | curve.select("seconds", "version").row(
            0, named=True
        )


def row(cell):
    summary = Summary(cell)
    truth = summary.runs[0]["truth"][-1]
    return {
        "study": cell.study,
        "tool": TOOLS[cell.tool],
        "truth": f"{truth:.3f}",
        "mean estimate": f"{truth + summary.errors[:, -1].mean():.3f}",
        "mean SE": f"{summary.standard_errors[:, -1].mean():.3f}",
        "RMSE": f"{summary.rmse[-1]:.3f}",
        "coverage": plus_minus(summary.coverage),
        "seconds": f"{summary.seconds:.2f}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rscript", default="Rscript", help="the program, if it is not on the path")
    parser.add_argument("--replicates", type=int, default=50)
    arguments = parser.parse_args()
    if not shutil.which(arguments.rscript):
        parser.error(
            f"{arguments.rscript} was not found. Install R with lmtp, and give its Rscript as --rscript."
        )
    cells = [
        Comparison(study, tool, arguments.replicates, arguments.rscript)
        for study in STUDIES
        for tool in TOOLS
    ]
    run(cells)
    version = Summary(cells[0]).runs[0]["version"]
    print_table(
        f"lmtp {version}. At the last time, but coverage and seconds are the curve's.", list(map(row, cells))
    )


if __name__ == "__main__":
    main()
