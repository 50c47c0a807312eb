"""Survey weights reach every part of a wrapped estimator. A row's weight can be told from its first column."""

import inspect
import pickle

import numpy as np
import polars as pl
import pytest
import sklearn
from helpers import estimate, messy, numbers, panel
from sklearn import ensemble, feature_selection, linear_model, model_selection, multiclass
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.cross_decomposition import PLSRegression
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import make_scorer
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline, make_union
from sklearn.preprocessing import StandardScaler
from sklearn.semi_supervised import SelfTrainingClassifier
from sklearn.utils import all_estimators

import lagcurve as lc
from lagcurve.learners.sklearn.features import Features
from lagcurve.learners.sklearn.fit_predict import EstimatorSetup, Examples, why_unweighted

rng = np.random.default_rng(0)
Y = np.arange(40) % 2.0
X = np.column_stack([rng.uniform(0.5, 1.5, 40), Y + rng.normal(0, 0.3, 40)])
WEIGHTS = X[:, 0]
CALLS = []


def record(what, weights, rows):
    """Whether these are the rows' own weights, where their first column has survived to tell."""
    first = np.asarray(rows)[:, 0] if np.ndim(rows) == 2 else np.full(len(rows), np.nan)
    right = weights is not None and len(weights) == len(rows) and np.isin(weights, WEIGHTS).all()
    CALLS.append((what, right and (not np.isin(first, WEIGHTS).all() or np.array_equal(weights, first))))


class Spy(BaseEstimator):
    def __init__(self, alpha=1):
        self.alpha = alpha

    def fit(self, X, y, sample_weight=None):
        record("fit", sample_weight, X)
        self.coef_, self.classes_ = 1 / np.arange(1, X.shape[1] + 1), np.array([0, 1])
        self.n_features_in_ = X.shape[1]
        return self

    def score(self, X, y, sample_weight=None):
        record("score", sample_weight, X)
        return 1.0


class Regressor(Spy, RegressorMixin):
    def __sklearn_tags__(self):
        return Ridge().__sklearn_tags__()

    def predict(self, X):
        return X[:, 0] / 3


class Classifier(Spy, ClassifierMixin):
    def __sklearn_tags__(self):
        return LogisticRegression().__sklearn_tags__()

    def predict_proba(self, X):
        chance = (X[:, 0] / 3).clip(0.1, 0.9)
        return np.column_stack([1 - chance, chance])

    def predict(self, X):
        return 1 * (X[:, 0] > 1)


class Stranger:
    """It knows nothing of routing, as CatBoost does not."""

    def get_params(self, deep=True):
        return {}

    def __sklearn_tags__(self):
        return Ridge().__sklearn_tags__()

    fit, predict, score = vars(Spy)["fit"], Regressor.predict, vars(Spy)["score"]


class OwnWrapper(RegressorMixin, BaseEstimator):
    def __init__(self, model):
        self.model = model

    def fit(self, X, y, **keywords):
        self.model_ = sklearn.clone(self.model).fit(X, y, **keywords)
        return self

    def predict(self, X):
        return self.model_.predict(X)


def metric(y, predicted, sample_weight=None):
    record("score", sample_weight, y)
    return 1.0


def scoring(estimator, X, y, sample_weight=None):
    record("score", sample_weight, X)
    return 1.0


SCORER = make_scorer(metric)
FOR_BOTH = {
    "Pipeline": lambda inner: make_pipeline(StandardScaler(with_mean=False, with_std=False), inner),
    "GridSearchCV": lambda inner: GridSearchCV(inner, {}, cv=2),
    "RandomizedSearchCV": lambda inner: model_selection.RandomizedSearchCV(
        inner, {}, n_iter=1, cv=2, scoring=scoring
    ),
    "HalvingGridSearchCV": lambda inner: model_selection.HalvingGridSearchCV(inner, {}, cv=2, scoring=SCORER),
    "HalvingRandomSearchCV": lambda inner: model_selection.HalvingRandomSearchCV(
        inner, {}, n_candidates=1, min_resources=20, cv=2
    ),
    "candidates": lambda inner: GridSearchCV(
        Pipeline(
            [
                (
                    "model",
                    KNeighborsClassifier() if sklearn.base.is_classifier(inner) else KNeighborsRegressor(),
                )
            ]
        ),
        {"model": [inner]},
        cv=2,
        scoring={"one": SCORER, "other": scoring},
        refit="one",
    ),
    "RFE": lambda inner: feature_selection.RFE(inner, importance_getter=importances),
    "RFECV": lambda inner: feature_selection.RFECV(
        inner, cv=2, scoring=SCORER, importance_getter=importances
    ),
}
REGRESSORS = FOR_BOTH | {
    "VotingRegressor": lambda inner: ensemble.VotingRegressor(
        [("a", inner), ("b", Regressor()), ("c", "drop")]
    ),
    "StackingRegressor": lambda inner: ensemble.StackingRegressor([("a", inner)], inner, cv=2),
    "TransformedTargetRegressor": lambda inner: TransformedTargetRegressor(
        inner, transformer=StandardScaler()
    ),
    "GradientBoostingRegressor": lambda inner: ensemble.GradientBoostingRegressor(init=inner, n_estimators=1),
    "RANSACRegressor": lambda inner: linear_model.RANSACRegressor(
        inner, min_samples=15, max_trials=1, residual_threshold=9
    ),
    "SelectFromModel": lambda inner: make_pipeline(
        make_union(feature_selection.SelectFromModel(inner, importance_getter=importances)), Regressor()
    ),
    "SequentialFeatureSelector": lambda inner: make_pipeline(
        make_column_transformer(
            (feature_selection.SequentialFeatureSelector(inner, n_features_to_select=1, cv=2), [0, 1])
        ),
        Regressor(),
    ),
    "own": OwnWrapper,
}
CLASSIFIERS = FOR_BOTH | {
    "VotingClassifier": lambda inner: ensemble.VotingClassifier([("a", inner)], voting="soft"),
    "StackingClassifier": lambda inner: ensemble.StackingClassifier([("a", inner)], inner, cv=2),
    "CalibratedClassifierCV": lambda inner: CalibratedClassifierCV(inner, cv=2),
    "OneVsRestClassifier": multiclass.OneVsRestClassifier,
    "FixedThresholdClassifier": model_selection.FixedThresholdClassifier,
    "TunedThresholdClassifierCV": lambda inner: model_selection.TunedThresholdClassifierCV(
        inner, cv=2, thresholds=2, scoring=SCORER
    ),
    "GradientBoostingClassifier": lambda inner: ensemble.GradientBoostingClassifier(
        init=inner, n_estimators=1
    ),
    "SelfTrainingClassifier": SelfTrainingClassifier,
}
RESAMPLERS = {
    "AdaBoostRegressor": ensemble.AdaBoostRegressor(make_pipeline(Ridge()), n_estimators=1),
    "AdaBoostClassifier": ensemble.AdaBoostClassifier(
        make_pipeline(LogisticRegression(C=1e4)), n_estimators=1
    ),
    "BaggingRegressor": ensemble.BaggingRegressor(make_pipeline(Ridge()), n_estimators=2),
    "BaggingClassifier": ensemble.BaggingClassifier(make_pipeline(LogisticRegression()), n_estimators=2),
}
NEVER_LEARNERS = {
    "ClassifierChain", "RegressorChain", "MultiOutputClassifier", "MultiOutputRegressor",  # several targets
    "OneVsOneClassifier", "OutputCodeClassifier",  # no probabilities
    "FrozenEstimator", "IterativeImputer",  # nothing to fit
}  # fmt: skip


def importances(fitted):
    return 1 / np.arange(1, getattr(fitted, "n_features_in_", 3) + 1)


def fitted(learner, routing=False, weights=WEIGHTS, y=Y):
    CALLS.clear()
    assert why_unweighted(learner) is None
    configuration = sklearn.get_config() | {"enable_metadata_routing": routing}
    setup = EstimatorSetup(learner, "it", Features(("x", "z"), ()), 0, configuration)
    return setup.fit(Examples(X, np.zeros(40, int), y, weights, True))


def predictions(model):
    return model.predict(X, np.zeros(40, int))


def test_every_wrapper_in_scikit_learn_is_covered():
    holders = {"estimator", "estimators", "regressor", "steps"}
    wrappers = {name for name, kind in all_estimators() if holders & set(inspect.signature(kind).parameters)}
    assert wrappers <= {*REGRESSORS, *CLASSIFIERS, *RESAMPLERS, *NEVER_LEARNERS}


CASES = [(name, REGRESSORS, Regressor) for name in REGRESSORS]
CASES += [(name, CLASSIFIERS, Classifier) for name in CLASSIFIERS]


@pytest.mark.filterwarnings("ignore:y contains no unlabeled samples")
@pytest.mark.parametrize(("name", "wrappers", "spy"), CASES, ids=[f"{c[0]}-{c[2].__name__}" for c in CASES])
def test_weights_reach_every_fit_and_score(name, wrappers, spy):
    wrap, pipeline, search = wrappers[name], wrappers["Pipeline"], wrappers["GridSearchCV"]
    for routing, learner in [(False, wrap(pipeline(spy()))), (True, search(pipeline(wrap(spy()))))]:
        before = pickle.dumps(learner)
        model = fitted(learner, routing)
        assert ("fit", True) in CALLS and all(weighted for _, weighted in CALLS), CALLS
        np.testing.assert_array_equal(predictions(pickle.loads(pickle.dumps(model))), predictions(model))
        assert pickle.dumps(learner) == before and not sklearn.get_config()["enable_metadata_routing"]


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("name", RESAMPLERS)
# scikit-learn 1.10 renames C, which the oldest supported version needs.
@pytest.mark.filterwarnings("ignore:'C' was deprecated")
def test_boosting_and_bagging_follow_the_weights(name, routing):
    # The light rows say the opposite of the heavy ones, and outnumber them.
    heavy = np.arange(40) < 12
    model = fitted(
        make_pipeline(RESAMPLERS[name]), routing, np.where(heavy, 3.3, 0.01), np.where(heavy, Y, 1 - Y)
    )
    assert np.corrcoef(predictions(model), Y)[0, 1] > 0.5


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "learner",
    [
        linear_model.RidgeCV(scoring=SCORER),
        linear_model.RidgeCV(scoring=SCORER, cv=2),
        linear_model.LogisticRegressionCV(Cs=2, cv=2, scoring=SCORER),
        ensemble.HistGradientBoostingRegressor(max_iter=1, early_stopping=True, scoring=SCORER),
        ensemble.VotingRegressor([("stranger", make_pipeline(Stranger())), ("ridge", Ridge())]),
    ],
)
def test_weights_reach_built_in_searches_and_strangers(learner, routing):
    fitted(learner, routing)
    assert CALLS and all(weighted for _, weighted in CALLS), CALLS


def test_a_calibrator_is_weighted():
    calibrated = CalibratedClassifierCV(LogisticRegression(), cv=2)
    expected = sklearn.clone(calibrated).fit(X, Y, sample_weight=WEIGHTS**6).predict_proba(X)[:, 1]
    found = fitted(calibrated.set_params(estimator=make_pipeline(LogisticRegression())), weights=WEIGHTS**6)
    np.testing.assert_allclose(predictions(found), expected, atol=1e-6)


def test_a_request_of_the_users_does_not_keep_the_weights_away():
    with sklearn.config_context(enable_metadata_routing=True):
        inner = Regressor().set_fit_request(sample_weight="other").set_score_request(sample_weight=False)
    fitted(GridSearchCV(inner, {}, cv=2), routing=True)
    assert set(CALLS) == {("fit", True), ("score", True)}


def test_a_frozen_estimator_is_left_as_it_is():
    frozen = FrozenEstimator(LogisticRegression().fit(np.column_stack([X, np.zeros(40)]), Y))
    before = pickle.dumps(frozen)
    fitted(CalibratedClassifierCV(frozen, cv=2))
    assert pickle.dumps(frozen) == before


WEIGHTED = panel(messy(80, 1, binary=True, complete=True).with_columns(k=1 + pl.col("id") % 5), weights="k")


@pytest.mark.parametrize(
    ("learner", "part"),
    [
        (CalibratedClassifierCV(KNeighborsClassifier()), "KNeighborsClassifier"),
        (ensemble.StackingRegressor([("a", Ridge())], KNeighborsRegressor()), "KNeighborsRegressor"),
        (GridSearchCV(Pipeline([("m", Ridge())]), {"m": [Ridge(), KNeighborsRegressor()]}), "KNeighbors"),
        (GridSearchCV(Ridge(), {}, scoring=lambda estimator, x, y: 0), "scoring <lambda>"),
        (GridSearchCV(Ridge(), {}, scoring=["r2", "neg_max_error"], refit="r2"), "max_error"),
        (make_pipeline(feature_selection.SelectFromModel(linear_model.Lars()), Ridge()), "Lars"),
        (make_pipeline(StandardScaler(), PLSRegression(1)), "PLSRegression"),
        (ensemble.BaggingRegressor(bootstrap=False), "bootstrap=True"),
        (ensemble.AdaBoostClassifier(KNeighborsClassifier()), "KNeighborsClassifier"),
        (OwnWrapper(KNeighborsRegressor()), "KNeighborsRegressor"),
    ],
)
def test_a_part_without_weights_is_named(learner, part):
    with pytest.raises(lc.LagcurveError, match=f"cannot take the survey weights in 'k': .*{part}"):
        estimate(WEIGHTED, lc.static(1), learner=learner)


def test_a_transformer_need_not_take_weights():
    assert why_unweighted(make_pipeline(PLSRegression(1), Ridge())) is None


def test_wrappers_change_no_estimate_on_threads():
    wrapped = GridSearchCV(make_pipeline(Ridge()), {}, scoring="neg_mean_squared_error", cv=2)
    plain, found = (
        numbers(estimate(WEIGHTED, lc.static(1), learner=each, folds=2, engine=lc.Local(threads=2)).curves())
        for each in (Ridge(), wrapped)
    )
    np.testing.assert_allclose(found, plain)
