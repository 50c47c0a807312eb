"""When trees enter."""

import numpy as np
import pytest
from helpers import estimate, panel

import lagcurve as lc
from lagcurve.datasets.simulation import long_table


@pytest.mark.parametrize("share", [0.5, 0.1])
def test_trees_get_no_credit_for_the_mean_of_a_0_1_target(share):
    """Where none grow, the candidate is the mean itself."""
    same = 0
    for seed in range(5):
        rng = np.random.default_rng(seed)
        rows = long_table(
            [{"x": rng.normal(size=600), "a": rng.binomial(1, share, 600), "y": rng.normal(size=600)}]
        )
        learner = {"treatment": "auto", "outcome": "linear"}
        table = estimate(panel(rows, covariates="x"), lc.static(1), learner=learner, folds=3).learners()
        losses = dict(table.filter(model="treatment").select("candidate", "loss").iter_rows())
        same += losses["trees"] == pytest.approx(losses["mean"], rel=1e-9)
    assert same >= 4
