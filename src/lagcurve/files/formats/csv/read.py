"""Delimited text. A regular UTF-8 file is scanned in place, and any other through a copy.

A file is regular if each line is empty or has as many fields as the header, with quotes only around whole fields.
"""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

import polars as pl

from lagcurve.errors import LagcurveError, counted
from lagcurve.files.formats.base import Part, all_blank
from lagcurve.files.formats.csv.fast_path import clean_shapes
from lagcurve.files.formats.headers import HEADER_ROWS, column_names, find_header, names_found
from lagcurve.files.formats.text_encodings import LONGEST_LINE, Text, open_text
from lagcurve.files.options import File, option
from lagcurve.files.spool import Spool
from lagcurve.files.type_inference.cell_shapes import CleanScan

_DELIMITERS = ",;\t| "
_USUAL_DECIMAL = {",": ".", ";": ","}
_COPY_BLOCK = 1_000_000
_LIKE_ZLIB = (b"x\x01", b"x^", b"x\xda")
"""The starts of a file that Polars takes for zlib and tries to decompress, as when the first column is x^2."""


@dataclass(frozen=True)
class _Header:
    delimiter: str
    cells: list[str]
    lines: int
    """How many lines come before the data."""
    found: int
    """How many of the wanted names it has."""


def read_delimited(path: Path, file: File, wanted: Collection[str], spool: Spool) -> Part:
    # The limit is the process's, and by default too low for a long note.
    usual_limit = csv.field_size_limit(LONGEST_LINE)
    try:
        return _read(open_text(path, file.encoding, wanted), file, wanted, spool)
    finally:
        csv.field_size_limit(usual_limit)


def _read(text: Text, file: File, wanted: Collection[str], spool: Spool) -> Part:
    path, header = text.path, _header(text, file, wanted)
    names, repeated = column_names(path, header.cells)
    shapes, regular, has_blanks = None, False, True
    if header.delimiter != " " and not next(text.utf8_blocks()).startswith(_LIKE_ZLIB):
        shapes = clean_shapes(text, header.delimiter, header.lines, len(names))
        regular, has_blanks = (True, False) if shapes else _inspect(text, header)
    source: bytes | Path = path
    if not regular:
        source = spool.keep(_normalised(text, header))
    elif not text.plain:
        source = spool.keep(text.utf8_blocks())
    schema = pl.Schema({str(index): pl.String() for index in range(len(names))})
    scan = partial(
        pl.scan_csv,
        source,
        has_header=False,
        separator=header.delimiter if regular else ",",
        skip_lines=header.lines if regular else 0,
        missing_columns="insert",
        raise_if_empty=False,
        glob=False,
    )
    return Part(
        path,
        scan(schema=schema),
        names,
        untyped=set(names),
        first_row=header.lines + 1,
        blank=all_blank(schema) if has_blanks else None,
        usual_decimal=_USUAL_DECIMAL.get(header.delimiter),
        guessed_encoding=text.encoding if text.guessed else None,
        repeated=repeated,
        clean=CleanScan(shapes, scan) if shapes else None,
        in_place=source is path,
    )


def _header(text: Text, file: File, wanted: Collection[str]) -> _Header:
    """Find the delimiter and the header row that give the most of the wanted names."""
    lines = list(islice(text.lines(), file.header_row or HEADER_ROWS))
    if not any(line.strip() for line in lines):
        raise LagcurveError(f"{text.path} is empty. Export the table again.")
    if file.header_row and len(lines) < file.header_row:
        raise LagcurveError(
            f"header_row={file.header_row} is beyond the {counted(len(lines), 'line')} of {text.path}. Lower it."
        )
    declared = re.fullmatch(r'"?sep=([,;|\t])"?\s*', lines[0])
    headers = []
    for delimiter in file.delimiter or (declared[1] if declared else _DELIMITERS):
        rows = [_fields(line, delimiter) for line in lines]
        index = file.header_row - 1 if file.header_row else find_header(rows, wanted)
        reader = csv.reader(lines[index:], delimiter=delimiter, skipinitialspace=True)
        # A quoted header may run over several lines.
        cells = next(reader) if rows[index] and lines[index].count('"') % 2 else rows[index]
        headers.append(_Header(delimiter, cells, index + max(reader.line_num, 1), names_found(cells, wanted)))
    # Spaces also split a title or a name into words, so they count only if nothing else splits the header.
    marked = [header for header in headers if header.delimiter != " " and len(header.cells) > 1]
    if not any(header.found for header in marked):
        marked += [header for header in headers if header.found > 1 or not marked]
    return max(marked, key=lambda header: (header.found, len(header.cells)))


def _fields(line: str, delimiter: str) -> list[str]:
    try:
        return next(_reader([line], delimiter, strict=False), [])
    except csv.Error:
        return []


def _reader(lines: Iterable[str], delimiter: str, strict: bool) -> Iterator[list[str]]:
    lines = map(str.strip, lines) if delimiter == " " else lines
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _inspect(text: Text, header: _Header) -> tuple[bool, bool]:
    """Whether the file is regular, and whether it may have blank lines.

    Polars would fill a short row with nulls, and reads stray quotes differently from one query to the next.
    """
    line, delimiter = pl.col("line"), f"\\x{ord(header.delimiter):02x}"
    bare = line.str.replace_all(r'"(?:[^"]|"")*"', '"')
    regular = (line.str.strip_chars(" ") == "") | (
        (bare.str.count_matches(header.delimiter, literal=True) == len(header.cells) - 1)
        & (line.str.count_matches('"', literal=True) % 2 == 0)
        & ~bare.str.contains(f'[^{delimiter}]"|"[^{delimiter}]')
    )
    blank = ~line.str.contains(rf'[^\s"{delimiter}]')
    skip, has_blanks = header.lines, False
    for block in text.blocks():
        block = block.replace("\r\n", "\n").removesuffix("\n")
        if "\r" in block:
            return False, True
        lines = pl.Series("line", [block]).str.split("\n").explode().to_frame()
        fine, blanks = lines.slice(skip).select(fine=regular.all(), blanks=blank.any()).row(0)
        if not fine:
            return False, True
        skip, has_blanks = max(skip - lines.height, 0), has_blanks or blanks
    return True, has_blanks


def _normalised(text: Text, header: _Header) -> Iterator[bytes]:
    """The data rows as strict CSV. Empty ones stay, so that the others keep their numbers."""
    width, row, copy = len(header.cells), header.lines, io.StringIO()
    named = max((index + 1 for index, cell in enumerate(header.cells) if cell.strip()), default=0)
    writer = csv.writer(copy, lineterminator="\n", quoting=csv.QUOTE_ALL)
    try:
        for fields in _reader(islice(text.lines(), header.lines, None), header.delimiter, strict=True):
            row += 1
            if len(fields) != width:
                if any(map(str.strip, fields if len(fields) < named else fields[width:])):
                    raise LagcurveError(
                        f"Row {row:,} of {text.path} has {counted(len(fields), 'field')}, starting with "
                        f"{fields[0][:40]!r}, but the header has {width:,}. Correct or remove the row, and put "
                        f"quotes around values that contain {header.delimiter!r}. If the header was misread, "
                        f"use {option('header_row', 1)}, or name the delimiter likewise."
                    )
                fields = (fields + [""] * width)[:width]
            writer.writerow(fields)
            if copy.tell() > _COPY_BLOCK:
                yield copy.getvalue().encode()
                copy.seek(0)
                copy.truncate()
    except csv.Error as error:
        raise LagcurveError(
            f"Row {row + 1:,} of {text.path} has a quote that is not closed where its field ends ({error}). "
            f"Close it, and double any quote inside a quoted value."
        ) from None
    yield copy.getvalue().encode()
