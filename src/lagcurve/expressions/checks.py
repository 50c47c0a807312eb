"""Checks that every rule must pass: it names its columns, reads only one row, and can be evaluated."""

from collections.abc import Iterator
from contextlib import contextmanager

import polars as pl

from lagcurve.errors import LagcurveError


def require_named_columns(who: str, rule: pl.Expr) -> None:
    if rule.meta.has_multiple_outputs():
        raise LagcurveError(
            f"{who} selects columns by pattern or position. Name each with pl.col. That takes '*' and a name "
            f"like '^x$' for patterns, so write such a column in SQL, in double quotes: pl.sql_expr('\"^x$\"')."
        )


def is_row_by_row(rule: pl.Expr, schema: pl.Schema) -> bool:
    separable = rule.meta.is_row_separable(schema=schema)
    one_per_row = rule.meta.is_length_preserving(schema=schema) or rule.meta.is_scalar(schema=schema)
    return separable and one_per_row


def require_row_by_row(who: str, rule: pl.Expr, schema: pl.Schema, remedy: str) -> None:
    if not is_row_by_row(rule, schema):
        raise LagcurveError(
            f"{who} looks across rows (a mean, a shift, a window or the like), so its value would depend on "
            f"other units or on the future. {remedy}"
        )


def require_condition(subject: str, rule: pl.Expr, schema: pl.Schema) -> None:
    dtype = pl.LazyFrame(schema=schema).select(rule).collect_schema().dtypes()[0]
    if dtype != pl.Boolean:
        raise LagcurveError(
            f"{subject} gives values of type {dtype}, and must be true or false. Write a comparison, such as "
            f"x = 1 in SQL or pl.col('x') == 1."
        )


@contextmanager
def rule_errors_explained(who: str) -> Iterator[None]:
    """Turn an error in evaluating a rule into a refusal that starts with `who`, as in "Policy 'always'"."""
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise LagcurveError(
            f"{who} cannot be evaluated: {str(error).splitlines()[0]}. Check the rule against the types of its "
            f"columns."
        ) from error
    except (LagcurveError, MemoryError):
        raise
    except Exception as error:
        # Polars passes on whatever a Python function in the rule raises.
        cause = f"{type(error).__name__}: {error.args[0] if error.args else ''}".splitlines()[0]
        raise LagcurveError(
            f"{who} cannot be evaluated: {cause}. Check the Python function that it calls, also on null values."
        ) from error
