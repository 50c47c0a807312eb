"""The default's precision in a trial with a strong baseline value, beside that of ANCOVA at each visit."""

import warnings

import numpy as np
import polars as pl

import lagcurve as lc
from bench.generators import panels
from bench.harness.measure import print_table

REPLICATES, VISITS = 100, 8


def trial(units, seed):
    """A trial's baseline values, arms and outcomes. The outcome is a random walk, and treatment has no effect."""
    rng = np.random.default_rng(seed)
    start, treated = 4 * rng.standard_normal(units), np.arange(units) % 2
    return start, treated, start[:, None] + rng.standard_normal((units, VISITS)).cumsum(axis=1)


def ancova(start, treated, outcomes):
    """ANCOVA's estimate of the effect at each visit, and its sandwich standard error."""
    design = np.column_stack([treated, start, np.ones(len(start))])
    inverse = np.linalg.pinv(design)
    residuals = outcomes - design @ inverse @ outcomes
    return inverse[0] @ outcomes, np.sqrt(inverse[0] ** 2 @ residuals**2)


def ours(start, treated, outcomes, seed):
    units, visits = np.divmod(np.arange(outcomes.size), VISITS)
    data = pl.DataFrame(
        {"id": units, "time": visits, "w": start[units], "a": treated[units], "y": outcomes.ravel()}
    )
    policies = {"1": lc.static(1), "0": lc.static(0)}
    table = lc.estimate(lc.Panel(data, **panels.ROLES, baseline="w"), policies, seed=seed).contrast("1", "0")
    return table["estimate"], table["std_error"], (table["conf_low"] <= 0) & (table["conf_high"] >= 0)


def compare(units):
    runs = [(*ours(*trial(units, seed), seed), *ancova(*trial(units, seed))) for seed in range(REPLICATES)]
    estimates, errors, covered, their_estimates, their_errors = np.array(runs).transpose(1, 0, 2)
    ratios = errors.mean(axis=0) / their_errors.mean(axis=0)
    return {
        "units": units,
        "SE / ANCOVA's": f"{ratios.mean():.2f}",
        "at the worst visit": f"{ratios.max():.2f}",
        "RMSE / ANCOVA's": f"{np.sqrt(np.mean(estimates**2) / np.mean(their_estimates**2)):.2f}",
        "coverage": f"{100 * covered.mean():.1f}",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", lc.LagcurveWarning)
    print_table(f"{VISITS} visits, {REPLICATES} replicates", [compare(units) for units in (100, 500)])
