"""A ridge penalty for each column, chosen by the rows that a model learns from, where columns are many for them."""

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
    """Folds × outputs × columns. The treatment's columns keep the `least`, and no other falls below it.

    They are chosen on least squares, and for a logistic model then put on the scale of its log odds.
    """
    regression, sees = training.regression, training.learns_from
    columns = regression.matrix.columns[regression.columns.start : regression.columns.stop]
    free, units = (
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
        gram = intercepts.gram[fold] / np.outer(units, units)
        sums = (
            gram,
            products[fold, output] / units,
            squares[fold, output] - explained[fold, output],
            rows[fold],
        )
        penalties, noise = _by_evidence(*sums, least / units**2, free)
        result[fold, output] = np.maximum(penalties * units**2 * (noise if regression.binary else 1.0), least)
    return result


def _by_evidence(
    gram: Floats, products: Floats, squares: float, rows: float, least: Floats, free: Flags
) -> tuple[Floats, float]:
    """The penalties, on columns in units of twice their deviation, and the variance of the noise.

    The prior takes the noise to have a deviation of 2, so its penalties are four times smaller than these.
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
