"""One file's rows before their types are decided, and the finding of its header."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from lagcurve.errors import LagcurveError
from lagcurve.panel.findings import folded

MOST_FILE_COLUMNS = 50_000
HEADER_ROWS = 100
"""How far down a header is looked for."""


@dataclass
class Part:
    path: Path
    frame: pl.LazyFrame
    names: list[str]
    """The name of each column of `frame`, whose own names mean nothing."""
    untyped: set[str] = field(default_factory=set)
    """The columns that hold cells as they were written."""
    first_row: int = 1
    """The number, as an editor shows it, of the first row of `frame`."""
    blank: pl.Expr | None = None
    """Which rows are empty, if any are."""
    usual_decimal: str | None = None
    """The decimal mark that goes with the file's delimiter."""
    guessed_encoding: str | None = None
    labels: dict[str, dict[float, str]] = field(default_factory=dict)
    repeated: set[str] = field(default_factory=set)
    """The headers that more than one column has."""


def unreadable(path: Path, kind: str, error: BaseException) -> LagcurveError:
    cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
    return LagcurveError(
        f"Cannot read {path} as {kind}: {cause.rstrip('.')}. Check that the file is complete, and that its "
        f"extension is right."
    )


def names_found(row: Sequence[str | None], wanted: Collection[str]) -> int:
    return len({folded(cell) for cell in row if cell} & {folded(name) for name in wanted})


def find_header(rows: Sequence[Sequence[str | None]], wanted: Collection[str]) -> int:
    """The first row with the most of the wanted names. Failing that, the first of the fullest."""
    scores = [(names_found(row, wanted), 0) for row in rows]
    if not any(found for found, _ in scores):
        scores = [(0, sum(bool(cell and cell.strip()) for cell in row)) for row in rows]
    return scores.index(max(scores))


def column_names(path: Path, header: Sequence[str | None]) -> tuple[list[str], set[str]]:
    """A distinct name for every column, and the headers that were repeated."""
    require_few_columns(path, len(header))
    cells = [unicodedata.normalize("NFC", cell or "").strip().lstrip("\ufeff") for cell in header]
    taken, names = set(cells), []
    seen = {""}
    for position, cell in enumerate(cells, 1):
        name = cell
        while name in seen or (name != cell and name in taken):
            name = f"{name} (column {position})".strip()
        seen.add(name)
        names.append(name)
    return names, {cell for cell, count in Counter(cells).items() if cell and count > 1}


def require_few_columns(path: Path, count: int) -> None:
    if count > MOST_FILE_COLUMNS:
        raise LagcurveError(
            f"{path} has {count:,} columns, and the limit is {MOST_FILE_COLUMNS:,}. Save only those you need."
        )


def all_blank(schema: pl.Schema) -> pl.Expr:
    return pl.all_horizontal(
        pl.nth(index).str.strip_chars().fill_null("") == "" if dtype == pl.String else pl.nth(index).is_null()
        for index, dtype in enumerate(schema.dtypes())
    )


def whole_numbers_as_integers(frame: pl.LazyFrame) -> pl.LazyFrame:
    """Spreadsheets and statistics packages store a year or an id as a float."""
    floats = [index for index, dtype in enumerate(frame.collect_schema().dtypes()) if dtype.is_float()]
    if not floats:
        return frame
    tests = (((pl.nth(index) % 1 == 0) & (pl.nth(index).abs() < 1e15)).all() for index in floats)
    whole = frame.select(tests).collect(engine="streaming").row(0)
    return frame.with_columns(
        pl.nth(index).cast(pl.Int64) for index, ok in zip(floats, whole, strict=True) if ok
    )
