"""Guess from column names what a join has overlooked: test codes, units of measurement, amounts and doses."""

import re
from collections.abc import Iterator, Sequence

import polars as pl

from lagcurve.errors import listed
from lagcurve.files.columns.names import is_text
from lagcurve.reshape.records.declarations import Events, Readings, Spells, has_levels
from lagcurve.reshape.records.selection import Selection

_TESTS = {"analyte", "code", "component", "item", "itemid", "lab", "lbtest", "lbtestcd", "loinc", "measure"}
_TESTS |= {"measurement", "param", "paramcd", "parameter", "test", "variable"}
_RESULTS = {"aval", "lborres", "lbstresn", "result", "val", "value", "valuenum"}
_UNITS = {"unit", "units", "uom", "valueuom", "lborresu", "lbstresu", "avalu", "result unit", "result units"}
_UNITS |= {"unit concept id", "value unit", "unit of measure"}
_AMOUNTS = {
    "amount",
    "amt",
    "charge",
    "charges",
    "cost",
    "costs",
    "paid",
    "payment",
    "price",
    "quantity",
    "qty",
}
_DOSES = {"dosage", "dose", "mg", "strength"}


def _words(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def _is_label(dtype: pl.DataType) -> bool:
    return is_text(dtype) or dtype.is_integer()


def unit_column(selection: Selection, schema: pl.Schema) -> str | None:
    """The column with the units of measurement of a join of readings: its `unit`, or one with a usual name."""
    records = selection.join.records
    if not isinstance(records, Readings) or records.unit is not None:
        return getattr(records, "unit", None) or None
    named = {name for name, role in selection.join.roles if role != "where"}
    usual = (name for name, dtype in schema.items() if " ".join(_words(name)) in _UNITS and _is_label(dtype))
    # Four columns are the id, the time, one result and its unit.
    return (
        next((name for name in usual if name not in named), None)
        if records.value or len(schema) == 4
        else None
    )


def test_columns(selection: Selection, schema: pl.Schema) -> list[str]:
    """The columns that may say which test a row is, where a join of readings has no `code`."""
    records = selection.join.records
    if not isinstance(records, Readings) or records.code:
        return []
    others = {name: dtype for name, dtype in schema.items() if name not in selection.join.names.values()}
    results = [name for name in others if name == records.value or _RESULTS.intersection(_words(name))]
    numbers = [name for name, dtype in others.items() if dtype.is_float()]
    if not (results or len(numbers) == 1):
        return []
    labels = [name for name, dtype in others.items() if _is_label(dtype) and name not in results]
    tests = [name for name in labels if _TESTS.intersection(_words(name))]
    return tests or [name for name in labels if results and len(others) == 2 and is_text(schema[name])]


def columns_checked(selection: Selection, schema: pl.Schema) -> list[str]:
    """The columns that must be read for the checks of tests and units, even if the join does not name them."""
    return [*test_columns(selection, schema), *filter(None, [unit_column(selection, schema)])]


def long_table_warning(label: str, column: str, examples: Sequence[object]) -> str:
    return (
        f"Of {label}, column {column!r} has values such as {listed(examples)}, as in a long table with a row for each "
        f"test. If it is one, different tests would be mixed in one column: pass code={column!r}, value= and columns=."
    )


def ignored_amounts(selections: Sequence[Selection], schema: pl.Schema, joined: int) -> Iterator[str]:
    """Warnings for the spells and events whose table has what looks like a dose or amount that no join reads.

    `joined` is the number of entries in `join`. An index that is not among them comes after, and is not warned of.
    """
    if any(each.join.takes_all_columns for each in selections):
        return
    read = {name for each in selections for name, _ in each.join.roles}
    unread = [name for name, dtype in schema.items() if dtype.is_numeric() and name not in read]
    for join in (each.join for each in selections if each.join.number < joined):
        records = join.records
        if isinstance(records, Spells) and records.value is None and not has_levels(records):
            words, argument, effect = _DOSES | {"amount"}, "value", "is 1 whatever the dose"
        elif isinstance(records, Events) and records.amount is None and not has_levels(records):
            words, argument, effect = _DOSES | _AMOUNTS, "amount", "counts the records"
        else:
            continue
        amounts = [name for name in unread if words.intersection(_words(name)) and _words(name)[-1] != "id"]
        if amounts and getattr(records, "outcome", False) in (False, "total"):
            yield (
                f"Of {join.label}, column {amounts[0]!r} looks like an amount and is ignored, so {records.name!r} "
                f"{effect}. To use it, pass {argument}={amounts[0]!r}; if that is as meant, {argument}=False."
            )
