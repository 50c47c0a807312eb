"""Penalised logistic regression by Newton's method, for several outputs and models in each pass over the shards."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.kernels.glm import logistic_derivatives
from lagcurve.learners.glm.gram import Grams, grams_of, own_coefficients
from lagcurve.learners.regression.interface import Training

ROUGH, CONVERGED = 10.0, 1e-7
"""Two tolerances, as Newton decrements, which are squared distances to the optimum in standard errors."""
_MOST_ITERATIONS = 100


@dataclass(frozen=True)
class Models:
    """Some models of one output, which converge together: one for each row of `sees`, the folds that it learns from."""

    output: int
    coefficients: Floats
    sees: Flags
    hessians: Floats | None
    """Hessians are costly, so they are reused while they converge fast. With None the next pass finds them."""

    @property
    def are_alike(self) -> bool:
        """Whether several models have the same coefficients and need no new Hessian, and so can share a pass."""
        return (
            len(self.sees) > 1
            and self.hessians is not None
            and bool((self.coefficients == self.coefficients[0]).all())
        )


_Derivatives = tuple[Floats, Floats, Grams]
"""Each model's negative log-likelihood, its gradient, and if it lacked one its Hessian."""


def newton(training: Training, starts: Sequence[Models], penalty: Floats, tolerance: float) -> list[Models]:
    """Fit each output's models as if it were alone. `penalty` is one matrix, or one for each model."""
    searches = [_search(each, penalty, tolerance) for each in starts]
    latest, running = list(map(next, searches)), list(range(len(starts)))
    while running:
        found = training.sum(_derivatives, [latest[index] for index in running])
        for index, derivatives in zip(running.copy(), found, strict=True):
            try:
                latest[index] = searches[index].send(derivatives)
            except StopIteration as finished:
                latest[index] = finished.value
                running.remove(index)
    return latest


def _search(start: Models, penalty: Floats, tolerance: float) -> Generator[Models, _Derivatives, Models]:
    """Yield each point whose derivatives are wanted, and return the last."""
    coefficients, hessians, idle = start.coefficients, start.hessians, ~start.sees.any(axis=1)
    step: Array = np.zeros_like(coefficients)
    last_loss = last_decrement = np.full(len(coefficients), np.inf)
    refresh = False
    for _ in range(_MOST_ITERATIONS):
        loss, gradient, fresh = yield replace(
            start, coefficients=coefficients, hessians=None if refresh else hessians
        )
        pull = (penalty @ coefficients[..., None])[..., 0]
        loss = loss + 0.5 * (pull * coefficients).sum(axis=1)
        overshot = loss > last_loss + 1e-9 * (1 + np.abs(last_loss))
        if overshot.any():
            step[overshot] /= 2
            coefficients[overshot] += step[overshot]
            refresh = True
            continue
        hessians = fresh.dense() if refresh or hessians is None else hessians
        gradient = gradient + pull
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
        if start.coefficients.any():
            from_zero = replace(start, coefficients=np.zeros_like(coefficients), hessians=None)
            return (yield from _search(from_zero, penalty, tolerance))
    return replace(start, coefficients=coefficients, hessians=hessians)


def _derivatives(shard: Shard, training: Training, wanted: list[Models]) -> tuple[_Derivatives, ...]:
    regression, rows, own = training.regression, training.place(shard), own_coefficients(training)
    # While an output's models are all the same, each fold's rows need be worked through only once.
    folds = np.eye(training.folds, dtype=bool)
    worked = [
        replace(each, coefficients=each.coefficients[[0] * len(folds)], sees=folds)
        if each.are_alike
        else each
        for each in wanted
    ]
    owners = np.repeat(np.arange(len(worked)), [len(each.sees) for each in worked])
    sees, curved = (
        np.concatenate([each.sees for each in worked]),
        np.array([each.hessians is None for each in worked])[owners],
    )
    spread = np.zeros((len(sees), regression.width + regression.layout.strata))
    spread[:, own] = np.concatenate([each.coefficients for each in worked])
    variances, places = np.empty((curved.sum(), len(rows))), np.where(curved, curved.cumsum() - 1, -1)
    targets = training.only([each.output for each in wanted]).targets(shard)
    x, first_column, runs = rows.place
    recipe, weights = regression.expansion.recipe, regression.weights(shard)
    losses, gradients = logistic_derivatives(
        x, first_column, runs, recipe, targets, owners, weights, spread, sees, variances, places
    )

    found = []
    for position, models in enumerate(wanted):
        chosen = owners == position
        loss, gradient = losses[chosen], gradients[chosen][:, own]
        hessians = Grams.zeros(int(curved[chosen].sum()), len(training.strata), regression.width)
        for model, place in enumerate(places[chosen & curved]):
            by_fold = grams_of(
                rows.in_folds(models.sees[model]), regression, training.strata, variances[place]
            )
            for total, part in zip(vars(hessians).values(), vars(by_fold).values(), strict=True):
                total[model] = part.sum(axis=0)
        found.append(
            (models.sees @ loss, models.sees @ gradient, hessians)
            if models.are_alike
            else (loss, gradient, hessians)
        )
    return tuple(found)
