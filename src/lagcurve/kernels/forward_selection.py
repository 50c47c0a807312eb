"""Forward selection of terms by the marginal likelihood, on a Gram matrix."""

import math

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.kernels.compilation.jit import Indices, Out, Table, Vector, kernel, subroutine

_TIE = 1e-7
"""Gains that differ by less than this share tie, as those of collinear terms do. The first term wins, not rounding."""


def select_terms(
    gram: Floats,
    explained: Floats,
    scores: Floats,
    bounds: Array,
    entry_costs: Floats,
    noise: float,
    most: int,
) -> Floats:
    """Select terms. Returns each term's prior variance over the `noise` variance, or 0 if it is left out.

    A term's gain is the rise in twice the log marginal likelihood, which must exceed its entry cost.
    The term whose gain exceeds its entry cost most is added first, and the others are then judged given it.

    `gram - explained' explained` and `scores` are X'X and X'y, less what the model so far accounts for. Term t has the
    columns from `bounds[t]` to `bounds[t + 1]`. At most `most` columns are added.
    """
    factors, variances = np.empty((len(explained) + most, len(scores))), np.zeros(len(entry_costs))
    factors[: len(explained)] = explained
    sizes = gram.diagonal() - np.einsum("ij,ij->j", explained, explained)
    select_in_turn(gram, len(explained), bounds, entry_costs, noise, factors, sizes, scores.copy(), variances)
    return variances


@kernel
def select_in_turn(
    gram: Table,
    known: int,
    bounds: Indices,
    entry_costs: Vector,
    noise: float,
    factors: Out[Table],
    sizes: Out[Vector],
    scores: Out[Vector],
    variances: Out[Vector],
) -> None:
    size = len(scores)
    while True:
        best, best_gain, best_variance = -1, 0.0, 0.0
        for term in range(len(entry_costs)):
            first, stop = bounds[term], bounds[term + 1]
            if variances[term] == 0.0 and entry_costs[term] < np.inf and known + stop - first <= len(factors):
                gain, variance = _gain(sizes, scores, first, stop, noise)
                if gain - entry_costs[term] > best_gain + _TIE * gain:
                    best, best_gain, best_variance = term, gain - entry_costs[term], variance
        if best < 0:
            return
        variances[best] = best_variance
        for joining in range(bounds[best], bounds[best + 1]):
            factor = factors[known]
            for column in range(size):
                factor[column] = gram[joining, column]
            for row in range(known):
                overlap = factors[row, joining]
                for column in range(size):
                    factor[column] -= overlap * factors[row, column]
            root = math.sqrt(max(sizes[joining], 0.0) + 1.0 / best_variance)
            score = scores[joining] / root
            for column in range(size):
                factor[column] /= root
                sizes[column] -= factor[column] * factor[column]
                scores[column] -= factor[column] * score
            known += 1


@subroutine
def _gain(sizes: Floats, scores: Floats, first: int, stop: int, noise: float) -> tuple[float, float]:
    """The gain from adding a term, and its prior variance. Its columns are treated as orthogonal: exact for one."""
    excess = squares = 0.0
    for column in range(first, stop):
        if sizes[column] > 1e-6:
            excess += scores[column] * scores[column] / noise - sizes[column]
            squares += sizes[column] * sizes[column]
    if excess <= 0.0:
        return 0.0, 0.0
    variance, gain = excess / squares, 0.0
    for column in range(first, stop):
        if sizes[column] > 1e-6:
            spread = 1.0 + variance * sizes[column]
            gain += scores[column] * scores[column] * variance / (noise * spread) - math.log(spread)
    return gain, variance
