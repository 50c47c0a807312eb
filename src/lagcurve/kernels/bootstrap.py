"""The multiplier bootstrap, without a draws × units matrix."""

from typing import Annotated

import numpy as np

from lagcurve.arrays import Floats, Keys
from lagcurve.kernels.compilation.jit import Form, Out, Table, Tables, Vector, kernel, subroutine
from lagcurve.kernels.random import INCREMENT, mix

_BYTE, _LOWEST_BITS = np.uint64(255), np.uint64(0x0101010101010101)
_KeyTable = Annotated[Keys, Form(np.uint64, 2)]
_Keys = Annotated[Keys, Form(np.uint64)]
_mix = subroutine(mix)


def signed_sums(keys: Keys, values: Floats, draws: int) -> Floats:
    """Σ sign × value over the rows of `values` (units × times), as draws × times, with Rademacher signs.

    A unit's signs are the bits of the random stream of its key. Eight units have only 256 patterns of signs, so their
    sums are tabulated once and each draw costs one look-up for all eight.
    """
    sums, tables = np.zeros((-(-draws // 64) * 64, values.shape[1])), np.zeros((4, 256, values.shape[1]))
    add_signed(keys, values, tables, np.empty((4, 8), np.uint64), sums)
    return sums[:draws]


@kernel
def add_signed(
    keys: _Keys, values: Table, tables: Out[Tables], patterns: Out[_KeyTable], sums: Out[Table]
) -> None:
    """The loop of `signed_sums`. It keeps four tables at a time, so that `sums` is passed over once for 32 units."""
    units, times = values.shape
    for first in range(0, units, 32):
        for time in range(times):
            for table in range(4):
                tables[table, 0, time] = 0.0
        for place in range(32):
            table, half = place // 8, 1 << place % 8
            for time in range(times):
                value = values[first + place, time] if first + place < units else 0.0
                for pattern in range(half):
                    tables[table, half + pattern, time] = tables[table, pattern, time] + value
                    tables[table, pattern, time] -= value
        for word in range(len(sums) // 64):
            # Byte b of `patterns[table, bit]` holds that table's eight signs for draw 8b + bit of this word.
            for place in range(32):
                patterns[place // 8, place % 8] = 0
            for place in range(min(32, units - first)):
                signs = _mix(keys[first + place] + np.uint64(word + 1) * INCREMENT)
                for bit in range(8):
                    lowest = (signs >> np.uint64(bit)) & _LOWEST_BITS
                    patterns[place // 8, bit] |= lowest << np.uint64(place % 8)
            for draw in range(64):
                shift, bit, row = np.uint64(draw // 8 * 8), draw % 8, np.uint64(word * 64 + draw)
                a, b = (patterns[0, bit] >> shift) & _BYTE, (patterns[1, bit] >> shift) & _BYTE
                c, d = (patterns[2, bit] >> shift) & _BYTE, (patterns[3, bit] >> shift) & _BYTE
                for time in range(times):
                    sums[row, time] += (tables[0, a, time] + tables[1, b, time]) + (
                        tables[2, c, time] + tables[3, d, time]
                    )


def standardised_maxima(sums: Floats, scales: Floats) -> Floats:
    """For each draw, the largest |sum| / scale over the times whose scale is positive."""
    maxima = np.zeros(len(sums))
    raise_maxima(sums, scales, maxima)
    return maxima


@kernel
def raise_maxima(sums: Table, scales: Vector, maxima: Out[Vector]) -> None:
    for draw in range(len(sums)):
        for time in range(len(scales)):
            if scales[time] > 0.0:
                maxima[draw] = max(maxima[draw], abs(sums[draw, time]) / scales[time])
