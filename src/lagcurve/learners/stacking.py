"""Several learners as one, and the weights that combine them."""

from dataclasses import dataclass

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.learners.glm.linear import LinearModel
from lagcurve.learners.regression.expansion import as_stored
from lagcurve.learners.regression.interface import FittedLearner, Learner, Training

_AGREEMENT = 1e-6
"""Candidates that differ by less than this share of the least loss share their weight, or rounding would decide."""
_DUPLICATES = 1e-14
"""Candidates are the same if their squared distance is below this share of the least loss."""


@dataclass(frozen=True)
class Stack:
    """Several learners, all of whose candidates join one stack. `cross_fit` finds the weights."""

    members: tuple[Learner, ...]

    def fit(self, training: Training) -> list[FittedLearner]:
        return [predictor for member in self.members for predictor in member.fit(training)]


class Mean:
    """Each stratum's mean, with one pseudo-observation at the overall mean so that an empty stratum has one too."""

    def fit(self, training: Training) -> list[FittedLearner]:
        sees = training.learns_from.T
        totals, weights = training.summary.totals @ sees, training.summary.weights @ sees
        means = (totals + training.means[:, None]) / (weights + 1)
        return [
            LinearModel(("mean",), as_stored(0, means.shape[1]), means.transpose(2, 0, 1), logistic=False)
        ]


def convex_weights(errors: Floats) -> Floats:
    """The non-negative weights of sum 1 with the least squared error, from the errors' cross-products.

    Non-negative least squares with one more equation, for the sum, finds them up to a factor.
    """
    from scipy.optimize import nnls

    size = len(errors)
    smallest = errors.diagonal().min()
    if smallest <= 0:
        return np.eye(size)[errors.diagonal().argmin()]
    values, vectors = np.linalg.eigh(errors / smallest)
    root = np.sqrt(values.clip(_AGREEMENT))[:, None] * vectors.T
    weights: Floats = nnls(np.vstack([root, np.ones(size)]), np.eye(size + 1)[-1], maxiter=100 * size)[0]
    # Duplicates must share evenly: where the target hardly varies, their last digits would tip the balance.
    duplicates = errors.diagonal() + errors.diagonal()[:, None] - 2 * errors <= _DUPLICATES * smallest
    weights = duplicates @ weights / duplicates.sum(axis=1)
    return weights / float(weights.sum())
