"""The column names and roles that users give: checks on them, and what a role implies for a column's type."""

from collections.abc import Collection, Iterable, Sequence
from typing import Literal

import polars as pl

from lagcurve.errors import LagcurveError, suggestion

Purpose = Literal["id", "label", "time", "number", "treatment", "any"]
"""How a column's role bears on its type. A label, such as a cluster, is read like an id but may be null."""

_PURPOSES: dict[str, Purpose] = {"id": "id", "cluster": "label", "time": "time", "treatment": "treatment"}
_PURPOSES |= dict.fromkeys(("outcome", "competing", "censored", "weights", "propensity", "events"), "number")
_PURPOSES |= dict.fromkeys(("secondary", "negative_controls"), "number")
_PURPOSES |= dict.fromkeys(("start", "end", "born"), "time")
_PURPOSES |= dict.fromkeys(("supply", "amount"), "number")
_PURPOSES["code"] = "label"


def purpose_of(role: str) -> Purpose:
    """How to read a column that was given as `role`. A covariate, or a column without a role, may hold anything."""
    return _PURPOSES.get(role, "any")


def takes_missing_codes(purpose: Purpose) -> bool:
    """Whether the user's `missing` values apply to a column. A unit or a time may well be numbered like one."""
    return purpose not in ("id", "label", "time")


def require_name(role: str, name: object) -> str:
    if not isinstance(name, str):
        raise LagcurveError(f"{role} must be given as a column's name, not as {name!r}.")
    return name


def no_such_column(name: str, role: str, known: Collection[str]) -> LagcurveError:
    return LagcurveError(f"The table has no column {name!r}, given as {role}. {suggestion(name, known)}")


def rounded_ids(name: str, example: str) -> str:
    """The message about ids that were stored as rounded numbers."""
    return (
        f"Column {name!r} has long ids stored as rounded numbers, such as {example}, so different units may "
        f"share one. Export them again from their source, as text."
    )


def as_names(argument: str, names: str | Sequence[str] | None) -> tuple[str, ...]:
    """An argument that is None, one name or several, as a tuple. A set is sorted."""
    if names is None or isinstance(names, str):
        return () if names is None else (names,)
    if not isinstance(names, Iterable):
        raise LagcurveError(f"{argument} must be a column's name or a list of names, not {names!r}.")
    return tuple(sorted(names, key=str) if isinstance(names, set | frozenset) else names)


def is_text(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.String | pl.Categorical | pl.Enum)
