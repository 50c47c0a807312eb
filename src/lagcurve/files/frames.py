"""pandas frames and Arrow tables as Polars ones, with the categories that Polars alone would lose."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl

from lagcurve.errors import LagcurveError, listed
from lagcurve.files.columns.categories import declared_categories, with_order
from lagcurve.files.columns.column_info import ColumnInfo

STREAM_ROWS = 100_000
_STREAM_BYTES = 8_000_000
"""An Arrow stream's batches are joined until they have this many rows, or bytes."""
_FIRST_DAY, _LAST_DAY = -719_162, 2_932_896
"""1 January of the year 1 and 31 December 9999, in days from 1970."""


def from_pandas(frame: Any) -> tuple[pl.LazyFrame, ColumnInfo]:
    """A pandas frame as a lazy table, with its categories. Named levels of its index become columns."""
    index = frame.index
    levels = [
        (name, index.get_level_values(position).to_series())
        for position, name in enumerate(index.names)
        if name is not None and name not in frame.columns
    ]
    columns = [(str(name), values) for name, values in (*levels, *frame.items())]
    require_distinct([name for name, _ in columns])
    table = pl.DataFrame({name: _pandas_column(values) for name, values in columns})
    column_info = ColumnInfo(categories={name for name, values in columns if _is_category(values.dtype)})
    for name, values in columns:
        ordered = getattr(values.dtype, "ordered", False)
        if ordered and table[name].dtype.is_numeric() and not values.cat.categories.is_monotonic_increasing:
            column_info.warnings[name] = (
                f"Column {name!r} is an ordered category whose levels are numbers out of their own order "
                f"({listed(values.cat.categories)}), and rules compare them as numbers. For the category's order, "
                f"convert its levels to text."
            )
    return table.lazy(), column_info


def from_arrow(table: Any) -> tuple[pl.LazyFrame, ColumnInfo]:
    require_distinct(table.schema.names)
    frame = pl.DataFrame({name: _arrow_column(table[name]) for name in table.schema.names}).lazy()
    frame = with_order(frame, table.schema, lambda names: [table])
    return frame, ColumnInfo(categories=declared_categories(table.schema))


def from_dataset(dataset: Any) -> tuple[pl.LazyFrame, ColumnInfo]:
    """A lazy scan of a `pyarrow.dataset.Dataset`, with its categories."""

    def samples(names: list[str]) -> list[Any]:
        return [part.scanner(dataset.schema, columns=names).head(1) for part in dataset.get_fragments()]

    require_distinct(dataset.schema.names)
    frame = with_order(pl.scan_pyarrow_dataset(dataset), dataset.schema, samples)
    # Arrow makes dictionaries of partition keys, such as a year, which nobody declared to be categories.
    keys = getattr(getattr(dataset, "partitioning", None), "schema", None)
    return frame, ColumnInfo(categories=declared_categories(dataset.schema) - set(keys.names if keys else ()))


def stream_batches(reader: Any, plain: Callable[[Any, Any], Any] | None = None) -> Iterator[pl.DataFrame]:
    """Yield the rows of an Arrow reader, in at least one batch.

    `plain`, if given, takes an Arrow column and its field, and converts the column before Polars sees it.
    """
    import pyarrow as pa

    def converted(batches: list[Any]) -> pl.DataFrame:
        table = pa.Table.from_batches(batches, reader.schema)
        if plain is not None:
            table = pa.table(list(map(plain, table.columns, table.schema)), table.schema.names)
        return pl.DataFrame([_storable(column) for column in from_arrow(table)[0].collect()])

    require_distinct(reader.schema.names)
    held: list[Any] = []
    rows = size = 0
    for batch in reader:
        if rows >= STREAM_ROWS or size >= _STREAM_BYTES:
            yield converted(held)
            held, rows, size = [], 0, 0
        held.append(batch)
        rows, size = rows + batch.num_rows, size + batch.nbytes
    yield converted(held)


def _storable(column: pl.Series) -> pl.Series:
    """A column that Parquet can hold: objects become text, and infinite dates are clipped to the years 1 to 9999."""
    if column.dtype.is_object():
        return pl.Series(column.name, [None if each is None else str(each) for each in column], pl.String)
    if column.dtype not in (pl.Date, pl.Datetime) or getattr(column.dtype, "time_unit", "") == "ns":
        return column
    day = {"": 1, "ms": 86_400_000, "us": 86_400_000_000}[getattr(column.dtype, "time_unit", "")]
    return column.to_physical().clip(_FIRST_DAY * day, (_LAST_DAY + 1) * day - 1).cast(column.dtype)


def require_distinct(names: list[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise LagcurveError(f"The table has more than one column called {listed(repeated)}. Rename them.")


def _is_category(dtype: Any) -> bool:
    return dtype.name == "category" or dtype.name.startswith("dictionary<")


def _pandas_column(values: Any) -> pl.Series:
    import pandas as pd
    import pyarrow as pa

    if isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    if isinstance(values.dtype, np.dtype) and not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder())
    if isinstance(values.dtype, pd.IntervalDtype):
        values = values.astype(pd.CategoricalDtype(ordered=True))
    elif isinstance(values.dtype, pd.ArrowDtype) and _is_category(values.dtype):
        values = pa.array(values).to_pandas()
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _pandas_categories(values)
    if isinstance(values.dtype, pd.PeriodDtype):
        starts = pl.Series(pa.array(values.dt.start_time))
        return starts.dt.date() if (starts == starts.dt.truncate("1d")).all() else starts
    try:
        if isinstance(values.dtype, pd.DatetimeTZDtype):
            # Given the zoned column itself, pyarrow 20 calls what pandas 3.1 deprecates.
            instants = pa.array(values.dt.tz_convert(None))
            return _arrow_column(instants.cast(pa.timestamp(values.dtype.unit, values.dtype.tz)))
        return _arrow_column(pa.array(values, from_pandas=True))
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        # Mixed Python objects matter only if the column is given a role, which refuses this type.
        return pl.Series(values.to_list(), dtype=pl.Object)


def _pandas_categories(values: Any) -> pl.Series:
    """A pandas categorical as a Polars column.

    Levels that are numbers or dates stay so, as rules compare them with such. Any others become text.
    """
    import pandas as pd

    levels, codes = values.cat.categories, pl.Series(values.cat.codes.to_numpy()).replace(-1, None)
    if not isinstance(levels, pd.IntervalIndex | pd.MultiIndex):
        plain = _pandas_column(levels.to_series())
        if plain.dtype.is_numeric() or plain.dtype.is_temporal() or plain.dtype == pl.Boolean:
            return plain.gather(codes)
    words = [str(level) for level in levels]
    if len(set(words)) < len(words):
        return pl.Series(values.to_list(), dtype=pl.Object)
    return pl.Series(words, dtype=pl.Enum(words) if values.cat.ordered else pl.Categorical).gather(codes)


def _arrow_column(values: Any) -> pl.Series:
    import pyarrow as pa

    if pa.types.is_timestamp(values.type) and values.type.tz:
        try:
            return pl.Series(values).dt.convert_time_zone(values.type.tz)
        except pl.exceptions.PolarsError:
            # Polars knows no offset such as +05:30. The instants are the same in UTC.
            return pl.Series(values.cast(pa.timestamp(values.type.unit, "UTC")))
    if pa.types.is_decimal256(values.type):
        values = values.cast(pa.float64())
    try:
        return pl.Series(values)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        return pl.Series(values.to_pylist(), dtype=pl.Object)
