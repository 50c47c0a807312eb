"""Compare with lmtp 1.5.3 (`lmtp_sdr`, GLMs, 5 folds) on the four data sets it ships, reshaped to long CSV files."""

import argparse
import warnings
from pathlib import Path

import lagcurve as lc
from bench.harness.measure import print_table

SURVIVAL = {"outcome_type": "survival"}
CASES = [
    ("sim_cens", {"covariates": "l"}, [(lc.natural(), 0.798, 0.013), (lc.shift(0.5), 0.888, 0.010)]),
    (
        "sim_point_surv",
        {"baseline": ["w1", "w2"]} | SURVIVAL,
        [(lc.static(1), 0.816, 0.019), (lc.static(0), 0.665, 0.022)],
    ),
    (
        "sim_competing_risks",
        {"baseline": ["w1", "w2", "w3", "w4", "w5"], "competing": "competing"} | SURVIVAL,
        [(lc.static(1), 0.289, 0.054), (lc.static(0), 0.053, 0.008)],
    ),
    ("sim_t4", {"covariates": "l"}, [(lc.shift(-1, lower=1), 0.249, 0.023)]),
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore", lc.LagcurveWarning)
    rows = []
    for name, roles, policies in CASES:
        columns = {"id": "id", "time": "time", "treatment": "a", "outcome": "y", "outcome_timing": "after"}
        panel = lc.Panel(folder / f"{name}.csv", **columns, lags="all", **roles)
        for policy, estimate, error in policies:
            row = {"data": name, "policy": f"`{policy!r}`", "lmtp": f"{estimate} ({error:.3f})"}
            for learner in ("linear", "auto"):
                ours = lc.estimate(panel, policy, learner=learner).curves().row(-1, named=True)
                row[learner] = f"{ours['estimate']:.3f} ({ours['std_error']:.3f})"
                row[f"{learner}: gap in lmtp's SEs"] = f"{(ours['estimate'] - estimate) / error:z.1f}"
            rows.append(row)
    print_table("Estimate (standard error) at the last time. The truth in sim_t4 is 0.305.", rows)
