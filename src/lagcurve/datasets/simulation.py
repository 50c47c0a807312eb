"""`Simulation`, which every simulator returns, and the helpers that build one."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from lagcurve.arrays import Array
from lagcurve.engine.forks import require_threads
from lagcurve.errors import require_count
from lagcurve.panel.panel import Panel
from lagcurve.policies.policy import Policy


@dataclass(frozen=True)
class Simulation:
    """A simulated panel with a policy and its true curve.

    Attributes:
        data: The long table, with columns `id`, `time`, `a` (treatment), `y` (outcome) and the covariates.
        panel: The table with its roles.
        policy: The policy under study.
        truth: The true curve under that policy, with columns `time` and `truth` (the mean outcome).
    """

    data: pl.DataFrame
    panel: Panel
    policy: Policy
    truth: pl.DataFrame


def generator(n: int, seed: int) -> np.random.Generator:
    """A simulator's random number generator, once its arguments `n` and `seed` are checked."""
    require_threads()
    require_count("n", n, 1)
    require_count("seed", seed, 0)
    return np.random.default_rng(seed)


def long_table(periods: Iterable[dict[str, Array]]) -> pl.DataFrame:
    """Stack one dict of columns per time. NaN becomes null, and rows whose `present` is false are left out."""
    require_threads()
    tables = []
    for time, columns in enumerate(periods, start=1):
        table = pl.DataFrame(columns, nan_to_null=True)
        table = table.select(
            pl.int_range(pl.len()).alias("id"), pl.lit(time, pl.Int64).alias("time"), pl.all()
        )
        tables.append(table.filter("present").drop("present") if "present" in columns else table)
    return pl.concat(tables).sort("id", "time")


def simulation(data: pl.DataFrame, policy: Policy, truth: Iterable[float], **roles: Any) -> Simulation:
    """Bundle a table from `long_table`, any further `roles` of its columns, a policy and its true curve."""
    panel = Panel(data, id="id", time="time", treatment="a", outcome="y", outcome_timing="after", **roles)
    values = np.fromiter(truth, np.float64)
    return Simulation(
        data, panel, policy, pl.DataFrame({"time": np.arange(1, len(values) + 1), "truth": values})
    )
