"""Validation rules that a single row can break, such as a null time or a negative supply."""

from dataclasses import dataclass, field

import polars as pl

from lagcurve.reshape.inputs.ticks import cast_times, needs_rounding
from lagcurve.reshape.records.selection import Selection, raw
from lagcurve.reshape.records.tables import AMOUNT, END, ID, LEVEL, START, SUPPLY, Table

_LONGEST_SUPPLY = 36_525
"""A century, in days. More is a code for unknown, and enough of it would run off the calendar."""


@dataclass(frozen=True, eq=False)
class Fault:
    """A validation rule. `broken` marks the rows that fail; the error's example row also shows `quoted`, by name."""

    broken: pl.Expr
    what: str
    remedy: str
    quoted: dict[str, pl.Expr] = field(default_factory=dict)


def of_ids_and_times(table: Table, ids: pl.DataType, times: pl.DataType) -> list[Fault]:
    """The rules for a table's ids and times. `ids` and `times` are the types that all tables are cast to."""
    where, names, columns = f"in {table.label}", table.names, table.columns
    faults = []
    for column, name in names.items():
        remedy = "Fill it in, or remove the rows."
        if column == END:
            remedy = "For what had not ended, fill in the time at which the records stop."
        faults.append(Fault(columns[column].is_null(), f"Column {name!r} {where} is null", remedy))
        if (table.kind == "units" or SUPPLY in columns) and table.schema[column].is_float():
            faults.append(
                Fault(columns[column].is_infinite(), f"Column {name!r} {where} is infinite", remedy)
            )
    if ids.is_integer() and not table.schema[ID].is_integer() and table.schema[ID] != pl.Null:
        inexact = pl.col(ID).cast(ids, strict=False).ne_missing(pl.col(ID))
        what = f"Ids differ in type, since {names[ID]!r} {where} is not a whole number as in the other tables"
        faults.append(Fault(inexact, what, "Correct them."))
    if END in names:
        start, end = columns[START], columns[END]
        if not needs_rounding(table.schema[START], times):
            start, end = (cast_times(columns[each], table.schema[each], times) for each in (START, END))
        elif table.schema[START] != pl.Date:
            start, end = start.dt.epoch(), end.dt.epoch()
        what = f"The end {names[END]!r} is before the start {names.get(START, 0)!r} {where}"
        faults.append(Fault(end < start, what, "Correct the times, or remove the rows."))
    return faults


def of_event_flags(units: Table) -> list[Fault]:
    """The rules that each column of `events` is 0 or 1."""
    remedy = "Make a column for each kind of event: 1 on a row that ends with it, and 0 on every other."
    return [
        Fault(
            ~pl.col(column).cast(pl.Float64).is_in([0.0, 1.0]).fill_null(False),
            f"Column {units.outputs[column]!r} (events) is neither 0 nor 1",
            remedy,
            {units.outputs[column]: pl.col(column)},
        )
        for column in units.events
    ]


def of_values(table: Table, selection: Selection) -> list[Fault]:
    """The rules for a join's supplies, amounts and levels."""
    given, columns, faults = {role: name for name, role in selection.join.roles}, table.columns, []

    def add(role: str, broken: pl.Expr, what: str, remedy: str) -> None:
        name = given[role]
        faults.append(Fault(broken, f"Column {name!r} in {table.label} {what}", remedy, {name: raw(name)}))

    if SUPPLY in columns:
        remedy = "If it reverses an earlier claim, remove both; if it stands for unknown, make it null."
        add("supply", columns[SUPPLY] < 0, "is a negative supply", remedy)
        longest = 2**53 if table.schema[START].is_numeric() else _LONGEST_SUPPLY
        add(
            "supply",
            columns[SUPPLY] > longest,
            "is longer than any supply",
            "If it stands for unknown, make it null.",
        )
    if table.schema.get(AMOUNT) == pl.Float64:
        add(
            "amount",
            columns[AMOUNT].is_infinite(),
            "is infinite",
            "Correct it, or leave the rows out with where.",
        )
    if selection.level_flags:
        remedy = "Let each code stand under one level, or leave these records out with where."
        add(
            "code",
            pl.sum_horizontal(selection.level_flags) > 1,
            "matches the codes of several levels",
            remedy,
        )
    elif LEVEL in columns:
        add("value", columns[LEVEL].is_null(), "is null", "Fill it in, or leave the rows out with where.")
    return faults
