import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, Sharded, estimate, messy, numbers, panel
from oracle import Oracle
from sklearn.linear_model import LinearRegression

import lagcurve as lc

POLICIES = {
    "always": (lc.static(1), lambda row: 1),
    "natural": (lc.natural(), lambda row: row["a"]),
    "once": (lc.static(0).at(2), lambda row: 0 if row["time"] == 2 else row["a"]),
    "dynamic": (
        lc.policy("CASE WHEN l > 0.3 THEN 1 ELSE a END"),
        lambda row: 1 if row["l"] > 0.3 else row["a"],
    ),
}


def compare(data, binary, roles=None, **options):
    fit = estimate(
        panel(data, **MESSY_ROLES, **roles or {}),
        {name: policy for name, (policy, _) in POLICIES.items()},
        learner=LinearRegression(),
        folds="fold",
        min_probability=0.05,
        engine=Sharded(3),
        **options,
    )
    for name, (_, rule) in POLICIES.items():
        expected = Oracle(data, rule, floor=0.05, binary=binary, **options).curve()
        found = numbers(fit.curves().filter(policy=name), "estimate", "std_error")
        columns = 1 if options.get("method") == "gcomp" else 2
        np.testing.assert_allclose(found[:, :columns], expected[:, :columns], atol=2e-5, err_msg=name)


@pytest.mark.parametrize("method", ["sdr", "gcomp"])
@pytest.mark.parametrize("pool", [True, False])
@pytest.mark.parametrize("binary", [False, True])
def test_estimates_and_errors_match_the_oracle(method, pool, binary):
    data = messy(400, binary=binary).with_columns(fold=pl.col("id") % 3)
    compare(data, binary, method=method, pool=pool)


@pytest.mark.parametrize("binary", [False, True])
def test_clusters_and_survey_weights_match_the_oracle(binary):
    data = messy(400, seed=1, binary=binary).with_columns(
        cluster=pl.col("id") % 30, fold=pl.col("id") % 3, weight=1.0 + pl.col("id") % 7
    )
    compare(data, binary, {"cluster": "cluster", "weights": "weight"})
