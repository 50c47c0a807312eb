"""A rule's transcript, which is its full text, and the fingerprint by which fits compare rules.

Polars' own text cuts lists short and leaves out arguments such as `closed`. A transcript has all that decides the
rule's value, and nothing else: no aliases, and no order in a list that stands for a set.
"""

import datetime as dt
import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import polars as pl

from lagcurve.expressions.python_functions import function_text
from lagcurve.expressions.sql import SINCE, WITHIN
from lagcurve.panel.schema.time_index import comparable
from lagcurve.polars_internals import tree
from lagcurve.polars_internals.expression_text import readable
from lagcurve.polars_internals.method_calls import method_call

_SYMBOLS = {"Lt": "<", "LtEq": "<=", "Gt": ">", "GtEq": ">=", "Eq": "==", "NotEq": "!="}
_SYMBOLS |= {"And": "&", "Or": "|", "Xor": "^", "Plus": "+", "Minus": "-", "Multiply": "*", "Mul": "*"}
_SYMBOLS |= {"TrueDivide": "/", "FloorDivide": "//", "Modulus": "%"}


@dataclass(frozen=True)
class _Term:
    """The text of part of a rule, with its value if it is a constant."""

    text: str
    is_infix: bool = False
    constant: pl.Series | None = None

    @property
    def enclosed(self) -> str:
        return f"({self.text})" if self.is_infix else self.text


def transcript(rule: pl.Expr) -> str | None:
    """The rule's full text, or None if it calls a Python function that cannot be pickled."""
    term = tree.fold(rule, _visit)
    return None if term is None else term.text


def fingerprint(parts: Iterable[object]) -> str:
    return hashlib.sha256(json.dumps(list(parts)).encode()).hexdigest()[:32]


def value_text(value: Any, exact_type: bool = True) -> str:
    """A value as a transcript writes it. Without `exact_type`, 1, 1.0 and true are written alike."""
    if isinstance(value, list):
        return f"[{', '.join(value_text(each, exact_type) for each in value)}]"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, Decimal) and Decimal(repr(float(value))) == value:
        value = float(value)
    if not exact_type and (isinstance(value, bool) or (isinstance(value, float) and value.is_integer())):
        value = int(value)
    if isinstance(value, dt.timedelta):
        return f"duration({value})".replace(", 0:00:00", "")
    return "null" if value is None else str(value)


def time_text(time: Any) -> str:
    """A time as text, which is the same for 2 and 2.0, and for a date, its midnight and its ISO text."""
    time = comparable(time, dt.date.min)
    return time.isoformat() if isinstance(time, dt.date) else value_text(time, exact_type=False)


def _visit(operation: tree.Operation, inputs: list[_Term | None]) -> _Term | None:
    name, expression, terms = operation.name, operation.expression, [each for each in inputs if each]
    if len(terms) < len(inputs) or operation.is_opaque:
        return None
    if name == "Column":
        return _Term(f"col({value_text(expression.meta.root_names()[0])})")
    if name in tree.RENAMINGS:
        return terms[0]
    if name == "Literal" or (name == "Cast" and terms[0].constant is not None):
        try:
            return _constant(pl.select(expression).to_series())
        except pl.exceptions.PolarsError:
            pass
    if not terms:
        return _Term(readable(str(expression)))
    if name in tree.COMPARISONS:
        terms = [_compared(term, as_set=name == "IsIn" and index == 1) for index, term in enumerate(terms)]
    if name in _SYMBOLS and len(terms) == 2:
        return _Term(f" {_SYMBOLS[name]} ".join(term.enclosed for term in terms), is_infix=True)
    if name == "Ternary":
        return _Term("when({}).then({}).otherwise({})".format(*(term.text for term in terms)))
    for marker in (SINCE, WITHIN) if name == "Coalesce" else ():
        if operation.inputs[0].meta.eq(pl.col(marker)):
            return _Term(f"{marker.removesuffix('()')}({', '.join(term.text for term in terms[1:])})")
    if name in ("AsStruct", "StructEval"):
        names = (each.meta.output_name(raise_if_undetermined=False) for each in operation.inputs)
        terms = [
            _Term(f"{term.enclosed}.alias({value_text(each)})")
            for term, each in zip(terms, names, strict=True)
        ]
    method, options = method_call(operation, _argument_text)
    subject = terms[0].enclosed if terms[0].constant is None else f"lit({terms[0].text})"
    return _Term(f"{subject}.{method}({', '.join([*(term.text for term in terms[1:]), *options])})")


def _constant(values: pl.Series) -> _Term:
    if len(values) != 1:
        values = values.implode()
    text = value_text(values.to_list()[0])
    if isinstance(values.dtype, pl.Enum):
        text = f"lit({text}, Enum({value_text(values.dtype.categories.to_list())}))"
    return _Term(text, constant=values)


def _compared(term: _Term, as_set: bool) -> _Term:
    """A term as it is written in a comparison, where a number's type and the order of a set do not count."""
    values = term.constant
    if values is not None and as_set and isinstance(values.dtype, pl.List | pl.Array):
        return _Term(value_text(values[0].unique().sort().to_list(), False) if values.count() else "null")
    if values is not None and values.dtype.is_numeric():
        return _Term(value_text(values[0], exact_type=False), constant=values)
    return term


def _argument_text(value: Any) -> str:
    return function_text(value) if isinstance(value, bytes) else value_text(value)
