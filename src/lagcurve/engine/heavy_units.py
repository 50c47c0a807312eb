"""Warn of a unit with so many rows that it may exceed the memory budget, since no unit is split between shards."""

from typing import Any

import polars as pl

from lagcurve.engine.interface import Job
from lagcurve.engine.memory_plan import TRAINING_SHARE, format_bytes
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import counted, shown, warn


def warn_of_heavy_units(shards: Shards, job: Job) -> None:
    """Warn if the largest unit alone may exceed the memory budget. Call it before the work, which may be killed."""
    row_bytes = job.footprint.working_row_bytes
    most = int(shards.training_bytes / TRAINING_SHARE / row_bytes)
    if heavy := list(filter(None, shards.map(_heaviest, list(job.tables), job.unit, most))):
        rows, unit = max(heavy, key=lambda each: each[0])
        warn(
            f"Unit {shown(unit)} has {counted(rows, 'row')}. A unit is worked on whole, so it may need "
            f"{format_bytes(rows * row_bytes)} and exceed the memory budget. If its id is a placeholder, remove its "
            f"records; if they are a stream of readings, thin them; or raise memory in lc.Local."
        )


def _heaviest(shard: Shard, tables: list[str], unit: str, most: int) -> tuple[int, Any] | None:
    """The row count and id of the shard's largest unit, if it has more than `most` rows."""
    ids = [shard.table(name, [unit]).to_series() for name in tables]
    if sum(map(len, ids)) <= most:
        return None
    counts = pl.concat(each.value_counts(name=f"{unit} rows") for each in ids).group_by(unit).sum()
    name, rows = counts.sort(f"{unit} rows", unit).row(-1)
    return (rows, name) if rows > most else None
