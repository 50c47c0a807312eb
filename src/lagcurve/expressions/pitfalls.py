"""Refuse likely mistakes that Polars would evaluate without an error: a date beside a number, and 0 < x < 1."""

from collections.abc import Sequence

import polars as pl

from lagcurve.errors import LagcurveError, listed
from lagcurve.expressions.operands import Operand
from lagcurve.polars_internals.tree import CHOICES, COMPARISONS, ORDERINGS

CHAIN_REMEDY = "Write each comparison in full, as in 0 < x AND x < 1, or use BETWEEN."


def refuse_pitfalls(who: str, operation: str, values: Sequence[Operand]) -> None:
    if operation in COMPARISONS | CHOICES and len(values) > 1:
        _refuse_time_with_other_types(who, operation, values)
    if operation in ORDERINGS and len(values) == 2:
        _refuse_chain(who, operation, *values)


def _refuse_time_with_other_types(who: str, operation: str, values: Sequence[Operand]) -> None:
    """Refuse a date or duration beside a number, or compared with text.

    Polars would take a date for its days since 1970, and a duration for its microseconds.
    """
    time = next((operand for operand in values if operand.dtype.is_temporal()), None)
    if time is None:
        return
    for other in values:
        # Zero is the same in every unit.
        if other.is_number and not (time.dtype == pl.Duration and other.constants == [0]):
            kind = "a number"
        elif other.is_text and operation in COMPARISONS:
            kind = "text"
        else:
            continue
        what, remedy = _how_to_write(time.dtype)
        raise LagcurveError(
            f"{who} {'compares' if operation in COMPARISONS else 'mixes'} {what}{_origin(time)} "
            f"with {kind}{_origin(other)}. {remedy}"
        )


def _origin(operand: Operand) -> str:
    return f" ({listed(operand.reads or operand.constants)})" if operand.reads or operand.constants else ""


def _how_to_write(dtype: pl.DataType) -> tuple[str, str]:
    if dtype == pl.Duration:
        return "a duration", "Give the unit: INTERVAL '30 days' in SQL, or pl.duration(days=30)."
    if dtype == pl.Time:
        return "a time of day", "Write one as TIME '08:30:00' in SQL, or pl.time(8, 30)."
    return "a date", (
        "Write a date as DATE '2020-01-31' in SQL, or pl.date(2020, 1, 31); or take a part of it, as in "
        "EXTRACT(year FROM ...) or .dt.year()."
    )


def _refuse_chain(who: str, operation: str, left: Operand, right: Operand) -> None:
    if left.operation not in ORDERINGS or not right.is_number:
        return
    # (x > 5) > 0 only asks whether the comparison holds, unlike 5 > x > 0.
    if (operation, right.constants) in (("Gt", [0]), ("GtEq", [1])) and left.inputs[0].reads:
        return
    raise LagcurveError(
        f"{who} chains comparisons of {listed(left.reads)}, as in 0 < x < 1, which compares the true "
        f"or false of the first with a number. {CHAIN_REMEDY}"
    )
