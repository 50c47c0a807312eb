"""Spreadsheets, through fastexcel."""

import re
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import polars as pl

from lagcurve.errors import LagcurveError
from lagcurve.files.formats.base import (
    Part,
    all_blank,
    failures_explained,
    import_extra,
    whole_numbers_as_integers,
)
from lagcurve.files.formats.excel_cells import typed_rows
from lagcurve.files.formats.headers import HEADER_ROWS, choose_table, column_names, find_header, names_found
from lagcurve.files.options import File
from lagcurve.files.spool import Spool

MOST_CELLS = 50_000_000
MOST_UNPACKED_BYTES = 2_000_000_000
_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"
_EXCEL_97_START = b"\x09\x08\x10\x00\x00\x06\x05\x00"
_CODE_PAGE_RECORD = b"\x42\x00\x02\x00"
_RECORDS_BEFORE_CODE_PAGE = 12
_UTF_16 = (1200).to_bytes(2, "little")


def read_workbook(path: Path, file: File, wanted: Collection[str], spool: Spool) -> Part:
    fastexcel = import_extra("fastexcel", path.name)
    with failures_explained(path, "a workbook"):
        _require_small(path)
        book = fastexcel.read_excel(_with_unicode_declared(path.read_bytes()))
        sheet = _choose_sheet(book, path, file, wanted)
        cells = _as_text(book, sheet)
        index = _header_index(cells, file, wanted)
        if index >= cells.height:
            raise LagcurveError(
                f"Sheet {sheet!r} of {path} has no header in row {index + 1}. Check the sheet and header_row."
            )
        names, repeated = column_names(path, cells.row(index))
        body, conversions = typed_rows(book, sheet, cells, index + 1, names, file)
    untyped = {name for name, dtype in zip(names, body.dtypes, strict=True) if dtype == pl.String}
    frame = whole_numbers_as_integers(body.lazy())
    return Part(
        path,
        frame,
        names,
        untyped,
        index + 2,
        all_blank(body.schema),
        repeated=repeated,
        conversions=conversions,
    )


def _require_small(path: Path) -> None:
    """Refuse a workbook too large to load. A sheet is held as a rectangle, so one far-off cell can fill the memory."""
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


def _with_unicode_declared(content: bytes) -> bytes:
    """An .xls file's bytes with the code page set to UTF-16.

    Excel 97's format holds text as Unicode whatever code page it names, but fastexcel obeys the name.
    """
    if not content.startswith(_COMPOUND_FILE):
        return content
    mended = bytearray(content)
    for book in re.finditer(re.escape(_EXCEL_97_START), content):
        position = book.start()
        for _ in range(_RECORDS_BEFORE_CODE_PAGE):
            if content.startswith(_CODE_PAGE_RECORD, position):
                mended[position + 4 : position + 6] = _UTF_16
                break
            position += 4 + int.from_bytes(content[position + 2 : position + 4], "little")
    return bytes(mended)


def _choose_sheet(book: Any, path: Path, file: File, wanted: Collection[str]) -> str:
    def found(sheet: str) -> int:
        top = _as_text(book, sheet, file.header_row or HEADER_ROWS)
        return max((names_found(row, wanted) for row in top.rows()), default=0)

    return choose_table(path, "sheet", book.sheet_names, file.sheet, found)


def _header_index(cells: pl.DataFrame, file: File, wanted: Collection[str]) -> int:
    if file.header_row:
        return file.header_row - 1
    return find_header(cells.head(HEADER_ROWS).rows(), wanted) if cells.height else 0


def _as_text(book: Any, sheet: str, rows: int | None = None) -> pl.DataFrame:
    """Every cell as text. A spreadsheet error other than #N/A becomes "#ERROR", so that it cannot pass for missing."""
    loaded = book.load_sheet(sheet, header_row=None, skip_rows=0, n_rows=rows, dtypes="string")
    if not loaded.width:
        return pl.DataFrame()
    batch, errors = loaded.to_arrow_with_errors()
    columns = pl.DataFrame(batch).get_columns()
    unread: dict[int, dict[int, str]] = {}
    for error in errors.errors if errors else ():
        if "Error(NA)" not in error.detail:
            row, column = error.offset_position
            # The library has no text for OpenDocument's times, but quotes them in its error.
            time = re.search(r'DurationIso\("(.*?)"\)', error.detail)
            unread.setdefault(column, {})[row] = time[1] if time else "#ERROR"
    for column, texts in unread.items():
        columns[column] = columns[column].scatter(sorted(texts), [texts[row] for row in sorted(texts)])
    return pl.DataFrame(columns)
