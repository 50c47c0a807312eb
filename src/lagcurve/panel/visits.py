"""From irregular visits to a shared grid of times."""

import datetime as dt
import math
import re
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, get_args

import polars as pl

from lagcurve.errors import LagcurveError, require_choice
from lagcurve.panel.reshaping import open_for_reshaping, renamed
from lagcurve.panel.roles import require_name

Summary = Literal["last", "first", "mean", "sum", "min", "max"]


def bin_times(
    data: Any,
    *,
    id: str,
    time: str,
    every: float | str | dt.timedelta,
    keep: Mapping[str, Summary] | None = None,
) -> pl.LazyFrame:
    """Put irregular visits on a grid, with one row for each unit and each bin in which it has a visit.

    A bin includes its start, which labels it. Numbers are binned from 0, weeks from Monday, and months from
    January.

    Args:
        data: Anything that `Panel` takes.
        id: The column that identifies a unit.
        time: The column of visit times.
        every: The width of a bin: a number, or for dates a duration such as `"7d"`, `"3mo"` or `"1y"`.
        keep: What to keep of a column's values in a bin: `"first"`, `"mean"`, `"sum"`, `"min"` or `"max"`.
            By default the last that is not null. An event wants `"max"`.
    """
    if keep is not None and not isinstance(keep, Mapping):
        raise LagcurveError(f'keep={keep!r} must be a dict by column, such as {{"event": "max"}}.')
    keep = dict(keep or {})
    if require_name("id", id) == require_name("time", time) or {id, time} & keep.keys():
        raise LagcurveError("id, time and the columns in keep must all be different columns.")
    for name, summary in keep.items():
        require_choice(f"keep[{require_name('keep', name)!r}]", summary, get_args(Summary))
    source = open_for_reshaping(data, {id: "id", time: "time"} | dict.fromkeys(keep, "keep"), [])
    key = {name: str(index) for index, name in enumerate(source.schema)}
    start = _bin_start(pl.col(key[time]), time, source.schema[time], every)
    summaries = [
        _summary(pl.col(key[name]), name, dtype, keep.get(name, "last")).alias(key[name])
        for name, dtype in source.schema.items()
        if name not in (id, time)
    ]
    # The stable sort lets the later row win where two visits share a time.
    visits = renamed(source.frame, list(key.values())).sort(key[id], key[time], maintain_order=True)
    bins = visits.with_columns(start.alias(key[time])).group_by(key[id], key[time], maintain_order=True)
    return renamed(bins.agg(summaries).select(key.values()), list(key))


def _bin_start(time: pl.Expr, name: str, dtype: pl.DataType, every: object) -> pl.Expr:
    if dtype.is_numeric():
        if isinstance(every, bool) or not isinstance(every, Real) or not 0 < float(every) < math.inf:
            raise LagcurveError(
                f"Column {name!r} holds numbers, so every={every!r} must be a number above 0."
            )
        width = float(every)
        if dtype.is_integer() and width.is_integer():
            return time.cast(pl.Int64) // int(width) * int(width)
        # In floating point 0.3 / 0.1 falls short of 3, and 0.3 would land in the bin before its own.
        position = time.cast(pl.Float64) / width
        index = (position + position.abs() * (1.2e-7 if dtype == pl.Float32 else 1e-15)).floor()
        return (index * width).round(max(-int(Decimal(repr(width)).as_tuple().exponent), 0))
    if dtype not in (pl.Date, pl.Datetime, pl.Duration):
        raise LagcurveError(f"Column {name!r} (time) has type {dtype}. Convert it to numbers or dates.")
    units = {pl.Date: "d|w|mo|q|y", pl.Datetime: "s|m|h|d|w|mo|q|y", pl.Duration: "s|m|h|d|w"}[
        dtype.base_type()
    ]
    if isinstance(every, dt.timedelta) and not every.microseconds:
        every = f"{int(every.total_seconds())}s" if every.seconds else f"{every.days}d"
    if not isinstance(every, str) or not re.fullmatch(rf"[1-9][0-9]{{0,5}}({units})", every):
        raise LagcurveError(
            f'Column {name!r} has type {dtype}, so every={every!r} must be a duration such as "7d": a whole number '
            f"and one of the units {units.replace('|', ', ')}. Months are mo, and minutes m."
        )
    if dtype != pl.Duration:
        return time.dt.truncate(every)
    seconds = int(every[:-1]) * {"s": 1, "m": 60, "h": 3_600, "d": 86_400, "w": 604_800}[every[-1]]
    ticks = pl.lit(dt.timedelta(seconds=seconds)).cast(dtype).to_physical()
    return (time.to_physical() // ticks * ticks).cast(dtype)


def _summary(value: pl.Expr, name: str, dtype: pl.DataType, summary: str) -> pl.Expr:
    number = dtype.is_numeric() or dtype == pl.Boolean
    if summary not in ("first", "last") and not (
        number or (dtype.is_temporal() and summary in ("min", "max"))
    ):
        raise LagcurveError(
            f'Column {name!r} has type {dtype}, which has no {summary}. Keep its "first" or "last".'
        )
    value = value.fill_nan(None) if dtype.is_float() else value
    if summary == "sum":
        # The sum of nothing is not zero here: it is unmeasured.
        return pl.when(value.count() > 0).then((value.cast(pl.Int64) if dtype.is_integer() else value).sum())
    return getattr(value.drop_nulls() if summary in ("first", "last") else value, summary)()
