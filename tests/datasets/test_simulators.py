import numpy as np
import pytest
from helpers import assert_near_truth, estimate

import lagcurve as lc
from lagcurve import datasets
from lagcurve.cli.demo import union_fit


def test_true_curves_are_the_published_ones():
    first = datasets.sporadic_missingness(10).truth["truth"]
    np.testing.assert_allclose(first, [0.221286, 0.126936, 0.132649, 0.112119], atol=1e-6)
    np.testing.assert_allclose(datasets.strong_confounding(10).truth["truth"], 0.091359, atol=1e-6)
    np.testing.assert_allclose(
        datasets.benchmark(10, 4).truth["truth"], [0.389, 0.438, 0.448, 0.453], atol=1e-3
    )


@pytest.mark.parametrize(
    ("generator", "alpha", "largest_error"),
    [(datasets.sporadic_missingness, 0.8, 6.0), (datasets.strong_confounding, 3, 2.1)],
)
def test_small_versions_of_the_papers_studies(generator, alpha, largest_error):
    errors, covered = [], []
    for seed in range(12):
        study = generator(500, alpha, seed=seed)
        curves, truth = estimate(study.panel, study.policy, learner="auto").curves(), study.truth["truth"]
        errors.append((curves["estimate"] - truth).abs())
        covered.append((curves["conf_low"] <= truth) & (truth <= curves["conf_high"]))
    assert 100 * np.median(errors, axis=0).mean() < largest_error
    assert np.mean(covered) > 0.8


def test_the_default_is_right_where_linear_learners_are_not():
    study = datasets.nonlinear(15_000)
    assert_near_truth(
        estimate(study.panel, study.policy, learner="auto").curves(), study.truth["truth"], largest_error=0.06
    )
    linear = estimate(study.panel, study.policy).curves()
    assert ((linear["estimate"] - study.truth["truth"]).abs() / linear["std_error"]).max() > 5


@pytest.mark.filterwarnings("ignore:Policy 'union:lagcurve.LagcurveWarning")
def test_wagepan():
    fit = union_fit()
    observed = [4.587225, 5.122273, 5.406711, 5.640037, 6.102546, 6.471244, 6.819590, 7.203776]
    np.testing.assert_allclose(fit.curves().filter(policy="natural")["estimate"], observed, atol=1e-6)
    assert fit.contrast("union in 1980", "natural")["conf_low"][0] > 0


def test_bad_arguments():
    with pytest.raises(lc.LagcurveError, match="probability"):
        datasets.sporadic_missingness(10, 1.5)
