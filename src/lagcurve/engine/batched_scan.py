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
_borrowed: list[str] = []


def count_rows(source: pl.LazyFrame) -> int:
    with _little_read_ahead():
        return int(source.select(pl.len()).collect(engine="streaming").item())


def answers(source: pl.LazyFrame, question: Question) -> list[pl.DataFrame]:
    """The answer for each piece of the source."""
    pieces = _slices(source, _VALUES_PER_PIECE // len(source.collect_schema())) or [source]
    with _little_read_ahead():
        return [question(piece).collect(engine="streaming") for piece in pieces]


def batches(source: pl.LazyFrame, rows: int) -> Iterator[pl.DataFrame]:
    with _little_read_ahead():
        if pieces := _slices(source, rows):
            yield from (piece.collect(engine="streaming") for piece in pieces)
        else:
            yield from source.collect_batches(chunk_size=rows)


def _slices(source: pl.LazyFrame, rows: int) -> list[pl.LazyFrame]:
    """Slices of a source that can seek to a row, and none otherwise.

    One long query would keep all that it has read of a mapped file resident.
    """
    if not can_seek(source):
        return []
    return [source.slice(start, rows) for start in range(0, count_rows(source), rows)]


@contextmanager
def _little_read_ahead() -> Iterator[None]:
    """The limits hold while any thread is inside. A variable that the user has set is left alone."""
    with _lock:
        if not _readers:
            _borrowed[:] = [name for name in _LIMITS if name not in os.environ]
            os.environ.update({name: _LIMITS[name] for name in _borrowed})
        _readers.append(None)
    try:
        yield
    finally:
        with _lock:
            _readers.pop()
            for name in () if _readers else _borrowed:
                os.environ.pop(name, None)
