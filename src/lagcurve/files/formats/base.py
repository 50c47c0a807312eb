"""One file's rows before their types are decided, and the finding of its header."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import polars as pl

from lagcurve.errors import LagcurveError, listed
from lagcurve.files.columns.column_info import folded
from lagcurve.files.options import option
from lagcurve.files.type_inference.cell_shapes import CleanScan
from lagcurve.files.type_inference.decide import Conversion

MOST_FILE_COLUMNS = 50_000
HEADER_ROWS = 100
"""How far down a header is looked for."""
_USUAL_REMEDY = "Check that the file is complete, and that its extension is right."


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
    conversions: dict[str, Conversion] = field(default_factory=dict)
    """What the reader has to say of a column."""
    categories: set[str] = field(default_factory=set)
    """The columns that the file declares to be categories, whatever their type."""
    clean: CleanScan | None = None
    """Another way to read `frame`, if the file was found to be clean."""
    in_place: bool = False
    """Whether `frame` scans the file itself, and not a copy."""


def unreadable(path: Path, kind: str, error: BaseException, remedy: str = _USUAL_REMEDY) -> LagcurveError:
    cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
    return LagcurveError(f"Cannot read {path} as {kind}: {cause.rstrip('.')}. {remedy}")


@contextmanager
def failures_explained(path: Path, kind: str, remedy: str = _USUAL_REMEDY) -> Iterator[None]:
    """A library meets a damaged file with whatever error comes first."""
    try:
        yield
    except (LagcurveError, Warning):
        raise
    except BaseException as error:
        # Each library written in Rust has its own class for a panic, and none is an Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise unreadable(path, kind, error, remedy) from error


def names_found(row: Sequence[str | None], wanted: Collection[str]) -> int:
    return len({folded(cell) for cell in row if cell} & {folded(name) for name in wanted})


def find_header(rows: Sequence[Sequence[str | None]], wanted: Collection[str]) -> int:
    """The first row with the most of the wanted names. Failing that, the first of the fullest."""
    scores = [(names_found(row, wanted), 0) for row in rows]
    if not any(found for found, _ in scores):
        scores = [(0, sum(bool(cell and cell.strip()) for cell in row)) for row in rows]
    return scores.index(max(scores))


def choose_table(
    path: Path, noun: str, names: list[str], chosen: str | int | None, found: Callable[[str], int]
) -> str:
    """Among a file's sheets or data frames, the one chosen, or else the one in which most names are `found`."""
    if chosen is not None:
        choices = {str(number): name for number, name in enumerate(names, 1)}
        if isinstance(chosen, str):
            choices |= {name: name for name in names}
        if str(chosen) not in choices:
            raise LagcurveError(f"{path} has no {noun} {chosen!r}. Choose from {listed(names, 20)}.")
        return choices[str(chosen)]
    if len(names) == 1:
        return names[0]
    scores = {name: found(name) for name in names}
    best = [name for name in names if scores[name] == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise LagcurveError(
            f"{noun.capitalize()}s {listed(best)} of {path} all have the panel's columns. Choose one, as in "
            f"{option('sheet', best[0])}."
        )
    return best[0]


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


def as_duration(seconds: pl.Expr) -> pl.Expr:
    return (seconds * 1e6).round().cast(pl.Int64, strict=False).cast(pl.Duration("us"))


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


def with_partitions(part: Part, keys: dict[str, pl.Expr]) -> Part:
    new = {key: value for key, value in keys.items() if key not in part.names}
    if not new:
        return part
    frame = part.frame.with_columns(value.alias(f"lagcurve: {key}") for key, value in new.items())
    return replace(part, frame=frame, names=[*part.names, *new], untyped=part.untyped | set(new), clean=None)
