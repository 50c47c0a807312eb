"""Empirical calibration and the step-down, against dense algebra and known distributions."""

import numpy as np
import pytest
from scipy import integrate, stats

from lagcurve.results.outcomes.multiplicity import step_down
from lagcurve.results.outcomes.systematic_error import SystematicError

RNG = np.random.default_rng(0)
ROOT = RNG.standard_normal((9, 12)) * 0.04 + 0.03
COVARIANCE, ESTIMATES = ROOT @ ROOT.T, 0.3 + 0.5 * RNG.standard_normal(9)


def chance_below(error):
    """For the first estimate's error, given the others': μ and τ integrated out of the joint normal density."""

    def terms(tau):
        # A vast variance on μ stands for a flat prior.
        joint = COVARIANCE + tau**2 * np.eye(9) + 1e5
        slopes = np.linalg.solve(joint[1:, 1:], joint[0, 1:])
        likelihood = 1e4 * stats.multivariate_normal(cov=joint[1:, 1:]).pdf(ESTIMATES[1:])
        variance = max(joint[0, 0] - slopes @ joint[0, 1:], COVARIANCE[0, 0])
        return likelihood * np.array([stats.norm.cdf(error, slopes @ ESTIMATES[1:], variance**0.5), 1])

    below, total = integrate.quad_vec(terms, 0.02, 15, epsrel=1e-6)[0]
    return below / total


@pytest.mark.parametrize("as_control", [False, True])
def test_the_predicted_error_is_the_joint_normal_models(as_control):
    error = SystematicError(ESTIMATES[1:], COVARIANCE[1:, 1:]).of_another(COVARIANCE[0, 0], COVARIANCE[0, 1:])
    error = SystematicError(ESTIMATES, COVARIANCE).of_control(0) if as_control else error
    low, high = error.limits(0.9)
    np.testing.assert_allclose([chance_below(low), chance_below(high)], [0.05, 0.95], atol=2e-4)
    np.testing.assert_allclose([error.p_value(low), error.p_value(high)], 0.1)


def test_precise_controls_give_a_prediction_interval_of_t():
    low, high = SystematicError(ESTIMATES, 1e-12 * np.eye(9)).of_another(1e-12).limits(0.95)
    half_width = stats.t.ppf(0.975, 7) * np.sqrt(9 * ESTIMATES.var() / 7 * (1 + 1 / 9))
    np.testing.assert_allclose([low, high], ESTIMATES.mean() + np.array([-half_width, half_width]), rtol=1e-4)


def test_the_likeliest_bias_is_the_controls_mean_and_excess_spread():
    mean, deviation = SystematicError(ESTIMATES, 0.01 * np.eye(9)).likeliest
    np.testing.assert_allclose(
        [mean, deviation], [ESTIMATES.mean(), (ESTIMATES.var(ddof=1) - 0.01) ** 0.5], rtol=0.02
    )


def test_chance_that_all_controls_share_is_not_mistaken_for_knowledge_of_the_bias():
    independent, shared = (
        SystematicError(np.zeros(30), 0.01 * (np.eye(30) * (1 - rho) + rho)) for rho in (0, 0.95)
    )
    widths = [np.ptp(each.of_another(0.01).limits(0.95)) for each in (independent, shared)]
    np.testing.assert_allclose(widths, 2 * 1.96 * np.sqrt([0.01 * (1 + 1 / 30), 0.01 * 1.95]), rtol=0.04)


def test_the_step_down_is_sidaks_for_independent_estimates_and_nothing_for_copies():
    p_values, draws = np.array([0.2, 0.01, np.nan, 0.04, 1e-9]), RNG.standard_normal((200_000, 5))
    expected = [0.2, 1 - 0.99**3, np.nan, 1 - 0.96**2, 4e-9]
    np.testing.assert_allclose(step_down(p_values, draws), expected, rtol=0.03)
    np.testing.assert_allclose(step_down(p_values, draws[:, [0] * 5])[:4], p_values[:4], rtol=0.05)
