"""Read a sheet's numbers and durations again in their own types, since their text loses precision."""

from typing import Any

import polars as pl

from lagcurve.files.formats.base import as_duration
from lagcurve.files.options import File, option
from lagcurve.files.type_inference.decide import Conversion
from lagcurve.files.type_inference.parsers import MISSING, cleaned

_ISO_DURATION = r"^(-?)P(?:(\d+)D)?T(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?$"


def typed_rows(
    book: Any, sheet: str, cells: pl.DataFrame, start: int, names: list[str], file: File
) -> tuple[pl.DataFrame, dict[str, Conversion]]:
    """The sheet's rows from `start`, with numbers and durations typed, and the problems found in any column."""
    body = cells.slice(start)
    if body.is_empty():
        return body, {}

    def load(**options: Any) -> Any:
        return book.load_sheet(sheet, header_row=None, skip_rows=start, schema_sample_rows=None, **options)

    # As text, a number is cut to nine decimals.
    numbers = pl.DataFrame(load(dtypes="float").to_arrow())
    kinds = _kinds(load, numbers.columns)
    spans = pl.DataFrame(load(dtypes="duration").to_arrow()) if "duration" in kinds else None
    columns, conversions = [], {}
    for name, text, number, kind in zip(names, body, numbers, kinds, strict=True):
        if kind in ("float", "int") and (number.is_not_null() | _is_among(text, MISSING)).all():
            columns.append(number.alias(text.name))
            continue
        if spans is not None and kind == "duration":
            span = _durations(text, spans[number.name])
            unreadable = (span.is_null() & ~_is_among(text, MISSING + file.missing)).arg_true()
            if unreadable.is_empty():
                columns.append(span.alias(text.name))
                continue
            if name not in file.text:
                conversions[name] = _not_a_duration(name, text[unreadable[0]], start + unreadable[0] + 1)
        rounded = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
        columns.append(number.cast(pl.String).zip_with(rounded, text).alias(text.name))
    return pl.DataFrame(columns), conversions


def _kinds(load: Any, columns: list[str]) -> list[str]:
    """fastexcel's name for each column's type.

    It refuses all columns if one mixes durations with other cells, so they are then tried in halves.
    """
    from fastexcel import UnsupportedColumnTypeCombinationError

    try:
        return [column.dtype for column in load(use_columns=columns).selected_columns]
    except UnsupportedColumnTypeCombinationError as error:
        if len(columns) == 1:
            return ["duration" if "Duration" in str(error) else "string"]
    half = len(columns) // 2
    return _kinds(load, columns[:half]) + _kinds(load, columns[half:])


def _is_among(text: pl.Series, missing: tuple[str, ...]) -> pl.Series:
    return text.to_frame().select(cleaned(pl.first(), missing).is_null()).to_series()


def _durations(text: pl.Series, read: pl.Series) -> pl.Series:
    """A column's durations: Excel's as fastexcel has `read` them, and OpenDocument's parsed from their `text`.

    fastexcel reads none of the latter that last a day or more.
    """
    sign, *units = (pl.first().str.extract(_ISO_DURATION, group) for group in range(1, 6))
    seconds = pl.sum_horizontal(
        count.cast(pl.Float64, strict=False) * size
        for count, size in zip(units, (86_400, 3_600, 60, 1), strict=True)
    )
    signed = pl.when(sign == "-").then(-seconds).when(sign == "").then(seconds)
    return text.to_frame().select(as_duration(signed).fill_null(read.dt.cast_time_unit("us"))).to_series()


def _not_a_duration(name: str, text: str, row: int) -> Conversion:
    return Conversion(
        problem=f"Column {name!r} holds durations, but has {text[:60]!r} on row {row:,}. Correct it, or if it "
        f"means missing, use {option('missing', [text[:60]])}."
    )
