"""`bin_times`: from irregular visits to a shared grid of times."""

import datetime as dt
import os
from collections.abc import Mapping
from contextlib import ExitStack
from decimal import Decimal
from functools import partial
from typing import Any, Literal, get_args

import polars as pl

from lagcurve.engine.batched_scan import Question
from lagcurve.engine.heavy_units import warn_of_heavy_units
from lagcurve.engine.interface import Engine, Job
from lagcurve.engine.local import checked_engine
from lagcurve.engine.memory_plan import Footprint
from lagcurve.engine.shard_scan import scan_table
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError, require_choice, warn
from lagcurve.files.columns.names import require_name
from lagcurve.files.options import File
from lagcurve.files.source import Source
from lagcurve.reshape.inputs.open_table import (
    lazy_rows,
    open_for_reshaping,
    renamed,
    row_bytes,
    storable_columns,
)
from lagcurve.reshape.inputs.start_stop import find_intervals
from lagcurve.reshape.inputs.time_units import Length, Span, as_span, require_time
from lagcurve.shard_keys import BINS, INPUT

Summary = Literal["last", "first", "mean", "sum", "min", "max"]
_ORDER = "order"


def bin_times(
    data: Any,
    *,
    id: str,
    time: str,
    every: Length,
    keep: Mapping[str, Summary] | None = None,
    engine: Engine | None = None,
) -> pl.LazyFrame:
    """Put irregular visits on a grid, with one row for each unit and each bin in which it has a visit.

    The result has the columns of `data`, sorted by unit and time, and `time` holds the start of the bin. A bin
    includes its start but not its end. Numbers are binned from 0, weeks (`"1w"`) from Monday, months from January,
    and days from 1 January 1970, so that bins of `"7d"` start on Thursdays.

    Args:
        data: Anything that `Panel` takes, with a row for each visit.
        id: The column that identifies a unit.
        time: The column of visit times: numbers, dates, timestamps or durations.
        every: The width of a bin: a number, or for dates a duration such as `"7d"`, `"3mo"` or `"1y"`.
        keep: A dict from a column to the summary of its values in a bin: `"last"` (the default), `"first"`,
            `"mean"`, `"sum"`, `"min"` or `"max"`. Nulls are skipped, and a bin with only nulls gets null. Use
            `"max"` for a 0/1 event.
        engine: Where to run, within its memory budget. By default a file is binned at once by `lc.Local()`, and
            any other data lazily, in memory.
    """
    if keep is not None and not isinstance(keep, Mapping):
        raise LagcurveError(f'keep={keep!r} must be a dict by column, such as {{"event": "max"}}.')
    keep = dict(keep or {})
    if require_name("id", id) == require_name("time", time) or {id, time} & keep.keys():
        raise LagcurveError("id, time and the columns in keep must all be different columns.")
    for name, summary in keep.items():
        require_choice(f"keep[{require_name('keep', name)!r}]", summary, get_args(Summary))
    source = open_for_reshaping(data, {id: "id", time: "time"} | dict.fromkeys(keep, "keep"), [])
    require_time(time, "time", source.schema[time])
    span = as_span("every", every, time, source.schema[time])
    lazily = engine is None and not isinstance(data, str | os.PathLike | File)
    engine = checked_engine(engine)
    if found := find_intervals(source.frame, id, time, engine, (), by_name=True):
        warn(found.message())
    names = list(source.schema) if lazily else storable_columns(source)
    if id not in names:
        raise LagcurveError(f"Column {id!r} (id) holds mixed Python objects. Convert it to numbers or text.")
    key = {name: str(index) for index, name in enumerate(source.schema) if name in names}
    summaries = [
        _summary(pl.col(key[name]), name, source.schema[name], keep.get(name, "last")).alias(key[name])
        for name in names
        if name not in (id, time)
    ]
    start = _bin_start(pl.col(key[time]), source.schema[time], span).alias(key[time])
    binned = partial(_binned, id=key[id], time=key[time], start=start, summaries=summaries)
    rows = lazy_rows(source, "bin_times") if lazily else source.frame
    visits = rows.select(pl.nth(int(index)).alias(index) for index in key.values())
    bins = binned(visits) if lazily else _by_shard(source, visits, key[id], binned, engine)
    return renamed(bins.select(key.values()), names)


def _binned(
    visits: pl.LazyFrame, id: str, time: str, start: pl.Expr, summaries: list[pl.Expr]
) -> pl.LazyFrame:
    """One row for each unit and bin, where `start` is the expression for the start of a visit's bin."""
    # The stable sort lets the later row win where two visits share a time.
    ordered = visits.sort(id, time, maintain_order=True)
    return ordered.with_columns(start).group_by(id, time, maintain_order=True).agg(summaries)


def _by_shard(
    source: Source, visits: pl.LazyFrame, id: str, binned: Question, engine: Engine
) -> pl.LazyFrame:
    """Apply `binned` to shards of whole units within the engine's memory budget, and scan the result."""
    schema, unit = visits.collect_schema(), id
    if schema[id] in (pl.Categorical, pl.Enum):
        # Shards are cut by plain values that sort as these do.
        value = pl.col(id).to_physical() if schema[id] == pl.Enum else pl.col(id).cast(pl.String)
        visits, unit = visits.with_columns(value.alias(_ORDER)), _ORDER
    with ExitStack() as stack:
        with source.reading():
            sizes = engine.query(visits, lambda rows: rows.select(pl.len(), bytes=row_bytes(schema).sum()))
            count, size = pl.concat(sizes).cast(pl.Int64).sum().row(0)
            if count == 0:
                return binned(pl.LazyFrame(schema=schema))
            width = size // count
            job = Job(visits, unit, Footprint(count, 2 * width, 6 * width + 100), ordered=True)
            workspace = stack.enter_context(engine.open(job))
        warn_of_heavy_units(workspace.shards, job)
        workspace.shards.each(_bin_shard, binned)
        return scan_table(workspace.keep(BINS), BINS)


def _bin_shard(shard: Shard, binned: Question) -> None:
    shard.save_table(BINS, binned(shard.table(INPUT).lazy()).collect(engine="in-memory"))


def _bin_start(time: pl.Expr, dtype: pl.DataType, every: Span) -> pl.Expr:
    """The start of the bin that holds each time."""
    if dtype.is_numeric():
        width = float(every.count)
        if dtype.is_integer() and width.is_integer():
            return time.cast(pl.Int64) // int(width) * int(width)
        # In floating point 0.3 / 0.1 falls short of 3, and 0.3 would land in the bin before its own.
        position = time.cast(pl.Float64) / width
        index = (position + position.abs() * (1.2e-7 if dtype == pl.Float32 else 1e-15)).floor()
        return (index * width).round(max(-int(Decimal(repr(width)).as_tuple().exponent), 0))
    if dtype != pl.Duration:
        return time.dt.truncate(str(every))
    ticks = pl.lit(dt.timedelta(seconds=every.seconds)).cast(dtype).to_physical()
    return (time.to_physical() // ticks * ticks).cast(dtype)


def _summary(value: pl.Expr, name: str, dtype: pl.DataType, summary: str) -> pl.Expr:
    """The aggregation that reduces a column's values in one bin to one value."""
    number = dtype.is_numeric() or dtype == pl.Boolean
    if summary not in ("first", "last") and not (
        number or (dtype.is_temporal() and summary in ("min", "max"))
    ):
        raise LagcurveError(
            f'Column {name!r} has type {dtype}, which has no {summary}. Keep its "first" or "last".'
        )
    value = value.fill_nan(None) if dtype.is_float() else value
    if summary == "sum":
        # A bin with only nulls is unmeasured, but Polars would sum it to 0.
        return pl.when(value.count() > 0).then((value.cast(pl.Int64) if dtype.is_integer() else value).sum())
    return getattr(value.drop_nulls() if summary in ("first", "last") else value, summary)()
