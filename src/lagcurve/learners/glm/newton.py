"""Penalised logistic regression by Newton's method, for several models in each pass over the shards."""

import numpy as np

from lagcurve.arrays import Array, Flags, Floats, frozen
from lagcurve.engine.storage.store import Shard
from lagcurve.kernels.glm import logistic_derivatives
from lagcurve.learners.glm.gram import Grams, grams_of, own_coefficients
from lagcurve.learners.regression.interface import Training

ROUGH, CONVERGED = 10.0, 1e-7
"""Two tolerances, as Newton decrements, which are squared distances to the optimum in standard errors."""
_MOST_ITERATIONS = 100


def newton(
    training: Training,
    output: int,
    penalty: Floats,
    coefficients: Floats,
    sees: Flags,
    hessians: Floats,
    tolerance: float,
    refresh: bool = False,
) -> tuple[Floats, Floats]:
    """Fit a model for each row of `sees`. Hessians are costly, so they are reused while they converge fast.

    `penalty` is one matrix, or one for each model. With `refresh` the `hessians` given are not used.
    """
    idle, from_zero = ~sees.any(axis=1), not coefficients.any()
    step: Array = np.zeros_like(coefficients)
    last_loss = last_decrement = np.full(len(sees), np.inf)
    for _ in range(_MOST_ITERATIONS):
        loss, gradient, fresh = training.sum(_derivatives, output, coefficients, sees, refresh)
        pull = (penalty @ coefficients[..., None])[..., 0]
        loss += 0.5 * (pull * coefficients).sum(axis=1)
        overshot = loss > last_loss + 1e-9 * (1 + np.abs(last_loss))
        if overshot.any():
            step[overshot] /= 2
            coefficients[overshot] += step[overshot]
            refresh = True
            continue
        hessians = fresh.dense() if refresh else hessians
        gradient += pull
        step = np.linalg.solve(hessians + penalty, gradient[..., None])[..., 0]
        step[idle] = 0.0
        coefficients = coefficients - step
        decrement = (step * gradient).sum(axis=1)
        # The step just taken shrinks the decrement at least as much as the one before it did.
        shrinkage = decrement.max() / last_decrement.max() if np.isfinite(last_decrement.max()) else 1.0
        if decrement.max() * min(shrinkage, 1.0) < tolerance:
            break
        refresh = tolerance == ROUGH or decrement.max() > 0.05 * last_decrement.max()
        last_loss, last_decrement = loss, decrement
    else:
        # From a start whose probabilities are all but 0 or 1 the steps are wild, and rounding decides their path.
        if not from_zero:
            return newton(
                training, output, penalty, np.zeros_like(coefficients), sees, hessians, tolerance, True
            )
    return coefficients, hessians


def _derivatives(
    shard: Shard, training: Training, output: int, coefficients: Floats, sees: Flags, with_hessians: bool
) -> tuple[Floats, Floats, Grams]:
    """Each model's negative log-likelihood, its gradient, and if asked its Hessian."""
    regression, rows, own = training.regression, training.place(shard), own_coefficients(training)
    target = regression.targets(shard)[output]
    spread = np.zeros((len(sees), regression.width + regression.layout.strata))
    spread[:, own] = coefficients
    variances = np.empty((len(sees) * with_hessians, len(rows)))
    given = (target, regression.weights(shard), spread)
    loss, gradient = logistic_derivatives(
        *rows.place, regression.expansion.recipe, *given, frozen(sees, bool), variances
    )
    hessians = Grams.zeros(len(variances), len(training.strata), regression.width)
    for model, weights in enumerate(variances):
        by_fold = grams_of(rows.in_folds(sees[model]), regression, training.strata, weights)
        for total, part in zip(vars(hessians).values(), vars(by_fold).values(), strict=True):
            total[model] = part.sum(axis=0)
    return loss, gradient[:, own], hessians
