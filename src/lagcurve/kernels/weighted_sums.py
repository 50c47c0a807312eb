"""The two weighted sums behind every method: products of weights along a trial, and sums of weighted residuals."""

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.kernels.compilation.jit import IndexTable, Indices, Mask, Out, Table, Vector, kernel

LARGEST_WEIGHT = 1e100
"""The cap on a product of weights, which keeps its square finite. The diagnostics warn long before."""


def cumulative_weights(
    arriving: Floats, ratios: Floats, branches: Array, staying: Floats, goes_on: Flags
) -> tuple[Floats, Floats]:
    """Carry every trial's weight through one period, whatever its time zero and the state of its policy.

    `arriving` (states × trials) is the weight brought into the period. Branch b leads from state `branches[b, 0]`
    to `branches[b, 1]`, with the density ratios `ratios[b]`. Returns the cumulative weights ω = Σ arriving · ratio
    for each state that follows; and ω · `staying`, which arrives in the next period, for the trials that go on.
    """
    states, trials = branches[:, 1].max() + 1, len(staying)
    weights, onward = np.zeros((states, trials)), np.empty((states, np.count_nonzero(goes_on)))
    carry(arriving, ratios, branches, staying, goes_on, weights, onward)
    return weights, onward


@kernel
def carry(
    arriving: Table,
    ratios: Table,
    branches: IndexTable,
    staying: Vector,
    goes_on: Mask,
    weights: Out[Table],
    onward: Out[Table],
) -> None:
    states, trials = weights.shape
    for branch in range(len(branches)):
        source, destination = branches[branch, 0], branches[branch, 1]
        for trial in range(trials):
            weights[destination, trial] += arriving[source, trial] * ratios[branch, trial]
    for state in range(states):
        kept = 0
        for trial in range(trials):
            if goes_on[trial]:
                onward[state, kept] = min(weights[state, trial] * staying[trial], LARGEST_WEIGHT)
                kept += 1


def add_weighted_residuals(
    totals: Floats, weights: Floats, targets: Floats, fitted: Floats, cells: Array | None
) -> None:
    """Add each row's weight · (target - fitted) to `totals[cells[row]]` or, without `cells`, to `totals[row]`.

    Where the weight is 1 and the total equals the fitted value, the result is exactly the target, without rounding.
    """
    add_residuals(totals, weights, targets, fitted, np.zeros(0, np.int64) if cells is None else cells)


@kernel
def add_residuals(
    totals: Out[Vector], weights: Vector, targets: Vector, fitted: Vector, cells: Indices
) -> None:
    for row in range(len(weights)):
        cell = cells[row] if len(cells) else row
        if weights[row] == 1.0:
            totals[cell] = targets[row] + (totals[cell] - fitted[row])
        else:
            totals[cell] += weights[row] * (targets[row] - fitted[row])
