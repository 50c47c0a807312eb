"""The smooth model, against known functions, dense algebra and the marginal likelihood itself."""

import numpy as np
import pytest
from helpers import MESSY_ROLES, Sharded, estimate, messy, numbers, panel
from regressions import ROWS, SCORE, STRATA, STRATUM, X, fit
from scipy import optimize, special

import lagcurve as lc
from lagcurve.learners.gam.basis import make_basis, most_added_columns
from lagcurve.learners.gam.penalties import Sums, solve
from lagcurve.learners.glm import gram
from lagcurve.learners.regression.matrix import Column

NOISE = np.random.default_rng(5).standard_normal(ROWS)
SHAPES = {
    "a wave": np.sin(2 * X[:, 0]),
    "a product": X[:, 0] * X[:, 1],
    "a slope that reverses over time": X[:, 1] * (STRATUM - 1),
    "a slope of the first rows only": 2 * X[:, 2] * (STRATUM == 0),
    "a bend that another column steepens": np.tanh(2 * X[:, 0]) * X[:, 1],
}


def error(learner, truth, y, **options):
    return np.mean((fit(learner, y, **options)[0] - truth) ** 2)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("binary", [False, True])
def test_it_learns_what_a_line_cannot(shape, binary):
    truth = special.expit(1.5 * SHAPES[shape]) if binary else SHAPES[shape]
    y = 1.0 * (special.ndtr(NOISE) < truth) if binary else truth + NOISE
    assert error("smooth", truth, y, binary=binary) < 0.2 * error("linear", truth, y, binary=binary)


def test_terms_that_do_not_matter_cost_little():
    assert error("smooth", SCORE, SCORE + NOISE) < 2 * error("linear", SCORE, SCORE + NOISE)


@pytest.mark.parametrize("learner", ["smooth", "linear"])
def test_it_finds_the_few_columns_that_matter_among_many(learner):
    x = np.column_stack([X, np.random.default_rng(6).standard_normal((ROWS, 150))])
    of_least_squares = x.shape[1] / (ROWS - x.shape[1])
    assert error(learner, SCORE, SCORE + NOISE, x=x) < of_least_squares / 3


@pytest.mark.parametrize("learner", ["smooth", "auto"])
def test_an_outlier_is_not_extrapolated_to(learner):
    x, y = X.copy(), X[:, 0] ** 2 + NOISE
    x[0, 0] = 1e4
    predictions = fit(learner, y, x=x)[0]
    assert abs(predictions[0]) < 2 * y.max()
    assert np.mean((predictions - X[:, 0] ** 2)[1:] ** 2) < 0.1


@pytest.mark.parametrize("learner", ["smooth", "auto", "lightgbm"])
def test_a_model_cannot_see_columns_that_are_not_its_own(learner):
    treated = 1.0 * (NOISE > 0)
    predictions = fit(learner, treated, True, x=np.column_stack([treated, X]), first_column=1)[0]
    assert abs(np.corrcoef(predictions, treated)[0, 1]) < 0.06


def basis_and_columns():
    columns = [Column(name, name) for name in "abc"]
    basis = make_basis(columns, X, STRATUM, STRATA, ROWS)
    return basis, basis.expansion(X, STRATUM)


def test_part_of_a_basis_has_the_same_columns():
    basis, columns = basis_and_columns()
    some = np.arange(1, len(basis), 3)
    np.testing.assert_allclose(basis.expansion.only(some)(X, STRATUM), columns[:, some])


def test_penalties_maximise_the_marginal_likelihood():
    basis, columns = basis_and_columns()
    y = 0.3 * SHAPES["a wave"] + 0.2 * SHAPES["a product"] + 0.2 * X.sum(axis=1) + NOISE
    solution = solve(Sums(columns.T @ columns, y @ columns, ROWS), basis)
    x = columns[:, solution.columns]
    penalties, group = np.unique(solution.penalties.round(3), return_inverse=True)

    def deviance(logs):
        system = x.T @ x + np.diag(np.exp(logs)[group])
        return np.linalg.slogdet(system)[1] - logs[group].sum() - y @ x @ np.linalg.solve(system, y @ x)

    assert deviance(np.log(penalties)) < optimize.minimize(deviance, np.zeros(len(penalties))).fun + 0.1
    ridge = np.linalg.solve(x.T @ x + np.diag(solution.penalties), y @ x)
    np.testing.assert_allclose(solution.coefficients, ridge, atol=1e-9)


def test_rounding_in_a_sum_of_weights_does_not_choose_the_terms():
    basis, columns = basis_and_columns()
    y = sum(SHAPES.values()) + NOISE
    exact, rounded, fewer = (
        solve(Sums(columns.T @ columns, y @ columns, rows), basis).columns.tolist()
        for rows in (8.0, np.nextafter(8.0, 0), 7.9)
    )
    assert rounded == exact != fewer


def test_the_basis_grows_with_the_rows():
    sizes = [most_added_columns(rows) for rows in (200, 2_000, 200_000, 2_000_000)]
    assert sizes == sorted(set(sizes))


def test_shards_disk_and_the_way_grams_are_kept_change_nothing(monkeypatch):
    source = panel(messy(400, 5), **MESSY_ROLES)

    def curves(engine=None):
        return numbers(estimate(source, lc.static(1), learner="smooth", engine=engine).curves())

    whole = curves()
    np.testing.assert_allclose(curves(Sharded(3, on_disk=True)), whole, rtol=1e-4)
    monkeypatch.setattr(gram, "_CELL_CACHE_BYTES", 0)
    np.testing.assert_allclose(curves(), whole, rtol=1e-6)


def test_it_trains_on_every_row_whatever_the_budget():
    source = panel(messy(400, 2), **MESSY_ROLES)
    table = estimate(
        source, lc.static(1), learner="auto", engine=Sharded(2, training_bytes=20_000)
    ).learners()
    shares = dict(table.group_by("candidate").min().select("candidate", "share_trained").rows())
    assert shares["smooth"] == 1 > shares["smooth + trees"]
