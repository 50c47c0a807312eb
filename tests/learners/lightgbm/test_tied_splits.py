"""Trees meet equally good splits in their small nodes. The shards must not decide between them."""

import numpy as np
import polars as pl
from helpers import MESSY_ROLES, Sharded, estimate, messy, numbers, panel
from sklearn.tree import DecisionTreeRegressor

import lagcurve as lc


def test_a_tree_is_the_same_on_any_shards_and_scale_of_the_weights():
    learner = {"outcome": DecisionTreeRegressor(), "treatment": "linear", "missingness": "linear"}
    found = []
    for shards, factor in ((1, 1), (4, 0.007)):
        rows = messy(150, 3).with_columns(weight=factor * (1 + pl.col("w").abs()))
        data = panel(rows, **MESSY_ROLES, weights="weight")
        found.append(numbers(estimate(data, lc.static(1), learner=learner, engine=Sharded(shards)).curves()))
    np.testing.assert_allclose(*found, rtol=1e-7)
