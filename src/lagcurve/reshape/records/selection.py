"""Work out which rows and columns of its open table each join takes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import polars as pl

from lagcurve.errors import LagcurveError
from lagcurve.files.columns.names import is_text
from lagcurve.files.source import Source
from lagcurve.reshape.inputs.open_table import storable_columns
from lagcurve.reshape.inputs.time_units import require_time
from lagcurve.reshape.records import where
from lagcurve.reshape.records.code_lists import CodeList
from lagcurve.reshape.records.declarations import Codes, Events, Readings, Records, Spells
from lagcurve.reshape.records.tables import AMOUNT, CODE, END, ID, LEVEL, START, SUPPLY, Table

PRIVATE = "lagcurve: "
"""The prefix of stored columns' names. A column that a `where` reads is also present under the user's name."""
NO_LEVEL = "none"


def raw(name: str) -> pl.Expr:
    """The stored column that holds the user's column `name`."""
    return pl.col(f"{PRIVATE}column {name}")


@dataclass(frozen=True, eq=False)
class Join:
    """A declaration, with its place among those of `to_periods`."""

    records: Records
    number: int
    id: str

    @property
    def label(self) -> str:
        if isinstance(self.records, Readings):
            return f"the readings in join[{self.number}]"
        return f"the {type(self.records).__name__.lower()} of {self.records.name!r}"

    @property
    def names(self) -> dict[str, str]:
        """The user's names for the id and the times, by working name."""
        if not isinstance(self.records, Spells):
            return {ID: self.id, START: self.records.time}
        return {ID: self.id, START: self.records.start} | (
            {END: self.records.end} if self.records.end else {}
        )

    @cached_property
    def roles(self) -> list[tuple[str, str]]:
        """Each column that the join names, with the argument that names it."""
        arguments = ("time", "start", "end", "supply", "amount", "code", "value", "unit")
        named = [
            (name, role) for role in arguments if isinstance(name := getattr(self.records, role, None), str)
        ]
        return [
            (self.id, "id"),
            *named,
            *((name, "where") for name in where.columns_read(self.records.where)),
        ]

    @property
    def is_filtered(self) -> bool:
        by_code = self.records.exclude if isinstance(self.records, Codes) else self.records.code
        return self.records.where is not None or by_code is not None

    @property
    def takes_all_columns(self) -> bool:
        return isinstance(self.records, Readings) and self.records.value is None


class Sought(NamedTuple):
    """A code list, the column that it is looked for in, and the records among which it should be found."""

    label: str
    column: str
    codes: CodeList
    among: pl.Expr
    required: bool = True
    """Whether it is an error if no code is found. It is not for the codes that a `where` names."""


@dataclass(frozen=True, eq=False)
class Selection:
    """What one join takes from its table."""

    join: Join
    tables: list[Table] = field(default_factory=list)
    flags: dict[str, pl.Expr] = field(default_factory=dict)
    """The Boolean columns to store, by name, that mark the join's records and the records of each level."""
    sought: list[Sought] = field(default_factory=list)
    level_flags: list[str] = field(default_factory=list)
    """The names of the `flags` that mark levels, if `codes` is a dict."""


def select(join: Join, source: Source, schema: Mapping[str, pl.DataType], stored_in: int) -> Selection:
    """What the join takes from `source`. `schema` types the user's columns; `stored_in` numbers the stored table."""
    records, selection = join.records, Selection(join)
    for column, name in join.names.items():
        if column != ID and schema[name] != pl.Null:
            require_time(name, "time" if not isinstance(records, Spells) else column, schema[name])
    columns = {column: pl.col(ID) if column == ID else raw(name) for column, name in join.names.items()}
    types = pl.Schema({column: schema[name] for column, name in join.names.items()})
    base = Table(
        "readings",
        join.label,
        join.names,
        schema=types,
        columns=columns,
        join=join.number,
        stored_in=stored_in,
    )
    named = {} if records.where is None else where.codes_named(records.where, source)
    rule = [] if records.where is None else [where.interpreted(records.where, source)]
    if isinstance(records, Readings):
        _select_readings(selection, records, base, source, rule)
    elif isinstance(records, Codes):
        _select_codes(selection, records, base, source, rule)
    else:
        _select_one_column(selection, records, base, source, rule)
    among = pl.any_horizontal(table.wanted for table in selection.tables)
    # A rule with a single code has found it, if it matches at all.
    named = named if sum(len(codes.entries) for codes in named.values()) > 1 else {}
    selection.sought.extend(
        Sought(join.label, column, codes, among, False) for column, codes in named.items()
    )
    return selection


def _select_readings(
    selection: Selection, records: Readings, base: Table, source: Source, rule: list[pl.Expr]
) -> None:
    """Add a table for the readings to `selection`, or for a long table one for each test."""
    base = replace(base, kind="outcome readings" if records.outcome else "readings")
    key = f"join {selection.join.number}"
    if records.value is None:
        names = [name for name in storable_columns(source) if name not in base.names.values()]
    else:
        names = [records.value]
    if not names:
        raise LagcurveError("There is no column but the id and the time. To count the rows, use lc.Events.")
    for name in names:
        if (dtype := source.schema[name]).is_nested() or dtype.is_object():
            raise LagcurveError(f"Column {name!r} has type {dtype}. Give a reading one plain value a column.")
    if records.columns is None:
        outputs = {f"{key} {place}": name for place, name in enumerate(names)}
        table = _with_columns(replace(base, outputs=outputs), source, outputs)
        selection.tables.append(_flagged(selection, table, key, rule))
        return
    for place, (name, codes) in enumerate(records.columns.items()):
        own = f"{key} {place}"
        table = replace(base, label=f"the readings of {name!r}", outputs={own: name})
        matches = _matches(selection, table.label, str(records.code), codes, source, own)
        selection.tables.append(
            _flagged(selection, _with_columns(table, source, {own: names[0]}), own, [*rule, matches])
        )


def _select_codes(
    selection: Selection, records: Codes, base: Table, source: Source, rule: list[pl.Expr]
) -> None:
    key, code, dtype = f"join {selection.join.number}", raw(records.code), source.schema[records.code]
    if not (dtype.is_integer() or is_text(dtype) or base.schema[START] == pl.Null):
        raise LagcurveError(
            f"Column {records.code!r} (code) has type {dtype}. Convert it to text or whole numbers. If it is "
            "empty, check the file."
        )
    listed_as = dtype if dtype.is_integer() else pl.String()
    table = replace(base, kind="codes", outputs={key: records.name}).with_column(
        CODE, code.cast(listed_as), listed_as
    )
    if records.exclude is not None:
        excluded = CodeList.of("exclude", records.exclude).suited_to(records.code, dtype)
        rule = [*rule, ~excluded.matches(code, dtype).fill_null(False)]
    selection.tables.append(_flagged(selection, table, key, rule))


def _select_one_column(
    selection: Selection, records: Spells | Events, base: Table, source: Source, rule: list[pl.Expr]
) -> None:
    """Add the table of a `Spells` or an `Events` to `selection`."""
    key = f"join {selection.join.number}"
    table = replace(base, outputs={key: records.name})
    if isinstance(records, Spells):
        stockpile = records.supply is not None and (records.stockpile is None or bool(records.stockpile))
        table = replace(table, kind="spells", stockpile=stockpile, default_supply=records.default_supply)
        numbers = {SUPPLY: records.supply}
    else:
        kind: Any = "totals" if records.outcome == "total" else "outcomes" if records.outcome else "counts"
        table = replace(table, kind=kind, events=(key,) if kind == "outcomes" else ())
        numbers = {AMOUNT: records.amount or None}
    for column, name in numbers.items():
        if name is not None:
            table = _with_number(table, column, name, source.schema[name])
    if records.value:
        table = _with_level(table, records.value, source.schema[records.value])
    if isinstance(records.codes, Mapping):
        levels, rule = pl.Series(list(records.codes), strict=False), [*rule]
        for place, codes in enumerate(records.codes.values()):
            label = f"{table.label} at level {levels[place]!r}"
            matches = _matches(selection, label, str(records.code), codes, source, f"{key} level {place}")
            selection.level_flags.append(flag := _flag_name(f"{key} level {place}"))
            selection.flags[flag] = pl.all_horizontal(*rule, matches)
        flags = selection.level_flags
        level = pl.coalesce(
            pl.when(flag).then(pl.lit(each, levels.dtype)) for flag, each in zip(flags, levels, strict=True)
        )
        table, rule = (
            table.with_column(LEVEL, level, levels.dtype),
            [pl.any_horizontal(map(selection.flags.get, flags))],
        )
    elif records.codes is not None:
        rule = [*rule, _matches(selection, table.label, str(records.code), records.codes, source, key)]
    selection.tables.append(_flagged(selection, table, key, rule))


def _flag_name(key: str) -> str:
    return f"{PRIVATE}in {key}"


def _flagged(selection: Selection, table: Table, key: str, conditions: list[pl.Expr]) -> Table:
    """The table, limited to the records that meet all `conditions` by a flag that is added to `selection`."""
    if not conditions:
        return table
    selection.flags[_flag_name(key)] = pl.all_horizontal(conditions)
    return replace(table, flag=_flag_name(key))


def _matches(
    selection: Selection, label: str, column: str, codes: object, source: Source, key: str
) -> pl.Expr:
    """Whether a record has one of the codes. They are also noted, to be sought among the records flagged `key`."""
    dtype = source.schema[column]
    suited = CodeList.of("codes", codes).suited_to(column, dtype)
    selection.sought.append(Sought(label, column, suited, pl.col(_flag_name(key))))
    return suited.matches(raw(column), dtype)


def _with_columns(table: Table, source: Source, names: dict[str, str]) -> Table:
    types = {column: source.schema[name] for column, name in names.items()}
    columns = {column: raw(name) for column, name in names.items()}
    return replace(table, columns=table.columns | columns, schema=pl.Schema({**table.schema, **types}))


def _with_number(table: Table, column: str, name: str, dtype: pl.DataType) -> Table:
    """The table with the user's column `name` as its `SUPPLY` or `AMOUNT`, in 64 bits."""
    value = raw(name)
    if column == SUPPLY and dtype == pl.Duration and not table.schema[START].is_numeric():
        return table.with_column(column, value.dt.total_seconds() / 86_400, pl.Float64())
    if not (dtype.is_numeric() or dtype in (pl.Boolean, pl.Null)):
        raise LagcurveError(f"Column {name!r} ({column}) has type {dtype}. Convert it to numbers.")
    wide = pl.Float64() if dtype.is_numeric() and not dtype.is_integer() else pl.Int64()
    # Through text, since a Float32 0.1 that is merely widened exceeds the Float64 0.1.
    return table.with_column(
        column, (value.cast(pl.String) if dtype == pl.Float32 else value).cast(wide), wide
    )


def _with_level(table: Table, name: str, dtype: pl.DataType) -> Table:
    """The table with the user's column `name` as its `LEVEL`, in a type that can also hold `no_level`."""
    if not (is_text(dtype) or dtype.is_numeric() or dtype == pl.Boolean):
        raise LagcurveError(f"Column {name!r} (value) has type {dtype}. Convert it to numbers or text.")
    if isinstance(dtype, pl.Enum):
        dtype = dtype if NO_LEVEL in dtype.categories else pl.Enum([NO_LEVEL, *dtype.categories])
        return table.with_column(LEVEL, raw(name).cast(pl.String).cast(dtype), dtype)
    dtype = pl.String() if is_text(dtype) else dtype
    return table.with_column(LEVEL, raw(name).cast(dtype), dtype)


def no_level(dtype: pl.DataType) -> pl.Expr:
    """The level of a period that no record covers."""
    return pl.lit(NO_LEVEL if is_text(dtype) else 0).cast(dtype)
