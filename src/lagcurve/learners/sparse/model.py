"""Regress several targets on a sparse matrix, once without each fold, with penalties that those rows choose.

The number of passes is fixed, so that no model's path depends on another fold's.
"""

from dataclasses import dataclass, replace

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
_PASSES_FOR_THE_CORE, _PASSES_AT_FIRST, _LAST_PASSES = 8, (3, 3, 3), (1, 2, 2, 2)
"""The penalties are learnt afresh between one round of passes and the next."""
_ROWS_AT_FIRST = 250_000
"""The fit without screened columns and the first rounds use so many rows. The last rounds reuse their curvature."""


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
    """Each screened coefficient's squared z statistic, after shrinkage and allowing for overdispersion; else 0."""
    gradient: Floats
    """The gradient of the unpenalised loss at the fitted coefficients."""
    information: Floats
    """The diagonal of the unpenalised loss's Hessian."""
    weights: Floats
    """Targets × folds: the weight of each model's rows."""
    shares: Floats
    """The mean by which each indicator is centred; 0 for the other columns."""


def fit_sparse(shards: Shards, matrix: SparseMatrix, targets: Targets, screened: Flags) -> SparseFit:
    """Fit every target once without each fold. `screened` columns get the mixture prior; the others hardly shrink."""
    likelihood = Likelihood.of(shards, matrix, targets.binary)
    folds, share = likelihood.folds, min(_ROWS_AT_FIRST / matrix.layout.rows, 1.0)
    allowed = targets.allowed.repeat(folds, axis=1)
    penalties = np.full(allowed.shape, _LIGHT_PENALTY)
    loss, coefficients = _fit_core(
        shards, replace(likelihood, share=share), penalties, allowed & ~screened[:, None]
    )
    likelihood, factors = likelihood.rescaled(loss)
    coefficients = coefficients * factors

    excess = dispersions(shards, likelihood, coefficients)[screened]
    prior = MixturePrior((targets.partners[:, None] * folds + np.arange(folds)).ravel())
    descent, penalties[screened] = Descent(), _FIRST_PENALTY * excess / share
    for own_share, rounds in ((share, _PASSES_AT_FIRST), (1.0, _LAST_PASSES)):
        own, noise = replace(likelihood, share=own_share), excess / own_share
        descent.best, diagonal = own.curved_at(shards, coefficients)
        for passes in rounds:
            if descent.has_moved:
                scores = (diagonal * descent.best.coefficients - descent.best.gradient)[screened] / noise
                penalties[screened] = (
                    noise * prior.penalties(scores.T.copy(), (diagonal[screened] / noise).T.copy()).T
                )
            for left in reversed(range(passes)):
                proposal = descent.proposal(penalties, allowed / (diagonal + penalties))
                point, fresh = (
                    (own.at(shards, proposal), diagonal) if left else own.curved_at(shards, proposal)
                )
                diagonal = np.where(descent.consider(point, penalties), fresh, diagonal)
        coefficients = descent.best.coefficients
    evidence = np.zeros(allowed.shape)
    evidence[screened] = (diagonal * coefficients**2)[screened] / excess
    shape = len(matrix), -1, folds
    return SparseFit(
        coefficients.reshape(shape),
        evidence.reshape(shape),
        descent.best.gradient.reshape(shape),
        diagonal.reshape(shape),
        likelihood.weights,
        likelihood.shares,
    )


def _fit_core(
    shards: Shards, likelihood: Likelihood, penalties: Floats, free: Flags
) -> tuple[Floats, Floats]:
    """The loss and coefficients without the screened columns, which would at first stand in for the others."""
    descent = Descent()
    descent.best, diagonal = likelihood.curved_at(shards, np.zeros(free.shape), with_indicators=False)
    for _ in range(_PASSES_FOR_THE_CORE):
        proposal = descent.proposal(penalties, free / (diagonal + penalties))
        point, diagonal = likelihood.curved_at(shards, proposal, with_indicators=False)
        descent.consider(point, penalties)
    return descent.best.loss, descent.best.coefficients
