"""Small panels and shortcuts that many tests share."""

import warnings
from dataclasses import replace

import numpy as np
from scipy.special import expit

import lagcurve as lc
from lagcurve.datasets.simulation import long_table


class Sharded(lc.Local):
    """An engine with a chosen number of shards and store, and optionally a training budget."""

    def __init__(self, shards, on_disk=False, training_bytes=None, **options):
        super().__init__(**options)
        self.forced = {"shards": shards, "on_disk": on_disk or self.workdir is not None, "batch_rows": 500}
        if training_bytes is not None:
            self.forced["training_bytes"] = training_bytes

    def _plan(self, footprint):
        return replace(super()._plan(footprint), **self.forced)


def panel(data, **roles):
    defaults = {"id": "id", "time": "time", "treatment": "a", "outcome": "y", "outcome_timing": "after"}
    return lc.Panel(data, **defaults | roles)


def estimate(panel, policies, **options):
    """`lc.estimate` with the linear learner and without lagcurve's warnings, which have tests of their own."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lc.LagcurveWarning)
        return lc.estimate(panel, policies, **{"learner": "linear"} | options)


def numbers(table, *columns):
    return table.select(columns or ("estimate", "std_error", "band_low", "band_high")).to_numpy()


def assert_near_truth(table, truth, errors=3.5, largest_error=None):
    """Within sampling error of the truth, and with errors small enough for that to mean something."""
    deviations = np.abs(table["estimate"].to_numpy() - np.asarray(truth))
    assert (deviations <= errors * table["std_error"].to_numpy() + 1e-9).all(), table
    if largest_error is not None:
        assert table["std_error"].max() < largest_error, table


def messy(n=300, times=4, seed=0, binary=False, complete=False):
    """Confounded treatment `a`, baseline `w` and `site`, covariate `l`; hidden outcomes and both dropouts."""
    rng = np.random.default_rng(seed)

    def periods():
        w, site = rng.standard_normal(n), rng.choice(["north", "south", "west"], n)
        covariate, treated, present = np.zeros(n), np.zeros(n, int), np.ones(n, bool)
        for _ in range(times):
            covariate = 0.5 * covariate - 0.3 * treated + rng.standard_normal(n)
            treated = rng.binomial(1, expit(0.4 + 0.5 * covariate + 0.3 * w))
            score = 0.7 * covariate + 0.5 * w - 0.6 * treated + 0.3 * (site == "north")
            outcome = 1.0 * rng.binomial(1, expit(score)) if binary else score + rng.standard_normal(n)
            hidden = (rng.random(n) < expit(-1.5 + 0.5 * covariate)) & (not complete)
            observed = np.where(hidden, np.nan, outcome)
            yield {"w": w, "site": site, "l": covariate, "a": treated, "y": observed, "present": present}
            leaves = rng.random(n) < np.where(hidden, 0.3, expit(-2.3 + 0.4 * outcome))
            present = present & (~leaves | complete)

    return long_table(periods())


MESSY_ROLES = {"baseline": ["w", "site"], "covariates": ["l"]}
