"""Open the tables of `to_periods`. One that several joins share is opened once, and stored once."""

import os
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from lagcurve.engine.batched_scan import Question
from lagcurve.errors import LagcurveError, listed
from lagcurve.files.columns.names import purpose_of
from lagcurve.files.databases.query import Query
from lagcurve.files.options import File
from lagcurve.files.source import Source, read_errors_explained
from lagcurve.reshape.inputs.open_table import open_for_reshaping, storable_columns
from lagcurve.reshape.inputs.time_units import as_span, require_time
from lagcurve.reshape.records import lint, where
from lagcurve.reshape.records.declarations import Readings, Records, Spells
from lagcurve.reshape.records.selection import PRIVATE, Join, Selection, raw, select
from lagcurve.reshape.records.tables import BORN, END, ID, START, Table, require_alike_times

_BY_DEMAND = ("id", "time", "number", "label", "any")
"""A column's purposes, from the strictest about its type. One with several roles is read for the strictest."""


class OpenUnits(NamedTuple):
    """The main table's description, with its rows under working names."""

    table: Table
    rows: pl.LazyFrame
    source: Source
    """The open data, which keeps alive any temporary copy that `rows` reads."""


@dataclass(frozen=True)
class OpenRecords:
    """A table of records, and what each join selects from it."""

    label: str
    rows: pl.LazyFrame
    """The columns that are needed, of all rows."""
    id: str
    source: Source
    selections: tuple[Selection, ...]

    @property
    def tables(self) -> list[Table]:
        return [table for selection in self.selections for table in selection.tables]

    @property
    def selected(self) -> Question:
        """The query on `rows` that flags each join's records, and drops those that none wants."""
        flags = {name: flag for selection in self.selections for name, flag in selection.flags.items()}
        wanted = [table.wanted for table in self.tables] if all(table.flag for table in self.tables) else []
        return partial(_selected, self.id, flags, wanted)

    @property
    def stored_columns(self) -> list[str]:
        """The columns of `selected` that the shards need."""
        read = (each for table in self.tables for each in (*table.columns.values(), table.wanted))
        return list(dict.fromkeys(name for each in read for name in each.meta.root_names()))

    def stored(self, ids: pl.DataType) -> Question:
        """The query on `rows` that gives what the shards hold."""
        return partial(_stored, self.selected, self.stored_columns, ids)


def _selected(id: str, flags: dict[str, pl.Expr], wanted: list[pl.Expr], rows: pl.LazyFrame) -> pl.LazyFrame:
    rows = rows.with_columns(**flags).select(raw(id).alias(ID), pl.selectors.starts_with(PRIVATE))
    return rows.filter(pl.any_horizontal(wanted)) if wanted else rows


def _stored(selected: Question, columns: list[str], ids: pl.DataType, rows: pl.LazyFrame) -> pl.LazyFrame:
    return selected(rows).select(columns).with_columns(pl.col(ID).cast(ids))


def open_units(
    data: Any, id: str, start: str | None, end: str, events: Sequence[str], born: str | None
) -> OpenUnits:
    """Open the main table, which gives each unit's follow-up. Without `start`, every row starts at 0."""
    names = {ID: id} | ({} if start is None else {START: start}) | {END: end}
    _require_one_role([*names.values(), *events])
    roles = ({} if born is None else {born: "born"}) | {name: role for role, name in names.items()}
    roles |= dict.fromkeys(events, "events")
    source = open_for_reshaping(data, roles, [list(names.values())[1:]])
    carried = [name for name in storable_columns(source) if name not in names.values()]
    values = {f"unit {place}": name for place, name in enumerate(carried)}
    keys = names | values | ({} if born is None else {BORN: born})
    rows = source.frame.select(
        value.alias(key) for key, value in zip(keys, _read(source, list(keys.values())), strict=True)
    )
    if _has_only_a_header(source, id):
        raise no_rows()
    for column in list(names)[1:]:
        require_time(names[column], column, source.schema[names[column]])
    for name in events:
        if not ((dtype := source.schema[name]).is_numeric() or dtype == pl.Boolean):
            raise LagcurveError(
                f"Column {name!r} (events) has type {dtype}. Make a 0/1 column for each kind of event."
            )
    if start is None:
        if source.schema[end] in (pl.Date, pl.Datetime):
            raise LagcurveError(
                f"Column {end!r} holds dates, so follow-up cannot start at 0. Name a column as start."
            )
        rows = rows.with_columns(pl.lit(0).cast(source.schema[end]).alias(START))
    outcomes = tuple(key for key, name in values.items() if name in events)
    schema = rows.collect_schema()
    columns = {key: pl.col(key) for key in schema}
    return OpenUnits(
        Table("units", "data", names, values, outcomes, schema=schema, columns=columns), rows, source
    )


def open_records(declared: Sequence[Records], units: Table) -> list[OpenRecords]:
    """Open each table that the joins name. A table is stored once for each column that is used as its id."""
    sharing: dict[Hashable, list[Join]] = {}
    for number, records in enumerate(declared):
        join = Join(records, number, units.names[ID] if records.id is None else records.id)
        sharing.setdefault(_identity(records.data), []).append(join)
    opened: list[OpenRecords] = []
    for joins in sharing.values():
        with _errors_in(_label(joins)):
            source = _open_shared(joins)
        for id in dict.fromkeys(join.id for join in joins):
            opened.append(
                _selected_from(source, [join for join in joins if join.id == id], len(opened), units)
            )
    return opened


def _identity(data: Any) -> Hashable:
    """A key that is equal for two values of `data` that name the same table."""
    if isinstance(data, str | os.PathLike | File):
        return repr(data if isinstance(data, File) else File(data))
    return data if isinstance(data, Query) else id(data)


def _label(joins: Sequence[Join]) -> str:
    if len(joins) == 1:
        return joins[0].label
    names = [getattr(join.records, "name", f"join[{join.number}]") for join in joins]
    return f"the records of {listed(names, 3)}"


def _open_shared(joins: Sequence[Join]) -> Source:
    """Open the one table that these joins share, with the columns that any of them names."""
    for join in joins:
        _require_one_role(list(join.names.values()))
    named = [pair for join in joins for pair in join.roles]
    roles = dict(sorted(named, key=lambda pair: -_BY_DEMAND.index(purpose_of(pair[1]))))
    roles = {name: roles[name] for name, _ in named}
    alike = [list(join.names.values())[1:] for join in joins if END in join.names]
    results = [
        each.value
        for join in joins
        if isinstance(each := join.records, Readings) and each.code and each.value
    ]
    whole = any(join.takes_all_columns for join in joins)
    filtered = any(join.is_filtered for join in joins)
    return open_for_reshaping(joins[0].records.data, roles, alike, whole, results, filtered)


def _selected_from(source: Source, joins: Sequence[Join], number: int, units: Table) -> OpenRecords:
    """What each of these joins, which share a table and an id, selects. `number` is that of the stored table."""
    schema = dict(source.schema)
    if empty := _has_only_a_header(source, joins[0].id):
        schema |= {name: pl.Null() for join in joins for name in join.names.values()}
    selections = []
    for join in joins:
        if empty and join.is_filtered:
            raise LagcurveError(
                f"In {join.label}: the table has no rows, so no record matches. Check the file."
            )
        with _errors_in(join.label):
            selection = select(join, source, schema, number)
        selection.tables[:] = (_with_validity(table, join.records, units) for table in selection.tables)
        selections.append(selection)
    names = [name for join in joins for name, _ in join.roles]
    names += (name for selection in selections for name in lint.columns_checked(selection, source.schema))
    if any(join.takes_all_columns for join in joins):
        names += (name for name, dtype in schema.items() if not dtype.is_object())
    names = list(dict.fromkeys(names))
    values = dict(zip(names, _read(source, names), strict=True))
    columns = [value.alias(raw(name).meta.output_name()) for name, value in values.items()]
    in_rules = dict.fromkeys(name for join in joins for name in where.columns_read(join.records.where))
    columns += (where.as_read(values[name], schema[name]).alias(name) for name in in_rules)
    rows = source.frame.select(columns)
    if empty:
        rows = pl.LazyFrame(schema={raw(name).meta.output_name(): schema[name] for name in names})
    return OpenRecords(_label(joins), rows, joins[0].id, source, tuple(selections))


def _with_validity(table: Table, records: Records, units: Table) -> Table:
    """The table with `valid_for` parsed from the join's `gap`, `max_age` or `window`."""
    argument = (
        "gap" if isinstance(records, Spells) else "max_age" if isinstance(records, Readings) else "window"
    )
    if (length := getattr(records, argument)) is None and argument != "gap":
        return table
    require_alike_times([units, table])
    span = as_span(argument, length, units.names[END], units.schema[END], may_be_zero=argument != "window")
    return replace(table, valid_for=span)


def _read(source: Source, names: list[str]) -> Iterator[pl.Expr]:
    """The user's columns, by position since a name may look like a pattern, and with NaN as null."""
    position = {name: place for place, name in enumerate(source.schema)}
    for name in names:
        value = pl.nth(position[name])
        yield value.fill_nan(None) if source.schema[name].is_float() else value


def _require_one_role(given: list[str]) -> None:
    if twice := [name for name in given if given.count(name) > 1]:
        raise LagcurveError(f"Column {twice[0]!r} is given twice. Give each column one role.")


def _has_only_a_header(source: Source, id: str) -> bool:
    """Whether the table is a file without rows. Its columns have no types, and are read as floats."""
    if source.schema[id] != pl.Float64:
        return False
    with read_errors_explained():
        return source.frame.select(_read(source, [id])).head(1).collect(engine="streaming").is_empty()


@contextmanager
def _errors_in(label: str) -> Iterator[None]:
    try:
        yield
    except LagcurveError as error:
        raise LagcurveError(f"In {label}: {error}") from error


def no_rows() -> LagcurveError:
    return LagcurveError("The table has no rows. Check the file, and any filter applied to it.")
