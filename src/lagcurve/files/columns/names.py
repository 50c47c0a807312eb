"""Columns as users name them."""

from collections.abc import Collection, Iterable, Sequence

import polars as pl

from lagcurve.errors import LagcurveError, suggestion


def require_name(role: str, name: object) -> str:
    if not isinstance(name, str):
        raise LagcurveError(f"{role} must be given as a column's name, not as {name!r}.")
    return name


def no_such_column(name: str, role: str, known: Collection[str]) -> LagcurveError:
    return LagcurveError(f"The table has no column {name!r}, given as {role}. {suggestion(name, known)}")


def as_names(argument: str, names: str | Sequence[str] | None) -> tuple[str, ...]:
    if names is None or isinstance(names, str):
        return () if names is None else (names,)
    if not isinstance(names, Iterable):
        raise LagcurveError(f"{argument} must be a column's name or a list of names, not {names!r}.")
    return tuple(sorted(names, key=str) if isinstance(names, set | frozenset) else names)


def is_text(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.String | pl.Categorical | pl.Enum)
