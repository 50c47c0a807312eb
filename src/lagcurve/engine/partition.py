"""Stream a table into shards of whole units."""

from collections.abc import Iterator
from pathlib import Path

import polars as pl

from lagcurve.engine import reading
from lagcurve.engine.store import INPUT, DiskShard, MemoryShard, Shard
from lagcurve.engine.workspace import Job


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
    samples = (
        batch[column].gather_every(every) for batch in reading.batches(source.select(column), 1_000_000)
    )
    values = pl.concat(samples).sort()
    if values.is_empty():
        return _by_hash(column, 1)
    bounds = values.gather([len(values) * cut // shards for cut in range(1, shards)])
    return pl.col(column).map_batches(bounds.search_sorted, pl.get_index_type(), is_elementwise=True)


def _split(rows: pl.DataFrame, place: pl.Expr) -> Iterator[tuple[int, pl.DataFrame]]:
    """Each shard's share of the rows, made only when it is asked for."""
    places = rows.select(place.cast(pl.UInt32).alias("shard")).with_row_index("row")
    rows = rows.rechunk()
    groups = places.group_by("shard").agg("row").sort("shard")
    for index, positions in zip(groups["shard"], groups["row"], strict=True):
        yield index, rows[positions]


def into_memory(source: pl.LazyFrame, place: pl.Expr, shards: int) -> tuple[Shard, ...]:
    rows = source.collect()
    parts = [rows.rechunk()] if shards == 1 else [part for _, part in _split(rows, place)]
    return tuple(MemoryShard(tables={INPUT: part}) for part in parts)


def onto_disk(source: pl.LazyFrame, place: pl.Expr, folder: Path, batch_rows: int) -> tuple[DiskShard, ...]:
    """Append each batch's rows to their shards' files, holding one batch and one open file at a time."""
    import pyarrow as pa

    started: dict[int, _Appender] = {}
    writers = {}
    for batch in reading.batches(source, batch_rows):
        for index, part in _split(batch, place):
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
