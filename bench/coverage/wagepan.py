"""The union premium of the demo over ten seeds."""

import warnings

import numpy as np

import lagcurve as lc
from bench.harness.measure import print_table
from lagcurve.cli.demo import YEARS, union_fit


def premiums(**options):
    """For each year, the estimate, standard error and p-value of the premium in the year of membership."""
    fit = union_fit(**options)
    rows = [fit.contrast(f"union in {year}", "natural").filter(time=year) for year in YEARS]
    return np.array([row.select("estimate", "std_error", "p_value").row(0) for row in rows])


if __name__ == "__main__":
    warnings.simplefilter("ignore", lc.LagcurveWarning)
    seeds = np.array([premiums(seed=seed) for seed in range(10)]).transpose(1, 2, 0)
    rows = [
        {"year": year, "default, seed 0": f"{estimates[0]:.2f} ({errors[0]:.2f})"}
        | {"range over 10 seeds": f"{estimates.min():.2f} to {estimates.max():.2f}"}
        | {"seeds positive with p < 0.05": int(((estimates > 0) & (p_values < 0.05)).sum())}
        for year, (estimates, errors, p_values) in zip(YEARS, seeds, strict=True)
    ]
    print_table("Premium in dollars (standard error)", rows)
