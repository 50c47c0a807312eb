"""The strata's intercepts, partialled out of the normal equations, so that many strata cost little to solve for."""

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.learners.glm.gram import Grams

RIDGE_STRATUM_PENALTY = 1e-3
_COMMON_INTERCEPT_PENALTY = 1e-7


def stratum_penalty(strata: int, between: float) -> Floats:
    """The penalty matrix that shrinks intercepts towards each other, so one that a fold never saw gets their mean."""
    return (between + _COMMON_INTERCEPT_PENALTY) * np.eye(strata) - between / strata


class Intercepts:
    """Several models' stratum intercepts, under `stratum_penalty`. Every array's first axis runs over the models.

    `gram` is X'WX with the intercepts partialled out, and `means` each column's shrunken mean in each stratum.
    """

    def __init__(self, grams: Grams, between: float = RIDGE_STRATUM_PENALTY) -> None:
        # Their own system is a diagonal matrix less a constant, which Sherman and Morrison invert.
        self._shares = 1 / (grams.weights + between + _COMMON_INTERCEPT_PENALTY)[..., None]
        held = (grams.weights + _COMMON_INTERCEPT_PENALTY)[..., None] * self._shares
        self._common = between * self._shares / held.sum(axis=1, keepdims=True)
        self.means = self._solved(grams.sums)
        self.gram = grams.products - grams.sums.mT @ self.means

    def _solved(self, totals: Floats) -> Floats:
        alone = self._shares * totals
        return np.asarray(alone + self._common * alone.sum(axis=1, keepdims=True))

    def removed(self, moments: Floats) -> tuple[Floats, Floats]:
        """X'y (models × outputs × coefficients) with the intercepts taken out, and what y'y loses by that."""
        columns, totals = moments[..., : self.gram.shape[1]], moments[..., self.gram.shape[1] :]
        return columns - totals @ self.means, (totals * self._solved(totals.mT).mT).sum(axis=2)

    def restored(self, moments: Floats, slopes: Array) -> Floats:
        """The `slopes`, followed by the intercepts that go with them: models × outputs × coefficients."""
        intercepts = self._solved(moments[..., self.gram.shape[1] :].mT) - self.means @ slopes.mT
        return np.concatenate([slopes, intercepts.mT], axis=2)
