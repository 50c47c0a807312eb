"""A lazy table whose rows pass through a Python function, a batch at a time."""

from collections.abc import Callable, Iterator
from functools import partial

import polars as pl

from lagcurve.polars_internals.io_source import scan_python

Batches = Callable[[pl.LazyFrame, int], Iterator[pl.DataFrame]]
"""A function that yields a query's rows in batches of about the given number."""

_BATCH_CELLS = 4_000_000
_PIECE_CELLS = 100_000
"""The size of the slices handed to Polars. It is small since Polars asks for many ahead, whatever their size."""


def scan_batches(frame: pl.LazyFrame, read: Batches) -> pl.LazyFrame:
    """A lazy table of the rows of `frame`, which `read` fetches anew each time that it is collected."""
    return scan_python(partial(_batches, frame, read), frame.collect_schema())


def _batches(
    frame: pl.LazyFrame,
    read: Batches,
    columns: list[str] | None,
    predicate: pl.Expr | None,
    limit: int | None,
) -> Iterator[pl.DataFrame]:
    position = {name: index for index, name in enumerate(frame.collect_schema())}
    if columns:
        frame = frame.select(pl.nth(position[name]) for name in columns)
    width = len(columns or position)
    for batch in read(frame if limit is None else frame.head(limit), max(_BATCH_CELLS // width, 1)):
        kept = batch if predicate is None else batch.filter(predicate)
        yield from kept.iter_slices(max(_PIECE_CELLS // width, 1))
