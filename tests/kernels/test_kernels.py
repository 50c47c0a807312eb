import os
import subprocess
import sys
from itertools import product

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.isotonic import isotonic_regression

from lagcurve.engine.unit_keys import stable_keys
from lagcurve.kernels.bootstrap import signed_sums, standardised_maxima
from lagcurve.kernels.cell_sums import summarise_cells
from lagcurve.kernels.forward_selection import select_terms
from lagcurve.kernels.pava import bin_sums, interpolate_evenly, pava
from lagcurve.kernels.random import Stream, mix, rekey, uniforms
from lagcurve.kernels.weighted_sums import LARGEST_WEIGHT, add_weighted_residuals, cumulative_weights

# Hashing wraps around on purpose, which NumPy's scalars report when the JIT is off.
pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered in scalar")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_weighted_residuals_are_added_to_their_rows_or_cells(rng):
    at_policy, observed, target, weights = rng.random((4, 50))
    phi, cells, totals = at_policy.copy(), rng.integers(5, size=50), np.zeros(5)
    add_weighted_residuals(phi, weights, target, observed, None)
    np.testing.assert_allclose(phi, at_policy + weights * (target - observed), atol=1e-14)
    add_weighted_residuals(totals, weights, target, observed, cells)
    np.testing.assert_allclose(totals, np.bincount(cells, weights * (target - observed)), atol=1e-13)


def test_a_weight_of_one_gives_the_target_and_no_residual_changes_nothing_to_the_last_bit(rng):
    observed, target = rng.random((2, 50))
    phi = observed.copy()
    add_weighted_residuals(phi, np.ones(50), target, observed, None)
    assert (phi == target).all()
    add_weighted_residuals(phi, np.full(50, 1e90), observed, observed, None)
    assert (phi == target).all()


def test_cumulative_weights_sum_the_products_along_every_path_of_states(rng):
    branches, periods, trials = np.array([(0, 0), (0, 1), (1, 1), (1, 0)]), 3, 6
    ratios, staying = rng.random((periods, len(branches), trials)), rng.random((periods, trials))
    arriving, alive = np.array([np.ones(trials), np.zeros(trials)]), np.arange(trials)
    for period in range(periods):
        goes_on = alive != period
        own = np.ascontiguousarray(ratios[period][:, alive])
        weights, arriving = cumulative_weights(arriving, own, branches, staying[period, alive], goes_on)
        expected = np.zeros((2, trials))
        for path in product(range(len(branches)), repeat=period + 1):
            sources, destinations = branches[list(path)].T
            if sources.tolist() == [0, *destinations[:-1]]:
                expected[destinations[-1]] += ratios[range(period + 1), path].prod(0) * staying[:period].prod(
                    0
                )
        np.testing.assert_allclose(weights, expected[:, alive])
        alive = alive[goes_on]


def test_cumulative_weights_stay_finite():
    huge = np.full((1, 1), 1e99)
    onward = cumulative_weights(huge, huge, np.zeros((1, 2), np.int64), np.ones(1), np.ones(1, bool))[1]
    assert onward == LARGEST_WEIGHT


@given(st.lists(st.tuples(st.floats(-100, 100), st.floats(0.01, 100)), min_size=1, max_size=40))
def test_pava_matches_scikit_learn(points):
    values, weights = np.array(points).T.copy()
    np.testing.assert_allclose(
        pava(values, weights), isotonic_regression(values, sample_weight=weights), atol=1e-9
    )


def test_bins_and_interpolation(rng):
    x, y, weights = rng.normal(0.5, 0.4, (3, 200))
    expected = [
        np.histogram(x.clip(0, 1), 7, (0, 1), weights=terms)[0]
        for terms in (weights, weights * x, weights * y)
    ]
    np.testing.assert_allclose(bin_sums(x, y, weights, 0.0, 1.0, 7), np.transpose(expected))
    np.testing.assert_allclose(
        interpolate_evenly(x, 0.0, 1.0, y[:9]), np.interp(x, np.linspace(0, 1, 9), y[:9])
    )


def test_cell_summaries_skip_rows_without_weight():
    summary = summarise_cells(
        np.array([1.0, 9.0, 3.0, 4.0]), np.array([2.0, 0.0, 1.0, 1.0]), np.array([0, 3, 3, 4])
    )
    assert summary.T.tolist() == [[2, 3, 5, 1, 3], [0, 0, 0, np.inf, -np.inf], [1, 1, 4, 4, 4]]


def test_signed_sums_are_a_product_with_independent_signs(rng):
    keys, values = rekey(np.arange(43, dtype=np.uint64), 0, Stream.SIGNS), rng.standard_normal((43, 3))
    signs = np.hstack([signed_sums(keys[[unit]], np.ones((1, 1)), 1000) for unit in range(43)])
    assert set(signs.ravel()) == {-1, 1}
    assert np.abs(signs.T @ signs / 1000 - np.eye(43)).max() < 0.14
    assert np.abs(signs.mean(axis=0)).max() < 0.13
    sums = signed_sums(keys, values, 1000)
    np.testing.assert_allclose(sums, signs @ values, atol=1e-12)
    np.testing.assert_allclose(
        standardised_maxima(sums, np.array([2.0, 0.0, 4.0])), np.abs(sums[:, ::2] / [2, 4]).max(axis=1)
    )


def test_the_mixer_is_splitmix64():
    assert mix(np.uint64(0x9E3779B97F4A7C15)) == 0xE220A8397B1DCDAF


def test_keys_are_fixed_functions_of_the_ids_text():
    fnv1a_of_a = np.uint64(0xAF63DC4C8601EC8C)
    assert stable_keys(pl.Series(["x", "a"])[1:]).tolist() == [mix(fnv1a_of_a)]
    keys = [stable_keys(pl.Series(ids)).tolist() for ids in ([7, 10], [7.0, 10.0], ["7", "10"])]
    assert keys[0] == keys[1] == keys[2] != stable_keys(pl.Series(["007", "10"])).tolist()


def test_uniform_draws_are_uniform_and_unrelated():
    keys = np.arange(2000, dtype=np.uint64)
    draws = [
        uniforms(rekey(keys, seed, Stream.POLICY), np.full(2000, step)) for seed in (0, 1) for step in (0, 1)
    ]
    assert stats.kstest(np.concatenate(draws), "uniform").pvalue > 0.001
    assert np.abs(np.corrcoef(draws) - np.eye(4)).max() < 0.08


@pytest.mark.skipif("NUMBA_DISABLE_JIT" in os.environ, reason="this is the run without the JIT")
def test_all_of_this_holds_with_the_jit_off():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__]
    run = subprocess.run(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


def test_the_first_of_collinear_terms_is_selected():
    rng = np.random.default_rng(0)
    for _ in range(20):
        x = np.outer(rng.standard_normal(50), rng.uniform(0.5, 2, 3))
        y = x[:, 0] + rng.standard_normal(50)
        variances = select_terms(x.T @ x, np.empty((0, 3)), y @ x, np.arange(4), np.full(3, 2.0), 1.0, 3)
        assert np.flatnonzero(variances).tolist() == [0]
