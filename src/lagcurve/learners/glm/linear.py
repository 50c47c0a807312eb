"""Ridge and logistic regression from summed Gram matrices, on every row.

Coefficients are laid out as the columns, then one intercept for each stratum.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.kernels.glm import linear_scores, scores
from lagcurve.learners.glm.chosen_penalties import chosen_penalties, has_many_columns
from lagcurve.learners.glm.gram import Grams, fold_grams, moments, own_coefficients
from lagcurve.learners.glm.intercepts import Intercepts, stratum_penalty
from lagcurve.learners.glm.newton import CONVERGED, ROUGH, Models, newton
from lagcurve.learners.regression.complexity import Complexity
from lagcurve.learners.regression.expansion import Expansion
from lagcurve.learners.regression.interface import FittedLearner, Training
from lagcurve.learners.regression.rows import START, STOP, Rows

_LOGISTIC_STRATUM_PENALTY = 0.1
_ROWS_AT_FULL_PRECISION = 10_000
_ROWS_FOR_A_COEFFICIENT = 1_000


def expit(score: Floats) -> Floats:
    return 1.0 / (1.0 + np.exp(-np.maximum(score, -700.0)))


def to_probabilities(rows: Rows, scores: Floats) -> None:
    """Turn log odds into probabilities in place, from the first of these rows to the last, and on any between."""
    if len(rows.runs):
        within = scores[..., rows.runs[0, START] : rows.runs[-1, STOP]]
        # Not `np.negative`: in NumPy 2.4 it misreads values that lie 64 bytes apart, if it writes to such too.
        np.exp(np.multiply(np.maximum(within, -700.0, out=within), -1.0, out=within), out=within)
        within += 1.0
        np.reciprocal(within, out=within)


@dataclass(frozen=True)
class LinearModel(FittedLearner):
    """A fitted linear or logistic model for each fold and output."""

    names: tuple[str, ...]
    expansion: Expansion
    coefficients: Floats
    """Folds × outputs × (the expansion's columns, then all of the layout's strata)."""
    logistic: bool
    is_linear: bool = True
    """Whether the model is linear in the stored columns themselves, with no basis expansion."""
    complexity: Complexity = Complexity.LINEAR

    @classmethod
    def fitted(cls, name: str, training: Training, coefficients: Floats) -> "LinearModel":
        """A model from coefficients that have intercepts only for the training's strata."""
        regression = training.regression
        spread = np.zeros((*coefficients.shape[:2], regression.width + regression.layout.strata))
        spread[..., own_coefficients(training)] = coefficients
        return cls((name,), regression.expansion, spread, regression.binary, regression.basis is None)

    def score(self, rows: Rows, outputs: Sequence[int], into: Floats | None = None) -> Floats:
        """The linear predictor as outputs × rows, before any link function."""
        into = np.zeros((len(outputs), len(rows))) if into is None else into
        coefficients = self.coefficients[:, outputs]
        if self.is_linear:
            linear_scores(*rows.place, len(self.expansion), coefficients, into)
        else:
            scores(*rows.place, self.expansion.recipe, coefficients, into)
        return into

    def predict(self, rows: Rows, outputs: Sequence[int], into: Floats) -> None:
        self.score(rows, outputs, into[0])
        if self.logistic:
            to_probabilities(rows, into)

    def complexities(self, output: int) -> tuple[Complexity, ...]:
        return (self.complexity,)

    def slopes(self, outputs: list[int]) -> Floats | None:
        linear = self.is_linear and not self.logistic
        return self.coefficients[:, outputs, : len(self.expansion)].transpose(1, 0, 2) if linear else None


@dataclass(frozen=True)
class Linear:
    """The "linear" learner: ridge regression, or ridge-penalised logistic regression for a 0/1 target."""

    penalty: float = 1.0
    """The ridge penalty on each squared coefficient, with columns in units of their scale. Where `has_many_columns`
    holds, it is the lower limit of the penalties that the data choose."""
    tolerance: float = CONVERGED

    def fit(self, training: Training) -> list[FittedLearner]:
        return [self.model(training)]

    def model(self, training: Training) -> LinearModel:
        regression, grams = training.regression, fold_grams(training)
        on_columns = self.penalty * regression.matrix.scales[regression.columns] ** 2
        if has_many_columns(training):
            on_columns = chosen_penalties(training, grams, on_columns)
        # The strata's mean scores shrink towards each other. Shrinking the bare intercepts instead would make
        # the fit depend on where a column's zero lies.
        means = grams.sums.sum(axis=0) / np.maximum(grams.weights.sum(axis=0), 1e-300)[:, None]
        if not regression.binary:
            return LinearModel.fitted("linear", training, _ridge(training, grams, on_columns, means))
        between = max(_LOGISTIC_STRATUM_PENALTY, regression.least_stratum_penalty)
        mean_scores = np.hstack([means, np.eye(len(means))])
        penalty = mean_scores.T @ stratum_penalty(len(means), between) @ mean_scores
        whole = grams.pooled(np.ones((1, training.folds), bool)).dense()
        together = [(training, on_columns)]
        if on_columns.ndim > 1:
            together = [(training.only([output]), on_columns[:, output]) for output in training.outputs]
        fits = (
            _logistic(own, whole, penalty + _diagonal(each, len(penalty)), self.tolerance)
            for own, each in together
        )
        return LinearModel.fitted("linear", training, np.hstack(list(fits)))


def _diagonal(on_columns: Floats, size: int) -> Floats:
    """The penalty matrix of the columns alone: one, or one for each fold."""
    matrices, each = np.zeros((*on_columns.shape[:-1], size, size)), np.arange(on_columns.shape[-1])
    matrices[..., each, each] = on_columns
    return matrices


def _ridge(training: Training, grams: Grams, on_columns: Floats, means: Floats) -> Floats:
    """Ridge coefficients, solved with each column less its stratum's mean, where the intercepts are the mean scores."""
    # Centring the targets keeps the penalty on the common intercept harmless at any scale.
    centres, width, sees = training.means.mean(axis=1), on_columns.shape[-1], training.learns_from
    products = np.tensordot(1.0 * sees, moments(training, centres)[0], 1)
    products[..., :width] -= products[..., width:] @ means
    grams = grams.pooled(sees)
    sums = grams.sums - grams.weights[..., None] * means
    intercepts = Intercepts(
        Grams(grams.products - grams.sums.mT @ means - means.T @ sums, sums, grams.weights)
    )
    columns = intercepts.removed(products)[0]
    if on_columns.ndim == 1:
        slopes = np.linalg.solve(intercepts.gram + np.diag(on_columns), columns.mT).mT
    else:
        systems = (intercepts.gram + _diagonal(each, width) for each in on_columns.transpose(1, 0, 2))
        slopes = np.hstack(
            [np.linalg.solve(each, columns[:, [output]].mT).mT for output, each in enumerate(systems)]
        )
    coefficients = intercepts.restored(products, slopes)
    coefficients[..., width:] += centres[:, None] - slopes @ means.T
    return coefficients


def _logistic(training: Training, gram: Floats, penalty: Floats, tolerance: float) -> Floats:
    """Logistic coefficients, as folds × outputs × coefficients.

    A rough fit to a sample of all folds gives the starting values and the first Hessian.
    """
    everything, starts, share = (
        np.ones((1, training.folds), bool),
        [],
        training.share_with(_ROWS_FOR_A_COEFFICIENT * len(gram[0])),
    )
    for output, mean in enumerate(training.means.mean(axis=1).clip(1e-6, 1 - 1e-6)):
        start = np.zeros((1, penalty.shape[-1]))
        start[:, len(training.regression.columns) :] = np.log(mean / (1 - mean))
        starts.append(Models(output, start, everything, share * mean * (1 - mean) * gram))
    weights = training.summary.weights[0, training.strata].sum(axis=0)
    shares = (training.learns_from @ weights / (weights.sum() or 1.0))[:, None, None]
    least = penalty if penalty.ndim == 2 else penalty.min(axis=0)
    by_fold = [
        Models(
            rough.output,
            rough.coefficients.repeat(training.folds, axis=0),
            training.learns_from & ~training.trivial[rough.output][:, None],
            None if rough.hessians is None else rough.hessians * (shares / share),
        )
        for rough in newton(replace(training, share=share), starts, share * least, ROUGH)
    ]
    # The tolerance is on a sum over the rows, so scaling it keeps each prediction as exact at any size.
    tolerance = max(tolerance, CONVERGED * training.rows / _ROWS_AT_FULL_PRECISION)
    return np.stack([each.coefficients for each in newton(training, by_fold, penalty, tolerance)], axis=1)
