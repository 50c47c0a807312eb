"""Products with a sparse matrix of indicators. Row r has its ones in `columns[offsets[r] : offsets[r + 1]]`."""

import numpy as np

from lagcurve.kernels.compilation.jit import Indices, Out, RowNumbers, Table, kernel


@kernel
def add_coefficients(
    offsets: Indices, columns: RowNumbers, rows: Indices, coefficients: Table, scores: Out[Table]
) -> None:
    """Add X β on these rows to `scores` (rows × models), where `coefficients` is columns × models."""
    for place in range(len(rows)):
        start, stop = offsets[rows[place]], offsets[rows[place] + 1]
        # Four at a time, so that the waits for their coefficients overlap.
        for entry in range(start, stop - 3, 4):
            a, b = np.uint32(columns[entry]), np.uint32(columns[entry + 1])
            c, d = np.uint32(columns[entry + 2]), np.uint32(columns[entry + 3])
            for model in range(scores.shape[1]):
                first = coefficients[a, model] + coefficients[b, model]
                scores[place, model] += first + (coefficients[c, model] + coefficients[d, model])
        for entry in range(stop - (stop - start) % 4, stop):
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
