"""A lazy table whose rows pass through a Python function, a batch at a time."""

from collections.abc import Callable, Iterator
from functools import partial

import polars as pl

from lagcurve.polars_internals.io_source import scan_python

Batches = Callable[[pl.LazyFrame, int], Iterator[pl.DataFrame]]
"""Reads a query, about so many rows at a time."""

_BATCH_CELLS = 4_000_000
_PIECE_CELLS = 100_000
"""Polars asks for many pieces ahead of their use, whatever their size."""


def scan_batches(frame: pl.LazyFrame, read: Batches) -> pl.LazyFrame:
    """The rows of `frame`, as `read` gives them each time that they are asked for."""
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
