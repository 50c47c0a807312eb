"""Rows at a policy's treatment, where `leading` replaces the first columns of `x`. `runs` are as in `glm`."""

import numpy as np

from lagcurve.arrays import Array
from lagcurve.kernels.compilation.jit import IndexTable, Indices, Out, Stored, Table, Tables, kernel


@kernel
def add_changes(
    x: Stored, first_column: int, runs: IndexTable, leading: Stored, slopes: Tables, into: Out[Table]
) -> None:
    """Add to `into` (outputs × rows) the change in linear predictions, by `slopes` (outputs × folds × columns)."""
    for run in range(len(runs)):
        for column in range(leading.shape[1]):
            for output in range(len(into)):
                slope, source = slopes[output, runs[run, 3], column], np.uint64(first_column + column)
                for row in range(np.uint64(runs[run, 0]), np.uint64(runs[run, 1])):
                    into[output, row] += slope * (
                        np.float64(leading[row, column]) - np.float64(x[row, source])
                    )


def changed_rows(x: Array, first_column: int, runs: Array, leading: Array) -> Array:
    """The numbers of the runs' rows on which `leading` differs from the columns that it replaces."""
    found = np.empty(len(x) + 1, np.int64)
    return found[: find_changed(x, first_column, runs, leading, found)]


@kernel
def find_changed(x: Stored, first_column: int, runs: IndexTable, leading: Stored, found: Out[Indices]) -> int:
    count = 0
    for run in range(len(runs)):
        for row in range(runs[run, 0], runs[run, 1]):
            differs = False
            for column in range(leading.shape[1]):
                differs |= leading[row, column] != x[row, first_column + column]
            found[count] = row
            count += differs
    return count
