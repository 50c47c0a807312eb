"""The description of each table of `to_periods`, and the common types of their ids and times."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import polars as pl

from lagcurve.errors import LagcurveError, listed
from lagcurve.files.columns.names import is_text
from lagcurve.reshape.inputs.time_units import Span

ID, START, END = "id", "start", "end"
"""The working names of a table's id and times. A record with a single time has it as `START`."""
SUPPLY, AMOUNT, LEVEL = "supply", "amount", "level"
"""The working names of a record's days' supply, of what is summed, and of its level or dose."""
CODE = "code"
"""The working name of a record's code, in a join of `Codes`."""
BORN = "born"
"""The working name of the main table's column of births."""
TIME, AGE = "time", "age"
"""The names of the columns that `to_periods` adds by itself."""


@dataclass(frozen=True, eq=False)
class Table:
    """Describes the units' table, or the records of one join. Of a long table of tests, each test is a `Table`.

    A working name is the fixed or generated name that a column has here, in place of the user's.
    """

    kind: Literal["units", "readings", "outcome readings", "spells", "counts", "outcomes", "totals", "codes"]
    """`Events` are "counts", or by their `outcome`, "outcomes" (True) or "totals"."""
    label: str
    """What messages call the table."""
    names: dict[str, str]
    """The user's names for the id and the times, by working name."""
    outputs: dict[str, str] = field(default_factory=dict)
    """The user's name for each working column that the table adds to the periods."""
    events: tuple[str, ...] = ()
    """The columns of `outputs` that say whether an event happened within the period."""
    valid_for: Span | None = None
    """How long a record still counts after its time, or its end: its `max_age`, `gap` or `window`."""
    schema: pl.Schema = field(default_factory=pl.Schema)
    """The types of the working columns."""
    columns: dict[str, pl.Expr] = field(default_factory=dict)
    """How each working column is made from those that are stored."""
    join: int = -1
    """The number of its join."""
    stored_in: int = -1
    """The number of the stored table that holds the records, perhaps with those of other joins."""
    flag: str | None = None
    """The stored column that marks this table's records, or None if every stored row is one."""
    early: bool = False
    """Whether the records start a treatment or follow-up. Where dates meet timestamps, they then round down."""
    stockpile: bool = False
    default_supply: float | None = None

    @property
    def times(self) -> list[str]:
        return [column for column in (START, END) if column in self.names]

    @property
    def values(self) -> list[str]:
        """The columns of `outputs` that are not `events`."""
        return [column for column in self.outputs if column not in self.events]

    @property
    def is_outcome(self) -> bool:
        """Whether the records are read within a period, and not at its start."""
        return self.kind in ("outcome readings", "outcomes", "totals")

    def with_column(self, column: str, value: pl.Expr, dtype: pl.DataType) -> "Table":
        schema = pl.Schema({**self.schema, column: dtype})
        return replace(self, columns=self.columns | {column: value}, schema=schema)

    @property
    def wanted(self) -> pl.Expr:
        """Whether a stored row is one of this table's records."""
        return pl.lit(True) if self.flag is None else pl.col(self.flag)


def output_columns(tables: Sequence[Table], *kinds: str) -> dict[str, str]:
    """The user's name for each working column that the tables of these kinds add to the periods."""
    return {key: name for table in tables if table.kind in kinds for key, name in table.outputs.items()}


def require_distinct_names(tables: Sequence[Table], has_age: bool) -> None:
    """Refuse two columns of the periods that would have the same name."""
    sources: dict[str, list[str]] = {TIME: ["the periods' own times"]} | ({AGE: ["born"]} if has_age else {})
    sources.setdefault(tables[0].names[ID], []).append("the id")
    for table in tables:
        for name in table.outputs.values():
            sources.setdefault(name, []).append(table.label)
    if clashes := [name for name, labels in sources.items() if len(labels) > 1]:
        raise LagcurveError(
            f"Names clash in the periods: {len(clashes):,} of them, {listed(clashes)}. For example {clashes[0]!r} "
            f"would come from {' and from '.join(sources[clashes[0]])}. Rename or drop the columns."
        )


def common_time_type(tables: Sequence[Table], spans: Sequence[Span | None]) -> pl.DataType:
    """The one type in which all the tables' times are compared, and in which `spans` can be added to them."""
    units = tables[0]
    require_alike_times(tables)
    dtype = units.schema[START]
    if isinstance(dtype, pl.Datetime):
        return pl.Datetime("us", dtype.time_zone)
    if not dtype.is_numeric():
        return pl.Date() if dtype == pl.Date else pl.Duration("us")
    lengths = [span.count for span in (*spans, *(table.valid_for for table in tables)) if span]
    lengths += (table.default_supply or 0 for table in tables)
    dtypes = [table.schema.get(column, pl.Null()) for table in tables for column in (START, END, SUPPLY)]
    whole = all(each.is_integer() or each == pl.Null for each in dtypes)
    return pl.Int64() if whole and all(length % 1 == 0 for length in lengths) else pl.Float64()


def _time_kind(dtype: pl.DataType) -> str:
    if isinstance(dtype, pl.Datetime):
        return f"timestamps {'with' if dtype.time_zone else 'without'} a time zone"
    return "numbers" if dtype.is_numeric() else "dates" if dtype == pl.Date else "durations"


def require_alike_times(tables: Sequence[Table]) -> None:
    """Refuse times of different kinds. Only dates may meet timestamps, and only from another table."""
    times = [
        (table, f"{table.names[column]!r} in {table.label} holds {kind}", kind)
        for table in tables
        for column in reversed(table.times)
        if table.schema[column] != pl.Null and (kind := _time_kind(table.schema[column]))
    ]
    for place, (table, holds, kind) in enumerate(times):
        for other, other_holds, other_kind in times[:place]:
            first, second = sorted((kind, other_kind))
            may_meet = other is not table and first == "dates" and second.startswith("timestamps")
            if first != second and not may_meet:
                raise LagcurveError(f"Times differ in type: {holds}, but {other_holds}. Convert one of them.")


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
