"""Any scikit-learn estimator or pipeline."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.ensemble import RandomForestRegressor
from sklearn.pipeline import Pipeline
from threadpoolctl import ThreadpoolController

from lagcurve.arrays import Array, Floats
from lagcurve.errors import LagcurveError
from lagcurve.learners.base import Predictor, Training
from lagcurve.learners.sample import affordable_share, canonical_order, locate

_TREE_MODULES = (
    "sklearn.tree.",
    "sklearn.ensemble._forest",
    "sklearn.ensemble._gb",
    "sklearn.ensemble._hist",
)
_TREE_PACKAGES = ("lightgbm.", "xgboost.", "catboost.")
_FOREST_TREES = 100
_FOREST_NODE_BYTES = 80


@dataclass(frozen=True)
class ScikitModel(Predictor):
    names: tuple[str, ...]
    estimators: dict[tuple[int, int], Any]
    """By output and fold: a fitted estimator, or a constant."""
    categories: tuple[int, ...]
    binary: bool
    share: float = 1.0

    def predict(self, x: Floats, strata: Array, fold: int, outputs: Sequence[int]) -> Floats:
        features = _with_strata(x, strata, self.categories)
        predictions = np.zeros((1, len(outputs), len(x)))
        for position, output in enumerate(outputs):
            estimator = self.estimators.get((output, fold), 0.0)
            if isinstance(estimator, float):
                predictions[0, position] = estimator
            elif is_classifier(estimator):
                predictions[0, position] = estimator.predict_proba(features)[:, 1]
            else:
                predictions[0, position] = np.ravel(estimator.predict(features))
        if not np.isfinite(predictions).all():
            raise LagcurveError(
                f"The learner {self.names[0]} predicted NaN or infinity. Use a more stable one."
            )
        return predictions.clip(0.0, 1.0) if self.binary else predictions


@dataclass(frozen=True)
class Scikit:
    estimator: Any
    name: str

    def fit(self, training: Training) -> list[Predictor]:
        # The stratum's own number and these indicators give each stratum an intercept, at full rank.
        categories = () if _is_trees(self.estimator) else training.strata[2:]
        width = len(training.regression.columns) + 1 + len(categories)
        # Each running fit holds its rows twice while they are put in order, and the estimator copies them.
        row_bytes = (3 * 8 * width + 100) * training.shards.executor.threads
        share = affordable_share(training.rows, row_bytes, training.shards.training_bytes)
        fitted = training.shards.executor.map(
            partial(self._train, training, categories, share), training.needed
        )
        estimators = dict(zip(training.needed, fitted, strict=True))
        return [ScikitModel((self.name,), estimators, categories, training.regression.binary, share)]

    def _train(
        self, training: Training, categories: tuple[int, ...], share: float, job: tuple[int, int]
    ) -> Any:
        output, fold = job
        x, y, weights = _gather(training, output, fold, categories, share)
        if len(y) == 0 or y.min() == y.max():
            return float(training.means[output, fold])
        estimator = _seeded(self.estimator, training.seed)
        keywords = {} if weights is None else {str(weight_keyword(estimator)): weights}
        controller = training.shards.cache.get("thread pools", None, ThreadpoolController)
        try:
            with controller.limit(limits=1, user_api="openmp"):
                estimator.fit(x, y.astype(np.int64) if is_classifier(estimator) else y, **keywords)
        except ValueError as error:
            raise LagcurveError(f"The learner {self.name} failed on {len(y):,} rows: {error}") from error
        return estimator


class Forest:
    """A random forest whose trees are kept small enough for the memory budget."""

    def fit(self, training: Training) -> list[Predictor]:
        trees = _FOREST_TREES * training.folds * len(training.outputs)
        trees *= len(training.regression.strata) // len(training.strata)
        most_leaves = max(training.shards.training_bytes // (4 * _FOREST_NODE_BYTES * trees), 16)
        leaf_rows = max(5, round(training.rows**0.5 / 10), training.rows // most_leaves)
        forest = RandomForestRegressor(_FOREST_TREES, min_samples_leaf=leaf_rows, max_features=1 / 3)
        return Scikit(forest, "forest").fit(training)


def weight_keyword(estimator: Any) -> str | None:
    """The argument of `fit` that takes row weights, if there is one."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = weight_keyword(last)
        return inner and f"{name}__{inner}"
    parameters = inspect.signature(estimator.fit).parameters
    if "sample_weight" in parameters:
        return "sample_weight"
    passes_on = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    wrapped = getattr(estimator, "estimator", None) or getattr(estimator, "regressor", None)
    return weight_keyword(wrapped) if passes_on and wrapped is not None else None


def _is_trees(estimator: Any) -> bool:
    return type(estimator).__module__.startswith(_TREE_MODULES + _TREE_PACKAGES)


def _seeded(estimator: Any, seed: int) -> Any:
    """A fresh copy that draws on no global state, and leaves the other cores to the other folds."""
    copy = clone(estimator)
    settings = {}
    for name, value in copy.get_params().items():
        if value is None and name.rpartition("__")[2] == "random_state":
            settings[name] = seed % 2**31
        elif value is None and name == "n_jobs" and type(copy).__module__.startswith(_TREE_PACKAGES):
            settings[name] = 1
    return copy.set_params(**settings) if settings else copy


def _with_strata(x: Array, strata: Array, categories: tuple[int, ...]) -> Floats:
    return np.concatenate(
        [x, strata[:, None], strata[:, None] == np.array(categories, int)], axis=1, dtype=np.float64
    )


def _gather(
    training: Training, output: int, fold: int, categories: tuple[int, ...], share: float
) -> tuple[Floats, Floats, Floats | None]:
    regression, layout = training.regression, training.regression.layout
    blocks, targets, weights, places = [], [], [], []
    for shard in training.shards.items:
        span = regression.span(shard)
        rows = np.flatnonzero(
            training.rows_of(shard, training.learns_from[fold]) & layout.sampled(shard, share)[span]
        )
        blocks.append(regression.features(shard)[rows])
        targets.append(shard.load(regression.target)[regression.outputs[output], rows])
        weights.append(layout.weights(shard, span)[rows])
        places.append(locate(shard, layout, rows + span.start))
    order = canonical_order(places)
    strata = np.concatenate([part.strata for part in places])[order]
    x = _with_strata(np.concatenate(blocks)[order], strata, categories)
    return x, np.concatenate(targets)[order], np.concatenate(weights)[order] if layout.weighted else None
