"""Estimators that follow scikit-learn's conventions, with small stand-ins for the heavy packages."""

import numpy as np
import polars as pl
import pytest
import sklearn
from helpers import MESSY_ROLES, assert_near_truth, estimate, messy, numbers, panel
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.cluster import KMeans
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import RandomForestRegressor, StackingClassifier, StackingRegressor, VotingRegressor
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import LinearSVC

import lagcurve as lc
from lagcurve.learners.sklearn import features

ROWS = messy(200, 2, complete=True)
ONCE = ROWS.filter(pl.col("time") == 1)
SOURCE = panel(ROWS, **MESSY_ROLES)


def curve(learner, source=SOURCE, threads=1, **options):
    fit = estimate(
        source, lc.static(1), learner=learner, folds=2, engine=lc.Local(threads=threads), **options
    )
    return numbers(fit.curves(), "estimate")


class Logistic:
    def fit(self, x, y):
        self.model_ = LogisticRegression().fit(x, y)
        self.classes_ = self.model_.classes_
        return self

    def predict(self, x):
        return self.model_.predict(x)


class WithProbabilities(Logistic):
    def predict_proba(self, x):
        return self.model_.predict_proba(x)


class MixinLast(WithProbabilities, BaseEstimator, ClassifierMixin): ...


class NoMixin(WithProbabilities, BaseEstimator): ...


class LabelsOnly(Logistic, BaseEstimator): ...


class PredictsProbabilities(BaseEstimator):
    def __init__(self, estimator):
        self.estimator = estimator

    def fit(self, x, y):
        self.model_ = sklearn.clone(self.estimator).fit(x, y)
        return self

    def predict(self, x):
        return self.model_.predict_proba(x)[:, 1]


@pytest.mark.parametrize(
    "classifier",
    [MixinLast(), NoMixin(), make_pipeline(MixinLast()), PredictsProbabilities(LogisticRegression())],
)
def test_a_classifier_without_the_tag_still_gives_probabilities(classifier):
    expected = curve({"treatment": LogisticRegression()}, method="ipw")
    np.testing.assert_allclose(curve({"treatment": classifier}, method="ipw"), expected)


class CatBoostError(Exception):
    __module__ = "_catboost"


class CatBoost:
    """It inherits nothing, lists only the parameters that it was given, and refuses constant columns."""

    __module__ = "catboost.core"

    def __init__(self, **given):
        self.given = given

    def get_params(self, deep=True):
        return dict(self.given)

    def set_params(self, **given):
        self.given |= given

    def fit(self, x, y):
        assert self.given == {"silent": True, "random_seed": self.given["random_seed"]} | {
            "thread_count": 1,
            "allow_writing_files": False,
        }
        if not np.ptp(np.asarray(x), axis=0).any():
            raise CatBoostError("All features are constant")
        self.model = Ridge().fit(x, y)

    def predict(self, x):
        return self.model.predict(x)


@pytest.mark.parametrize("source", [SOURCE, panel(ONCE)])
def test_an_estimator_need_not_inherit_from_scikit_learn(source):
    np.testing.assert_allclose(curve(CatBoost(silent=True), source), curve(Ridge(), source))


def scaled():
    return make_pipeline(StandardScaler(), Ridge())


WRAPPERS = {
    "search": GridSearchCV(RandomForestRegressor(3), {"max_depth": [1]}, cv=2),
    "vote": VotingRegressor([("ridge", Ridge()), ("none", "drop")]),
    "vote of pipelines": VotingRegressor([("scaled", scaled())]),
    "stack": StackingRegressor([("ridge", Ridge())], cv=2),
    "stack of searches": StackingRegressor(
        [("search", GridSearchCV(scaled(), {"ridge__alpha": [1]}, cv=2))], cv=2
    ),
    "pipeline": scaled(),
}


@pytest.mark.parametrize("name", WRAPPERS)
@pytest.mark.parametrize("routing", [False, True])
def test_weights_reach_the_estimators_inside(name, routing):
    heavy = pl.col("id") % 4 == 0
    rows = ONCE.with_columns(
        weight=1 + 9999 * heavy, y=pl.col("a") * pl.when(heavy).then(1.0).otherwise(-1.0)
    )
    with sklearn.config_context(enable_metadata_routing=routing):
        found = curve(WRAPPERS[name], panel(rows, weights="weight"), threads=2, method="gcomp")
    assert found.item() == pytest.approx(1, abs=0.03)


def test_a_stack_of_classifiers_serves_for_treatment():
    stack = StackingClassifier([("logistic", LogisticRegression())], cv=2)
    assert curve({"treatment": stack, "outcome": "linear"}) == pytest.approx(curve("linear"), abs=0.15)


@pytest.mark.parametrize(
    "learner",
    [
        LassoCV(cv=KFold(2, shuffle=True), alphas=20),
        GridSearchCV(Pipeline([("model", Ridge())]), {"model": [RandomForestRegressor(2)]}, cv=2),
    ],
)
def test_splitters_and_candidates_are_seeded_in_the_copy(learner):
    before, source = repr(learner), panel(ONCE, **MESSY_ROLES)
    assert curve(learner, source, method="gcomp") == curve(learner, source, method="gcomp")
    assert repr(learner) == before


def test_an_estimator_that_changes_its_input_harms_no_other_policy():
    policies = {"never": lc.static(0), "always": lc.static(1)}
    fits = [
        estimate(
            SOURCE,
            policies,
            method="gcomp",
            folds=2,
            learner=make_pipeline(StandardScaler(copy=copy), Ridge()),
        )
        for copy in (True, False)
    ]
    np.testing.assert_allclose(*(numbers(fit.curves(), "estimate") for fit in fits))


class Lenient(Ridge):
    """Like CatBoost, it names a Poisson loss and takes any target."""

    def __init__(self, loss_function="Poisson"):
        super().__init__()
        self.loss_function = loss_function


@pytest.mark.parametrize("counts", [PoissonRegressor(), make_pipeline(StandardScaler(), Lenient())])
def test_a_count_learner_is_sent_to_a_method_that_suits_it(counts):
    source = panel(ROWS.with_columns(y=np.random.default_rng(0).poisson(3, ROWS.height)))
    learner = {"outcome": counts, "treatment": "linear"}
    with pytest.raises(lc.LagcurveError, match=r'no negative targets.*method="tmle"'):
        curve(learner, source)
    assert_near_truth(
        estimate(source, lc.static(1), learner=learner, method="tmle").curves(), 3, largest_error=0.4
    )


def choosing(columns):
    return make_pipeline(make_column_transformer(("passthrough", columns)), LinearRegression())


BY_NAME = {
    "list": choosing(["a", "l"]),
    "pattern": choosing(make_column_selector("^[al]$")),
    "search": GridSearchCV(choosing(["a", "l"]), {"linearregression__fit_intercept": [True]}, cv=2),
    "function": make_pipeline(FunctionTransformer(lambda frame: frame[["a", "l"]]), LinearRegression()),
}


@pytest.mark.parametrize("name", [*BY_NAME, "without pandas"])
def test_a_pipeline_chooses_its_covariates_by_name(name, monkeypatch):
    if name not in BY_NAME:
        pytest.importorskip(
            "sklearn", "1.9", reason="earlier versions cannot choose from a Polars 2 frame by name"
        )
        monkeypatch.setattr(features, "find_spec", lambda _: None)
    chosen = curve(BY_NAME.get(name, BY_NAME["list"]), panel(ONCE, **MESSY_ROLES), method="gcomp")
    np.testing.assert_allclose(chosen, curve(LinearRegression(), panel(ONCE, covariates="l"), method="gcomp"))


def test_a_name_that_a_model_lacks_is_answered_with_its_columns():
    with pytest.raises(
        lc.LagcurveError, match=r"columns are 'w', 'site=north',.*'l\[t-1\]',.*'step'.*\"treatment\""
    ):
        curve(choosing(["a", "l"]))
    assert features.Features(("step", "l"), (2,)).names == ["step", "l", "step_", "step=2"]


def test_an_outcome_learner_that_leaves_out_the_treatment_warns_once():
    with pytest.warns(lc.LagcurveWarning, match="leaves out the treatment.*'a'") as caught:
        fit = lc.estimate(SOURCE, lc.static(1), learner=choosing(["l"]), method="gcomp", folds=2)
    assert len(caught) == 1 and "leaves out the treatment" in " ".join(str(fit).split())
    lc.estimate(SOURCE, lc.static(1), learner=choosing(["a", "l"]), method="gcomp", folds=2)


class Doubling(Ridge):
    def __init__(self, alpha=1.5):
        super().__init__(2 * alpha)


class Wide(Ridge):
    def predict(self, x):
        return np.ones((len(x), 3))


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (KMeans(2), "unsupervised"),
        (Doubling(), "cannot be copied"),
        (Wide(), "one number a row"),
        (MixinLast(), "fractional targets"),
        ({"treatment": LabelsOnly()}, "gives no probabilities"),
        ({"treatment": make_pipeline(LinearSVC())}, "gives no probabilities"),
        (KNeighborsRegressor(10_000), "failed to predict"),
        (GridSearchCV(Ridge(), {"alpha": [-1]}, cv=2), "failed on .*'alpha' parameter"),
    ],
)
def test_estimators_that_cannot_serve(learner, message):
    with pytest.raises(lc.LagcurveError, match=message):
        curve(learner)


def test_a_wrapper_around_an_estimator_without_weights_is_refused():
    vote = VotingRegressor([("ridge", Ridge()), ("near", KNeighborsRegressor())])
    with pytest.raises(lc.LagcurveError, match="cannot take the survey weights"):
        curve(vote, panel(ONCE.with_columns(weight=2), weights="weight"))
