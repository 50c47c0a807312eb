"""Regress several targets on a sparse matrix, once without each fold, with penalties that those rows choose.

The number of passes is fixed, so that no model's path depends on another fold's.
"""

from dataclasses import dataclass

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.shards import Shards
from lagcurve.learners.glm.mixture_prior import MixturePrior
from lagcurve.learners.sparse.descent import Descent
from lagcurve.learners.sparse.likelihood import Likelihood
from lagcurve.learners.sparse.matrix import SparseMatrix

_LIGHT_PENALTY = 0.2
_FIRST_PENALTY = 1 / 0.1**2
_PASSES_FOR_THE_CORE, _ROUNDS, _PASSES_IN_A_ROUND = 8, 6, 3
_FEW_ROWS = 1.0
"""The information of a column on a handful of rows. Such columns say little about how alike a unit's rows are."""
SURE = -1
"""The group of the columns that are hardly shrunk."""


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


def fit_sparse(shards: Shards, matrix: SparseMatrix, targets: Targets, groups: Array) -> SparseFit:
    """`groups` has a number for each column: `SURE`, or else one for all that persist alike from row to row."""
    likelihood = Likelihood.of(shards, matrix, targets.binary)
    folds, screened = likelihood.folds, groups != SURE
    allowed = targets.allowed.repeat(folds, axis=1)
    penalties = np.full(allowed.shape, _LIGHT_PENALTY)
    loss, coefficients = _fit_core(shards, likelihood, penalties, allowed & ~screened[:, None])
    likelihood, factors = likelihood.rescaled(loss)

    point, diagonal = likelihood.at(shards, coefficients * factors, with_indicators=True, curved=True)
    assert diagonal is not None
    dispersions = _dispersions(likelihood.signed_gradient(shards, point.coefficients), diagonal, groups)[
        screened
    ]
    prior = MixturePrior((targets.partners[:, None] * folds + np.arange(folds)).ravel())
    descent = Descent(point)
    penalties[screened] = _FIRST_PENALTY * dispersions
    for round_ in range(_ROUNDS):
        if round_:
            scores = (diagonal * descent.best.coefficients - descent.best.gradient)[screened] / dispersions
            information = diagonal[screened] / dispersions
            penalties[screened] = dispersions * prior.penalties(scores.T.copy(), information.T.copy()).T
        for left in reversed(range(_PASSES_IN_A_ROUND)):
            proposal = descent.proposal(penalties, allowed / (diagonal + penalties))
            point, fresh = likelihood.at(shards, proposal, with_indicators=True, curved=not left)
            descent.consider(point, penalties)
            if fresh is not None:
                diagonal = np.where((descent.best.loss == point.loss), fresh, diagonal)
    coefficients, evidence = descent.best.coefficients, np.zeros(allowed.shape)
    evidence[screened] = (diagonal * coefficients**2)[screened] / dispersions
    by_column = np.reshape(
        [coefficients, evidence, descent.best.gradient, diagonal], (4, len(matrix), -1, folds)
    )
    return SparseFit(
        by_column[0], by_column[1], by_column[2], by_column[3], likelihood.weights, likelihood.shares
    )


def _fit_core(
    shards: Shards, likelihood: Likelihood, penalties: Floats, free: Flags
) -> tuple[Floats, Floats]:
    """The loss and coefficients of models of the sure columns, or the others would at first stand in for those."""
    point, diagonal = likelihood.at(shards, np.zeros(free.shape), with_indicators=False, curved=True)
    descent = Descent(point)
    for _ in range(_PASSES_FOR_THE_CORE):
        assert diagonal is not None
        proposal = descent.proposal(penalties, free / (diagonal + penalties))
        point, diagonal = likelihood.at(shards, proposal, with_indicators=False, curved=True)
        descent.consider(point, penalties)
    return descent.best.loss, descent.best.coefficients


def _dispersions(signed_gradient: Floats, diagonal: Floats, groups: Array) -> Floats:
    """How far each gradient's variance exceeds the model's, as it does where a unit's codes and errors both persist."""
    dispersions, weights = np.ones(diagonal.shape), 1 / (diagonal + _FEW_ROWS)
    for group in np.unique(groups[groups != SURE]):
        own = groups == group
        found, expected = ((each * weights)[own].sum(axis=0) for each in (signed_gradient**2, diagonal))
        dispersions[own] = np.maximum((found + 5) / (expected + 5), 1.0)
    return dispersions
