"""Names for the array types that every layer uses, and helpers for rows given as a slice or as row numbers."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Keys = NDArray[np.uint64]
Flags = NDArray[np.bool_]


def read_only(array: Array, dtype: type = np.float64) -> Array:
    """A contiguous, read-only view of the array in this type, copied only if need be."""
    view: Array = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


def ones(count: int) -> Floats:
    """Ones, read-only and shared: a fresh array for every regression would cost more than the sums it enters."""
    return _ones(count.bit_length())[:count]


@lru_cache(maxsize=2)
def _ones(bits: int) -> Floats:
    return read_only(np.ones(2**bits))


def row_count(rows: slice | Array) -> int:
    return rows.stop - rows.start if isinstance(rows, slice) else len(rows)


def row_numbers(rows: slice | Array) -> Array:
    return np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows


def rows_of_runs(bounds: Array, runs: tuple[int, ...]) -> slice | Array:
    """The rows of some `runs`, which are listed in increasing order; as a slice if the runs are consecutive.

    Run i has the rows from `bounds[i]` up to `bounds[i + 1]`.
    """
    if len(runs) > runs[-1] - runs[0]:
        return slice(int(bounds[runs[0]]), int(bounds[runs[-1] + 1]))
    return np.concatenate([np.arange(bounds[each], bounds[each + 1]) for each in runs])


def places_among(span: slice | Array, rows: Array) -> Array:
    """The position within `span` of each of `rows`. The span is sorted, and holds them all."""
    return rows - span.start if isinstance(span, slice) else np.searchsorted(span, rows)


def taken(matrix: Array, rows: slice | Array) -> Array:
    """`matrix[rows]`, by the faster way for each kind of `rows`."""
    return matrix[rows] if isinstance(rows, slice) else matrix.take(rows, axis=0)
