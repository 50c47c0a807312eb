"""Interactions: the pairs of columns whose product clearly helps to predict the treatment, the outcome or dropout.

The smooth basis has room for few of all the products, and a variable's own importance says little about those.
"""

import numpy as np

from lagcurve.estimators.screening.residuals import CRITICAL, Residuals
from lagcurve.estimators.screening.variable_importance import winsorised
from lagcurve.learners.regression.matrix import Threshold

_MOST_PER_TARGET = 3


def find_interactions(
    residuals: Residuals, columns: list[int], thresholds: list[tuple[int, Threshold]]
) -> list[tuple[int, int]]:
    """The pairs among these columns, each taken as a line or as the jump at one of its thresholds."""
    sources = np.array([*columns, *(column for column, _ in thresholds)], int)
    x = residuals.x[:, sources].astype(np.float64)
    for position, (_, threshold) in enumerate(thresholds, len(columns)):
        x[:, position] = x[:, position].clip(threshold.low, threshold.high)
    x, untried, found = winsorised(x), sources[:, None] < sources, list[tuple[int, int]]()
    while len(found) < _MOST_PER_TARGET and untried.any() and not residuals.is_exhausted:
        weighted = x * residuals.values[:, None]
        squares = untried * (weighted.T @ x) ** 2 / (np.square(weighted).T @ np.square(x) + 1e-300)
        first, second = np.unravel_index(np.round(squares, 6).argmax(), squares.shape)
        product = x[:, first] * x[:, second]
        if squares[first, second] < CRITICAL or not residuals.correlate_with(product - product.mean()):
            break
        found.append((int(sources[first]), int(sources[second])))
        untried[first, second] = False
        residuals.explain_by([product])
    return found
