"""What the learners do only where columns are many for the rows, or rows are many for the columns."""

import numpy as np
import polars as pl
import pytest
from helpers import estimate, messy, numbers, panel
from regressions import ROWS, SCORE, X, fit
from scipy import special, stats

import lagcurve as lc
from lagcurve.learners.gam import model
from lagcurve.learners.glm import chosen_penalties, linear
from lagcurve.learners.glm.mixture_prior import MixturePrior
from lagcurve.learners.lightgbm import boosting
from lagcurve.learners.regression import interface


@pytest.mark.parametrize("binary", [False, True])
def test_noise_columns_cost_little_and_strong_ones_stay_whole(binary, monkeypatch):
    rng = np.random.default_rng(3)
    truth = special.expit(SCORE) if binary else SCORE
    y = 1.0 * (rng.random(ROWS) < truth) if binary else truth + rng.standard_normal(ROWS)
    wide = np.hstack([X, rng.standard_normal((ROWS, 120))])
    chosen, oracle = (fit("linear", y, binary, x=x)[0] for x in (wide, X))
    monkeypatch.setattr(chosen_penalties, "_FEW_COLUMNS", 1_000)
    fixed = fit("linear", y, binary, x=wide)[0]
    errors = [np.mean((each - truth) ** 2) for each in (oracle, chosen, fixed)]
    assert errors[1] < errors[0] + (errors[2] - errors[0]) / 8
    assert np.polyfit(oracle, chosen, 1)[0] == pytest.approx(1, abs=0.04)


def test_the_priors_penalties_give_the_posterior_means_under_the_true_mixture():
    rng, information = np.random.default_rng(0), 400.0
    effects = 0.6 * rng.standard_normal(20_000) * (rng.random(20_000) < 0.05)
    found = effects + rng.standard_normal(len(effects)) / information**0.5
    prior = MixturePrior(np.zeros(1, int))
    for _ in range(10):
        (penalties,) = prior.penalties(information * found[None], np.full((1, len(found)), information))
    null, real = (stats.norm.pdf(found, scale=(each + 1 / information) ** 0.5) for each in (0, 0.36))
    exact = 0.05 * real / (0.05 * real + 0.95 * null) * found * 0.36 / (0.36 + 1 / information)
    assert np.abs(found * information / (information + penalties) - exact).max() < 0.02


def test_a_start_and_a_curvature_from_a_sample_lead_to_the_same_fit(monkeypatch):
    study = panel(messy(3_000, 3, binary=True), baseline="w", covariates="l")
    learners, shares, place = ("linear", "smooth"), set(), interface.Training.place
    whole = [numbers(estimate(study, lc.static(1), learner=each).curves()) for each in learners]
    monkeypatch.setattr(linear, "_ROWS_FOR_A_COEFFICIENT", 50)
    monkeypatch.setattr(model, "_ROWS_FOR_A_COLUMN", 8)
    monkeypatch.setattr(interface, "_ROWS_IN_A_STRATUM", 50)
    monkeypatch.setattr(
        interface.Training, "place", lambda self, shard: shares.add(self.share) or place(self, shard)
    )
    for learner, expected, tolerance in zip(learners, whole, (1e-5, 2e-3), strict=True):
        shares.clear()
        found = numbers(estimate(study, lc.static(1), learner=learner).curves())
        assert min(shares) < 0.5
        np.testing.assert_allclose(found, expected, atol=tolerance)


@pytest.mark.parametrize("rough", [False, True])
def test_all_rows_are_binned_only_if_trees_find_something_in_a_sample(rough, monkeypatch):
    rng, binned, bin_matrix = np.random.default_rng(0), [], boosting.bin_matrix
    u, v, w, noise = rng.standard_normal((4, 52_000))
    rows = pl.DataFrame(
        {"u": u, "v": v, "w": w, "y": u + noise + 2.0 * rough * ((u > 0.3) & (v > 0) & (w > 0))}
    )
    rows = rows.with_row_index("id").with_columns(a=pl.col("id") % 2, time=1)
    monkeypatch.setattr(boosting, "_PROBED_ROWS", 40)
    monkeypatch.setattr(boosting, "bin_matrix", lambda *given: binned.append(given[1]) or bin_matrix(*given))
    found = estimate(panel(rows, baseline=["u", "v", "w"]), lc.static(1), learner="auto", method="gcomp")
    assert binned == [0.25, 1.0][: 1 + rough]
    assert ("smooth + trees" in found.learners()["candidate"]) == rough


def test_marginal_weights_grow_no_trees_for_gains_far_below_the_outcomes_noise():
    study = lc.datasets.benchmark(4_000, 7)
    found = estimate(study.panel, study.policy, learner="auto", weighting="marginal").learners()
    late = found.filter(pl.col("diagonal") >= 4)
    assert late["loss"].min() < 0.01 * found.filter(diagonal=0)["loss"].min()
    assert "smooth + trees" not in late["candidate"]
