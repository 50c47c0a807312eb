"""The last digits of a sum depend on the shards, so nothing may be decided by them."""

from dataclasses import replace

import numpy as np
from helpers import MESSY_ROLES, estimate, messy, panel

import lagcurve as lc
from lagcurve.learners.gam import model as smooth
from lagcurve.learners.glm.newton import newton
from lagcurve.learners.regression.interface import is_constant
from lagcurve.learners.stacking import convex_weights


def test_candidates_that_agree_but_for_rounding_share_their_weight():
    rng = np.random.default_rng(0)
    shared, other = rng.standard_normal((2, 50))
    errors = np.stack([shared, shared * (1 + 1e-10), other])
    weights = convex_weights(errors @ errors.T)
    assert abs(weights[0] - weights[1]) < 1e-12
    wanted = other @ (other - shared) / np.square(other - shared).sum()
    np.testing.assert_allclose(weights[:2].sum(), wanted, rtol=1e-9)


def test_a_target_that_varies_only_by_rounding_is_constant():
    lows, highs = np.array([[0.3, 0.1 + 0.2], [1 - 6e-12, 1], [0, 0], [1e9, 1e9 + 1], [0, 1e-30]]).T
    assert is_constant(lows, highs).tolist() == [True, True, True, False, False]


def test_a_logistic_fit_recovers_from_a_wild_start(monkeypatch):
    def treatment_loss():
        fit = estimate(panel(messy(300, 2, complete=True), **MESSY_ROLES), lc.static(1), learner="smooth")
        return fit.learners().filter(model="treatment")["loss"].item()

    def from_afar(training, starts, *rest):
        return newton(
            training, [replace(each, coefficients=1e6 * each.coefficients) for each in starts], *rest
        )

    wanted = treatment_loss()
    monkeypatch.setattr(smooth, "newton", from_afar)
    np.testing.assert_allclose(treatment_loss(), wanted, rtol=1e-3)
