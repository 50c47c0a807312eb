"""The columns of an R data frame as Polars ones: factors, dates, times and value labels."""

import numpy as np
import polars as pl

from lagcurve.errors import listed
from lagcurve.files.formats.base import as_duration
from lagcurve.files.formats.field_encodings import FieldDecoder
from lagcurve.files.formats.r.objects import RObject, classes, plain_words, unmarked, words
from lagcurve.files.type_inference.decide import Conversion

_SECONDS = {"secs": 1, "mins": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}
_MISSING_INTEGER64 = -(2**63)
_UNREADABLE_CLASSES = {"Period", "Interval", "nanotime", "bit"}
"""Classes that keep only a part of their value, or an encoding of it, in the vector."""


class RColumns:
    """An R data frame as a Polars `table`, with each column's value `labels` and any messages about it."""

    def __init__(self, frame: RObject, names: list[str], decoder: FieldDecoder) -> None:
        self._decoder = decoder
        self.labels: dict[str, dict[float, str]] = {}
        self.conversions: dict[str, Conversion] = {}
        decoder.choose_encoding(
            raw
            for item in frame.value
            for texts in (item, item.attributes.get("levels"))
            for raw in unmarked(texts)
        )
        rows = _row_count(frame)
        self.table = pl.DataFrame(
            self._column(item, name, rows).alias(str(index))
            for index, (item, name) in enumerate(zip(frame.value, names, strict=False))
        )

    def _column(self, item: RObject, name: str, rows: int) -> pl.Series:
        inherits = classes(item)
        plain = item.kind in ("LGL", "INT", "REAL", "STR") and len(item.value) == rows
        if not plain or _UNREADABLE_CLASSES.intersection(inherits):
            self.conversions[name] = _not_plain(item, name)
            return pl.repeat(None, rows, dtype=pl.List(pl.String), eager=True)
        values = self._values(item, name)
        described = item.attributes
        if "factor" in inherits:
            values = _factor(
                values, words(described.get("levels"), self._decoder, name), "ordered" in inherits
            )
        elif "Date" in inherits:
            values = values.cast(pl.Float64).floor().cast(pl.Int32, strict=False).cast(pl.Date)
        elif "POSIXct" in inherits:
            values = _instants(values, plain_words(described.get("tzone")))
        elif "difftime" in inherits:
            unit = _SECONDS.get("".join(plain_words(described.get("units"))), 1)
            values = pl.select(as_duration(pl.lit(values) * float(unit))).to_series()
        elif "haven_labelled" in inherits or "labelled" in inherits:
            values = self._labelled(values, described, name)
        self.conversions[name] = self._decoder.conversion(name, name)
        return values

    def _values(self, item: RObject, name: str) -> pl.Series:
        if item.kind == "STR":
            return pl.Series(words(item, self._decoder, name), dtype=pl.String)
        stored = np.ma.getdata(item.value)
        if "integer64" in classes(item):
            return pl.Series(stored.view(np.int64)).replace(_MISSING_INTEGER64, None)
        values = pl.Series(stored, nan_to_null=True).scatter(
            np.flatnonzero(np.ma.getmaskarray(item.value)), None
        )
        return values.cast(pl.Int64) if item.kind == "INT" else values

    def _labelled(self, values: pl.Series, described: dict[str, RObject], name: str) -> pl.Series:
        """A column that haven imported from Stata or SPSS, with its missing codes null. Its labels are recorded."""
        missing = pl.repeat(False, len(values), eager=True)
        if "na_values" in described:
            missing |= values.is_in(self._values(described["na_values"], name).cast(values.dtype).implode())
        if "na_range" in described:
            missing |= values.is_between(*described["na_range"].value)
        if "labels" in described and values.dtype.is_numeric():
            codes = self._values(described["labels"], name)
            labels = words(described["labels"].attributes.get("names"), self._decoder, name)
            self.labels[name] = {
                float(code): label.strip()
                for code, label in zip(codes, labels, strict=False)
                if code is not None and label
            }
        return pl.select(pl.when(~missing).then(values)).to_series()


def _not_plain(item: RObject, name: str) -> Conversion:
    if item.kind == "ALTREP":
        return Conversion(
            problem=f"Column {name!r} was saved in a form that only R can expand (the ALTREP class "
            f"{item.value.decode('latin1')}). In R, save the table with saveRDS(table, path, version = 2)."
        )
    held = f"has the R class {listed(classes(item))}" if classes(item) else "is a list, a matrix or the like"
    return Conversion(
        problem=f"Column {name!r} {held}, not one plain value a row. In R, turn it into columns of numbers, "
        f"dates or text."
    )


def _row_count(frame: RObject) -> int:
    names = frame.attributes.get("row.names")
    if names is None:
        return len(frame.value[0].value)
    # R abridges the names 1 to n as NA, -n.
    if names.kind == "INT" and len(names.value) == 2 and np.ma.is_masked(names.value):
        return abs(int(names.value[1]))
    return len(names.value)


def _factor(codes: pl.Series, levels: list[str | None], ordered: bool) -> pl.Series:
    named = [level for level in dict.fromkeys(levels) if level is not None]
    dtype = pl.Enum(named) if ordered else pl.Categorical()
    return pl.Series(levels, dtype=dtype).gather(codes.cast(pl.Int64) - 1)


def _instants(seconds: pl.Series, zones: list[str]) -> pl.Series:
    instants = pl.select(
        as_duration(pl.lit(seconds)).to_physical().cast(pl.Datetime("us", "UTC"))
    ).to_series()
    try:
        return instants.dt.convert_time_zone(zones[0] if zones and zones[0] else "UTC")
    except pl.exceptions.PolarsError:
        return instants
