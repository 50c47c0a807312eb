"""Riesz regression: the weights r with mean(r · f(Z, H)) = mean(f(Zᵈ, H)) for the smooth model's functions f.

They minimise mean(r(Z, H)² − 2 r(Zᵈ, H)), as in Chernozhukov, Newey and Singh's automatic debiasing. That
needs no density, so it also serves where the policy's doses have none in common with those observed.
"""

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.learners.gam.model import assembled, basis_of, expanded
from lagcurve.learners.gam.penalties import Sums, solve
from lagcurve.learners.glm.gram import fold_grams
from lagcurve.learners.glm.intercepts import Intercepts
from lagcurve.learners.glm.linear import LinearModel
from lagcurve.learners.regression.interface import CellSummary, Training
from lagcurve.learners.regression.task import Regression

_STRICTNESS = 0.5
_REFITS = 3
_LEAST_PENALTY = 1e-4
"""The least penalty, in rows. Without one the loss has no minimum if a policy moves a function constant on a fold."""
_LARGE_SLOPE = 10.0


def fit_riesz(shards: Shards, regression: Regression, strata: tuple[int, ...], replaced: str) -> LinearModel:
    """Fit the weights, which needs no target. `replaced` names the stored leading columns, as the policy sets them."""
    training = Training(
        shards, regression, strata, CellSummary(*np.zeros((5, 0, 0, 0))), seed=0, complexities=()
    )
    basis, sees = basis_of(shards, regression), training.learns_from
    on_basis = expanded(training, basis.expansion)
    grams = fold_grams(on_basis).pooled(sees)
    changes, squares = (sees @ part for part in on_basis.sum(_changes, replaced))
    intercepts, fits = Intercepts(grams), np.zeros((training.folds, 1, len(basis)))
    for fold in np.flatnonzero(squares.any(axis=1)):
        sums = Sums(intercepts.gram[fold], changes[fold], grams.weights[fold].sum() - len(strata))
        noise = spread = _noise_of_the_changes(sums, squares[fold])
        for _ in range(_REFITS):
            scaled = Sums(sums.gram / noise, sums.moments / noise, sums.rows, None, _LEAST_PENALTY / noise)
            solution = solve(scaled, basis, _STRICTNESS)
            columns = solution.columns
            gram = sums.gram[np.ix_(columns, columns)]
            slopes = _without_null_part(solution.coefficients, gram)
            # The weights' own variance is noise in the equations too.
            noise = spread + slopes @ gram @ slopes / max(sums.rows, 1.0)
        fits[fold, 0, columns] = slopes
    coefficients = intercepts.restored(np.zeros((training.folds, 1, len(basis) + len(strata))), fits)
    coefficients[..., len(basis) :] += 1.0
    return assembled(training, basis, coefficients)


def _without_null_part(slopes: Floats, gram: Floats) -> Floats:
    """The slopes less their part in the null space of `gram`, if that is large.

    That part lowers the loss, but changes no observed row's weight.
    """
    variances, directions = np.linalg.eigh(gram)
    unseen = directions[:, variances < _LEAST_PENALTY]
    null_part = unseen @ (slopes @ unseen)
    return slopes - null_part if np.linalg.norm(null_part) > _LARGE_SLOPE else slopes


def _noise_of_the_changes(sums: Sums, squares: Floats) -> float:
    """The median, over the columns that the policy moves, of their squared change relative to their variance."""
    moved = (squares > 0) & (sums.gram.diagonal() > 1e-6)
    return float(np.median(squares[moved] / sums.gram.diagonal()[moved])) if moved.any() else 1.0


def _changes(shard: Shard, training: Training, replaced: str) -> tuple[Floats, Floats]:
    """By fold, the sums of b(Zᵈ, H) − b(Z, H) and of its squares."""
    regression = training.regression
    leading, weights = shard.load(replaced)[regression.span(shard)], regression.weights(shard)
    sums = np.zeros((2, training.folds, regression.width))
    for block in training.place(shard).blocks(regression.width):
        weight, moved = block.take_rows(weights), block.x.copy()
        moved[:, : leading.shape[1]] = block.take_rows(leading)
        change = regression.expansion(moved, block.strata)
        change -= regression.expansion(block.x, block.strata)
        sums[:, block.fold] += np.dot(weight, change), np.dot(weight, np.square(change))
    return sums[0], sums[1]
