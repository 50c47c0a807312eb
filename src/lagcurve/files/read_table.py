"""A path as one typed, lazy table. Cells of text are typed by one streaming pass over all of them."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from lagcurve.errors import LagcurveError
from lagcurve.files.columns.column_info import ColumnInfo
from lagcurve.files.columns.names import is_text, no_such_column, purpose_of, takes_missing_codes
from lagcurve.files.databases.query import Query
from lagcurve.files.databases.read import read_query
from lagcurve.files.discovery.paths import FoundFiles
from lagcurve.files.formats.base import Part
from lagcurve.files.formats.text_encodings import guessed_encoding_message
from lagcurve.files.open_parts import COLUMNAR, read_parts
from lagcurve.files.options import File, option
from lagcurve.files.spool import Spool
from lagcurve.files.type_inference import parsers, typed_columns
from lagcurve.files.type_inference.candidates import Evidence
from lagcurve.files.type_inference.cell_shapes import UNKNOWN, Shape
from lagcurve.files.type_inference.decide import TypeChooser
from lagcurve.files.type_inference.parsers import DatePattern
from lagcurve.files.type_inference.scan import TableColumn, gather


class OpenTable(NamedTuple):
    """The typed table behind a path, with what was learnt of its columns and the owner of any copies."""

    frame: pl.LazyFrame
    column_info: ColumnInfo
    spool: Spool
    in_place: bool
    """Whether `frame` scans any of the files themselves, and not only copies."""


def read_table(
    found: FoundFiles, file: File, roles: Mapping[str, str], alike: Sequence[Sequence[str]]
) -> OpenTable:
    """Read the files as one typed, lazy table.

    `roles` maps each column that the user named to its role, such as "outcome". Each group of columns in `alike` gets
    one type.
    """
    spool = Spool()
    roles = dict.fromkeys(file.text, "text") | dict.fromkeys(file.numbers, "numbers") | dict(roles)
    parts = read_parts(found, file, roles, spool)
    columnar = found.kind in COLUMNAR
    return _typed_table(parts, file, roles, alike, spool, columnar, columnar and len(found.files) > 1)


def read_result(query: Query, roles: Mapping[str, str], alike: Sequence[Sequence[str]]) -> OpenTable:
    """Read a query's result as one lazy table. Text is parsed if its role needs times or numbers, as in SQLite."""
    spool = Spool()
    frame = read_query(query, spool)
    part = Part(Path("the query's result"), frame, frame.collect_schema().names())
    return _typed_table([part], File(""), roles, alike, spool, columnar=True, merged=False)


def _typed_table(
    parts: list[Part],
    file: File,
    roles: Mapping[str, str],
    alike: Sequence[Sequence[str]],
    spool: Spool,
    columnar: bool,
    merged: bool,
) -> OpenTable:
    """Infer the types of the parts' text, apply the user's options, and concatenate the parts.

    `columnar` says that there is one part, whose source has types of its own. `merged` says that it spans several
    files, so that a message cannot name a row's file.
    """
    names, in_place = parts[0].names, any(part.in_place for part in parts)
    for name, role in roles.items():
        if name not in names:
            raise no_such_column(name, role, names)
    column_info = ColumnInfo(headers=() if columnar else tuple(names))
    column_info.categories = parts[0].categories - set(file.numbers)
    for part in parts:
        for name, conversion in part.conversions.items():
            conversion.record(name, column_info)
    columns = _columns(parts, file, roles, alike)
    options = file.missing or file.text or file.date_format
    if columnar and not options and not any(column.evidence for column in columns):
        return OpenTable(parts[0].frame, column_info, spool, in_place)

    for part in parts:
        source = "the table" if merged else str(part.path)
        gather(_aligned(part, columns), columns, source, column_info)
    _require_format_used(file, columns)
    # One file of semicolons is enough to put a point in doubt.
    usual = "," if any(part.usual_decimal == "," for part in parts) else parts[0].usual_decimal
    chooser = TypeChooser.of(file, (each.evidence for each in columns if each.evidence), usual)
    guess = next((part.guessed_encoding for part in parts if part.guessed_encoding), None)
    typed = {
        column.key: _typed(column, chooser, guess, column_info) if column.evidence else pl.col(column.key)
        for column in columns
    }
    numbers = _plain_numbers(columns, typed)
    frame = pl.concat(
        [_aligned(part, columns, numbers).drop("row") for part in parts], how="vertical_relaxed"
    )
    frame = frame.select(**typed | {key: pl.col(key).cast(dtype) for key, dtype in numbers.items()})
    schema = frame.collect_schema()
    values = [_recoded(column, frame, schema[column.key], parts, chooser, column_info) for column in columns]
    for name in set().union(*(part.repeated for part in parts)):
        column_info.problems[name] = f"{file.path} has more than one column called {name!r}. Rename them."
    named = frame.select(value.alias(name) for value, name in zip(values, names, strict=True))
    return OpenTable(named, column_info, spool, in_place)


def _columns(
    parts: list[Part], file: File, roles: Mapping[str, str], alike: Sequence[Sequence[str]]
) -> list[TableColumn]:
    """How each column is to be read, with empty evidence for those whose type must be inferred from text."""
    untyped = set().union(*(part.untyped for part in parts))
    group_of = {name: group[0] for group in alike for name in group}
    untyped |= {name for group in alike if untyped.intersection(group) for name in group}
    given = [] if file.date_format is None else [DatePattern(file.date_format)]
    shared: dict[str, Evidence] = {}
    columns, shapes = [], _shapes(parts, file, group_of)
    dtypes = parts[0].frame.collect_schema().dtypes()
    for index, (name, dtype) in enumerate(zip(parts[0].names, dtypes, strict=True)):
        purpose = purpose_of(roles.get(name, ""))
        if name in file.numbers and purpose != "time":
            purpose = "number"
        missing = ("",) if name in file.text else parsers.MISSING
        missing += file.missing if takes_missing_codes(purpose) else ()
        evidence = None
        if name in untyped or (is_text(dtype) and purpose in ("time", "number")):
            by_format = bool(given) and purpose == "time"
            dates = [*given, *parsers.DATE_PATTERNS]
            evidence = shared.setdefault(
                group_of.get(name, name), Evidence(dates, by_format, purpose in ("id", "label"))
            )
        shape = shapes[group_of.get(name, name)]
        columns.append(TableColumn(name, str(index), roles.get(name, ""), purpose, missing, evidence, shape))
    return columns


def _shapes(parts: list[Part], file: File, group_of: Mapping[str, str]) -> dict[str, Shape]:
    """The shape of the cells in each group of columns that share a type, over all files."""
    shapes: dict[str, Shape] = defaultdict(lambda: Shape(0))
    for part in parts:
        for index, name in enumerate(part.names):
            known = part.clean.shapes[index] if part.clean and name not in file.text else UNKNOWN
            shapes[group_of.get(name, name)] |= known
    return shapes


def _plain_numbers(columns: list[TableColumn], typed: Mapping[str, pl.Expr]) -> dict[str, pl.DataType]:
    """The type, by key, of each column that the CSV reader can parse as numbers without going through text."""
    settled = [column.key for column in columns if column.is_settled]
    cells = pl.LazyFrame(schema=dict.fromkeys(settled, pl.String))
    types = cells.select(typed[key].alias(key) for key in settled).collect_schema()
    return {key: dtype for key, dtype in types.items() if dtype.is_numeric()}


def _aligned(part: Part, columns: list[TableColumn], numbers: Collection[str] = ()) -> pl.LazyFrame:
    """One file's rows that are not empty, with row numbers, and with the columns in order under their keys."""
    position, frame = {name: index for index, name in enumerate(part.names)}, part.frame
    if numbers and part.clean:
        frame = part.clean.with_numbers(
            {position[each.name]: each.shape.dtype for each in columns if each.key in numbers}
        )

    def value(column: TableColumn) -> pl.Expr:
        cells = pl.nth(position[column.name])
        return cells.cast(pl.String) if column.evidence and column.key not in numbers else cells

    values = [value(column).alias(column.key) for column in columns]
    if part.blank is None:
        return frame.select(values).with_row_index("row", part.first_row)
    numbered = frame.select(*values, blank=part.blank).with_row_index("row", part.first_row)
    return numbered.filter(~pl.col("blank")).drop("blank")


def _require_format_used(file: File, columns: list[TableColumn]) -> None:
    """Refuse a `date_format` that fits no column, or times such as 31122019 would be ordered as numbers."""
    seen = [column.evidence for column in columns if column.evidence and column.evidence.count]
    if file.date_format and not any(each.fits(each.dates[0]) or "as given" in each.examples for each in seen):
        times = [column.evidence.first for column in columns if column.evidence and column.purpose == "time"]
        example = f": the times start with {times[0]}" if times else ""
        raise LagcurveError(
            f"No column holds dates written as {file.date_format}{example}. Correct date_format, or leave it out."
        )


def _typed(column: TableColumn, chooser: TypeChooser, guess: str | None, column_info: ColumnInfo) -> pl.Expr:
    """The expression that converts a column of text to its inferred type. Messages go to `column_info`."""
    evidence, name = column.evidence, column.name
    assert evidence is not None
    text = column.text
    if name not in chooser.file.text:
        conversion = chooser.conversion(name, column.purpose, evidence)
        conversion.record(name, column_info)
        if conversion.convert is not None:
            return conversion.convert(text)
    if (cell := evidence.examples.get("foreign")) is None:
        return text
    if guess is not None:
        column_info.warnings[name] = guessed_encoding_message("UTF-8", guess, name, cell)
    # An accent may be one character or two.
    return text.str.normalize("NFC")


def _recoded(
    column: TableColumn,
    frame: pl.LazyFrame,
    dtype: pl.DataType,
    parts: list[Part],
    chooser: TypeChooser,
    column_info: ColumnInfo,
) -> pl.Expr:
    """A typed column with its missing-value codes, value labels and the `text` option applied."""
    name, value, file = column.name, pl.col(column.key), chooser.file
    if column.purpose in ("id", "label"):
        if dtype.is_float():
            typed_columns.check_float_ids(frame, value, name, column_info)
        return value.cast(pl.String) if name in file.text else value
    if column.purpose != "time":
        value = typed_columns.without_missing_codes(value, dtype, file)
    labels = parts[0].labels.get(name)
    if any(part.labels.get(name) != labels for part in parts) and name not in file.numbers:
        column_info.problems[name] = (
            f"Column {name!r} has different value labels in different files, so its codes may not agree. "
            f"Recode it; or, if they do agree, use {option('numbers', [name])}."
        )
    elif labels and dtype.is_numeric():
        return typed_columns.labelled(frame, value, name, column.purpose, labels, file, column_info)
    return value.cast(pl.String).cast(pl.Categorical) if name in file.text and dtype != pl.Enum else value
