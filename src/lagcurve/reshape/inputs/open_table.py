"""Open any data for the reshaping functions, which return a lazy frame with no column metadata."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl

from lagcurve.engine import batched_scan
from lagcurve.errors import LagcurveError, Messages, listed, warn
from lagcurve.files.batched import scan_batches
from lagcurve.files.columns.names import no_such_column
from lagcurve.files.source import Source, open_source

_SPOOLS: list[object] = []
"""The owners of temporary files that lazy results read. A frame may go to other processes, so it cannot own them."""


class DerivedTable(ABC):
    """A table that `Omop` or `Meds` passes as a join's `data`. It is made from theirs when it is opened."""

    @abstractmethod
    def open(self, columns: Collection[str]) -> Source:
        """The table, with at least these columns if it has them."""


def open_for_reshaping(
    data: Any,
    roles: dict[str, str],
    alike: list[list[str]],
    whole: bool = True,
    as_text: Collection[str] = (),
    filtered: bool = False,
) -> Source:
    """Open the data, check the columns that have `roles`, and give the reader's warnings.

    Args:
        roles: The role of each column that the caller names, by column.
        alike: Groups of columns that must be read as one type.
        whole: Whether all columns go on to the result. If not, only those with a role are warned of.
        as_text: Columns that the caller will parse, and that may therefore stay text.
        filtered: Whether the caller filters the rows first, so that missing ids and times are not refused yet.
    """
    source = data.open(roles) if isinstance(data, DerivedTable) else open_source(data, roles, alike)
    for name, role in roles.items():
        if name not in source.schema:
            raise no_such_column(name, role, source.schema)
    column_info = source.column_info
    for name in as_text:
        if source.schema[name] == pl.String:
            column_info.problems.pop(name, None)
    for name in column_info.incomplete if filtered else ():
        column_info.problems.pop(name, None)
    column_info.require_usable(roles)
    carried = list(source.schema if whole else roles)
    # Nothing but the frame goes on to Panel, so what was found in the other columns is said now.
    for name, problem in column_info.problems.items():
        dtype = source.schema.get(name, pl.String())
        # Panel refuses these types by itself.
        if name in carried and not (dtype.is_nested() or isinstance(dtype, pl.BaseExtension)):
            warn(f"{problem} Until then the column is left as text.")
    for name in filter(column_info.levels.__contains__, carried):
        warn(
            f"Column {name!r} is a category whose levels are numbers or dates, and the reshaped table holds them "
            f"as quantities. To adjust for it as a category, convert its levels to text first."
        )
    column_info.tell(carried, Messages())
    return source


def lazy_rows(source: Source, function: str) -> pl.LazyFrame:
    """The source's rows, for a lazy result of `function`. Reading them is refused once the files have changed."""
    if source.spool is not None and source.spool.on_disk:
        _SPOOLS.append(source.spool)
    if source.found is None:
        return source.frame
    refusal = (
        f"{source.found.pattern!r} has changed since {function} opened it. Call {function} again, "
        f"and use the new result."
    )
    return scan_batches(source.frame, partial(_checked_batches, replace(source, spool=None), refusal))


def _checked_batches(source: Source, refusal: str, query: pl.LazyFrame, rows: int) -> Iterator[pl.DataFrame]:
    if source.changed_path():
        raise LagcurveError(refusal)
    with source.reading():
        yield from batched_scan.batches(query, rows)


def storable_columns(source: Source) -> list[str]:
    """The names of the columns that a shard can store. Those of Python objects are left out, with a warning."""
    if objects := [name for name, dtype in source.schema.items() if dtype.is_object()]:
        warn(
            f"Columns of mixed Python objects are left out: {listed(objects)}. To keep one, convert it to text."
        )
    return [name for name in source.schema if name not in objects]


def row_bytes(schema: pl.Schema, stored: Collection[str] | None = None) -> pl.Expr:
    """An expression for the approximate size of each row in a shard, which holds all columns or those `stored`."""
    names = set(schema if stored is None else stored)
    texts = [
        index for index, (name, dtype) in enumerate(schema.items()) if dtype == pl.String and name in names
    ]
    truths = sum(schema[name] == pl.Boolean for name in names)
    fixed = pl.nth(0).is_null().cast(pl.Int64) * 0 + 8 * (len(names) + len(texts)) - 7 * truths
    return pl.sum_horizontal(fixed, *(pl.nth(index).str.len_bytes() for index in texts))


def renamed(frame: pl.LazyFrame, names: list[str]) -> pl.LazyFrame:
    """The frame's columns, by position, under these names."""
    return frame.select(pl.nth(index).alias(name) for index, name in enumerate(names))
