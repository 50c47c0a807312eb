"""Read a lazy table of any size in bounded memory."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import polars as pl

from lagcurve.polars_internals.plans import can_seek

Question = Callable[[pl.LazyFrame], pl.LazyFrame]
"""A query with a small answer, such as an aggregation."""

_VALUES_PER_PIECE = 10_000_000
# Polars offers these limits only as environment variables. Left alone, it holds dozens of row groups.
_LIMITS = {
    "POLARS_ROW_GROUP_PREFETCH_SIZE": "1",
    "POLARS_RECORD_BATCH_PREFETCH_SIZE": "1",
    "POLARS_CSV_CHUNK_PREFETCH_LIMIT": "2",
    "POLARS_MAX_CONCURRENT_SCANS": "1",
}
_lock = threading.Lock()
_readers: list[object] = []
_variables_set: list[str] = []


def count_rows(source: pl.LazyFrame) -> int:
    with _limited_prefetch():
        return int(source.select(pl.len()).collect(engine="streaming").item())


def answers(source: pl.LazyFrame, question: Question) -> list[pl.DataFrame]:
    """Run a query with a small result on each slice of the source, or on all of it if it cannot seek."""
    pieces = _slices(source, _VALUES_PER_PIECE // len(source.collect_schema())) or [source]
    with _limited_prefetch():
        return [question(piece).collect(engine="streaming") for piece in pieces]


def batches(source: pl.LazyFrame, rows: int) -> Iterator[pl.DataFrame]:
    """The source's rows in order, about `rows` at a time."""
    with _limited_prefetch():
        if pieces := _slices(source, rows):
            yield from (piece.collect(engine="streaming") for piece in pieces)
        else:
            yield from source.collect_batches(chunk_size=rows)


def _slices(source: pl.LazyFrame, rows: int) -> list[pl.LazyFrame]:
    """The source in slices of `rows` rows if it can seek to a row, and otherwise an empty list.

    One long query would keep all that it has read of a mapped file resident.
    """
    if not can_seek(source):
        return []
    return [source.slice(start, rows) for start in range(0, count_rows(source), rows)]


@contextmanager
def _limited_prefetch() -> Iterator[None]:
    """Limit how far Polars reads ahead while any thread is inside. A variable that the user set is left alone."""
    with _lock:
        if not _readers:
            _variables_set[:] = [name for name in _LIMITS if name not in os.environ]
            os.environ.update({name: _LIMITS[name] for name in _variables_set})
        _readers.append(None)
    try:
        yield
    finally:
        with _lock:
            _readers.pop()
            for name in () if _readers else _variables_set:
                os.environ.pop(name, None)
