"""A ridge penalty for each column, chosen by empirical Bayes on the training folds, where rows per column are few."""

import numpy as np

from lagcurve.arrays import Flags, Floats
from lagcurve.learners.glm.gram import Grams, moments
from lagcurve.learners.glm.intercepts import Intercepts
from lagcurve.learners.glm.mixture_prior import MixturePrior
from lagcurve.learners.regression.interface import Training

_FEW_COLUMNS, _ROWS_PER_COLUMN = 60, 100
_FIRST_PENALTY = 1 / 0.25**2
_ROUNDS = 5


def has_many_columns(training: Training) -> bool:
    width = training.regression.width
    return width > _FEW_COLUMNS and training.rows < _ROWS_PER_COLUMN * width


def chosen_penalties(training: Training, grams: Grams, least: Floats) -> Floats:
    """Ridge penalties as folds × outputs × columns. The treatment's columns keep `least`, and no other falls below it.

    They are chosen on least squares, and for a logistic model then put on the scale of its log odds.
    """
    regression, sees = training.regression, training.learns_from
    columns = regression.matrix.columns[regression.columns.start : regression.columns.stop]
    free, scales = (
        np.array([not each.is_treatment for each in columns]),
        2 * regression.matrix.scales[regression.columns],
    )
    intercepts = Intercepts(grams.pooled(sees))
    products, squares = (
        np.tensordot(1.0 * sees, part, 1) for part in moments(training, training.means.mean(axis=1))
    )
    products, explained = intercepts.removed(products)
    rows = grams.pooled(sees).weights.sum(axis=1) - len(training.strata)
    result = np.broadcast_to(least, products.shape).copy()
    for output, fold in training.needed:
        gram = intercepts.gram[fold] / np.outer(scales, scales)
        sums = (
            gram,
            products[fold, output] / scales,
            squares[fold, output] - explained[fold, output],
            rows[fold],
        )
        penalties, noise = _by_evidence(*sums, least / scales**2, free)
        result[fold, output] = np.maximum(
            penalties * scales**2 * (noise if regression.binary else 1.0), least
        )
    return result


def _by_evidence(
    gram: Floats, products: Floats, squares: float, rows: float, least: Floats, free: Flags
) -> tuple[Floats, float]:
    """The penalties, on columns divided by twice their standard deviation, and the residual variance.

    The prior assumes a residual standard deviation of 2, so its penalties are a quarter of these.
    """
    prior, penalties = MixturePrior(np.zeros(1, int)), np.where(free, 4 * _FIRST_PENALTY, least)
    for _ in range(_ROUNDS):
        inverse = np.linalg.inv(gram + np.diag(penalties))
        slopes, variances = inverse @ products, inverse.diagonal()
        left = float(squares - slopes @ (products + penalties * slopes))
        noise = max(left, 1e-10 * squares, 1e-300) / max(rows - (1 - penalties * variances).sum(), 1.0)
        scores, information = (
            slopes / variances / (2 * np.sqrt(noise)),
            (1 / variances - penalties).clip(0.0) / 4,
        )
        penalties[free] = 4 * prior.penalties(scores[None, free], information[None, free])[0]
    return penalties, float(noise)
