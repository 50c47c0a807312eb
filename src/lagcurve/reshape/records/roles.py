"""Find what the arguments `first_of`, `treatment` and `index` name among the tables of `to_periods`."""

from collections.abc import Iterable, Sequence

import polars as pl

from lagcurve.errors import LagcurveError, suggestion
from lagcurve.files.columns.names import require_name
from lagcurve.reshape.inputs.ticks import needs_rounding
from lagcurve.reshape.records.declarations import Events, Records, Spells
from lagcurve.reshape.records.tables import START, Table


def competing(names: Iterable[str], tables: Sequence[Table]) -> tuple[str, ...]:
    """The working columns of the competing outcomes that `first_of` names."""
    outcomes = {table.outputs[column]: column for table in tables for column in table.events}
    for name in names:
        if require_name("first_of", name) not in outcomes:
            hint = suggestion(name, outcomes) if outcomes else "List it in events."
            raise LagcurveError(f"first_of names {name!r}, which is not an outcome of the periods. {hint}")
    return tuple(dict.fromkeys(outcomes[name] for name in names))


def treatments(names: Iterable[str], tables: Sequence[Table], times: pl.DataType) -> tuple[str, ...]:
    """The working columns that `treatment` names."""
    columns = {name: (key, table) for table in tables for key, name in table.outputs.items()}
    for name in names:
        if require_name("treatment", name) not in columns:
            hint = suggestion(name, columns) if columns else "Join it with lc.Spells."
            raise LagcurveError(f"treatment names {name!r}, which is not a column of the periods. {hint}")
        key, table = columns[name]
        if key in table.events or table.is_outcome:
            raise LagcurveError(
                f"treatment names {name!r}, which is an outcome of the periods. Name the spells, or the column, "
                f"that says who is treated."
            )
        if table.kind == "codes":
            raise LagcurveError(
                f"treatment names {name!r}, which is a list of codes. Join the treatment with lc.Spells."
            )
        if table.schema.get(key, pl.Int8()).is_nested():
            raise LagcurveError(
                f"Treatment {name!r} has type {table.schema[key]}. Give it one plain value a row."
            )
        if needs_rounding(table.schema[START], times) and not set(table.outputs.values()) <= set(names):
            raise LagcurveError(
                f"Treatment {name!r} is one of several columns in {table.label}. Where dates meet timestamps it goes "
                f"to the start of its day, and they to the end. Join it by itself, with value={name!r}."
            )
    return tuple(dict.fromkeys(columns[name][0] for name in names))


def index_records(index: object, joined: Sequence[Records]) -> Spells | Events:
    """The declaration that `index` is, or that it names among the joins."""
    if isinstance(index, Spells | Events):
        return index
    if not isinstance(index, str):
        raise LagcurveError(
            f"index must be one lc.Spells or lc.Events, or the name of one in join, not a {type(index).__name__}."
        )
    named = {each.name: each for each in joined if isinstance(each, Spells | Events)}
    if index not in named:
        hint = suggestion(index, named) if named else "Pass the lc.Spells or lc.Events itself."
        raise LagcurveError(
            f"index names {index!r}, which is not among the spells and events in join. {hint}"
        )
    return named[index]
