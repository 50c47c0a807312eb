"""The multiplier bootstrap, without a draws × units matrix."""

from typing import Annotated

import numpy as np

from lagcurve.arrays import Floats, Keys
from lagcurve.kernels.compilation.jit import Form, Out, Table, Vector, kernel, subroutine
from lagcurve.kernels.random import INCREMENT, mix

_UNITS_AT_ONCE = 8
_Keys = Annotated[Keys, Form(np.uint64)]
_mix = subroutine(mix)


def signed_sums(keys: Keys, values: Floats, draws: int) -> Floats:
    """Σ sign × value over the rows of `values` (units × times), as draws × times.

    A unit's signs are the bits of its key's stream. Eight units have only 256 patterns of signs, so
    their sums are tabulated once and each draw costs one look-up for all eight.
    """
    sums, table = (np.zeros((rows, values.shape[1])) for rows in (-(-draws // 64) * 64, 2**_UNITS_AT_ONCE))
    add_signed(keys, values, table, np.empty(_UNITS_AT_ONCE, np.uint64), sums)
    return sums[:draws]


@kernel
def add_signed(keys: _Keys, values: Table, table: Out[Table], bits: Out[_Keys], sums: Out[Table]) -> None:
    units, times = values.shape
    for first in range(0, units, _UNITS_AT_ONCE):
        count = min(_UNITS_AT_ONCE, units - first)
        for time in range(times):
            table[0, time] = 0.0
        for unit in range(count):
            half = 1 << unit
            for pattern in range(half):
                for time in range(times):
                    table[half + pattern, time] = table[pattern, time] + values[first + unit, time]
                    table[pattern, time] -= values[first + unit, time]
        for word in range(len(sums) // 64):
            for unit in range(count):
                bits[unit] = _mix(keys[first + unit] + np.uint64(word + 1) * INCREMENT)
            for bit in range(8):
                # Byte b of `patterns` holds the eight units' signs for draw 8b + bit of this word.
                patterns = np.uint64(0)
                for unit in range(count):
                    lowest = (bits[unit] >> np.uint64(bit)) & np.uint64(0x0101010101010101)
                    patterns |= lowest << np.uint64(unit)
                for byte in range(8):
                    chosen = (patterns >> np.uint64(8 * byte)) & np.uint64(255)
                    draw = word * 64 + 8 * byte + bit
                    for time in range(times):
                        sums[draw, time] += table[chosen, time]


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
