"""The tables of `to_periods`, opened and compared, with their columns under working names."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import polars as pl

from lagcurve.errors import LagcurveError, listed
from lagcurve.files.columns.names import is_text
from lagcurve.files.source import Source, read_errors_explained
from lagcurve.reshape.inputs.open_table import open_for_reshaping, storable_columns
from lagcurve.reshape.inputs.time_units import Span, as_span, require_time
from lagcurve.reshape.records.declarations import Events, Readings, Records, Spells

ID, START, END = "id", "start", "end"
"""The working names of a table's id and times. A record with a single time has it as `START`."""
TIME = "time"
"""The name of the column that numbers or dates the periods in the result."""


@dataclass(frozen=True)
class Table:
    """What the workers need to know of one input table of `to_periods`, without its rows."""

    kind: Literal["units", "readings", "outcome readings", "spells", "counts", "outcomes"]
    label: str
    """What messages call the table."""
    names: dict[str, str]
    """The user's names for the id and the times, by working name."""
    outputs: dict[str, str] = field(default_factory=dict)
    """The user's name for each working column that the table adds to the periods."""
    events: tuple[str, ...] = ()
    """The columns of `outputs` that say whether an event happened within the period."""
    valid_for: Span | None = None
    """How long a record still counts after its time, or its end: a reading's `max_age` or a spell's `gap`."""
    schema: pl.Schema = field(default_factory=pl.Schema)
    """The types of the working columns, once the table is open."""

    @property
    def times(self) -> list[str]:
        return [column for column in (START, END) if column in self.names]

    @property
    def values(self) -> list[str]:
        """The columns of `outputs` that are not `events`."""
        return [column for column in self.outputs if column not in self.events]


class OpenTable(NamedTuple):
    """An input table's description, with its rows under working names."""

    table: Table
    rows: pl.LazyFrame
    source: Source
    """The open data, which keeps alive any temporary copy that `rows` reads."""


def open_units(data: Any, id: str, start: str | None, end: str, events: Sequence[str]) -> OpenTable:
    """Open the main table, which gives each unit's follow-up. Without `start`, every row starts at 0."""
    names = {ID: id} | ({} if start is None else {START: start}) | {END: end}
    table, rows, source = _open(Table("units", "data", names), data, "unit", events)
    for column in table.events:
        if not ((dtype := table.schema[column]).is_numeric() or dtype == pl.Boolean):
            raise LagcurveError(
                f"Column {table.outputs[column]!r} (events) has type {dtype}. Make a 0/1 column for each kind of event."
            )
    if start is None:
        if table.schema[END] in (pl.Date, pl.Datetime):
            raise LagcurveError(
                f"Column {end!r} holds dates, so follow-up cannot start at 0. Name a column as start."
            )
        rows = rows.with_columns(pl.lit(0).cast(table.schema[END]).alias(START))
    return OpenTable(replace(table, schema=rows.collect_schema()), rows, source)


def open_records(records: Records, index: int, units: Table) -> OpenTable:
    """Open the table of `join[index]`."""
    id, key = units.names[ID], f"join {index}"
    if isinstance(records, Readings):
        names, label = {ID: id, START: records.time}, f"the readings in join[{index}]"
        table = Table("outcome readings" if records.outcome else "readings", label, names)
    elif isinstance(records, Spells):
        names = {ID: id, START: records.start, END: records.end}
        table = Table("spells", f"the spells of {records.name!r}", names, {key: records.name})
    else:
        names, label = {ID: id, START: records.time}, f"the events of {records.name!r}"
        table = Table("counts", label, names, {key: records.name})
        if records.outcome:
            table = replace(table, kind="outcomes", events=(key,))
    try:
        table, rows, source = _open(table, records.data, key)
    except LagcurveError as error:
        raise LagcurveError(f"In {table.label}: {error}") from error
    if not table.outputs:
        raise LagcurveError(
            f"There is no column but the id and the time in {table.label}. To count its rows, use lc.Events."
        )
    if not isinstance(records, Events):
        argument = "gap" if isinstance(records, Spells) else "max_age"
        if (length := getattr(records, argument)) is not None or argument == "gap":
            _require_alike_times(units, table)
            span = as_span(argument, length, units.names[END], units.schema[END], may_be_zero=True)
            table = replace(table, valid_for=span)
    return OpenTable(table, rows, source)


def _open(table: Table, data: Any, prefix: str, events: Sequence[str] = ()) -> OpenTable:
    given = [*table.names.values(), *events]
    if twice := [name for name in given if given.count(name) > 1]:
        raise LagcurveError(f"Column {twice[0]!r} is given twice. Give each column one role.")
    times = [table.names[column] for column in table.times]
    roles = {name: role for role, name in table.names.items()} | dict.fromkeys(events, "events")
    if END not in table.names:
        roles[table.names[START]] = "time"
    # Spells and events give one named column. The other tables give all of theirs.
    whole = not table.outputs
    source = open_for_reshaping(data, roles, [times], whole)
    position = {name: index for index, name in enumerate(source.schema)}
    carried = storable_columns(source) if whole else []
    values = {f"{prefix} {position[name]}": name for name in carried if name not in table.names.values()}

    def column(name: str) -> pl.Expr:
        value = pl.nth(position[name])
        return value.fill_nan(None) if source.schema[name].is_float() else value

    rows = source.frame.select(column(name).alias(key) for key, name in (table.names | values).items())
    # The columns of a file that has only a header have no types, and are read as floats.
    if rows.collect_schema()[ID] == pl.Float64 and _is_empty(rows):
        if table.kind == "units":
            raise no_rows()
        rows = pl.LazyFrame(schema=dict(rows.collect_schema()) | dict.fromkeys(table.names, pl.Null()))
    schema = rows.collect_schema()
    for key in table.times:
        if schema[key] != pl.Null or table.kind == "units":
            require_time(table.names[key], roles[table.names[key]], schema[key])
    for key, name in values.items() if table.kind != "units" else ():
        if schema[key].is_nested():
            raise LagcurveError(
                f"Column {name!r} has type {schema[key]}. Give a reading one plain value a column."
            )
    outcomes = table.events + tuple(key for key, name in values.items() if name in events)
    table = replace(table, schema=schema, outputs=table.outputs | values, events=outcomes)
    return OpenTable(table, rows, source)


def _is_empty(rows: pl.LazyFrame) -> bool:
    with read_errors_explained():
        return rows.select(ID).head(1).collect(engine="streaming").is_empty()


def no_rows() -> LagcurveError:
    return LagcurveError("The table has no rows. Check the file, and any filter applied to it.")


def output_columns(tables: Sequence[Table], *kinds: str) -> dict[str, str]:
    """The user's name for each working column that the tables of these kinds add to the periods."""
    return {key: name for table in tables if table.kind in kinds for key, name in table.outputs.items()}


def require_distinct_names(tables: Sequence[Table]) -> None:
    sources: dict[str, list[str]] = {TIME: ["the periods' own times"]}
    sources.setdefault(tables[0].names[ID], []).append("the id")
    for table in tables:
        for name in table.outputs.values():
            sources.setdefault(name, []).append(table.label)
    if clashes := [name for name, labels in sources.items() if len(labels) > 1]:
        raise LagcurveError(
            f"Names clash in the periods: {len(clashes):,} of them, {listed(clashes)}. For example {clashes[0]!r} "
            f"would come from {' and from '.join(sources[clashes[0]])}. Rename or drop the columns."
        )


def common_time_type(tables: Sequence[Table], every: Span) -> pl.DataType:
    """The one type in which all the tables' times are compared."""
    units = tables[0]
    for table in tables:
        _require_alike_times(units, table)
    dtype = units.schema[START]
    if isinstance(dtype, pl.Datetime):
        return pl.Datetime("us", dtype.time_zone)
    if not dtype.is_numeric():
        return pl.Date() if dtype == pl.Date else pl.Duration("us")
    spans = [every, *(table.valid_for for table in tables if table.valid_for)]
    dtypes = [table.schema[column] for table in tables for column in table.times]
    whole = all(each.is_integer() or each == pl.Null for each in dtypes)
    return pl.Int64() if whole and all(isinstance(span.count, int) for span in spans) else pl.Float64()


def _time_kind(dtype: pl.DataType) -> str:
    if isinstance(dtype, pl.Datetime):
        return f"timestamps {'with' if dtype.time_zone else 'without'} a time zone"
    return "numbers" if dtype.is_numeric() else "dates" if dtype == pl.Date else "durations"


def _require_alike_times(units: Table, table: Table) -> None:
    wanted = _time_kind(units.schema[END])
    for column in table.times:
        if table.schema[column] != pl.Null and (kind := _time_kind(table.schema[column])) != wanted:
            raise LagcurveError(
                f"Times differ in type: {table.names[column]!r} in {table.label} holds {kind}, but "
                f"{units.names[END]!r} in data holds {wanted}. Convert one of them."
            )


def common_id_type(tables: Sequence[Table]) -> pl.DataType:
    """The one type in which all the tables' ids are compared."""
    own, name = tables[0].schema[ID], tables[0].names[ID]
    if own.is_nested() or own.is_object():
        raise LagcurveError(f"Column {name!r} (id) has type {own}. Convert it to whole numbers or text.")
    dtypes = [table.schema[ID] for table in tables if table.schema[ID] != pl.Null] or [pl.Int64()]
    for table in tables:
        other = table.schema[ID]
        alike = (is_text(own) and is_text(other)) or (own.is_numeric() and other.is_numeric())
        if not alike and other not in (own, pl.Null):
            raise LagcurveError(
                f"Ids differ in type: {name!r} is {own} in data, but {other} in {table.label}. Convert one of "
                f"them; lc.File(path, text={name!r}) reads a file's ids as they are written."
            )
    if is_text(own):
        return pl.String()
    if len(set(dtypes)) == 1:
        return dtypes[0]
    if not any(dtype.is_integer() for dtype in dtypes):
        return pl.Float64()
    return pl.Int128() if {pl.UInt64, pl.Int128, pl.UInt128} & set(dtypes) else pl.Int64()
