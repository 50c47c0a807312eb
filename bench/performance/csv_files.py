"""What a clean CSV file costs beyond the same table in Parquet, over Polars' own conversion of one to the other."""

import argparse
import os
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import polars as pl

import lagcurve as lc
from bench.harness.measure import print_table

ROLES = {"id": "id", "time": "time", "treatment": "a", "outcome": "y", "outcome_timing": "after"}


def tables(units):
    """The benchmark panel as it is, and as a registry would export it."""
    data = lc.datasets.benchmark(units, 10).data
    yield "long decimals", data
    id = pl.col("id")
    short = data.with_columns(pl.col(pl.Float64).round(2)).with_columns(
        l4=pl.when(pl.col("l3") < 1).then("l4"), y=pl.when(pl.col("l2") < 1).then(pl.col("y") * 1.0)
    )
    yield "short decimals, nulls", short
    sites = pl.lit(pl.Series(["north", "south", "east", "west"])).gather(id % 4)
    month = pl.date(2020, "time", 1)
    yield "with words and dates", short.with_columns(w3=sites, time=month)


def convert(csv, parquet):
    """Convert CSV to Parquet with Polars' default chunk size, which lagcurve lowers for the whole process."""
    os.environ.pop("POLARS_CSV_CHUNK_SIZE", None)
    pl.scan_csv(csv, try_parse_dates=True).sink_parquet(parquet)


def load(path):
    """A whole run, from the file to the fit."""
    panel = lc.Panel(path, **ROLES, baseline=["w1", "w2", "w3"], covariates=["l1", "l2", "l3", "l4"])
    return lc.estimate(panel, lc.static(1), learner="linear")


def clocked(work):
    wall, processor = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - wall, time.process_time() - processor


def compare(name, table, folder, rounds):
    csv, parquet = folder / "panel.csv", folder / "panel.parquet"
    table.write_csv(csv)
    works = (
        lambda: convert(csv, parquet),
        lambda: load(parquet),
        lambda: load(csv),
    )
    works[0]()
    assert load(csv).curves().equals(load(parquet).curves())
    taken = np.array([[clocked(work) for work in works] for _ in range(rounds)])
    ratios = (taken[:, 2] - taken[:, 1]) / taken[:, 0]
    seconds = np.median(taken[:, :, 0], axis=0)
    return (
        {"cells": name, "MB": f"{csv.stat().st_size / 1e6:.0f}"}
        | {
            f"{part} (s)": f"{each:.2f}"
            for part, each in zip(("convert", "Parquet", "CSV"), seconds, strict=True)
        }
        | {
            "ratio": f"{np.median(ratios[:, 0]):.2f}",
            "range": f"{min(ratios[:, 0]):.2f} to {max(ratios[:, 0]):.2f}",
        }
        | {"in processor time": f"{np.median(ratios[:, 1]):.2f}"}
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=150_000)
    parser.add_argument("--rounds", type=int, default=5)
    warnings.simplefilter("ignore", lc.LagcurveWarning)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        rows = [compare(*each, Path(temporary), options.rounds) for each in tables(options.units)]
    print_table(f"By the clock, medians of {options.rounds} rounds", rows)
