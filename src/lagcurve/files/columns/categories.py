"""Keep what was declared of a categorical column: its order, and that numbered levels are not quantities."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import polars as pl

from lagcurve.errors import warn
from lagcurve.files.columns.column_info import ColumnInfo
from lagcurve.files.columns.names import purpose_of

MOST_NUMBERED_LEVELS = 1_000


def common_category(dtypes: Iterable[pl.DataType]) -> pl.DataType:
    """One type for several columns of text: ordered if one of them has all the others' levels in their order."""
    dtypes = list(dtypes)
    orders = [dtype.categories.to_list() for dtype in dtypes if isinstance(dtype, pl.Enum)]
    if len(orders) == len(dtypes) and (order := _common_order(orders)) is not None:
        return pl.Enum(order)
    return pl.String() if set(dtypes) == {pl.String()} else pl.Categorical()


def _common_order(orders: Sequence[list[str]]) -> list[str] | None:
    """The longest of the orders if each of the others is a subsequence of it, or else None."""
    longest = max(orders, key=len, default=None)
    for order in orders:
        rest = iter(longest or ())
        if not all(level in rest for level in order):
            return None
    return longest


def order_lost(name: str, pieces: str) -> str:
    """The warning that an ordered category is read as unordered, since its files or other `pieces` disagree."""
    return (
        f"Column {name!r} is an ordered category, but its {pieces} do not agree on the levels, so it is read as "
        f"unordered. Give them all the same levels before a rule compares it with < or >."
    )


def declared_categories(schema: Any) -> set[str]:
    """The categorical columns of an Arrow schema. In Parquet, only pandas' metadata marks those of numbers."""
    import pyarrow as pa

    described = (schema.pandas_metadata or {}).get("columns", ())
    names = {column.get("field_name") for column in described if column.get("pandas_type") == "categorical"}
    return {field.name for field in schema if pa.types.is_dictionary(field.type) or field.name in names}


def with_order(
    frame: pl.LazyFrame, schema: Any, samples: Callable[[list[str]], Iterable[Any]]
) -> pl.LazyFrame:
    """The frame with the ordered dictionaries of its Arrow `schema` as enums.

    `samples` takes column names, and gives some rows of them from every file, whose dictionaries hold the levels.
    """
    import pyarrow as pa

    types = frame.collect_schema()
    ordered = [
        field.name
        for field in schema
        if pa.types.is_dictionary(field.type) and field.type.ordered and types[field.name] == pl.Categorical
    ]
    orders: dict[str, list[list[str]]] = {name: [] for name in ordered}
    for sample in samples(ordered) if ordered else ():
        for name in ordered:
            chunks = getattr(sample[name], "chunks", [sample[name]])
            orders[name] += [chunk.dictionary.drop_null().to_pylist() for chunk in chunks]
    for name in ordered:
        if order := _common_order(orders[name]):
            frame = frame.with_columns(pl.nth(types.names().index(name)).cast(pl.String).cast(pl.Enum(order)))
        elif orders[name]:
            warn(order_lost(name, "files or chunks"))
    return frame


def with_intervals_named(frame: pl.LazyFrame) -> pl.LazyFrame:
    """The intervals of `pd.cut`, as they come out of Arrow, become levels such as `(20, 40]`."""
    for index, dtype in enumerate(frame.collect_schema().dtypes()):
        if isinstance(dtype, pl.Extension) and dtype.ext_name() == "pandas.interval":
            closed = json.loads(dtype.ext_metadata() or "{}").get("closed")
            brackets = {"left": "[{}, {})", "both": "[{}, {}]", "neither": "({}, {})"}.get(closed, "({}, {}]")
            ends = pl.nth(index).ext.storage()
            label = pl.format(brackets, ends.struct.field("left"), ends.struct.field("right"))
            name = frame.collect_schema().names()[index]
            # A column that Polars cannot read stays as it is, and is refused only if it is used.
            with suppress(pl.exceptions.ComputeError):
                bands = frame.select(ends=ends, label=label).drop_nulls().unique().sort("ends").collect()
                frame = frame.with_columns(label.cast(pl.Enum(bands["label"])).alias(name))
    return frame


def find_numbered_levels(frame: pl.LazyFrame, roles: Mapping[str, str], column_info: ColumnInfo) -> None:
    """Record the levels of the categories that are held as numbers or dates, for the models."""
    for index, (name, dtype) in enumerate(frame.collect_schema().items()):
        if name not in column_info.categories or purpose_of(roles.get(name, "")) not in ("any", "treatment"):
            continue
        if not (dtype.is_numeric() or dtype.is_temporal()):
            continue
        distinct = frame.select(pl.nth(index)).drop_nulls().unique().head(MOST_NUMBERED_LEVELS + 1)
        levels = distinct.collect(engine="streaming").to_series().sort()
        if len(levels) > MOST_NUMBERED_LEVELS and name in roles:
            column_info.warnings[name] = (
                f"Column {name!r} is a category with more than {MOST_NUMBERED_LEVELS:,} levels that are numbers "
                f"or dates, so models see it as one quantity. Convert it to text for an indicator of each level, "
                f"or to plain numbers."
            )
        # With two levels, the number is an indicator already.
        elif 2 < len(levels) <= MOST_NUMBERED_LEVELS:
            column_info.levels[name] = tuple(levels)
