"""The Medical Event Data Standard (MEDS), versions 0.3 and 0.4."""

import datetime as dt
import os
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from lagcurve.engine import batched_scan
from lagcurve.errors import LagcurveError, as_path, counted, listed, shown, warn, without_password
from lagcurve.files.source import Source, open_source
from lagcurve.reshape.data_models import by_name
from lagcurve.reshape.inputs.open_table import DerivedTable
from lagcurve.reshape.records.declarations import Codes, Events, Readings

_ID, _TIME, _CODE = "subject_id", "time", "code"
_BIRTH, _DEATH = "MEDS_BIRTH", "MEDS_DEATH"
_ALWAYS = dt.datetime(1, 1, 2)
"""The time given to a static fact, so that it is known in every period."""


class Meds:
    """A data set in the Medical Event Data Standard (MEDS), as the tables and joins of `to_periods`.

    `people` gives its `data`, and the other methods give its joins. A static fact, which has no time, is known from
    the beginning.

    Args:
        folder: The local folder that has `data`, with the Parquet files in it; or `data` itself.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        if isinstance(folder, str) and "://" in folder:
            raise LagcurveError(f"{without_password(folder)!r} is not a local folder. Download the data set.")
        path = as_path("folder", folder).absolute()
        self._events = _Events(path / "data" if (path / "data").is_dir() else path)
        self._events.as_stored()

    def __repr__(self) -> str:
        return f"Meds({str(self._events.folder)!r})"

    def _paths(self) -> list[str]:
        """The local paths that the data set is read from."""
        return [str(self._events.folder)]

    def people(self) -> pl.LazyFrame:
        """A row for each subject, with the columns `subject_id, start, end, died, born`.

        MEDS does not say when a subject was observed. So `start` is the time of the first event other than the birth,
        and `end` that of the death or else of the last event. `died` is 1 if there is a death with a time, and `born`
        is the time of birth or null. Subjects with no `start` are left out, with a warning.
        """
        time, code, source = pl.col(_TIME), pl.col(_CODE).cast(pl.String), self._events.as_stored()
        birth, death = (code.str.starts_with(each) for each in (_BIRTH, _DEATH))
        times = {
            "start": pl.when(~birth).then(time),
            "born": pl.when(birth).then(time),
            "death": pl.when(death).then(time),
        }

        def summed(rows: pl.LazyFrame) -> pl.LazyFrame:
            return rows.group_by(_ID).agg(pl.min(*times), pl.max("last", "died"))

        with source.reading():
            pieces = batched_scan.answers(
                source.frame, lambda rows: summed(rows.select(_ID, **times, last=time, died=death))
            )
        people = summed(pl.concat(pieces).lazy()).sort(_ID).collect()
        timeless = pl.col("start").is_null()
        left_out = {
            "Subjects with no event but their birth are left out": people.filter(timeless),
            "Deaths that have no time do not count": people.filter(
                ~timeless, "died", pl.col("death").is_null()
            ),
        }
        for what, each in left_out.items():
            if each.height:
                warn(f"{what}: {counted(each.height, 'subject')}, such as {_ID} {shown(each[_ID][0])}.")
        died = pl.col("death").is_not_null().cast(pl.Int8)
        return (
            people.filter(~timeless)
            .select(_ID, "start", end=pl.coalesce("death", "last"), died=died, born="born")
            .lazy()
        )

    def events(self, codes: Any, *, name: str | None = None, **options: Any) -> Any:
        """`Events` of the records with these codes, or a list of `Events`.

        Args:
            codes: One code or several, in which `*` stands for any characters, or compiled regular expressions. A
                dict of them gives the levels of the column `name`, or without `name` a join for each key.
            name: The name of the new column. By default `"event"`.
            **options: Other arguments of `Events`, such as `window` or `outcome`.
        """
        options.setdefault("time", _TIME)
        make = partial(Events, self._events, id=_ID, code=_CODE, **options)
        return by_name.joins(make, codes, name, "event")

    def readings(self, codes: Any, *, name: str | None = None, **options: Any) -> Readings:
        """`Readings` of `numeric_value`, from the records with these codes.

        Args:
            codes: One test's code or codes, written as for `events`; or a dict from each new column to its codes.
            name: The name of the new column, unless `codes` is a dict. By default `"reading"`.
            **options: Other arguments of `Readings`, such as `max_age`.
        """
        given: dict[str, Any] = {"time": _TIME, "value": "numeric_value"} | options
        return Readings(
            self._events, id=_ID, code=_CODE, columns=by_name.columns(codes, name, "reading"), **given
        )

    def codes(self, *, name: str = "codes", **options: Any) -> Codes:
        """`Codes` of every event. A static fact is older than any `window`.

        Args:
            name: The name of the new column.
            **options: Other arguments of `Codes`, such as `window` or `exclude`.
        """
        given: dict[str, Any] = {"time": _TIME, "code": _CODE} | options
        return Codes(self._events, id=_ID, name=name, **given)


class _Events(DerivedTable):
    """The one table of a MEDS data set. `open` gives each static fact the time `_ALWAYS`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def as_stored(self) -> Source:
        """The table as the files have it, with a null time for each static fact."""
        source = open_source(self.folder, {})
        if absent := [name for name in (_ID, _TIME, _CODE) if name not in source.schema]:
            raise LagcurveError(
                f"The files in {self.folder} lack the columns {listed(absent)}. Give the folder of a MEDS data set."
            )
        if source.schema[_TIME] != pl.Datetime:
            raise LagcurveError(
                f"In MEDS, time holds timestamps, but here it has type {source.schema[_TIME]}. Convert it."
            )
        return source

    def open(self, columns: Collection[str]) -> Source:
        source = self.as_stored()
        time = pl.col(_TIME).dt.cast_time_unit("us")
        frame = source.frame.with_columns(
            time.fill_null(
                pl.lit(_ALWAYS).cast(pl.Datetime("us", getattr(source.schema[_TIME], "time_zone", None)))
            )
        )
        return replace(source, frame=frame, schema=frame.collect_schema())
