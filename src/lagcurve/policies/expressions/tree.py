"""A Polars expression as a tree of operations, which can be inspected and put together again.

Polars lists an expression's inputs but cannot replace them, so they are swapped in its serialised form.
"""

import io
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import polars as pl

from lagcurve.policies.expressions.self_test import require_known_form

Result = TypeVar("Result")

ORDERINGS = frozenset(("Lt", "LtEq", "Gt", "GtEq", "IsBetween"))
EQUALITIES = frozenset(("Eq", "NotEq", "EqValidity", "NotEqValidity"))
COMPARISONS = ORDERINGS | EQUALITIES | {"IsIn"}
EXTREMES = frozenset(("MaxHorizontal", "MinHorizontal", "Clip"))
RENAMINGS = frozenset(("Alias", "KeepName", "RenameAlias"))
CHOICES = frozenset(("Ternary", "Coalesce", "FillNull")) | RENAMINGS | EXTREMES
"""The operations whose value is that of one of their inputs."""
SUMS_AND_PRODUCTS = frozenset(("Plus", "Minus", "Multiply", "Mul", "Negate", "Pow", "SumHorizontal"))
ARITHMETIC = SUMS_AND_PRODUCTS | {"TrueDivide", "FloorDivide", "Modulus", "Div", "IntDiv", "Rem"}
FAMILIES = ("Boolean", "Sql", "Binary")
"""Headings in the serialised form, under which operations have their own names."""
INPUT = {"Column": "an input"}
"""What stands for each input in an operation's outline."""
ARROW_STREAM = b"\xff\xff\xff\xff"
"""How the bytes of a Series start, in an outline."""


@dataclass(frozen=True, eq=False)
class Operation:
    name: str
    """As Polars has it, such as `Lt` or `Ternary`. It is empty where Polars cannot tell."""
    expression: pl.Expr
    inputs: tuple[pl.Expr, ...] = ()
    """In the order in which they are written."""
    outline: Any = None
    """Its serialised form as JSON, without the inputs."""
    _around: tuple[bytes, ...] = ()

    @property
    def is_opaque(self) -> bool:
        """Whether it has inputs that cannot be reached."""
        return not self.inputs and bool(self.expression.meta.pop())

    @property
    def other_columns(self) -> list[str]:
        """Those that it names outside its inputs, as a cast to `dtype_of` does."""
        return [name for name in _columns_in(self.outline) if name != INPUT["Column"]]

    def on(self, inputs: Sequence[pl.Expr]) -> pl.Expr:
        """The same operation on other inputs."""
        if all(new is old for new, old in zip(inputs, self.inputs, strict=True)):
            return self.expression
        return _joined(self._around, inputs)


def fold(rule: pl.Expr, visit: Callable[[Operation, list[Result]], Result]) -> Result:
    """Visit every operation, with the results for its inputs. A long rule is too deep for recursion."""
    require_known_form(_operation)
    pending, order = [rule], []
    while pending:
        order.append(_operation(pending.pop()))
        pending += order[-1].inputs
    results: list[Result] = []
    for operation in reversed(order):
        kept = len(results) - len(operation.inputs)
        results[kept:] = [visit(operation, results[kept:])]
    return results[0]


def names_in_value(rule: pl.Expr) -> frozenset[str]:
    """The names that the rule reads outside its conditions."""

    def visit(operation: Operation, inputs: list[frozenset[str]]) -> frozenset[str]:
        if not inputs:
            return frozenset(operation.expression.meta.root_names())
        values = [] if operation.name in COMPARISONS else inputs[operation.name == "Ternary" :]
        return frozenset().union(*values)

    return fold(rule, visit)


def as_bytes(part: Any) -> bytes:
    """A part of an outline, if it is a list of bytes. Otherwise it is empty."""
    is_bytes = isinstance(part, list) and all(type(each) is int and 0 <= each < 256 for each in part)
    return bytes(part) if is_bytes else b""


def _operation(expression: pl.Expr) -> Operation:
    if expression.meta.is_column():
        return Operation("Column", expression)
    if not (children := expression.meta.pop()):
        # Polars does not take a name like "^x$" for a column's, though it reads it as one.
        other = "Column" if expression.meta.root_names() else ""
        return Operation("Literal" if expression.meta.is_literal() else other, expression)
    try:
        rest, known = expression.meta.serialize(), {child.meta.serialize(): child for child in children}
    except (pl.exceptions.PolarsError, ImportError):
        # It calls a Python function that cannot be pickled.
        return Operation("", expression)
    around, inputs = [], []
    for _ in children:
        if not (places := [(rest.find(each), each) for each in known if each in rest]):
            return Operation("", expression)
        start, found = min(places)
        around.append(rest[:start])
        inputs.append(known[found])
        rest = rest[start + len(found) :]
    bare = _joined((*around, rest), [pl.col(INPUT["Column"])] * len(inputs))
    outline = json.loads(bare.meta.serialize(format="json"))
    return Operation(_name(outline), expression, tuple(inputs), outline, (*around, rest))


def _joined(around: Sequence[bytes], inputs: Sequence[pl.Expr]) -> pl.Expr:
    pieces = (each.meta.serialize() + after for each, after in zip(inputs, around[1:], strict=True))
    return pl.Expr.deserialize(io.BytesIO(around[0] + b"".join(pieces)))


def _name(outline: Any) -> str:
    if isinstance(outline, str):
        return outline
    ((kind, content),) = outline.items()
    if kind in ("BinaryExpr", "Function"):
        return _name(content["op" if kind == "BinaryExpr" else "function"])
    return _name(content) if kind in FAMILIES else kind


def _columns_in(outline: Any) -> list[str]:
    if isinstance(outline, dict) and isinstance(outline.get("Column"), str):
        return [outline["Column"]]
    parts = outline.values() if isinstance(outline, dict) else outline if isinstance(outline, list) else ()
    return [name for part in parts for name in _columns_in(part)]
