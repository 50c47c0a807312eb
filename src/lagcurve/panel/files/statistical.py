"""Stata, SAS and SPSS files, through polars-readstat."""

import re
from collections.abc import Collection
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import polars as pl

from lagcurve.errors import missing_extra
from lagcurve.panel.files.options import File
from lagcurve.panel.files.part import Part, column_names, unreadable, whole_numbers_as_integers
from lagcurve.panel.files.spool import Spool

_BATCH_CELLS = 1_000_000
_DAYS_FROM_1960_TO_1970 = 3653
_PERIODS_IN_A_YEAR = {"h": 2, "q": 4, "m": 12, "w": 52}


def read_statistical(path: Path, file: File, wanted: Collection[str], spool: Spool) -> Part:
    try:
        import polars_readstat
    except ImportError:
        raise missing_extra("polars-readstat", f"Reading {path.name}", "formats") from None
    try:
        variables = polars_readstat.ScanReadstat(str(path)).metadata.get("variables") or []
        frame = polars_readstat.scan_readstat(str(path), preserve_order=True)
        schema = frame.collect_schema()
        names, repeated = column_names(path, schema.names())
        # One copy makes every later pass a plain scan.
        rows = max(_BATCH_CELLS // len(names), 1_000)
        frame = spool.keep_table(chain([pl.DataFrame(schema=schema)], frame.collect_batches(chunk_size=rows)))
    except (RuntimeError, OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise unreadable(path, "a Stata, SAS or SPSS file", error) from error

    described = {variable.get("name"): variable for variable in variables}
    columns, labels = [], {}
    for index, (name, dtype) in enumerate(schema.items()):
        column, variable = pl.nth(index), described.get(name, {})
        if dtype == pl.String:
            # These formats pad text with spaces, and have no other way to say that it is missing.
            column = column.str.strip_chars().replace("", None)
        elif dtype == pl.Date and (period := re.match(r"%-?t([wmqhygb])", str(variable.get("format")))):
            column = _stata_period(frame, column, period[1])
        elif dtype.is_numeric() and (found := _labels(variable)):
            labels[names[index]] = found
        columns.append(column.alias(name))
    return Part(
        path, whole_numbers_as_integers(frame.select(columns)), names, labels=labels, repeated=repeated
    )


def _labels(variable: dict[str, Any]) -> dict[float, str]:
    labels = {}
    for code, label in (variable.get("value_labels") or {}).items():
        # Stata also labels its kinds of missing value, such as .a, and these are null already.
        with suppress(ValueError):
            labels[float(code)] = str(label).strip()
    return labels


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
