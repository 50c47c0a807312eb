"""A lazy table whose rows come from a Python function, through Polars' unstable `register_io_source`."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import polars as pl

from lagcurve.polars_internals.self_test import require_passing

Reader = Callable[[list[str] | None, pl.Expr | None, int | None], Iterator[pl.DataFrame]]
"""Yields batches, given the columns to keep, a filter, and a limit on the rows that applies before the filter."""


def scan_python(read: Reader, schema: pl.Schema) -> pl.LazyFrame:
    """A lazy table that calls `read` each time that it is collected."""
    return pl.io.plugins.register_io_source(partial(_batches, read), schema=schema)


def _batches(read: Reader, *request: Any) -> Iterator[pl.DataFrame]:
    # The self-test runs a query, so it waits until Polars' threads have started anyway.
    require_passing(_first_fault, "calls Python sources", "rows could be misread")
    yield from read(*request[:3])


@cache
def _first_fault() -> str | None:
    rows = pl.DataFrame({"x": [1, 2, 3], "unused": 0})

    def source(columns: Any, predicate: Any, limit: Any, _: Any) -> Iterator[pl.DataFrame]:
        yield rows[:limit].filter(True if predicate is None else predicate).select(columns or rows.columns)

    query = pl.io.plugins.register_io_source(source, schema=rows.schema).head(2).filter(pl.col("x") > 1)
    found = query.select("x").collect(engine="in-memory").rows()
    return None if found == [(2,)] else f"a known query gives {found}"
