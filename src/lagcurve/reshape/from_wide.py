"""`from_wide`: from one row per unit to one row per unit and time."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import polars as pl

from lagcurve.errors import LagcurveError, counted, listed, warn
from lagcurve.files.columns.categories import common_category, order_lost
from lagcurve.files.columns.names import is_text, require_name
from lagcurve.reshape.inputs.open_table import lazy_rows, open_for_reshaping, renamed
from lagcurve.reshape.inputs.time_units import MOST_TIMES

_TIME = "time"


def from_wide(
    data: Any, *, id: str, columns: Mapping[str, Sequence[str | None]], times: Iterable[Any] | None = None
) -> pl.LazyFrame:
    """Turn a row per unit into a row per unit and time, with a new column `time`.

    The result has the id, `time`, the columns that `columns` does not list (repeated on each of a unit's rows), and
    one column for each key of `columns`. Every unit gets a row at every time, also after dropout: `Panel` tells
    dropout from the nulls.

    Args:
        data: Anything that `Panel` takes, with one row for each unit.
        id: The column that identifies a unit.
        columns: A dict from each long column to its wide columns in time order, such as
            `{"dose": ["dose1", "dose2"]}`. The lists are equally long, with `None` where nothing was recorded.
        times: The time of each position in those lists: increasing numbers or dates. By default 1, 2, ...
    """
    waves = _checked_waves(columns)
    stamps = _checked_times(times, len(next(iter(waves.values()))))
    groups = {name: [wide for wide in wave if wide is not None] for name, wave in waves.items()}
    stacked = {wide: f"part of {name!r}" for name, group in groups.items() for wide in group}
    if require_name("id", id) in stacked:
        raise LagcurveError(f"Column {id!r} is the id, so it cannot also be listed in columns.")
    source = open_for_reshaping(data, {id: "id"} | stacked, list(groups.values()))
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
        cells = [pl.lit(None) if wide is None else pl.nth(position[wide]) for wide in waves[name]]
        if is_text(dtype):
            cells = [cell.cast(pl.String) for cell in cells]
        return pl.concat_list(cell.cast(dtype) for cell in cells)

    values = [pl.nth(position[id]), pl.lit(stamps.implode()).first()]
    values += [*(pl.nth(position[name]) for name in fixed), *map(stack, waves)]
    keys = [str(index) for index in range(len(names))]
    lists = lazy_rows(source, "from_wide").select(
        value.alias(key) for value, key in zip(values, keys, strict=True)
    )
    return renamed(lists.explode(keys[1], *keys[-len(waves) :]), names)


def _checked_waves(columns: object) -> dict[str, list[str | None]]:
    """Check `columns`, and return each long column's wide columns: one, or None, for each time."""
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
    """Check `times`, and return the `count` values of the new column `time`."""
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
    """The one type that can hold all the wide columns of the long column `name`."""

    def family(dtype: pl.DataType) -> object:
        if dtype.is_numeric() or dtype == pl.Boolean:
            return "number"
        return "text" if is_text(dtype) else dtype

    known = {wide: dtype for wide, dtype in types.items() if dtype != pl.Null} or types
    example = {family(dtype): wide for wide, dtype in reversed(known.items())}
    if len(example) > 1 or any(dtype.is_nested() or dtype.is_object() for dtype in known.values()):
        described = " and ".join(f"{wide!r} is {types[wide]}" for wide in reversed(example.values()))
        raise LagcurveError(
            f"The wide columns of {name!r} must hold one plain kind of value, but {described}. Convert them, "
            f"after looking for stray words among numbers."
        )
    if "text" in example:
        common = common_category(known.values())
        if common != pl.Enum and any(dtype == pl.Enum for dtype in known.values()):
            warn(order_lost(name, "wide columns"))
        return common
    empty = [pl.DataFrame(schema={"value": dtype}) for dtype in known.values()]
    return pl.concat(empty, how="vertical_relaxed").dtypes[0]
