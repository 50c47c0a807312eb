import warnings

import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, assert_near_truth, estimate, messy, numbers, panel
from regressions import FOLD, FOLDS, ROWS, SCORE, STRATA, STRATUM, SUBSET, WEIGHTS, X, fit
from scipy import optimize, special
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import lagcurve as lc
from lagcurve.estimators.methods.sdr import SDR
from lagcurve.learners.glm import gram
from lagcurve.learners.regression.rows import Rows
from lagcurve.learners.stacking import convex_weights
from lagcurve.shard_keys import REGISTER


@pytest.mark.parametrize("cached", [True, False])
@pytest.mark.parametrize("binary", [False, True])
def test_linear_models_minimise_their_penalised_loss(binary, cached, monkeypatch):
    monkeypatch.setattr(gram, "_CELL_CACHE_BYTES", 10**7 * cached)
    noise = np.random.default_rng(2).logistic(size=ROWS)
    y = 1.0 * (SCORE + noise > 0) if binary else SCORE + noise
    design = np.column_stack([X, np.eye(STRATA)[STRATUM]])

    stratum_means = np.array(
        [np.average(design, 0, WEIGHTS * SUBSET * (each == STRATUM)) for each in range(STRATA)]
    )

    def loss(coefficients, rows):
        score = design[rows] @ coefficients
        losses = np.logaddexp(0, score) - y[rows] * score if binary else 0.5 * (y[rows] - score) ** 2
        between = (0.1 if binary else 1e-3) * STRATA * (stratum_means @ coefficients).var()
        return WEIGHTS[rows] @ losses + 0.5 * (coefficients[:3] @ coefficients[:3] + between)

    expected = np.empty(ROWS)
    for fold in range(FOLDS):
        best = optimize.minimize(loss, np.zeros(6), (SUBSET & (fold != FOLD),), jac="3-point", tol=1e-9).x
        expected[fold == FOLD] = design[fold == FOLD] @ best
    np.testing.assert_allclose(
        fit("linear", y, binary)[0], special.expit(expected) if binary else expected, atol=1e-5
    )


def test_logistic_regression_survives_perfect_separation():
    y = 1.0 * (X[:, 0] > 0)
    assert ((fit("linear", y, binary=True)[0] > 0.5) == y).mean() > 0.98


def candidates(group):
    """The first fold's, on every row."""
    predictions = np.zeros((group.size, 1, ROWS))
    group.predict(Rows.of(X, STRATUM), [0], predictions)
    return predictions


@pytest.mark.parametrize("learner", ["linear", "smooth", "lightgbm", "forest", DecisionTreeRegressor()])
def test_a_fold_and_the_rows_left_out_never_reach_their_own_model(learner):
    poisoned = np.where((FOLD == 0) | ~SUBSET, 1e3, SCORE)
    # A stack's weights do see every fold, so its candidates are compared.
    first, second = (candidates(fit(learner, y)[1].groups[0]) for y in (poisoned, SCORE))
    np.testing.assert_allclose(first, second, atol=1e-6)


@pytest.mark.parametrize("learner", ["linear", "smooth", "auto", "lightgbm", Ridge()])
@pytest.mark.parametrize("pool", [True, False])
def test_replacing_a_column_predicts_as_if_it_had_been_so(learner, pool):
    _, model, shard = fit(learner, SCORE, pool=pool)
    replaced = model.predict_replaced(shard, [0], np.full((ROWS, 1), 0.5, np.float32))[0]
    assert np.abs(replaced - (SCORE - X[:, 0] + 0.5)).mean() < (0.15 if learner == "lightgbm" else 0.01)


@pytest.mark.parametrize("binary", [False, True])
def test_the_default_learns_what_a_linear_model_cannot(binary):
    truth = special.expit(2 * np.abs(X[:, 0]) - 2 + X[:, 1])
    y = 1.0 * np.random.default_rng(3).binomial(1, truth)
    auto, plain = (np.mean((fit(learner, y, binary)[0] - truth) ** 2) for learner in ("auto", "linear"))
    assert auto < 0.2 * plain


@pytest.mark.parametrize("learner", ["auto", Ridge()])
def test_a_sampled_learner_says_so_and_predicts_every_row(learner):
    predictions, model, _ = fit(learner, SCORE, training_bytes=100_000)
    assert 0.05 < min(score.share for score in model.scores) < 0.7
    assert np.abs(predictions - SCORE).mean() < 0.05


def test_stack_weights_solve_the_constrained_problem():
    errors = np.random.default_rng(4).standard_normal((50, 4)) @ np.triu(np.ones((4, 4)))
    products = errors.T @ errors
    best = optimize.minimize(
        lambda w: w @ products @ w,
        np.ones(4) / 4,
        bounds=[(0, 1)] * 4,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    )
    np.testing.assert_allclose(convex_weights(products), best.x, atol=1e-5)


EVERY_KIND = [
    "auto",
    "linear",
    "smooth",
    "lightgbm",
    ["linear", DecisionTreeRegressor(max_depth=2)],
    {
        "outcome": Ridge(),
        "treatment": LogisticRegression(),
        "missingness": make_pipeline(StandardScaler(), LogisticRegression()),
    },
]


@pytest.mark.parametrize("learner", EVERY_KIND)
@pytest.mark.parametrize("pool", [True, False])
def test_constant_folds_and_unseen_levels_do_not_crash(learner, pool):
    lone = pl.col("id") == 0
    data = messy(25, 3, complete=True).with_columns(
        site=pl.when(lone).then(pl.lit("only here")).otherwise("site"),
        a=pl.when(lone & (pl.col("time") == 2)).then(2).otherwise("a"),
        y=pl.when((pl.col("id") != 1) | (pl.col("time") != 1)).then(1.0 * lone),
    )
    curves = estimate(panel(data, **MESSY_ROLES), lc.static(1), learner=learner, pool=pool).curves()
    assert np.isfinite(numbers(curves)).all()


@pytest.mark.parametrize(
    "learner", [make_pipeline(StandardScaler(), Ridge()), GridSearchCV(Ridge(), {"alpha": [1]}, cv=2)]
)
def test_survey_weights_reach_wrapped_estimators(learner):
    heavy = pl.col("id") % 2 == 0
    data = messy(400, 1, complete=True).with_columns(
        weight=1 + 999 * heavy, y=pl.col("a") * pl.when(heavy).then(1.0).otherwise(-1.0)
    )
    curves = estimate(panel(data, weights="weight"), lc.static(1), learner=learner, method="gcomp").curves()
    assert curves["estimate"][0] == pytest.approx(1, abs=0.03)


def test_a_random_learner_is_seeded_and_leaves_global_state_and_itself_alone():
    forest, source = RandomForestRegressor(3), panel(messy(100, 2), **MESSY_ROLES)
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first, again, other = (
        numbers(estimate(source, lc.static(1), learner=forest, seed=seed).curves()) for seed in (0, 0, 1)
    )
    assert (first == again).all() and (first != other).any()
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    assert forest.random_state is None and not hasattr(forest, "estimators_")


def test_learners_table_and_the_forest():
    study = lc.datasets.long_follow_up(300, 4)
    fit = estimate(study.panel, study.policy, learner=["linear", "forest"], folds=2)
    assert_near_truth(fit.curves(), study.truth["truth"])
    stacks = fit.learners().group_by("model", "diagonal").agg(pl.col("weight").sum(), "candidate")
    assert stacks["weight"].to_list() == pytest.approx([1] * 5)
    assert stacks["candidate"].to_list() == [["linear", "forest"]] * 5


@pytest.mark.parametrize("clusters", [7, 23])
def test_folds_are_balanced_and_hold_whole_clusters(clusters):
    from lagcurve.errors import Messages
    from lagcurve.estimators.setup.folds import register_units
    from lagcurve.estimators.setup.settings import Settings
    from lagcurve.panel.ingest import ingest

    source = panel(messy(100).with_columns(group=pl.col("id") % clusters), cluster="group")
    with source._open(source._roles, None, ordered=False) as workspace:
        facts = ingest(workspace.shards, source._roles, Messages())
        folds = register_units(workspace.shards, facts, Settings({}, SDR()))
        units = workspace.shards.items[0].table(REGISTER)
    pairs = units.select("cluster", fold=folds.of(units)).unique()
    assert pairs.height == clusters
    assert set(np.bincount(pairs["fold"])) == {clusters // 5, clusters // 5 + 1}


def test_forests_on_two_threads_leave_the_warning_filters_alone():
    source, filters = panel(messy(400, 2, complete=True)), list(warnings.filters)
    lc.estimate(
        source, lc.static(1), learner=RandomForestRegressor(40, max_depth=2), engine=lc.Local(threads=2)
    )
    assert warnings.filters == filters
