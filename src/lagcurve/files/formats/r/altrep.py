"""R's compact vectors (ALTREP): sequences, wrappers, and text that is yet to be made from numbers."""

import math
from functools import partial
from typing import Any

import numpy as np

from lagcurve.files.formats.r.objects import RObject, RString, plain_words
from lagcurve.files.formats.r.stream import MISSING_DOUBLE, MISSING_INTEGER

_DIGITS = 15


def expanded(name: bytes, state: RObject) -> RObject:
    """The vector that the ALTREP class `name` makes of `state`. It is worked out only if it is used."""
    if name == b"compact_intseq":
        return RObject("INT", partial(_sequence, state, np.int32))
    if name == b"compact_realseq":
        return RObject("REAL", partial(_sequence, state, np.float64))
    if name == b"deferred_string":
        (_, numbers), (_, options) = state.value
        return RObject("STR", partial(_as_character, numbers, options))
    if name.startswith(b"wrap_") and state.kind == "LIST":
        _, wrapped = state.value[0]
        return RObject(wrapped.kind, lambda: wrapped.value)
    return RObject("ALTREP", lambda: name)


def _sequence(state: RObject, dtype: type) -> Any:
    count, first, step = np.ma.getdata(state.value)
    return (first + step * np.arange(int(count))).astype(dtype)


def _as_character(numbers: RObject, options: RObject) -> list[RString]:
    """R's `as.character` of the numbers. `options` holds `scipen` and the decimal mark as they were at the call."""
    stored = np.ma.getdata(numbers.value)
    texts: list[str | None]
    if numbers.kind == "INT":
        distinct, positions = np.unique(stored, return_inverse=True)
        texts = [None if each == MISSING_INTEGER else str(each) for each in distinct.tolist()]
    else:
        bits, positions = np.unique(stored.view(np.uint64), return_inverse=True)
        scipen = int(options.value[0])
        texts = [
            None if math.isnan(each) and pattern % 2**32 == MISSING_DOUBLE else _printed(each, scipen)
            for each, pattern in zip(bits.view(np.float64).tolist(), bits.tolist(), strict=True)
        ]
    mark = "".join(plain_words(options.attributes.get("OutDec"))) or "."
    strings = [(None if text is None else text.replace(".", mark).encode("latin1"), 0) for text in texts]
    return [strings[position] for position in positions.tolist()]


def _printed(number: float, scipen: int) -> str:
    """A number as R prints it: 15 significant digits, in fixed notation unless over `scipen` characters longer."""
    if not math.isfinite(number):
        return str(number).replace("nan", "NaN").replace("inf", "Inf")
    # R drops the sign of zero.
    number += 0.0
    mantissa, exponent = f"{number:.{_DIGITS - 1}e}".split("e")
    mantissa = mantissa.rstrip("0").removesuffix(".")
    scientific = f"{mantissa}e{exponent}"
    fixed = f"{number:.{max(len(mantissa.partition('.')[2]) - int(exponent), 0)}f}"
    return fixed if len(fixed) <= len(scientific) + scipen else scientific
