"""One pass over the bytes of delimited text: is every line regular, and what do each column's cells look like?"""

import numpy as np

from lagcurve.arrays import Array
from lagcurve.files.type_inference.cell_shapes import Shape
from lagcurve.kernels.compilation.jit import Bytes, Out, kernel, subroutine

_LF, _CR, _SPACE, _QUOTE, _PLUS, _MINUS, _POINT, _ZERO, _NINE, _A, _N, _E, _SMALL_E, _DELETE = (
    b'\n\r "+-.09ANEe\x7f'
)
_INTEGER, _LONG, _POINT_ZERO = Shape.INTEGER.value, Shape.LONG.value, Shape.POINT_ZERO.value
_FRACTION, _EMPTY, _NA = Shape.FRACTION.value, Shape.EMPTY.value, Shape.NA.value
_TEXT, _PADDED = Shape.TEXT.value, Shape.PADDED.value
_DIGITS_OF_A_FLOAT, _DIGITS_OF_AN_INTEGER = 15, 18
# An unsigned position spares the test for a negative index, on every byte.
_ONE = np.uint64(1)


@kernel
def scan_lines(data: Bytes, delimiter: int, shapes: Out[Bytes]) -> bool:
    """Add each cell's shape to its column's. `data` ends with a line feed, at which every loop stops.

    False unless each line has all its fields, plainly quoted, and is not blank.
    """
    at, last = np.uint64(0), len(shapes) - 1
    while at < len(data):
        filled = False
        for column in range(last + 1):
            start = at
            at, shape = _number(data, at)
            if data[at] != delimiter and data[at] != _LF and data[at] != _CR:
                at, shape, visible = _text(data, start, delimiter)
                filled |= visible
            else:
                filled |= shape != _EMPTY
            shapes[column] |= shape
            if column == last and data[at] == _CR:
                at += _ONE
            if shape == 0 or data[at] != (_LF if column == last else delimiter):
                return False
            at += _ONE
        if not filled:
            return False
    return True


@subroutine
def _after_digits(data: Array, at: np.uint64) -> np.uint64:
    while _ZERO <= data[at] <= _NINE:
        at += _ONE
    return at


@subroutine
def _number(data: Array, start: np.uint64) -> tuple[np.uint64, int]:
    """The end and the shape of a plain number that begins at `start`. For anything else, `start` and `EMPTY`."""
    first = start + np.uint64(data[start] == _MINUS)
    at = _after_digits(data, first)
    digits = at - first
    if digits == 0 or digits > _DIGITS_OF_AN_INTEGER or (digits > 1 and data[first] == _ZERO):
        return start, _EMPTY
    shape = _INTEGER
    if data[at] == _POINT:
        decimals = at + _ONE
        at = _after_digits(data, decimals)
        if at == decimals:
            return start, _EMPTY
        shape = _POINT_ZERO if at == decimals + _ONE and data[decimals] == _ZERO else _FRACTION
    if data[at] == _E or data[at] == _SMALL_E:
        power = at + _ONE
        power += np.uint64(data[power] == _PLUS or data[power] == _MINUS)
        at = _after_digits(data, power)
        return (start, _EMPTY) if at == power else (at, _FRACTION)
    if shape != _FRACTION and first > start and data[first] == _ZERO:
        # No integer is written -0.
        return at, _FRACTION
    return at, shape | _LONG if digits > _DIGITS_OF_A_FLOAT else shape


@subroutine
def _text(data: Array, start: np.uint64, delimiter: int) -> tuple[np.uint64, int, bool]:
    """For a cell that is no plain number: its end, its shape (0 for an open quote), and if it is surely not blank."""
    quoted = data[start] == _QUOTE
    at = first = start + np.uint64(quoted)
    visible = False
    while data[at] != _LF and data[at] != _CR and (quoted or data[at] != delimiter):
        if data[at] == _QUOTE:
            if not quoted or data[at + _ONE] != _QUOTE:
                break
            at += _ONE
        elif _SPACE < data[at] < _DELETE and data[at] != delimiter:
            visible = True
        at += _ONE
    if quoted != (data[at] == _QUOTE):
        return at, 0, visible
    if not quoted and at - first == 2 and data[first] == _N and data[first + _ONE] == _A:
        return at, _NA, visible
    bare = at == first or (_SPACE < data[first] < _DELETE and _SPACE < data[at - _ONE] < _DELETE)
    return at + np.uint64(quoted), _TEXT if bare else _TEXT | _PADDED, visible
