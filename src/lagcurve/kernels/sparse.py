"""Products with a sparse matrix of indicators. Row r has its ones in `columns[offsets[r] : offsets[r + 1]]`."""

import numpy as np

from lagcurve.kernels.compilation.jit import Indices, Out, RowNumbers, Table, kernel


@kernel
def add_coefficients(
    offsets: Indices, columns: RowNumbers, rows: Indices, coefficients: Table, scores: Out[Table]
) -> None:
    """Add X β on these rows to `scores` (rows × models), where `coefficients` is columns × models."""
    for place in range(len(rows)):
        for entry in range(np.uint64(offsets[rows[place]]), np.uint64(offsets[rows[place] + 1])):
            column = np.uint32(columns[entry])
            for model in range(scores.shape[1]):
                scores[place, model] += coefficients[column, model]


@kernel
def add_to_columns(
    offsets: Indices, columns: RowNumbers, rows: Indices, weights: Table, sums: Out[Table]
) -> None:
    """Add X' w on these rows to `sums` (columns × weightings), where `weights` is rows × weightings."""
    for place in range(len(rows)):
        for entry in range(np.uint64(offsets[rows[place]]), np.uint64(offsets[rows[place] + 1])):
            column = np.uint32(columns[entry])
            for weighting in range(sums.shape[1]):
                sums[column, weighting] += weights[place, weighting]
