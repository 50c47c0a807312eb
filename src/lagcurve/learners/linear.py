"""Ridge and logistic regression from summed Gram matrices, on every row.

Coefficients are laid out as the columns, then one intercept for each stratum. Sums over rows use `np.dot`,
since `@` keeps the GIL when its result is small.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.store import Shard
from lagcurve.learners.base import Predictor, Training
from lagcurve.learners.data import Block, Regression

_RIDGE_STRATUM_PENALTY = 1e-3
_LOGISTIC_STRATUM_PENALTY = 0.1
_COMMON_INTERCEPT_PENALTY = 1e-7
_GRAM_CACHE_BYTES = 16 * 10**6
_ROUGH, _CONVERGED = 10.0, 1e-7
"""Newton decrements, which are squared distances to the optimum in standard errors."""
_MOST_ITERATIONS = 100


def expit(score: Floats) -> Floats:
    return 1.0 / (1.0 + np.exp(-np.maximum(score, -700.0)))


@dataclass(frozen=True)
class LinearModel(Predictor):
    names: tuple[str, ...]
    weights: Floats
    """Folds × outputs × columns."""
    intercepts: Floats
    """Folds × outputs × all of the layout's strata."""
    logistic: bool

    def score(self, x: Array, strata: Array, fold: int, outputs: Sequence[int]) -> Floats:
        score: Floats = self.weights[fold, outputs] @ x.T
        score += self.intercepts[fold, outputs].take(strata, axis=1)
        return score

    def predict(self, x: Floats, strata: Array, fold: int, outputs: Sequence[int]) -> Floats:
        score = self.score(x, strata, fold, outputs)
        return (expit(score) if self.logistic else score)[None]

    def slopes(self, fold: int, output: int) -> Floats | None:
        return None if self.logistic else self.weights[fold, output]


@dataclass(frozen=True)
class Linear:
    penalty: float = 1.0
    """On each squared coefficient, with columns in units of their scale."""
    name: str = "linear"

    def fit(self, training: Training) -> list[Predictor]:
        return [self.model(training)]

    def model(self, training: Training) -> LinearModel:
        binary, columns = training.regression.binary, len(training.regression.columns)
        grams = _fold_grams(training)
        penalty = _penalty_matrix(training, grams.sum(axis=0), self.penalty)
        if binary:
            coefficients = np.stack(
                [_logistic(training, output, grams, penalty) for output in training.outputs], axis=1
            )
        else:
            coefficients = _ridge(training, grams, penalty)
        intercepts = np.zeros((*coefficients.shape[:2], training.regression.layout.strata))
        intercepts[..., training.strata] = coefficients[..., columns:]
        return LinearModel((self.name,), coefficients[..., :columns].copy(), intercepts, binary)


def _penalty_matrix(training: Training, gram: Floats, penalty: float) -> Floats:
    """The strata's mean scores shrink towards each other, so one that a fold never saw gets their mean.

    Shrinking the bare intercepts instead would make the fit depend on where a column's zero lies.
    """
    regression, strata = training.regression, len(training.strata)
    scales = regression.matrix.scales[regression.columns]
    sums = gram[len(scales) :]
    mean_scores = sums / np.maximum(sums[:, len(scales) :].diagonal(), 1e-300)[:, None]
    mean_scores[:, len(scales) :] = np.eye(strata)
    between = _LOGISTIC_STRATUM_PENALTY if regression.binary else _RIDGE_STRATUM_PENALTY
    on_means = (between + _COMMON_INTERCEPT_PENALTY) * np.eye(strata) - between / strata
    return (
        np.diag(np.concatenate([penalty * scales**2, np.zeros(strata)]))
        + mean_scores.T @ on_means @ mean_scores
    )


def _add_gram(gram: Floats, x: Floats, weights: Floats, intercept: int) -> None:
    """Add the rows of one stratum, whose intercept has the given position."""
    columns = x.shape[1]
    weighted = x * np.sqrt(weights)[:, None]
    sums = np.dot(weights, x)
    gram[:columns, :columns] += np.dot(weighted.T, weighted)
    gram[intercept, :columns] += sums
    gram[:columns, intercept] += sums
    gram[intercept, intercept] += weights.sum()


def _add_products(sums: Floats, block: Block, values: Floats, position: dict[int, int]) -> None:
    """Add X'v for each row v of `values`."""
    sums[:, : block.x.shape[1]] += np.dot(values, block.x)
    for stratum, rows in block.parts():
        sums[:, position[stratum]] += values[:, rows].sum(axis=1)


def _intercept_positions(training: Training) -> dict[int, int]:
    return {
        stratum: len(training.regression.columns) + index for index, stratum in enumerate(training.strata)
    }


def _ridge(training: Training, grams: Floats, penalty: Floats) -> Floats:
    # Centring the targets keeps the penalty on the common intercept harmless at any scale.
    centres = training.means.mean(axis=1)
    moments = training.sum(_moments, centres)
    sees = training.learns_from
    solutions = [
        np.linalg.solve(grams[seen].sum(axis=0) + penalty, moments[seen].sum(axis=0).T).T for seen in sees
    ]
    coefficients = np.stack(solutions)
    coefficients[..., len(training.regression.columns) :] += centres[:, None]
    return coefficients


def _moments(shard: Shard, training: Training, centres: Floats) -> Floats:
    regression, position = training.regression, _intercept_positions(training)
    targets, weights = training.targets(shard), regression.weights(shard)
    sums = np.zeros((training.folds, len(targets), len(regression.columns) + len(position)))
    for block in regression.blocks(shard, training.strata):
        values = block.take(targets)
        values -= centres[:, None]
        values *= block.take(weights)
        _add_products(sums[block.fold], block, values, position)
    return sums


def _fold_grams(training: Training) -> Floats:
    """Each fold's Gram matrix: from those of its cells, computed once, if they are small enough to keep."""
    regression, layout = training.regression, training.regression.layout
    columns, position = len(regression.columns), _intercept_positions(training)
    if layout.strata * layout.folds * (columns + 1) ** 2 * 8 > _GRAM_CACHE_BYTES or len(position) == 1:
        return training.sum(_grams_by_fold)
    key = (regression.matrix.name, regression.subset)
    build = partial(training.shards.sum, _grams_by_cell, regression)
    cells = training.shards.cache.get(f"grams of {regression.columns}", key, build)[:, training.strata]
    grams = np.zeros((layout.folds, columns + len(position), columns + len(position)))
    grams[:, :columns, :columns] = cells[..., :columns, :columns].sum(axis=1)
    grams[:, columns:, :columns] = cells[..., columns, :columns]
    grams[:, :columns, columns:] = cells[..., columns, :columns].transpose(0, 2, 1)
    diagonal = list(position.values())
    grams[:, diagonal, diagonal] = cells[..., columns, columns]
    return grams


def _grams_by_cell(shard: Shard, regression: Regression) -> Floats:
    layout, columns = regression.layout, len(regression.columns)
    regression = replace(regression, strata=tuple(range(layout.strata)))
    weights = regression.weights(shard)
    grams = np.zeros((layout.folds, layout.strata, columns + 1, columns + 1))
    for block in regression.blocks(shard, regression.strata):
        block_weights = block.take(weights)
        for stratum, rows in block.parts():
            _add_gram(grams[block.fold, stratum], block.x[rows], block_weights[rows], columns)
    return grams


def _grams_by_fold(shard: Shard, training: Training) -> Floats:
    regression, position = training.regression, _intercept_positions(training)
    size, weights = len(regression.columns) + len(position), regression.weights(shard)
    grams = np.zeros((training.folds, size, size))
    for block in regression.blocks(shard, training.strata):
        block_weights = block.take(weights)
        for stratum, rows in block.parts():
            _add_gram(grams[block.fold], block.x[rows], block_weights[rows], position[stratum])
    return grams


def _logistic(training: Training, output: int, grams: Floats, penalty: Floats) -> Floats:
    """A rough fit to all folds together starts each fold's own, and lends it a Hessian."""
    mean = np.clip(training.means[output].mean(), 1e-6, 1 - 1e-6)
    start = np.zeros((1, len(penalty)))
    start[:, len(training.regression.columns) :] = np.log(mean / (1 - mean))
    everything, at_start = np.ones((1, training.folds), bool), mean * (1 - mean) * grams.sum(axis=0)[None]
    rough, hessian = _newton(training, output, penalty, start, everything, at_start, _ROUGH)
    weights = training.summary.weights[0, training.strata].sum(axis=0)
    hessians = hessian * (training.learns_from @ weights / weights.sum())[:, None, None]
    sees = training.learns_from & ~training.trivial[output][:, None]
    return _newton(
        training, output, penalty, rough.repeat(training.folds, axis=0), sees, hessians, _CONVERGED
    )[0]


def _newton(
    training: Training,
    output: int,
    penalty: Floats,
    coefficients: Floats,
    sees: Flags,
    hessians: Floats,
    tolerance: float,
) -> tuple[Floats, Floats]:
    """Fit a model for each row of `sees`. Hessians are costly, so they are reused while they converge fast."""
    idle, refresh = ~sees.any(axis=1), False
    step: Array = np.zeros_like(coefficients)
    last_loss = last_decrement = np.full(len(sees), np.inf)
    for _ in range(_MOST_ITERATIONS):
        loss, gradient, fresh = training.sum(_derivatives, output, coefficients, sees, refresh)
        pull = coefficients @ penalty
        loss += 0.5 * (pull * coefficients).sum(axis=1)
        overshot = loss > last_loss + 1e-9 * (1 + np.abs(last_loss))
        if overshot.any():
            step[overshot] /= 2
            coefficients[overshot] += step[overshot]
            refresh = True
            continue
        hessians = fresh if refresh else hessians
        gradient += pull
        step = np.linalg.solve(hessians + penalty, gradient[..., None])[..., 0]
        step[idle] = 0.0
        coefficients = coefficients - step
        decrement = (step * gradient).sum(axis=1)
        # The step just taken shrinks the decrement at least as much as the one before it did.
        shrinkage = decrement.max() / last_decrement.max() if np.isfinite(last_decrement.max()) else 1.0
        if decrement.max() * min(shrinkage, 1.0) < tolerance:
            break
        refresh = tolerance == _ROUGH or decrement.max() > 0.05 * last_decrement.max()
        last_loss, last_decrement = loss, decrement
    return coefficients, hessians


def _derivatives(
    shard: Shard, training: Training, output: int, coefficients: Floats, sees: Flags, with_hessians: bool
) -> tuple[Floats, Floats, Floats]:
    """Each model's negative log-likelihood, its gradient, and if asked its Hessian."""
    regression, position = training.regression, _intercept_positions(training)
    target, weights = shard.load(regression.target)[regression.outputs[output]], regression.weights(shard)
    loss, gradient = np.zeros(len(sees)), np.zeros_like(coefficients)
    size = coefficients.shape[1] if with_hessians else 0
    hessians = np.zeros((len(sees), size, size))
    for block in regression.blocks(shard, training.strata):
        models = np.flatnonzero(sees[:, block.fold])
        y, w = block.take(target), block.take(weights)
        score = coefficients[models, : block.x.shape[1]] @ block.x.T
        for stratum, rows in block.parts():
            score[:, rows] += coefficients[models, position[stratum], None]
        np.clip(score, -300.0, 300.0, out=score)
        denominator = np.negative(score)
        np.exp(denominator, out=denominator)
        denominator += 1.0
        loss[models] += np.dot(score, w - w * y)
        loss[models] += np.dot(np.log(denominator, out=score), w)
        probability = np.reciprocal(denominator, out=denominator)
        sums = np.zeros((len(models), coefficients.shape[1]))
        residuals = np.subtract(probability, y, out=score)
        residuals *= w
        _add_products(sums, block, residuals, position)
        gradient[models] += sums
        if with_hessians:
            for model, variance in zip(models, probability * (1 - probability) * w, strict=True):
                for stratum, rows in block.parts():
                    _add_gram(hessians[model], block.x[rows], variance[rows], position[stratum])
    return loss, gradient, hessians
