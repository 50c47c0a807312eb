"""A first, streaming pass over each table: measure its size, and refuse rows that are invalid in themselves."""

from dataclasses import dataclass

import polars as pl

from lagcurve.engine.interface import Engine
from lagcurve.errors import LagcurveError
from lagcurve.reshape.inputs.open_table import row_bytes
from lagcurve.reshape.inputs.ticks import cast_times
from lagcurve.reshape.records.rejected_rows import RowProblem, first_example
from lagcurve.reshape.records.tables import END, ID, START, Table


@dataclass(frozen=True)
class _Fault:
    """A rule for a table's rows: `broken` marks those that break it, and the example shows the `quoted` columns."""

    broken: pl.Expr
    what: str
    remedy: str
    quoted: tuple[str, ...] = ()


def validate_rows(
    table: Table, rows: pl.LazyFrame, ids: pl.DataType, times: pl.DataType, engine: Engine
) -> tuple[int, int]:
    """Refuse a table with invalid ids, times or event flags. Returns its number of rows, and their mean bytes."""
    faults = _faults(table, ids, times)
    sums = [fault.broken.sum().alias(str(index)) for index, fault in enumerate(faults)]
    sums += [pl.len().alias("rows"), row_bytes(table.schema).sum().alias("bytes")]
    *counts, height, size = (
        pl.concat(engine.query(rows, lambda part: part.select(sums))).cast(pl.Int64).sum().row(0)
    )
    for fault, count in zip(faults, counts, strict=True):
        if count:
            raise _refusal(table, rows, fault, count, engine)
    return height, size // max(height, 1)


def _faults(table: Table, ids: pl.DataType, times: pl.DataType) -> list[_Fault]:
    where, names = f"in {table.label}", table.names
    faults = []
    for column, name in names.items():
        remedy = "Fill it in, or remove the rows."
        if column == END:
            remedy = "For what had not ended, fill in the time at which the records stop."
        faults.append(_Fault(pl.col(column).is_null(), f"Column {name!r} {where} is null", remedy))
        if table.kind == "units" and table.schema[column].is_float():
            faults.append(
                _Fault(pl.col(column).is_infinite(), f"Column {name!r} {where} is infinite", remedy)
            )
    if ids.is_integer() and not table.schema[ID].is_integer() and table.schema[ID] != pl.Null:
        inexact = pl.col(ID).cast(ids, strict=False).ne_missing(pl.col(ID))
        what = f"Ids differ in type, since {names[ID]!r} {where} is not a whole number as in the other tables"
        faults.append(_Fault(inexact, what, "Correct them."))
    if END in names:
        start, end = (cast_times(pl.col(column), table.schema[column], times) for column in (START, END))
        what = f"The end {names[END]!r} is before the start {names.get(START, 0)!r} {where}"
        faults.append(_Fault(end < start, what, "Correct the times, or remove the rows."))
    for column in table.events if table.kind == "units" else ():
        other = ~pl.col(column).cast(pl.Float64).is_in([0.0, 1.0]).fill_null(False)
        what = f"Column {table.outputs[column]!r} (events) is neither 0 nor 1"
        remedy = "Make a column for each kind of event: 1 on a row that ends with it, and 0 on every other."
        faults.append(_Fault(other, what, remedy, (column,)))
    return faults


def _refusal(table: Table, rows: pl.LazyFrame, fault: _Fault, count: int, engine: Engine) -> LagcurveError:
    names = table.names | {column: table.outputs[column] for column in fault.quoted}
    columns = list(names)
    pieces = engine.query(
        rows, lambda part: part.filter(fault.broken).select(columns).bottom_k(1, by=columns)
    )
    problem = RowProblem(0, fault.what, "row", fault.remedy, tuple(names.values()))
    return LagcurveError(problem.message(count, first_example(pl.concat(pieces), columns)))
