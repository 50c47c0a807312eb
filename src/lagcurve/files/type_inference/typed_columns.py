"""Steps that follow once a column has its type: missing-value codes, value labels, and a check of float ids."""

from contextlib import suppress

import polars as pl

from lagcurve.errors import listed
from lagcurve.files.columns.column_info import ColumnInfo
from lagcurve.files.columns.names import Purpose, is_text, rounded_ids
from lagcurve.files.options import File, option

_EXACT_DIGITS = 1e15


def without_missing_codes(value: pl.Expr, dtype: pl.DataType, file: File) -> pl.Expr:
    """The column with the user's `missing` values as null. A code of -9 also covers -9.0."""
    if not dtype.is_numeric():
        known = is_text(dtype) and file.missing
        return pl.when(~value.cast(pl.String).is_in(file.missing)).then(value) if known else value
    codes = []
    for text in file.missing:
        with suppress(ValueError):
            codes.append(float(text))
    # In single precision 99.9 is another number than in double.
    common = pl.Float32 if dtype == pl.Float32 else pl.Float64
    is_code = value.cast(common).is_in(pl.Series(codes, dtype=common).implode())
    return pl.when(~is_code).then(value) if codes else value


def check_float_ids(frame: pl.LazyFrame, value: pl.Expr, name: str, column_info: ColumnInfo) -> None:
    """Record a problem if a float column has ids too long to be held exactly."""
    largest = frame.select(value.abs().max()).collect(engine="streaming").item()
    if largest is not None and largest >= _EXACT_DIGITS:
        column_info.problems[name] = rounded_ids(name, f"{largest:.15g}")


def labelled(
    frame: pl.LazyFrame,
    value: pl.Expr,
    name: str,
    purpose: Purpose,
    labels: dict[float, str],
    file: File,
    column_info: ColumnInfo,
) -> pl.Expr:
    """A column with value labels: as categories if its codes are plainly not quantities, or else as its codes."""
    code = value.cast(pl.Float64)
    has_label = code.is_in(list(labels))
    used = frame.select(code.filter(has_label).unique()).collect(engine="streaming").to_series()
    complete = frame.select(has_label.all()).collect(engine="streaming").item()
    present = {code: labels[code] for code in sorted(used)}
    legend = listed(f"{code:g} = {label}" for code, label in present.items())
    distinguishes = len(set(present.values())) == len(present)
    if name in file.text or (purpose == "any" and complete and distinguishes and len(present) > 2):
        if name not in file.text:
            column_info.notes[name] = (
                f"Column {name!r} is read as categories, by its value labels. For its codes, use "
                f"{option('numbers', [name])}."
            )
        words = code.replace_strict(labels, default=value.cast(pl.String))
        return words.cast(_in_order_of_codes(labels, present) if complete else pl.Categorical)
    if distinguishes:
        column_info.labels[name] = {label: code for code, label in present.items()}
    if present and name not in file.numbers and purpose != "time":
        if complete:
            column_info.notes[name] = f"Column {name!r} is read by its codes: {legend}."
        else:
            column_info.warnings[name] = (
                f"Column {name!r} has labels on some of its values ({legend}), which are read as numbers like "
                f"the rest. If they mean missing, use {option('missing', [f'{min(present):g}'])}; if not, "
                f"{option('numbers', [name])}."
            )
    return value


def _in_order_of_codes(labels: dict[float, str], present: dict[float, str]) -> pl.Enum:
    """An enum of the labels in the order of their codes.

    Unused labels stay, since a rule may name one. A label that two codes share goes by the code in use.
    """
    used = set(present.values())
    kept = (label for code, label in sorted(labels.items()) if code in present or label not in used)
    return pl.Enum(list(dict.fromkeys(kept)))
