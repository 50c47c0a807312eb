"""Regress several targets on a sparse matrix, once without each fold, with penalties that those rows choose.

The number of passes is fixed, so that no model's path depends on another fold's.
"""

from dataclasses import dataclass

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.shards import Shards
from lagcurve.learners.glm.mixture_prior import MixturePrior
from lagcurve.learners.sparse.descent import Descent
from lagcurve.learners.sparse.dispersion import dispersions
from lagcurve.learners.sparse.likelihood import Likelihood
from lagcurve.learners.sparse.matrix import SparseMatrix

_LIGHT_PENALTY = 0.2
_FIRST_PENALTY = 1 / 0.1**2
_PASSES_FOR_THE_CORE, _ROUNDS, _PASSES_IN_A_ROUND = 8, 6, 3


@dataclass(frozen=True)
class Targets:
    """What is regressed. The shards hold its values and weights, each as targets × rows."""

    binary: Flags
    partners: Array
    """For each, the target with which it shares its prior."""
    allowed: Flags
    """Columns × targets: which columns each is regressed on."""


@dataclass(frozen=True)
class SparseFit:
    """Arrays are columns × targets × folds, and a fold's are from the rows of the others."""

    coefficients: Floats
    evidence: Floats
    """Each coefficient's squared statistic, after shrinkage."""
    gradient: Floats
    information: Floats
    """The slope of the loss along each coefficient, where shrinkage has left it, and its curvature."""
    weights: Floats
    """Targets × folds: the weight of each model's rows."""
    shares: Floats
    """For each column, the mean that is taken from it."""


def fit_sparse(shards: Shards, matrix: SparseMatrix, targets: Targets, screened: Flags) -> SparseFit:
    """Only the `screened` columns get the prior. The others are hardly shrunk."""
    likelihood = Likelihood.of(shards, matrix, targets.binary)
    folds = likelihood.folds
    allowed = targets.allowed.repeat(folds, axis=1)
    penalties = np.full(allowed.shape, _LIGHT_PENALTY)
    loss, coefficients = _fit_core(shards, likelihood, penalties, allowed & ~screened[:, None])
    likelihood, factors = likelihood.rescaled(loss)

    point, diagonal = likelihood.at(shards, coefficients * factors, with_indicators=True, curved=True)
    assert diagonal is not None
    excess = dispersions(shards, likelihood, point.coefficients)[screened]
    prior = MixturePrior((targets.partners[:, None] * folds + np.arange(folds)).ravel())
    descent = Descent(point)
    penalties[screened] = _FIRST_PENALTY * excess
    for round_ in range(_ROUNDS):
        if round_:
            scores = (diagonal * descent.best.coefficients - descent.best.gradient)[screened] / excess
            information = diagonal[screened] / excess
            penalties[screened] = excess * prior.penalties(scores.T.copy(), information.T.copy()).T
        for left in reversed(range(_PASSES_IN_A_ROUND)):
            proposal = descent.proposal(penalties, allowed / (diagonal + penalties))
            point, fresh = likelihood.at(shards, proposal, with_indicators=True, curved=not left)
            descent.consider(point, penalties)
            if fresh is not None:
                diagonal = np.where((descent.best.loss == point.loss), fresh, diagonal)
    coefficients, evidence = descent.best.coefficients, np.zeros(allowed.shape)
    evidence[screened] = (diagonal * coefficients**2)[screened] / excess
    by_column = np.reshape(
        [coefficients, evidence, descent.best.gradient, diagonal], (4, len(matrix), -1, folds)
    )
    return SparseFit(
        by_column[0], by_column[1], by_column[2], by_column[3], likelihood.weights, likelihood.shares
    )


def _fit_core(
    shards: Shards, likelihood: Likelihood, penalties: Floats, free: Flags
) -> tuple[Floats, Floats]:
    """The loss and coefficients without the screened columns, which would at first stand in for the others."""
    point, diagonal = likelihood.at(shards, np.zeros(free.shape), with_indicators=False, curved=True)
    descent = Descent(point)
    for _ in range(_PASSES_FOR_THE_CORE):
        assert diagonal is not None
        proposal = descent.proposal(penalties, free / (diagonal + penalties))
        point, diagonal = likelihood.at(shards, proposal, with_indicators=False, curved=True)
        descent.consider(point, penalties)
    return descent.best.loss, descent.best.coefficients
