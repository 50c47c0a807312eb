"""Facts about a lazy query that only the text of its plan, from `LazyFrame.explain`, can give."""

import os
import re
from functools import cache
from pathlib import Path

import polars as pl

from lagcurve.polars_internals.self_test import require_passing

_SCAN = "SCAN ["
_COLUMNAR_SOURCES = re.compile(r"(?i:parquet|ipc) SCAN \[(.*)\]")
_FILE_SCAN = re.compile(r"(?i:parquet|ipc|csv|ndjson|lines) SCAN \[")
_ORDER_KEEPING_STEP = re.compile(
    r"PROJECT |ESTIMATED ROWS|SELECT \[|WITH_COLUMNS:|\[|FILTER |FROM$|ROW[ _]INDEX|SLICE|EXPLODE|UNNEST|CACHE"
    r"|simple π|PLAN \d+:|(END )?(HCONCAT|UNION\[maintain_order: true\])"
)
_REORDERING_EXPRESSION = re.compile(
    r"python_udf|\.(\w*unique|shuffle|sample|mode|value_counts|\w*sort|top_k|bottom_k|rank|set_)\w*\("
)


def has_scan(query: pl.LazyFrame) -> bool:
    """Whether the query reads files or a Python source, and not only tables in memory."""
    return _SCAN in _plan(query)


def has_fixed_order(query: pl.LazyFrame) -> bool:
    """Whether every reading gives the same rows in the same order, so that slices make up the whole.

    Only steps that are known to keep the order count, as Polars keeps adding others.
    """
    return _keeps_order(_plan(query))


def can_seek(query: pl.LazyFrame) -> bool:
    """Whether a slice can be read without the rows before it: Parquet or Arrow, unfiltered and in a fixed order."""
    return _seeks(_plan(query))


def first_scanned_files(query: pl.LazyFrame) -> list[Path]:
    """The first file of each of the query's Parquet and Arrow scans, if it is on this machine."""
    scans = _COLUMNAR_SOURCES.findall(_plan(query))
    # A comma may be within the first path or after it.
    starts = (scan[: end.start()] for scan in scans for end in re.finditer(", |$", scan))
    return sorted({Path(start) for start in starts if os.path.isfile(start)})  # noqa: PTH113


def plan_without_running(query: pl.LazyFrame) -> None:
    """Have Polars optimise the query, which reads a Delta or Iceberg table's log and raises any error in it."""
    query.explain()


def _plan(query: pl.LazyFrame) -> str:
    require_passing(_first_fault, "prints query plans", "rows could be misread")
    return query.explain(optimized=False)


def _keeps_order(plan: str) -> bool:
    steps = [line.strip() for line in plan.splitlines() if line.strip()]
    others = [step for step in steps if not _FILE_SCAN.match(step)]
    return len(others) < len(steps) and all(
        _ORDER_KEEPING_STEP.match(step) and not _REORDERING_EXPRESSION.search(step) for step in others
    )


def _seeks(plan: str) -> bool:
    sequential = re.search(r"FILTER|(?i:csv|json|lines) SCAN", plan)
    return bool(re.search(r"(?i:parquet|ipc) SCAN", plan)) and not sequential and _keeps_order(plan)


@cache
def _first_fault() -> str | None:
    # Given bytes and a schema, Polars plans a scan without reading anything or waiting on its threads.
    x, schema = pl.col("x"), {"x": pl.Int64}
    scan = pl.scan_parquet(b"never read", schema=schema)
    # Whether it scans, keeps its order and can seek, and the number of its Parquet scans.
    for name, query, expected in (
        ("a table in memory", pl.LazyFrame(schema=schema), (False, False, False, 0)),
        ("a union of scans", pl.concat([scan, scan]).with_columns(y=x), (True, True, True, 2)),
        ("a filter", scan.filter(x > 0), (True, True, False, 1)),
        ("a shuffle", scan.select(x.shuffle()), (True, False, False, 1)),
        ("a sort", scan.sort(x), (True, False, False, 1)),
    ):
        plan = query.explain(optimized=False)
        if (
            _SCAN in plan,
            _keeps_order(plan),
            _seeks(plan),
            len(_COLUMNAR_SOURCES.findall(plan)),
        ) != expected:
            return f"the plan of {name} is not recognised"
    return None
