"""What the readers of all formats share: `Part`, their errors, and some conversions of columns."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import polars as pl

from lagcurve.errors import LagcurveError, missing_extra
from lagcurve.files.type_inference.cell_shapes import CleanScan
from lagcurve.files.type_inference.decide import Conversion

_USUAL_REMEDY = "Check that the file is complete, and that its extension is right."


@dataclass
class Part:
    """One file's rows before their types are decided, with what its reader found out about them."""

    path: Path
    frame: pl.LazyFrame
    names: list[str]
    """The name of each column of `frame`, whose own names mean nothing."""
    untyped: set[str] = field(default_factory=set)
    """The columns that hold text as it was written, whose types are yet to be inferred."""
    first_row: int = 1
    """The number, as an editor shows it, of the first row of `frame`."""
    blank: pl.Expr | None = None
    """An expression that is true on empty rows, if there may be any."""
    usual_decimal: str | None = None
    """The decimal mark that goes with the file's delimiter."""
    guessed_encoding: str | None = None
    labels: dict[str, dict[float, str]] = field(default_factory=dict)
    """For each column with value labels, the label of each code."""
    repeated: set[str] = field(default_factory=set)
    """The headers that more than one column has."""
    conversions: dict[str, Conversion] = field(default_factory=dict)
    """The reader's refusal, warning or note about each column that has one."""
    categories: set[str] = field(default_factory=set)
    """The columns that the file declares to be categories, whatever their type."""
    clean: CleanScan | None = None
    """A faster way to read the numbers in `frame`, if it is a delimited file with only regular lines."""
    in_place: bool = False
    """Whether `frame` scans the file itself, and not a copy."""


def import_extra(module: str, what: str, extra: str = "formats") -> Any:
    """Import the optional package that reads `what`, or refuse with the name of the extra that installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise missing_extra(module.partition(".")[0].replace("_", "-"), f"Reading {what}", extra) from None


def unreadable(path: Path, kind: str, error: BaseException, remedy: str = _USUAL_REMEDY) -> LagcurveError:
    cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
    return LagcurveError(f"Cannot read {path} as {kind}: {cause.rstrip('.')}. {remedy}")


@contextmanager
def failures_explained(path: Path, kind: str, remedy: str = _USUAL_REMEDY) -> Iterator[None]:
    """Turn any error of a reading library into a refusal, as a damaged file may cause any error, or a panic."""
    try:
        yield
    except (LagcurveError, Warning):
        raise
    except BaseException as error:
        # Each library written in Rust has its own class for a panic, and none is an Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise unreadable(path, kind, error, remedy) from error


def all_blank(schema: pl.Schema) -> pl.Expr:
    """An expression that is true on rows whose cells are all null or only spaces."""
    return pl.all_horizontal(
        pl.nth(index).str.strip_chars().fill_null("") == "" if dtype == pl.String else pl.nth(index).is_null()
        for index, dtype in enumerate(schema.dtypes())
    )


def as_duration(seconds: pl.Expr) -> pl.Expr:
    return (seconds * 1e6).round().cast(pl.Int64, strict=False).cast(pl.Duration("us"))


def whole_numbers_as_integers(frame: pl.LazyFrame) -> pl.LazyFrame:
    """Cast float columns of whole numbers to integers. Spreadsheets and statistics packages store ids as floats."""
    floats = [index for index, dtype in enumerate(frame.collect_schema().dtypes()) if dtype.is_float()]
    if not floats:
        return frame
    tests = (((pl.nth(index) % 1 == 0) & (pl.nth(index).abs() < 1e15)).all() for index in floats)
    whole = frame.select(tests).collect(engine="streaming").row(0)
    return frame.with_columns(
        pl.nth(index).cast(pl.Int64) for index, ok in zip(floats, whole, strict=True) if ok
    )


def with_partitions(part: Part, keys: dict[str, pl.Expr]) -> Part:
    """The part with a column of text for each Hive partition key that the file itself lacks."""
    new = {key: value for key, value in keys.items() if key not in part.names}
    if not new:
        return part
    frame = part.frame.with_columns(value.alias(f"lagcurve: {key}") for key, value in new.items())
    return replace(part, frame=frame, names=[*part.names, *new], untyped=part.untyped | set(new), clean=None)
