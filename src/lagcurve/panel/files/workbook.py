"""Spreadsheets, through fastexcel."""

import re
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import polars as pl

from lagcurve.errors import LagcurveError, listed, missing_extra
from lagcurve.panel.files.options import File, option
from lagcurve.panel.files.part import (
    HEADER_ROWS,
    Part,
    all_blank,
    column_names,
    find_header,
    names_found,
    unreadable,
    whole_numbers_as_integers,
)
from lagcurve.panel.files.spellings import MISSING, cleaned
from lagcurve.panel.files.spool import Spool

MOST_CELLS = 50_000_000
MOST_UNPACKED_BYTES = 2_000_000_000


def read_workbook(path: Path, file: File, wanted: Collection[str], spool: Spool) -> Part:
    try:
        import fastexcel
    except ImportError:
        raise missing_extra("fastexcel", f"Reading {path.name}", "formats") from None
    try:
        _require_small(path)
        book = fastexcel.read_excel(path.read_bytes())
        sheet = _choose_sheet(book, path, file, wanted)
        cells = _as_text(book, sheet)
        index = _header_index(cells, file, wanted)
        if index >= cells.height:
            raise LagcurveError(
                f"Sheet {sheet!r} of {path} has no header in row {index + 1}. Check the sheet and header_row."
            )
        names, repeated = column_names(path, cells.row(index))
        body = _with_numbers(book, sheet, cells, index + 1)
    except (fastexcel.FastExcelError, zipfile.BadZipFile) as error:
        raise unreadable(path, "a workbook", error) from error
    untyped = {name for name, dtype in zip(names, body.dtypes, strict=True) if dtype == pl.String}
    frame = whole_numbers_as_integers(body.lazy())
    return Part(path, frame, names, untyped, index + 2, all_blank(body.schema), repeated=repeated)


def _require_small(path: Path) -> None:
    """A sheet is held whole, as a rectangle, so one far-off cell can ask for all the memory there is."""
    if not zipfile.is_zipfile(path):
        return
    remedy = "Delete stray cells far from the table, or save it as CSV, which is streamed."
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED_BYTES:
            raise LagcurveError(f"{path} unpacks to more than the limit of 2 GB. {remedy}")
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                with archive.open(name) as sheet:
                    corner = re.search(rb'dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"', sheet.read(4096))
                if corner is not None:
                    width = sum((letter - 64) * 26**place for place, letter in enumerate(corner[1][::-1]))
                    if width * int(corner[2]) > MOST_CELLS:
                        raise LagcurveError(
                            f"A sheet of {path} reaches cell {(corner[1] + corner[2]).decode()}, and the limit "
                            f"is {MOST_CELLS:,} cells. {remedy}"
                        )


def _choose_sheet(book: Any, path: Path, file: File, wanted: Collection[str]) -> str:
    sheets: list[str] = book.sheet_names
    if file.sheet is not None:
        choices = {str(number): name for number, name in enumerate(sheets, 1)}
        if isinstance(file.sheet, str):
            choices |= {name: name for name in sheets}
        if str(file.sheet) not in choices:
            raise LagcurveError(f"{path} has no sheet {file.sheet!r}. Choose from {listed(sheets, 20)}.")
        return choices[str(file.sheet)]
    if len(sheets) == 1:
        return sheets[0]
    found = {}
    for name in sheets:
        top = _as_text(book, name, file.header_row or HEADER_ROWS)
        found[name] = max((names_found(row, wanted) for row in top.rows()), default=0)
    best = [name for name in sheets if found[name] == max(found.values())]
    if len(best) > 1 and found[best[0]]:
        raise LagcurveError(
            f"Sheets {listed(best)} of {path} all have the panel's columns. Choose one, as in "
            f"{option('sheet', best[0])}."
        )
    return best[0]


def _header_index(cells: pl.DataFrame, file: File, wanted: Collection[str]) -> int:
    if file.header_row:
        return file.header_row - 1
    return find_header(cells.head(HEADER_ROWS).rows(), wanted) if cells.height else 0


def _as_text(book: Any, sheet: str, rows: int | None = None) -> pl.DataFrame:
    """Every cell as text. An error such as a division by zero is a word, so it cannot pass for missing."""
    loaded = book.load_sheet(sheet, header_row=None, skip_rows=0, n_rows=rows, dtypes="string")
    if not loaded.width:
        return pl.DataFrame()
    batch, errors = loaded.to_arrow_with_errors()
    columns = pl.DataFrame(batch).get_columns()
    broken: dict[int, list[int]] = {}
    for error in errors.errors if errors else ():
        if "Error(NA)" not in error.detail:
            row, column = error.offset_position
            broken.setdefault(column, []).append(row)
    for column, positions in broken.items():
        columns[column] = columns[column].scatter(sorted(positions), "#ERROR")
    return pl.DataFrame(columns)


def _with_numbers(book: Any, sheet: str, cells: pl.DataFrame, start: int) -> pl.DataFrame:
    """The rows from `start`. Numbers are read again as such, since their text is cut to nine decimals."""
    body = cells.slice(start)
    if body.is_empty():
        return body
    options = {"header_row": None, "skip_rows": start}
    kinds = book.load_sheet(sheet, schema_sample_rows=None, **options).available_columns()
    numbers = pl.DataFrame(book.load_sheet(sheet, dtypes="float", **options).to_arrow())
    columns = []
    for text, number, kind in zip(body, numbers, kinds, strict=True):
        empty = text.to_frame().select(cleaned(pl.first(), MISSING).is_null()).to_series()
        if kind.dtype in ("float", "int") and (number.is_not_null() | empty).all():
            columns.append(number.alias(text.name))
        else:
            rounded = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
            columns.append(number.cast(pl.String).zip_with(rounded, text).alias(text.name))
    return pl.DataFrame(columns)
