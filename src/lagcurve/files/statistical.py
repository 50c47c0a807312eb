"""Stata, SAS and SPSS files.

polars-readstat streams the numbers and dates. It cuts or garbles accented text, and loses times of 24 hours and
more, so those columns, the names and the labels come from the slower pyreadstat.
"""

import mmap
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import polars as pl

from lagcurve.errors import LagcurveError, missing_extra, warn
from lagcurve.files.faithful import FaithfulReader, describe
from lagcurve.files.options import File
from lagcurve.files.part import (
    Part,
    as_duration,
    column_names,
    failures_explained,
    whole_numbers_as_integers,
)
from lagcurve.files.recoding import Recoder
from lagcurve.files.spool import Spool

_BATCH_CELLS = 1_000_000
_DAYS_FROM_1960_TO_1970 = 3653
_SECONDS_IN_A_DAY = 86_400
_PERIODS_IN_A_YEAR = {"h": 2, "q": 4, "m": 12, "w": 52}
_FIRST_STATA_FORMAT_IN_UTF_8 = 118
_TRANSPORT_RECORD_BYTES = 80
_TRANSPORT_MEMBER = b"HEADER RECORD*******MEMB"


def read_statistical(path: Path, file: File, wanted: Collection[str], spool: Spool) -> Part:
    try:
        import polars_readstat
    except ImportError:
        raise missing_extra("polars-readstat", f"Reading {path.name}", "formats") from None
    is_stata = path.suffix.lower() == ".dta"
    with failures_explained(path, "a Stata, SAS or SPSS file"):
        # It goes first, as it refuses a damaged header on which the other would end the process.
        described = describe(path, file)
        if path.suffix.lower() == ".xpt":
            _check_transport_file(path)
        metadata = polars_readstat.ScanReadstat(str(path)).metadata
        scan = polars_readstat.scan_readstat(str(path), preserve_order=True)
        types = scan.collect_schema().dtypes()
        recoder = Recoder(path, file.encoding, _declared_encoding(metadata, is_stata), wanted)
        reader = FaithfulReader(path, described, types, recoder)
        # One copy makes every later pass a plain scan.
        frame = spool.keep_table(_batches(scan, reader))
        names, repeated = column_names(path, reader.names())
    columns, labels = [], {}
    for index, dtype in enumerate(types):
        column = pl.nth(index)
        if dtype == pl.String:
            # These formats pad text with spaces, and have no other way to say that it is missing.
            column = column.str.strip_chars().replace("", None)
        elif dtype == pl.Time:
            column = _time(frame, column, is_stata)
        elif dtype == pl.Date and (period := re.match(r"%-?t([wmqhygb])", reader.format(index))):
            column = _stata_period(frame, column, period[1])
        elif dtype.is_numeric() and (found := _numbered(reader.labels(index))):
            labels[names[index]] = found
        columns.append(column.alias(str(index)))
    return Part(
        path,
        whole_numbers_as_integers(frame.select(columns)),
        names,
        labels=labels,
        repeated=repeated,
        conversions={name: reader.conversion(index, name) for index, name in enumerate(names)},
    )


def _check_transport_file(path: Path) -> None:
    """It does not count its rows, so the libraries take whatever follows the header for rows of one table."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if content.find(_TRANSPORT_MEMBER, content.find(_TRANSPORT_MEMBER) + 1) > 0:
            raise LagcurveError(f"{path} holds several data sets. Export the panel to a file of its own.")
        if len(content) % _TRANSPORT_RECORD_BYTES:
            warn(f"{path} ends in the middle of a record, so rows may be missing. Copy or export it again.")


def _declared_encoding(metadata: dict[str, Any], is_stata: bool) -> str | None:
    if is_stata and metadata["version"] < _FIRST_STATA_FORMAT_IN_UTF_8:
        return None
    return metadata.get("encoding") or metadata.get("file_encoding")


def _batches(scan: pl.LazyFrame, reader: FaithfulReader) -> Iterator[pl.DataFrame]:
    schema = scan.collect_schema()
    batches = scan.collect_batches(chunk_size=max(_BATCH_CELLS // len(schema), 1_000))
    for batch in chain([pl.DataFrame(schema=schema)], batches):
        numbered = pl.DataFrame({str(index): column for index, column in enumerate(batch)})
        yield numbered.with_columns(reader.take(batch.height))


def _numbered(labels: dict[Any, str]) -> dict[float, str]:
    numbered = {}
    for code, label in labels.items():
        # Stata also labels its kinds of missing value, such as .a, and these are null already.
        with suppress(ValueError):
            numbered[float(code)] = label.strip()
    return numbered


def _time(frame: pl.LazyFrame, count: pl.Expr, is_stata: bool) -> pl.Expr:
    """A time of day if every value is one. If not, Stata's is an instant and the others' a duration."""
    seconds = count / 1_000 if is_stata else count
    within_a_day = seconds.is_between(0, _SECONDS_IN_A_DAY, closed="left").all()
    if frame.select(within_a_day).collect(engine="streaming").item():
        return (1_000 * as_duration(seconds).to_physical()).cast(pl.Time)
    return pl.datetime(1960, 1, 1) + as_duration(seconds) if is_stata else as_duration(seconds)


def _stata_period(frame: pl.LazyFrame, column: pl.Expr, period: str) -> pl.Expr:
    """Stata counts weeks, months, quarters and years from 1960, and the library takes the count for days."""
    starts = (column.dt.day() == 1) if period != "w" else (column.dt.ordinal_day() % 7 == 1)
    if frame.select(starts.all() & (column.min() < column.max())).collect(engine="streaming").item():
        # A release of the library that converts them needs no help.
        return column
    count = column.to_physical().cast(pl.Int64) + _DAYS_FROM_1960_TO_1970
    if period not in _PERIODS_IN_A_YEAR:
        return count
    periods = _PERIODS_IN_A_YEAR[period]
    year, within = 1960 + count // periods, count % periods
    if period == "w":
        return pl.date(year, 1, 1) + pl.duration(weeks=within)
    return pl.date(year, 1 + within * (12 // periods), 1)
