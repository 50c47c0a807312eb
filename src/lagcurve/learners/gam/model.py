"""The smooth model: ridge or logistic regression on a basis, with penalties that the training folds choose."""

from dataclasses import replace

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.learners.gam.basis import Basis, make_basis
from lagcurve.learners.gam.penalties import Sums, solve
from lagcurve.learners.glm.gram import Grams, fold_grams, grams_of, moments, moments_of
from lagcurve.learners.glm.intercepts import Intercepts, stratum_penalty
from lagcurve.learners.glm.linear import Linear, LinearModel, expit
from lagcurve.learners.glm.newton import Models, newton
from lagcurve.learners.regression.expansion import Expansion
from lagcurve.learners.regression.interface import FittedLearner, Training
from lagcurve.learners.regression.row_sample import sample_rows
from lagcurve.learners.regression.task import Regression

_LOGISTIC_STRATUM_PENALTY = 0.5
_LEFT_OUT = 1e15
"""The penalty on a column that only other models use."""
_CLOSE_ENOUGH = 1e-2
"""The Newton decrement at which a logistic fit stops."""
PILOT = Linear(4.0, _CLOSE_ENOUGH)
"""The default learner's linear model, at whose fit a logistic smooth model approximates its likelihood."""
_ROWS_FOR_KNOTS = 20_000
_ROWS_FOR_A_COLUMN = 400
_LARGEST_LOG_ODDS = 8.0
"""A bound on the pilot's log odds, which an outlier could send anywhere."""


class Smooth:
    """The "smooth" learner."""

    def fit(self, training: Training) -> list[FittedLearner]:
        return [self.model(training, list(training.outputs))]

    def model(self, training: Training, outputs: list[int], pilot: LinearModel | None = None) -> LinearModel:
        """Fit these outputs. The linear predictor of any other is 0.

        A logistic model chooses its penalties on a quadratic approximation of its loss around the linear fit
        `pilot`.
        """
        basis = basis_of(training.shards, training.regression)
        coefficients = np.zeros((training.folds, len(training.outputs), len(basis) + len(training.strata)))
        if training.regression.binary:
            pilot = pilot or PILOT.model(training)
            for output in outputs:
                coefficients[:, output] = _logistic(training, basis, output, pilot)
        else:
            coefficients[:, outputs] = _ridge(training.only(outputs), basis)
        return assembled(training, basis, coefficients)


def basis_of(shards: Shards, regression: Regression) -> Basis:
    """The smooth model's basis, which is the same for every regression on the same columns of a matrix."""

    def build() -> Basis:
        matrix, layout, columns = regression.matrix, regression.layout, regression.columns
        x, strata = sample_rows(shards, matrix, columns, max(_ROWS_FOR_KNOTS, 50 * layout.strata))
        return make_basis(matrix.columns[columns.start : columns.stop], x, strata, layout.strata, layout.rows)

    return regression.matrix.cached(shards, "bases", regression.columns, build, 4)


def expanded(training: Training, expansion: Expansion) -> Training:
    """The same training, on the columns of `expansion`."""
    return replace(training, regression=replace(training.regression, basis=expansion))


def assembled(training: Training, basis: Basis, coefficients: Floats) -> LinearModel:
    """The model with these coefficients: folds × outputs × (the whole basis, then the training's strata)."""
    kept = np.asarray(coefficients.any(axis=(0, 1)))
    kept[len(basis) :] = True
    on_used = expanded(training, basis.expansion.only(np.flatnonzero(kept[: len(basis)])))
    return LinearModel.fitted("smooth", on_used, coefficients[..., kept])


def _ridge(training: Training, basis: Basis) -> Floats:
    """Ridge regressions on the basis, as folds × outputs × coefficients."""
    on_basis, sees = expanded(training, basis.expansion), training.learns_from
    centres = training.means.mean(axis=1)
    intercepts = Intercepts(fold_grams(on_basis).pooled(sees))
    products, squares = (np.tensordot(1.0 * sees, part, 1) for part in moments(on_basis, centres))
    columns, explained = intercepts.removed(products)
    squares -= explained
    slopes, rows = np.zeros_like(columns), training.rows_seen - len(training.strata)
    for output, fold in np.argwhere(~training.trivial):
        sums = Sums(intercepts.gram[fold], columns[fold, output], rows[fold], squares[fold, output])
        solution = solve(sums, basis)
        slopes[fold, output, solution.columns] = solution.coefficients
    coefficients = intercepts.restored(products, slopes)
    coefficients[..., len(basis) :] += centres[:, None]
    return coefficients


def _logistic(training: Training, basis: Basis, output: int, pilot: LinearModel) -> Floats:
    """One output's logistic regressions on the basis, as folds × coefficients."""
    sees = training.learns_from & ~training.trivial[output][:, None]
    size = len(basis) + len(training.strata)
    if not sees.any():
        return np.zeros((training.folds, size))
    share = training.only([output]).share_with(_ROWS_FOR_A_COLUMN * len(basis))
    grams, products = expanded(training, basis.expansion).sum(_working_sums, output, pilot, share)
    grams, products = grams.pooled(sees), np.tensordot(1.0 * sees, products, 1)
    between = max(_LOGISTIC_STRATUM_PENALTY, training.regression.least_stratum_penalty)
    intercepts = Intercepts(grams, between)
    columns, rows = intercepts.removed(products)[0], training.rows_seen - len(training.strata)
    slopes, penalties = np.zeros_like(columns), np.full((training.folds, size), _LEFT_OUT)
    for fold in np.flatnonzero(sees.any(axis=1)):
        solution = solve(Sums(intercepts.gram[fold], columns[fold, 0], rows[fold]), basis)
        slopes[fold, 0, solution.columns] = solution.coefficients
        penalties[fold, solution.columns] = solution.penalties
    coefficients = intercepts.restored(products, slopes)[:, 0]

    used = np.flatnonzero((penalties < _LEFT_OUT).any(axis=0))
    kept, width = np.concatenate([used, np.arange(len(basis), size)]), len(used)
    penalty = penalties[:, kept, None] * np.eye(len(kept))
    penalty[:, width:, width:] = stratum_penalty(len(training.strata), between)
    hessians = Grams(grams.products[:, used[:, None], used], grams.sums[..., used], grams.weights).dense()
    on_used = expanded(training, basis.expansion.only(used))
    start = Models(output, coefficients[:, kept], sees, hessians)
    coefficients[:, kept] = newton(on_used, [start], penalty, _CLOSE_ENOUGH)[0].coefficients
    return coefficients


def _working_sums(
    shard: Shard, training: Training, output: int, pilot: LinearModel, share: float
) -> tuple[Grams, Floats]:
    """X'WX and X'Wz of iteratively reweighted least squares, by fold.

    W is estimated from this `share` of the units. The residuals in z come from all of them.
    """
    regression, rows, some = (
        training.regression,
        training.place(shard),
        replace(training, share=share).place(shard),
    )
    target, weights = regression.targets(shard)[output], regression.weights(shard)
    score = pilot.score(rows, [output]).clip(-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)
    probability = expit(score)
    variance = probability * (1 - probability)
    if share < 1:
        variance *= some.flags / share
    products = moments_of(rows, training, variance * score + target - probability, np.zeros(1), weights)[0]
    return grams_of(some, regression, training.strata, weights * variance[0]), products
