"""A Polars expression as a tree of operations, which can be inspected and put together again.

Polars lists an expression's inputs but cannot replace them, so they are swapped in its serialised form.
"""

import io
import json
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import polars as pl

from lagcurve.polars_internals.self_test import require_passing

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


@dataclass(frozen=True, eq=False)
class Operation:
    """One node of an expression: an operator, function, column or literal, with the expressions that it acts on."""

    name: str
    """Polars' name for the operation, such as `Lt` or `Ternary`. It is empty where Polars cannot tell."""
    expression: pl.Expr
    inputs: tuple[pl.Expr, ...] = ()
    """The operands, in the order in which they are written."""
    outline: Any = None
    """The operation's serialised form as JSON, with `INPUT` in place of each input."""
    _around: tuple[bytes, ...] = ()
    """The serialised bytes before, between and after the inputs."""

    @property
    def is_opaque(self) -> bool:
        """Whether the operation has inputs that cannot be reached, as with a function that cannot be pickled."""
        return not self.inputs and bool(self.expression.meta.pop())

    @property
    def other_columns(self) -> list[str]:
        """The columns that the operation names outside its inputs, as a cast to `dtype_of` does."""
        names = (part.get("Column") for part in nested_parts(self.outline) if isinstance(part, dict))
        return [name for name in names if isinstance(name, str) and name != INPUT["Column"]]

    def on(self, inputs: Sequence[pl.Expr]) -> pl.Expr:
        """The same operation on other inputs."""
        if all(new is old for new, old in zip(inputs, self.inputs, strict=True)):
            return self.expression
        return _joined(self._around, inputs)


def fold(rule: pl.Expr, visit: Callable[[Operation, list[Result]], Result]) -> Result:
    """Reduce an expression from the leaves up: `visit` gets each operation and the results for its inputs.

    There is no recursion, since a long rule is too deep for it.
    """
    require_passing(_self_test, "serialises expressions", "a rule could be misread")
    pending, order = [rule], []
    while pending:
        order.append(take_apart(pending.pop()))
        pending += order[-1].inputs
    results: list[Result] = []
    for operation in reversed(order):
        kept = len(results) - len(operation.inputs)
        results[kept:] = [visit(operation, results[kept:])]
    return results[0]


def names_in_value(rule: pl.Expr) -> frozenset[str]:
    """The columns whose values can reach the rule's result: those that it reads outside its conditions."""

    def visit(operation: Operation, inputs: list[frozenset[str]]) -> frozenset[str]:
        if not inputs:
            return frozenset(operation.expression.meta.root_names())
        values = [] if operation.name in COMPARISONS else inputs[operation.name == "Ternary" :]
        return frozenset().union(*values)

    return fold(rule, visit)


def nested_parts(outline: Any) -> list[Any]:
    """An outline and every dict, list and value within it, depth first."""
    inner = outline.values() if isinstance(outline, dict) else outline if isinstance(outline, list) else ()
    return [outline, *(part for each in inner for part in nested_parts(each))]


def take_apart(expression: pl.Expr) -> Operation:
    """The outermost operation of an expression. Unlike `fold`, this does not run the self-test."""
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


def _sql(template: str) -> Callable[[pl.Expr, pl.Expr], pl.Expr]:
    return lambda *inputs: pl.sql_expr(template.format(*(each.meta.output_name() for each in inputs)))


_EXAMPLES: list[tuple[str, int, Callable[..., pl.Expr]]] = [
    ("Lt", 2, operator.lt),
    ("LtEq", 2, operator.le),
    ("Gt", 2, operator.gt),
    ("GtEq", 2, operator.ge),
    ("Eq", 2, operator.eq),
    ("NotEq", 2, operator.ne),
    ("EqValidity", 2, pl.Expr.eq_missing),
    ("NotEqValidity", 2, pl.Expr.ne_missing),
    ("IsBetween", 3, pl.Expr.is_between),
    ("IsIn", 2, pl.Expr.is_in),
    ("And", 2, operator.and_),
    ("Or", 2, operator.or_),
    ("IsNull", 1, pl.Expr.is_null),
    ("IsNotNull", 1, pl.Expr.is_not_null),
    ("IsNan", 1, pl.Expr.is_nan),
    ("IsNotNan", 1, pl.Expr.is_not_nan),
    ("IsFinite", 1, pl.Expr.is_finite),
    ("MaxHorizontal", 2, pl.max_horizontal),
    ("MinHorizontal", 2, pl.min_horizontal),
    ("Clip", 3, pl.Expr.clip),
    ("Ternary", 3, lambda condition, one, other: pl.when(condition).then(one).otherwise(other)),
    ("Coalesce", 2, pl.coalesce),
    ("FillNull", 2, pl.Expr.fill_null),
    ("Replace", 3, pl.Expr.replace),
    ("ReplaceStrict", 3, pl.Expr.replace_strict),
    ("Alias", 1, lambda value: value.alias("other")),
    ("KeepName", 1, lambda value: value.name.keep()),
    ("RenameAlias", 1, lambda value: value.name.suffix("s")),
    ("Plus", 2, operator.add),
    ("Minus", 2, operator.sub),
    ("Multiply", 2, operator.mul),
    ("TrueDivide", 2, operator.truediv),
    ("FloorDivide", 2, operator.floordiv),
    ("Modulus", 2, operator.mod),
    ("Pow", 2, operator.pow),
    ("Negate", 1, operator.neg),
    ("SumHorizontal", 2, pl.sum_horizontal),
    ("Mul", 2, _sql("{} * {}")),
    ("Div", 2, _sql("{} / {}")),
    ("IntDiv", 2, _sql("{} // {}")),
    ("Rem", 2, _sql("{} % {}")),
    ("Cast", 1, lambda value: value.cast(pl.String)),
    ("ToPhysical", 1, pl.Expr.to_physical),
    ("Categorical", 1, lambda value: value.cat.physical()),
    ("StringExpr", 1, lambda value: value.str.to_lowercase()),
]
"""Each operation that a rule's meaning depends on: its name, its number of inputs, and how it is written."""


def _columns(prefix: str, count: int) -> list[pl.Expr]:
    return [pl.col(f"{prefix}{index}") for index in range(count)]


@cache
def _every_example() -> pl.Expr:
    return pl.coalesce(write(*_columns("x", count)) for _, count, write in _EXAMPLES)


def _self_test() -> str | None:
    """The first fault in taking `_EXAMPLES` apart, or None. It is cached for as long as they serialise the same."""
    return _first_fault(_every_example().meta.serialize(), _every_example().meta.serialize(format="json"))


@cache
def _first_fault(*serialised: bytes | str) -> str | None:
    """The test itself. `serialised` is only the key of the cache."""
    for name, count, write in _EXAMPLES:
        inputs, others = _columns("x", count), _columns("other", count)
        operation = take_apart(write(*inputs))
        pairs = zip(operation.inputs, inputs, strict=True)
        if len(operation.inputs) != count or not all(found.meta.eq(given) for found, given in pairs):
            return f"the inputs of {name} cannot be found"
        if operation.name != name:
            return f"{name} is now {operation.name}"
        if not operation.on(others).meta.eq(write(*others)):
            return f"the inputs of {name} cannot be replaced"
    return None
