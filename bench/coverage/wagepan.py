"""The union premium of the demo over ten seeds."""

import warnings

import numpy as np
import polars as pl

import lagcurve as lc
from bench.harness.measure import print_table
from lagcurve.cli.demo import YEARS, union_fit


def premiums(**options):
    """For each year, the premium in the year of membership: its estimate, standard error, p-value and sample."""
    fit = union_fit(**options)
    rows = [fit.contrast(f"union in {year}", "natural").filter(time=year) for year in YEARS]
    rows = pl.concat(rows).join(fit.diagnostics(), ["policy", "time"], maintain_order="left")
    return rows.select("estimate", "std_error", "p_value", "effective_n").to_numpy()


if __name__ == "__main__":
    warnings.simplefilter("ignore", lc.LagcurveWarning)
    seeds = np.array([premiums(seed=seed) for seed in range(10)]).transpose(1, 2, 0)
    rows = [
        {"year": year, "default, seed 0": f"{estimates[0]:.2f} ({errors[0]:.2f})"}
        | {"range over 10 seeds": f"{estimates.min():.2f} to {estimates.max():.2f}"}
        | {"seeds positive with p < 0.05": int(((estimates > 0) & (p_values < 0.05)).sum())}
        | {"effective sample": f"{sizes[0]:.0f}"}
        for year, (estimates, errors, p_values, sizes) in zip(YEARS, seeds, strict=True)
    ]
    print_table("Premium in dollars (standard error)", rows)
