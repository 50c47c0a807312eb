"""A first, streaming pass over each table: measure it, refuse invalid rows, and see what the code lists match."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from lagcurve.engine.interface import Engine
from lagcurve.errors import LagcurveError, counted, listed, shown
from lagcurve.expressions.checks import rule_errors_explained
from lagcurve.files.columns.names import is_text
from lagcurve.reshape.inputs.open_table import row_bytes
from lagcurve.reshape.records import faults, lint, where
from lagcurve.reshape.records.aggregates import Aggregates
from lagcurve.reshape.records.declarations import Codes, Readings
from lagcurve.reshape.records.faults import Fault
from lagcurve.reshape.records.open_tables import OpenRecords, OpenUnits
from lagcurve.reshape.records.rejected_rows import RowProblem, first_example
from lagcurve.reshape.records.selection import Selection, Sought, raw
from lagcurve.reshape.records.tables import START, Table

_MOST_CODES_LISTED = 20
_ROWS_FOR_EXAMPLES = 1_000

_Verdict = Callable[[], str | None]
"""A check to call after `Aggregates.run`. It raises an error, or returns a warning or None."""


@dataclass(frozen=True)
class Selected:
    """One join's table, with what the pass found."""

    table: Table
    records: int
    """The number of records that the join selects."""
    earliest: pl.Series
    """Its first time, as a series of at most one."""


@dataclass(frozen=True)
class TableProfile:
    """What the first pass found in one input table."""

    rows: int
    """The number of rows that will be stored."""
    row_bytes: int
    """The mean size of a stored row."""
    tables: list[Selected] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def profile_units(units: OpenUnits, rules: Sequence[Fault], engine: Engine) -> TableProfile:
    """Measure the main table, and refuse it if any row breaks one of the `rules`."""
    asked = Aggregates(units.rows, pl.LazyFrame.lazy, engine)
    verdicts = [_unbroken(asked, units.table, fault) for fault in rules]
    rows, size = asked.total(pl.len()), asked.total(row_bytes(units.table.schema))
    asked.run()
    for verdict in verdicts:
        verdict()
    return TableProfile(rows(), size() // max(rows(), 1))


def profile_records(
    opened: OpenRecords, ids: pl.DataType, times: pl.DataType, engine: Engine
) -> TableProfile:
    """Measure and check the records that the joins select from one table. Rows that none selects may hold anything."""
    asked, schema = Aggregates(opened.rows, opened.selected, engine), opened.source.schema
    stored = opened.selected(opened.rows).collect_schema()
    rows, size = asked.total(pl.len()), asked.total(row_bytes(stored, opened.stored_columns))
    verdicts, tables = [], []
    for selection in opened.selections:
        records = selection.join.records
        verdicts += [_matched(asked, opened, selection, table) for table in selection.tables if table.flag]
        verdicts += [_all_found(asked, opened, sought) for sought in selection.sought]
        verdicts += [
            _one_test(asked, selection, column) for column in lint.test_columns(selection, schema)[:1]
        ]
        for table in selection.tables:
            rules = faults.of_ids_and_times(table, ids, times) + faults.of_values(table, selection)
            verdicts += [_unbroken(asked, table, fault) for fault in rules]
            if (unit := lint.unit_column(selection, schema)) is not None:
                certain = isinstance(records, Readings) and bool(records.value or records.unit)
                verdicts.append(_one_unit(asked, table, unit, schema[unit], certain))
            if isinstance(records, Readings) and records.code:
                verdicts.append(_has_results(asked, table))
            tables.append(_selected(asked, table, selection))
    try:
        asked.run()
    except Exception:
        _blame_rules(opened, asked, engine)
        raise
    warnings = [text for verdict in verdicts if (text := verdict())]
    if not rows():
        warnings.append(
            f"There are no rows in {opened.label}. If there should be, check the file and any filter."
        )
    return TableProfile(rows(), size() // max(rows(), 1), [each() for each in tables], warnings)


def _blame_rules(opened: OpenRecords, asked: Aggregates, engine: Engine) -> None:
    """After a failed pass, report the failure as one of a `where`, if the table can be read without it."""
    if any(selection.join.records.where is not None for selection in opened.selections):
        engine.query(opened.rows, lambda rows: rows.null_count())
        with rule_errors_explained(f"In {opened.label}, where"):
            asked.run()


def _unbroken(asked: Aggregates, table: Table, fault: Fault) -> _Verdict:
    """Refuse the table if any of its records breaks the rule `fault`."""
    count = asked.count(table.wanted & fault.broken)

    def verdict() -> None:
        if count():
            raise _refusal(asked, table, fault, count())

    return verdict


def _refusal(asked: Aggregates, table: Table, fault: Fault, count: int) -> LagcurveError:
    """The error for `count` rows that break a rule. Finding its example takes another pass."""
    values = {column: table.columns[column] for column in table.names}
    values |= {f"quoted {name}": value for name, value in fault.quoted.items()}
    broken, columns = table.wanted & fault.broken, list(values)
    rows = asked.query(lambda part: part.filter(broken).select(**values).bottom_k(1, by=columns))
    problem = RowProblem(0, fault.what, "row", fault.remedy, (*table.names.values(), *fault.quoted))
    return LagcurveError(problem.message(count, first_example(rows, columns)))


def _matched(asked: Aggregates, opened: OpenRecords, selection: Selection, table: Table) -> _Verdict:
    """Refuse a join whose codes and `where` match no record."""
    count, records = asked.count(table.wanted), selection.join.records

    def verdict() -> None:
        if not count():
            lists = records.exclude is not None if isinstance(records, Codes) else bool(records.code)
            given = ["what exclude leaves" if isinstance(records, Codes) else "its codes"] * lists
            given += ["its where"] * (records.where is not None)
            columns = [str(records.code)] if lists else where.columns_read(records.where)
            raise _no_match(opened, table.label, " and ".join(given), columns[:1])

    return verdict


def _all_found(asked: Aggregates, opened: OpenRecords, sought: Sought) -> _Verdict:
    """Warn of the codes that match no record, or refuse a required list if none of it matches."""
    seen = asked.distinct(raw(sought.column), sought.among)

    def verdict() -> str | None:
        absent, listed_codes = sought.codes.unmatched(seen()), len(sought.codes.entries)
        if sought.required and len(absent) == listed_codes:
            raise _no_match(opened, sought.label, "its codes", [sought.column])
        if not absent:
            return None
        return (
            f"Of the codes for {sought.label}, some match no record: {len(absent):,} of {listed_codes:,}, "
            f"{listed(absent, _MOST_CODES_LISTED)}. Check them against how {sought.column!r} writes its codes."
        )

    return verdict


def _no_match(opened: OpenRecords, label: str, what: str, columns: list[str]) -> LagcurveError:
    """The error for a join in which no record matches `what`, with example values from `columns`."""
    examples = ""
    for name in columns:
        values = (
            opened.rows.select(raw(name)).head(_ROWS_FOR_EXAMPLES).collect(engine="streaming").to_series()
        )
        if some := values.drop_nulls().unique(maintain_order=True).head(3).to_list():
            examples = f" Column {name!r} has values such as {listed(some)}."
    return LagcurveError(
        f"In {label}: no record matches {what}.{examples} Check the spelling, letter case and dots of the codes; or, "
        f"if there truly is none, leave it out."
    )


def _one_test(asked: Aggregates, selection: Selection, column: str) -> _Verdict:
    """Warn if `column`, which may name each row's test, has several values among the readings."""
    (table,) = selection.tables
    tests = asked.extremes(raw(column).cast(pl.String), table.wanted)
    return lambda: lint.long_table_warning(table.label, column, tests()) if len(tests()) > 1 else None


def _one_unit(asked: Aggregates, table: Table, column: str, dtype: pl.DataType, certain: bool) -> _Verdict:
    """Refuse results in several units of measurement, or only warn if it is not `certain` that they are of one test.

    A missing unit is no other unit, and neither is another letter case.
    """
    written = unit = raw(column)
    if is_text(dtype):
        written = written.cast(pl.String)
        unit = written.str.strip_chars().str.to_lowercase().replace("", None)
    results = (table.columns[key] for key, name in table.outputs.items() if certain or name != column)
    measured = table.wanted & pl.any_horizontal(each.is_not_null() for each in results)
    seen = asked.distinct(raw(column), measured)

    def verdict() -> str | None:
        if seen().to_frame(written.meta.output_name()).select(unit.drop_nulls().n_unique()).item() < 2:
            return None
        counts = asked.query(
            lambda rows: rows.filter(measured).group_by(unit=unit).agg(pl.len(), text=written.min())
        )
        counts = counts.drop_nulls().group_by("unit").agg(pl.sum("len"), pl.min("text"))
        counts = counts.sort("len", "unit", descending=[True, False])
        units = ", ".join(
            f"{counted(count, 'row')} in {shown(text)}" for _, count, text in counts.head(5).rows()
        )
        fault = Fault(
            measured & (unit != counts["unit"][0]),
            f"Of {table.label}, the results are in several units ({units}), and not in the commonest",
            "Convert them, or keep one unit with where. If the units are the same or are none, pass unit=False.",
            {column: raw(column)},
        )
        refusal = _refusal(asked, table, fault, int(counts["len"][1:].sum()))
        if certain:
            raise refusal
        return str(refusal)

    return verdict


def _has_results(asked: Aggregates, table: Table) -> _Verdict:
    """Warn if all of a test's results are null."""
    (key,) = table.outputs
    known = asked.count(table.wanted & table.columns[key].is_not_null())
    return lambda: (
        None if known() else f"Of {table.label}, none has a result. Check the column given as value."
    )


def _selected(asked: Aggregates, table: Table, selection: Selection) -> Callable[[], Selected]:
    records = asked.count(table.wanted)
    starts = asked.by_slice(pl.when(table.wanted).then(table.columns[START]).min())
    typed = _typed(asked, table, selection.join.records)
    return lambda: Selected(typed(), records(), starts().drop_nulls().sort().head(1))


def _typed(asked: Aggregates, table: Table, records: Any) -> Callable[[], Table]:
    """Gives the table after the pass, with a long table's text results cast to numbers if all of this test's are.

    A test that mixes numbers with other text, such as `<5`, is refused.
    """
    if (
        not (isinstance(records, Readings) and records.code)
        or table.schema[key := next(iter(table.outputs))] != pl.String
    ):
        return lambda: table
    text = table.columns[key].str.strip_chars().replace("", None)
    number = text.cast(pl.Float64, strict=False)
    numeral = number.is_not_null() | text.str.contains(r"^[<>=≤≥+\-\s]*\d[\d.,\s]*$")
    fault = Fault(
        text.is_not_null() & number.is_null(),
        f"Of {table.label}, some results are not plain numbers",
        "Convert them, or leave them out with where. A category or an Enum is taken as it is.",
        {str(records.value): table.columns[key]},
    )
    numbers, words = (
        asked.count(table.wanted & numeral),
        asked.count(table.wanted & fault.broken),
    )

    def typed() -> Table:
        if numbers() and words():
            raise _refusal(asked, table, fault, words())
        return table.with_column(
            key, *((text, pl.String()) if words() else (number.fill_nan(None), pl.Float64()))
        )

    return typed
