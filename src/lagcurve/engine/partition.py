"""Stream a table into shards of whole units."""

import re
from pathlib import Path

import polars as pl

from lagcurve.engine.store import INPUT, DiskShard, MemoryShard, Shard
from lagcurve.engine.workspace import Job

_SHARD = "shard"


def placement(job: Job, shards: int) -> pl.Expr:
    """Each row's shard."""
    if job.ordered and shards > 1:
        return _by_range(job.source, job.unit, shards, job.footprint.rows)
    return _by_hash(job.unit, shards)


def _by_hash(column: str, shards: int) -> pl.Expr:
    """Polars' hash changes between versions, so it places rows and must decide nothing else."""
    return pl.col(column).hash() % shards


def _by_range(source: pl.LazyFrame, column: str, shards: int, rows: int) -> pl.Expr:
    """Place rows so that the shards, one after another, are in the order of `column`."""
    every = max(rows // (200 * shards), 1)
    sample = source.select(column).with_row_index("row").filter(pl.col("row").hash() % every == 0)
    values = sample.collect(engine="streaming")[column].sort()
    if shards == 1 or values.is_empty():
        return _by_hash(column, 1)
    bounds = values.gather([len(values) * cut // shards for cut in range(1, shards)])
    return pl.col(column).map_batches(bounds.search_sorted, pl.get_index_type(), is_elementwise=True)


def is_plain_scan(source: pl.LazyFrame) -> bool:
    """Whether the query only reads files and maps their rows, so that every reading has the same order."""
    plan = source.explain(optimized=False)
    unordered = r"JOIN|AGGREGATE|UNIQUE|SORT|PYTHON|python_udf|shuffle|sample|UNPIVOT|\bDF \["
    return "SCAN" in plan and re.search(unordered, plan) is None


def into_memory(source: pl.LazyFrame, place: pl.Expr, shards: int) -> tuple[Shard, ...]:
    if shards == 1:
        return (MemoryShard(tables={INPUT: source.collect().rechunk()}),)
    parts = (
        source.with_columns(place.alias(_SHARD))
        .collect()
        .partition_by(_SHARD, as_dict=True, include_key=False)
    )
    return tuple(MemoryShard(tables={INPUT: parts[key]}) for key in sorted(parts))


def onto_disk(source: pl.LazyFrame, place: pl.Expr, folder: Path, batch_rows: int) -> tuple[DiskShard, ...]:
    """Append each batch's rows to their shards' files, holding one batch and one open file at a time."""
    import pyarrow as pa

    started: dict[int, _Appender] = {}
    writers = {}
    for batch in source.with_columns(place.alias(_SHARD)).collect_batches(chunk_size=batch_rows):
        for (index,), part in batch.partition_by(_SHARD, as_dict=True, include_key=False).items():
            rows = part.to_arrow()
            if index not in started:
                shard = DiskShard(folder / f"shard-{index}")
                shard.folder.mkdir(exist_ok=True)
                started[index] = _Appender(shard.table_path(INPUT))
                writers[index] = pa.ipc.new_file(started[index], rows.schema)
            writers[index].write_table(rows)
            started[index].release()
    for index, writer in writers.items():
        writer.close()
        started[index].release()
    return tuple(DiskShard(started[index].path.parent) for index in sorted(started))


class _Appender:
    """A file that is open only while it is written to: there may be more shards than file handles."""

    closed = False

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = path.open("wb")

    def write(self, data: bytes) -> int:
        if self._file.closed:
            self._file = self.path.open("ab")
        return self._file.write(data)

    def release(self) -> None:
        self._file.close()
