"""The fused passes, against dense algebra on the columns that they never build."""

from dataclasses import replace

import numpy as np
import pytest
from regressions import FOLD, FOLDS, ROWS, SCORE, STRATA, STRATUM, WEIGHTS, X, fit
from scipy import special

from lagcurve.arrays import read_only
from lagcurve.kernels import glm
from lagcurve.learners.gam.basis import make_basis
from lagcurve.learners.glm.gram import grams_of
from lagcurve.learners.glm.linear import to_probabilities
from lagcurve.learners.regression.rows import Rows

_, MODEL, SHARD = fit("linear", SCORE)
EXPANSION = make_basis(MODEL.regression.matrix.columns, X, STRATUM, STRATA, ROWS).expansion
REGRESSION = replace(MODEL.regression, basis=EXPANSION)
EVERY = tuple(range(STRATA))
PLACE = (*REGRESSION.rows(SHARD, EVERY).place, EXPANSION.recipe)
DESIGN = np.column_stack([EXPANSION(X, STRATUM), np.eye(STRATA)[STRATUM]])
COEFFICIENTS = np.random.default_rng(7).standard_normal((FOLDS, 2, DESIGN.shape[1]))
BY_FOLD = (np.arange(FOLDS)[:, None] == FOLD) * WEIGHTS


def test_scores_come_from_the_model_of_each_rows_fold():
    scores = np.zeros((2, ROWS))
    glm.scores(*PLACE, read_only(COEFFICIENTS), scores)
    np.testing.assert_allclose(scores, np.einsum("roc,rc->or", COEFFICIENTS[FOLD], DESIGN), atol=1e-10)


@pytest.mark.parametrize("outputs", [1, 2, 3])
@pytest.mark.parametrize("width", [0, X.shape[1]])
def test_scores_of_the_stored_columns(outputs, width):
    design = np.column_stack([X[:, :width], np.eye(STRATA)[STRATUM]])
    coefficients = np.random.default_rng(7).standard_normal((FOLDS, outputs, design.shape[1]))
    scores = np.zeros((outputs, ROWS))
    glm.linear_scores(*PLACE[:-1], width, read_only(coefficients), scores)
    np.testing.assert_allclose(scores, np.einsum("roc,rc->or", coefficients[FOLD], design), atol=1e-10)


def test_moments_and_grams():
    sums, squares = np.zeros((FOLDS, 1, DESIGN.shape[1])), np.zeros((FOLDS, 1))
    glm.moments(*PLACE, *map(read_only, (SCORE[None], [0.3], WEIGHTS)), sums, squares)
    np.testing.assert_allclose(sums[:, 0], BY_FOLD * (SCORE - 0.3) @ DESIGN, atol=1e-9)
    np.testing.assert_allclose(squares[:, 0], BY_FOLD @ (SCORE - 0.3) ** 2)
    grams = grams_of(REGRESSION.rows(SHARD, EVERY), REGRESSION, EVERY, WEIGHTS).dense()
    np.testing.assert_allclose(grams, (DESIGN.T * BY_FOLD[:, None]) @ DESIGN, atol=1e-9)


@pytest.mark.parametrize("size", [0.1, 3.0, 300.0])
def test_logistic_derivatives_at_any_odds(size):
    coefficients, target = size * COEFFICIENTS[:, 0], special.expit(SCORE)
    sees, variances = ~np.eye(FOLDS, dtype=bool), np.zeros((FOLDS, ROWS))
    given = (
        read_only([0 * target, target]),
        np.ones(FOLDS, int),
        read_only(WEIGHTS),
        coefficients,
        read_only(sees, bool),
    )
    losses, gradients = glm.logistic_derivatives(*PLACE, *given, variances, np.arange(FOLDS))
    scores, weights = coefficients @ DESIGN.T, sees @ BY_FOLD
    chances = special.expit(scores)
    np.testing.assert_allclose(losses, (weights * (np.logaddexp(0, scores) - target * scores)).sum(1), 1e-11)
    np.testing.assert_allclose(gradients, weights * (chances - target) @ DESIGN, atol=1e-8)
    np.testing.assert_allclose(variances, weights * chances * (1 - chances), atol=1e-11)


@pytest.mark.parametrize("first", [0, 1])
def test_moments_of_the_stored_columns_in_runs_of_any_length(first):
    ends = np.cumsum([0, 1, 2, 3, 4, 5, 6, 7, 9])
    runs = np.column_stack([ends[:-1], ends[1:], np.arange(8) % STRATA, np.arange(8) % FOLDS])
    strata, folds = (runs[:, each].repeat(np.diff(ends)) for each in (2, 3))
    rows = slice(ends[-1])
    design = np.column_stack([X[rows, first:], np.eye(STRATA)[strata]])
    sums, squares = np.zeros((FOLDS, design.shape[1])), np.zeros(FOLDS)
    glm.linear_moments(X, first, runs, X.shape[1] - first, SCORE, 0.3, WEIGHTS, sums, squares)
    by_fold = (np.arange(FOLDS)[:, None] == folds) * WEIGHTS[rows]
    np.testing.assert_allclose(sums, by_fold * (SCORE[rows] - 0.3) @ design, atol=1e-12)
    np.testing.assert_allclose(squares, by_fold @ (SCORE[rows] - 0.3) ** 2)


@pytest.mark.parametrize("rows", range(1, 17))
def test_probabilities_of_a_single_row_among_any_number(rows):
    scores = np.linspace(-2, 2, 3 * rows).reshape(1, 3, rows)
    expected = special.expit(scores[..., 0])
    to_probabilities(Rows.of(X[:1], STRATUM[:1]), scores)
    np.testing.assert_allclose(scores[..., 0], expected)
