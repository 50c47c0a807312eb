"""Large panels as Parquet files, written a piece at a time."""

import shutil

import numpy as np
import polars as pl

import lagcurve as lc

ROLES = {"id": "id", "time": "time", "treatment": "a", "outcome": "y", "outcome_timing": "after"}
_UNITS_PER_FILE = 200_000


def write_benchmark(folder, units, times, by_time=False):
    """Write `datasets.benchmark` as Parquet files, each shuffled. With `by_time`, each file holds one time."""
    folder.mkdir(parents=True)
    if shutil.disk_usage(folder).free < 400 * units * times:
        raise SystemExit(
            f"{folder} needs {400 * units * times / 1e9:.0f} GB free, for the data and scratch files"
        )
    for number, first in enumerate(range(0, units, _UNITS_PER_FILE)):
        data = lc.datasets.benchmark(min(_UNITS_PER_FILE, units - first), times, seed=number).data
        data = data.with_columns(pl.col("id") + first).sample(fraction=1, shuffle=True, seed=number)
        data.write_parquet(folder / f"{number:04}.parquet", compression="lz4")
    if by_time:
        pieces = sorted(folder.iterdir())
        for time in range(1, times + 1):
            pl.scan_parquet(pieces).filter(time=time).sink_parquet(
                folder / f"time-{time}.parquet", compression="lz4"
            )
        for piece in pieces:
            piece.unlink()
    return str(folder)


def write_wide(folder, units=50_000, times=17):
    """Write `datasets.benchmark` with noise columns added, up to 60 baseline and 35 varying covariates."""
    folder.mkdir(parents=True)
    rng, data = np.random.default_rng(0), lc.datasets.benchmark(units, times).data
    noise = {f"w{number}": rng.standard_normal(units).repeat(times) for number in range(4, 61)}
    noise |= {f"l{number}": rng.standard_normal(units * times) for number in range(5, 36)}
    data.with_columns(**noise).write_parquet(folder / "wide.parquet", compression="lz4")
    return str(folder)


def open_panel(path, **roles):
    """The panel in these Parquet files. Columns that start with "w" are baseline, and those with "l" covariates."""
    names = pl.scan_parquet(path).collect_schema().names()
    baseline, covariates = ([name for name in names if name[0] == letter] for letter in "wl")
    roles = ROLES | roles
    covariates = [name for name in covariates if name != roles["treatment"]]
    return lc.Panel(path, baseline=baseline, covariates=covariates, **roles)


def largest_deviation(curve):
    """The curve's largest distance from the truth of `datasets.benchmark`, in standard errors.

    The truth is simulated, so its own error is counted too.
    """
    truth = lc.datasets.benchmark(1, curve.height).truth["truth"]
    return float(((curve["estimate"] - truth).abs() / (curve["std_error"] ** 2 + 0.0002**2).sqrt()).max())
