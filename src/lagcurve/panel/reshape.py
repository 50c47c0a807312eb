"""From the shapes in which data is often kept to one row per unit and time."""

import datetime as dt
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, Literal

import polars as pl

from lagcurve.errors import LagcurveError, Remarks, counted, listed, require_choice, warn
from lagcurve.panel.roles import no_such_column, require_name
from lagcurve.panel.sizing import MOST_TIMES
from lagcurve.panel.sources import Source, open_source

Summary = Literal["last", "first", "mean", "sum", "min", "max"]
_SUMMARIES = ("last", "first", "mean", "sum", "min", "max")
_TIME = "time"

# A frame derived from the one returned would not keep its temporary files alive, so they stay until exit.
_SPOOLS: list[object] = []


def from_wide(
    data: Any, *, id: str, columns: Mapping[str, Sequence[str | None]], times: Iterable[Any] | None = None
) -> pl.LazyFrame:
    """Turn a row per unit into a row per unit and time, with a new column `time`.

    Unlisted columns are repeated on every row. Rows after dropout are kept, and `Panel` reads them as such.

    Args:
        data: Anything that `Panel` takes.
        id: The column that identifies a unit.
        columns: For each long column, its wide columns in time order; `None` where it was not recorded.
        times: The time of each position: numbers or dates. By default 1, 2, ...
    """
    waves = _checked_waves(columns)
    stamps = _checked_times(times, len(next(iter(waves.values()))))
    groups = {name: [wide for wide in wave if wide is not None] for name, wave in waves.items()}
    stacked = {wide: f"part of {name!r}" for name, group in groups.items() for wide in group}
    if require_name("id", id) in stacked:
        raise LagcurveError(f"Column {id!r} is the id, so it cannot also be listed in columns.")
    source = _open(data, {id: "id"} | stacked, list(groups.values()))
    position = {name: index for index, name in enumerate(source.schema)}
    fixed = [name for name in source.schema if name not in stacked and name != id]
    names = [id, _TIME, *fixed, *waves]
    for name in (_TIME, *waves):
        if names.count(name) > 1:
            raise LagcurveError(
                f"from_wide would make two columns called {name!r}. Rename the one in the data, or in columns."
            )

    def stack(name: str) -> pl.Expr:
        dtype = _common_type(name, {wide: source.schema[wide] for wide in groups[name]})
        cells = (pl.lit(None) if wide is None else pl.nth(position[wide]) for wide in waves[name])
        return pl.concat_list(cell.cast(dtype) for cell in cells)

    values = [pl.nth(position[id]), pl.lit(stamps.implode()).first()]
    values += [*(pl.nth(position[name]) for name in fixed), *map(stack, waves)]
    keys = [str(index) for index in range(len(names))]
    lists = source.frame.select(value.alias(key) for value, key in zip(values, keys, strict=True))
    return _named(lists.explode(keys[1], *keys[-len(waves) :]), names)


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
        require_choice(f"keep[{require_name('keep', name)!r}]", summary, _SUMMARIES)
    source = _open(data, {id: "id", time: "time"} | dict.fromkeys(keep, "keep"), [])
    key = {name: str(index) for index, name in enumerate(source.schema)}
    start = _bin_start(pl.col(key[time]), time, source.schema[time], every)
    summaries = [
        _summary(pl.col(key[name]), name, dtype, keep.get(name, "last")).alias(key[name])
        for name, dtype in source.schema.items()
        if name not in (id, time)
    ]
    # The stable sort lets the later row win where two visits share a time.
    visits = _named(source.frame, list(key.values())).sort(key[id], key[time], maintain_order=True)
    bins = visits.with_columns(start.alias(key[time])).group_by(key[id], key[time], maintain_order=True)
    return _named(bins.agg(summaries).select(key.values()), list(key))


def _open(data: Any, roles: dict[str, str], alike: list[list[str]]) -> Source:
    source = open_source(data, roles, alike)
    for name, role in roles.items():
        if name not in source.schema:
            raise no_such_column(name, role, source.schema)
    findings = source.findings
    findings.require_usable(roles)
    # Nothing but the frame goes on to Panel, so what was found in the other columns is said now.
    for problem in findings.problems.values():
        warn(f"{problem} Until then the column is left as text.")
    findings.tell(source.schema, Remarks())
    if source.spool is not None and source.spool.on_disk:
        _SPOOLS.append(source.spool)
    return source


def _named(frame: pl.LazyFrame, names: list[str]) -> pl.LazyFrame:
    return frame.select(pl.nth(index).alias(name) for index, name in enumerate(names))


def _checked_waves(columns: object) -> dict[str, list[str | None]]:
    example = 'such as {"dose": ["dose1", "dose2"]}'
    if not isinstance(columns, Mapping) or not columns:
        raise LagcurveError(f"columns must be a dict from each long column to its wide ones, {example}.")
    waves = {}
    for name, wave in columns.items():
        if isinstance(wave, str) or not isinstance(wave, Sequence) or all(wide is None for wide in wave):
            raise LagcurveError(f"columns[{name!r}] must list wide columns in time order, {example}.")
        waves[require_name("columns", name)] = [wide and require_name("columns", wide) for wide in wave]
    if len({len(wave) for wave in waves.values()}) > 1:
        lengths = ", ".join(f"{len(wave)} for {name!r}" for name, wave in waves.items())
        raise LagcurveError(
            f"Every list in columns needs one entry for each time, but there are {lengths}. Put None where a "
            f"column was not recorded."
        )
    return waves


def _checked_times(times: Iterable[Any] | None, count: int) -> pl.Series:
    if count > MOST_TIMES:
        raise LagcurveError(f"columns lists {count:,} times, and the limit is {MOST_TIMES:,}. Use fewer.")
    if times is None:
        return pl.int_range(1, count + 1, eager=True)
    given = list(times) if isinstance(times, Iterable) and not isinstance(times, str) else [times]
    stamps = pl.Series(given, strict=False)
    if stamps.dtype == pl.String:
        stamps = stamps.str.to_date("%Y-%m-%d", strict=False)
    if stamps.has_nulls() or not (stamps.dtype.is_numeric() or stamps.dtype.is_temporal()):
        raise LagcurveError(
            f"times must be all numbers or all dates, such as '2020-01-31', not {listed(given)}."
        )
    if len(stamps) != count or not (stamps[1:] > stamps[:-1]).all():
        raise LagcurveError(
            f"times must be {counted(count, 'increasing value')}, one for each entry of the lists in columns, "
            f"not {listed(given)}."
        )
    return stamps


def _common_type(name: str, types: dict[str, pl.DataType]) -> pl.DataType:
    def family(dtype: pl.DataType) -> object:
        if dtype.is_numeric() or dtype == pl.Boolean:
            return "number"
        return "text" if dtype in (pl.String, pl.Categorical, pl.Enum) else dtype

    known = {wide: dtype for wide, dtype in types.items() if dtype != pl.Null} or types
    example = {family(dtype): wide for wide, dtype in reversed(known.items())}
    if len(example) > 1 or any(dtype.is_nested() or dtype.is_object() for dtype in known.values()):
        described = " and ".join(f"{wide!r} is {types[wide]}" for wide in reversed(example.values()))
        raise LagcurveError(
            f"The wide columns of {name!r} must hold one plain kind of value, but {described}. Convert them, "
            f"after looking for stray words among numbers."
        )
    if "text" in example:
        return pl.String() if set(known.values()) == {pl.String()} else pl.Categorical()
    empty = [pl.DataFrame(schema={"value": dtype}) for dtype in known.values()]
    return pl.concat(empty, how="vertical_relaxed").dtypes[0]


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
