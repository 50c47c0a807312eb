"""Any estimator that follows scikit-learn's conventions, cross-fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.ensemble import RandomForestRegressor
from threadpoolctl import ThreadpoolController

from lagcurve.arrays import Floats, row_numbers
from lagcurve.errors import listed
from lagcurve.learners.regression.interface import FittedLearner, Training
from lagcurve.learners.regression.row_sample import affordable_share, canonical_order, locate
from lagcurve.learners.regression.rows import Rows
from lagcurve.learners.sklearn.features import Features
from lagcurve.learners.sklearn.fit_predict import EstimatorSetup, Examples, FittedEstimator

_TREE_MODULES = (
    "sklearn.tree.",
    "sklearn.ensemble._forest",
    "sklearn.ensemble._gb",
    "sklearn.ensemble._hist",
)
_TREE_PACKAGES = ("lightgbm.", "xgboost.", "catboost.")
_BITS_KEPT = 32
"""The precision to which targets and weights are rounded, in bits of their range."""
_FOREST_TREES = 100
_FOREST_NODE_BYTES = 80


@dataclass(frozen=True)
class ScikitModel(FittedLearner):
    """The fitted copies of one estimator."""

    names: tuple[str, ...]
    estimators: dict[tuple[int, int], FittedEstimator | float]
    """By output and fold: a fitted estimator, or a constant."""
    binary: bool
    share: float = 1.0
    warnings: tuple[str, ...] = ()

    def predict(self, rows: Rows, outputs: Sequence[int], into: Floats) -> None:
        for block in rows.blocks():
            predictions = np.zeros((len(outputs), len(block.x)))
            for row, output in zip(predictions, outputs, strict=True):
                model = self.estimators.get((output, block.fold), 0.0)
                row[:] = model.predict(block.x, block.strata) if isinstance(model, FittedEstimator) else model
            block.put(into[0], predictions.clip(0.0, 1.0) if self.binary else predictions)


@dataclass(frozen=True)
class Scikit:
    """The learner that fits a copy of `estimator` for each output and fold."""

    estimator: Any
    name: str
    needs_treatment: bool = False
    """Whether to warn if the estimator selects none of the treatment's columns."""
    configuration: dict[str, Any] = field(default_factory=get_config)
    """scikit-learn's global configuration, which holds only on the thread that set it."""

    def fit(self, training: Training) -> list[FittedLearner]:
        regression = training.regression
        # The stratum's own number and these indicators give each stratum an intercept, at full rank.
        categories = () if _is_trees(self.estimator) else training.strata[2:]
        features = Features(
            regression.matrix.names[regression.columns.start : regression.columns.stop], categories
        )
        setup = EstimatorSetup(self.estimator, self.name, features, training.seed, self.configuration)
        # Each running fit holds its rows twice while they are put in order, and the estimator copies them.
        row_bytes = (3 * 8 * len(features.names) + 100) * training.shards.executor.threads
        share = affordable_share(training.rows, row_bytes, training.shards.training_bytes)
        fitted = list(training.shards.executor.map(partial(_train, training, setup, share), training.needed))
        warnings = self._treatment_left_out(training, fitted) if self.needs_treatment else ()
        estimators = dict(zip(training.needed, fitted, strict=True))
        return [ScikitModel((self.name,), estimators, regression.binary, share, warnings)]

    def _treatment_left_out(
        self, training: Training, fitted: list[FittedEstimator | float]
    ) -> tuple[str, ...]:
        columns = [training.regression.matrix.columns[index] for index in training.regression.columns]
        treatment = [column.name for column in columns if column.is_treatment]
        model = next((model for model in fitted if isinstance(model, FittedEstimator)), None)
        centres = np.array([column.centre for column in columns])
        if (
            treatment
            and model
            and model.drops(centres, np.array([column.is_treatment for column in columns]))
        ):
            return (
                f"The outcome learner {self.name} leaves out the treatment, so it predicts the same under every "
                f"policy. Add {listed(treatment)} to the columns that it selects.",
            )
        return ()


class Forest:
    """A random forest whose trees are kept small enough for the memory budget."""

    def fit(self, training: Training) -> list[FittedLearner]:
        trees = _FOREST_TREES * training.folds * len(training.outputs)
        trees *= len(training.regression.strata) // len(training.strata)
        most_leaves = max(training.shards.training_bytes // (4 * _FOREST_NODE_BYTES * trees), 16)
        leaf_rows = max(5, round(training.rows**0.5 / 10), training.rows // most_leaves)
        forest = RandomForestRegressor(_FOREST_TREES, min_samples_leaf=leaf_rows, max_features=1 / 3)
        return Scikit(forest, "forest").fit(training)


def _is_trees(estimator: Any) -> bool:
    return type(estimator).__module__.startswith(_TREE_MODULES + _TREE_PACKAGES)


def _train(
    training: Training, setup: EstimatorSetup, share: float, job: tuple[int, int]
) -> FittedEstimator | float:
    output, fold = job
    rows, mean = _gather(training, output, fold, share), float(training.means[output, fold])
    if len(rows.y) == 0 or rows.y.min() == rows.y.max():
        return mean
    controller = training.shards.cache.get("thread pools", ThreadpoolController)
    with controller.limit(limits=1, user_api="openmp"):
        return setup.fit(rows) or mean


def _gather(training: Training, output: int, fold: int, share: float) -> Examples:
    regression, layout = training.regression, training.regression.layout
    blocks, targets, weights, places = [], [], [], []
    for shard in training.shards.items:
        span = regression.span(shard)
        rows = np.flatnonzero(
            training.rows_of(shard, training.learns_from[fold]) & layout.sampled(shard, share)[span]
        )
        blocks.append(regression.features(shard)[rows])
        targets.append(regression.targets(shard)[output][rows])
        weights.append(layout.weights(shard, span)[rows])
        places.append(locate(shard, layout, row_numbers(span)[rows]))
    order = canonical_order(places)
    strata = np.concatenate([part.strata for part in places])[order]
    return Examples(
        np.concatenate(blocks)[order],
        strata,
        _snapped(np.concatenate(targets)[order]),
        _snapped(np.concatenate(weights)[order]) if layout.weighted else None,
        regression.binary,
    )


def _snapped(values: Floats) -> Floats:
    """The values without their last digits, which depend on the shards and would decide a tree's tied splits."""
    if not len(values) or not (span := np.ptp(values)):
        return values
    grid = np.ldexp(1.0, np.frexp(span)[1] - _BITS_KEPT)
    return np.round(values / grid) * grid
