"""Detect start-stop (counting process) rows, in which a row covers a stretch of time and not one period."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import polars as pl

from lagcurve.arrays import Floats
from lagcurve.engine.interface import Engine
from lagcurve.files.source import read_errors_explained

_SAMPLED_ROWS = 2_000
_MOST_CANDIDATES = 200
_FEWEST_CONTIGUOUS = 3
_CONTIGUOUS_SHARE = 0.8
_MICROSECONDS_IN_A_DAY = 86_400e6
_NAME_OF_AN_EDGE = re.compile(
    r"start|stop|begin|exit|entry|until|(?<![a-z])(t?end(ed|date|time)?|from|to|(t|time)[_.]?[012])(?![a-z\d])",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Intervals:
    """The columns found to hold each row's start and stop, one of which was given as `time`."""

    time: str
    start: str
    stop: str
    starts_on_grid: bool
    """Whether no row runs past the next time at which any row starts."""

    def message(self) -> str:
        found = f"The table has start-stop rows, each from {self.start!r} to {self.stop!r}"
        if self.starts_on_grid:
            return (
                f"{found}. Their starts lie on a shared grid and their stops do not: use time={self.start!r}."
            )
        return (
            f"{found}, and some cover several times. A row counts as one period, so the rest of its time at risk "
            f"would be lost and its event misplaced, also if the times were binned or the gaps filled. Split the "
            f"rows into periods with lc.to_periods(data, id=..., start={self.start!r}, end={self.stop!r}, every=..., "
            f"events=...), or with `lagcurve periods`."
        )


def find_intervals(
    frame: pl.LazyFrame, id: str, time: str, engine: Engine, taken: Collection[str], by_name: bool
) -> Intervals | None:
    """Look in a sample for start-stop rows that would be misread if each were taken for one period at `time`.

    The other end of the rows is sought among the columns that are not `taken` by a role; with `by_name`, only among
    those named like a start or a stop.
    """
    schema = frame.collect_schema()
    alike = [
        name
        for name, dtype in schema.items()
        if name not in (id, time, *taken) and _kind(dtype) is not None and _kind(dtype) == _kind(schema[time])
    ]
    named = [name for name in alike if _NAME_OF_AN_EDGE.search(name)]
    candidates = list(dict.fromkeys(named if by_name else named + alike))[:_MOST_CANDIDATES]
    if not candidates:
        return None
    units, times, *others = _first_units(frame, id, [time, *candidates], engine)
    unit = units.rle_id().to_numpy()
    own = _as_numbers(times)
    tick = _MICROSECONDS_IN_A_DAY if schema[time] == pl.Date else float(schema[time].is_integer())
    for name, other in zip(candidates, map(_as_numbers, others), strict=True):
        for names, (start, stop) in (((time, name), (own, other)), ((name, time), (other, own))):
            if _contiguous(unit, start, stop, tick) and _spans(own, start, stop):
                return Intervals(time, *names, starts_on_grid=not _spans(start, start, stop))
    return None


def _kind(dtype: pl.DataType) -> str | None:
    if dtype in (pl.Date, pl.Datetime):
        return "date"
    return "duration" if dtype == pl.Duration else "number" if dtype.is_numeric() else None


def _first_units(frame: pl.LazyFrame, id: str, columns: list[str], engine: Engine) -> list[pl.Series]:
    """The ids and `columns` of the first rows in the order of id and `columns[0]`, however the data are split."""
    position = {name: index for index, name in enumerate(frame.collect_schema())}
    unit = pl.nth(position[id])
    if frame.collect_schema()[id] in (pl.Categorical, pl.Enum):
        unit = unit.cast(pl.String)
    values = (pl.nth(position[name]).alias(str(index)) for index, name in enumerate(columns))
    source = frame.select(unit.alias("unit"), *values).drop_nulls(["unit", "0"])
    with read_errors_explained():
        pieces = engine.query(source, lambda rows: rows.bottom_k(_SAMPLED_ROWS, by=["unit", "0"]))
    return pl.concat(pieces).sort("unit", "0").head(_SAMPLED_ROWS).get_columns()


def _as_numbers(values: pl.Series) -> Floats:
    if values.dtype in (pl.Date, pl.Datetime):
        values = values.dt.epoch("us")
    elif values.dtype == pl.Duration:
        values = values.dt.total_microseconds()
    return values.cast(pl.Float64).to_numpy()


def _contiguous(unit: Floats, start: Floats, stop: Floats, tick: float) -> bool:
    """Whether most rows end where the next begins, or a `tick` before if both ends are included.

    The time of the next visit does so too, but is missing on a unit's last row.
    """
    if not (np.isfinite(start) & np.isfinite(stop)).all() or (stop < start).any() or (stop == start).all():
        return False
    gaps = (start[1:] - stop[:-1])[unit[1:] == unit[:-1]]
    touching = max(np.count_nonzero(np.isclose(gaps, gap, rtol=0, atol=1e-6)) for gap in (0, tick))
    return bool(touching >= max(_FEWEST_CONTIGUOUS, _CONTIGUOUS_SHARE * len(gaps)))


def _spans(times: Floats, start: Floats, stop: Floats) -> bool:
    """Whether one of the times lies strictly within some row."""
    calendar, slack = np.unique(times), 1e-6 * (stop - start)
    inside = np.searchsorted(calendar, stop - slack) - np.searchsorted(calendar, start + slack, side="right")
    return bool((inside > 0).any())
