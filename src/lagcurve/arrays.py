"""Names for the array types that every layer passes around."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Keys = NDArray[np.uint64]
Flags = NDArray[np.bool_]


def frozen(array: Array, dtype: type = np.float64) -> Array:
    """Contiguous and read-only, as stored arrays are, so that a kernel is compiled for one kind of input."""
    view: Array = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


def ones(count: int) -> Floats:
    """Read-only, and shared: a fresh array for every regression would cost more than the sums that it enters."""
    return _ones(count.bit_length())[:count]


@lru_cache(maxsize=2)
def _ones(bits: int) -> Floats:
    return frozen(np.ones(2**bits))


def row_count(rows: slice | Array) -> int:
    return rows.stop - rows.start if isinstance(rows, slice) else len(rows)


def row_numbers(rows: slice | Array) -> Array:
    return np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows


def taken(matrix: Array, rows: slice | Array) -> Array:
    """`matrix[rows]`, by the faster way for each kind of `rows`."""
    return matrix[rows] if isinstance(rows, slice) else matrix.take(rows, axis=0)
