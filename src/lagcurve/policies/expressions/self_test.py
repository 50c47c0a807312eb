"""Polars does not promise that its serialised form stays the same, so `tree` is tried on it before it is trusted."""

import operator
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

import polars as pl

from lagcurve.errors import LagcurveError

if TYPE_CHECKING:
    from lagcurve.policies.expressions.tree import Operation

TakeApart = Callable[[pl.Expr], "Operation"]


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


def require_known_form(take_apart: TakeApart) -> None:
    """The verdict is kept for as long as the examples serialise as they did."""
    try:
        every = _every_example()
        fault = _first_fault(take_apart, every.meta.serialize(), every.meta.serialize(format="json"))
    except Exception as error:
        fault = f"{type(error).__name__}: {error}".splitlines()[0]
    if fault is not None:
        raise LagcurveError(
            f"Polars {pl.__version__} serialises expressions in a form that this version of lagcurve does not know "
            f"({fault}), so a rule could be misread. Upgrade lagcurve, or install a Polars that it was tested "
            f'with: pip install "polars==2.2.*"'
        )


def _columns(prefix: str, count: int) -> list[pl.Expr]:
    return [pl.col(f"{prefix}{index}") for index in range(count)]


@cache
def _every_example() -> pl.Expr:
    return pl.coalesce(write(*_columns("x", count)) for _, count, write in _EXAMPLES)


@cache
def _first_fault(take_apart: TakeApart, *serialised: bytes | str) -> str | None:
    for name, count, write in _EXAMPLES:
        inputs, others = _columns("x", count), _columns("other", count)
        operation = take_apart(write(*inputs))
        if len(operation.inputs) != count or not all(map(_same, operation.inputs, inputs)):
            return f"the inputs of {name} cannot be found"
        if operation.name != name:
            return f"{name} is now {operation.name}"
        if not _same(operation.on(others), write(*others)):
            return f"the inputs of {name} cannot be replaced"
    return None


def _same(one: pl.Expr, other: pl.Expr) -> bool:
    return one.meta.eq(other)
