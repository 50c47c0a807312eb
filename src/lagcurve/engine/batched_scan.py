"""Read a lazy table of any size in bounded memory."""

import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import polars as pl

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
_FILE_SCAN = re.compile(r"(?i:parquet|ipc|csv|ndjson|lines) SCAN \[")
_ORDERLY_STEP = re.compile(
    r"PROJECT |ESTIMATED ROWS|SELECT \[|WITH_COLUMNS:|\[|FILTER |FROM$|ROW[ _]INDEX|SLICE|EXPLODE|UNNEST|CACHE"
    r"|simple π|PLAN \d+:|(END )?(HCONCAT|UNION\[maintain_order: true\])"
)
_DISORDERLY_EXPRESSION = re.compile(
    r"python_udf|\.(\w*unique|shuffle|sample|mode|value_counts|\w*sort|top_k|bottom_k|rank|set_)\w*\("
)
_lock = threading.Lock()
_readers: list[object] = []
_borrowed: list[str] = []


def has_fixed_order(source: pl.LazyFrame) -> bool:
    """Whether every reading gives the same rows in the same order, so that slices make up the whole.

    Only steps that are known to keep the order count, as Polars keeps adding others.
    """
    steps = [line.strip() for line in source.explain(optimized=False).splitlines() if line.strip()]
    others = [step for step in steps if not _FILE_SCAN.match(step)]
    return len(others) < len(steps) and all(
        _ORDERLY_STEP.match(step) and not _DISORDERLY_EXPRESSION.search(step) for step in others
    )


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
    plan = source.explain(optimized=False)
    seeks = re.search(r"(?i:parquet|ipc) SCAN", plan) and not re.search(
        r"FILTER|(?i:csv|json|lines) SCAN", plan
    )
    if not (seeks and has_fixed_order(source)):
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
