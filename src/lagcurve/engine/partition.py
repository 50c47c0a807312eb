"""Stream a table into shards of whole units."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import polars as pl

from lagcurve.engine import batched_scan
from lagcurve.engine.interface import InputTable, Job
from lagcurve.engine.storage.store import DiskShard, MemoryShard, Shard
from lagcurve.shard_keys import INPUT


def placement(job: Job, shards: int) -> pl.Expr:
    """An expression for each row's shard number: by a hash of its unit, or by ranges if the job is ordered."""
    if job.ordered and shards > 1:
        return _by_range(job, shards)
    # Polars' hash changes between versions, so it places rows and must decide nothing else.
    return pl.col(job.unit).hash() % shards


def _by_range(job: Job, shards: int) -> pl.Expr:
    """An expression for the shard number, such that the shards, one after another, are in the order of the units."""
    column, every = job.unit, max(job.footprint.rows // (200 * shards), 1)
    samples = list(_samples(job.source, column, job.growth, every))
    samples += (batch[column] for table in job.joined for batch in table.batches(1_000_000, every))
    values = pl.concat(samples).sort() if samples else pl.Series()
    if values.is_empty():
        return placement(job, 1)
    bounds = values.gather([len(values) * cut // shards for cut in range(1, shards)])
    return pl.col(column).map_batches(bounds.search_sorted, pl.get_index_type(), is_elementwise=True)


def _samples(table: pl.LazyFrame, column: str, growth: pl.Expr | None, every: int) -> Iterator[pl.Series]:
    """A systematic sample of unit ids, from one row in `every`. With `growth`, a row counts as that many rows."""
    if growth is None:
        for batch in batched_scan.batches(table.select(column), 1_000_000):
            yield batch[column].gather_every(every)
        return
    for batch in batched_scan.batches(table.select(column, growth.alias(f"{column} rows")), 1_000_000):
        made = batch.to_series(1).cum_sum()
        marks = pl.int_range(0, made[-1] if len(made) else 0, every, eager=True)
        yield batch[column].gather(made.search_sorted(marks, side="right"))


def _split(rows: pl.DataFrame, place: pl.Expr) -> Iterator[tuple[int, pl.DataFrame]]:
    """Each shard's number and its share of the rows, made only when it is asked for."""
    places = rows.select(place.cast(pl.UInt32).alias("shard")).with_row_index("row")
    rows = rows.rechunk()
    groups = places.group_by("shard").agg("row").sort("shard")
    for index, positions in zip(groups["shard"], groups["row"], strict=True):
        yield index, rows[positions]


def _slices(rows: pl.DataFrame, unit: str, shards: int) -> list[pl.DataFrame]:
    """Cut rows that are sorted by unit into at most `shards` slices of whole units, without copying."""
    units = rows[unit].rle_id()
    size = max(-(-rows.height // shards), 1)
    starts = units.search_sorted(units.gather_every(size), "left").unique().sort()
    return [rows[start:stop] for start, stop in pairwise([*starts, rows.height])]


def into_memory(job: Job, shards: int) -> tuple[Shard, ...]:
    """Split all of the job's tables into shards in memory."""
    tables = {name: table.collect() for name, table in job.tables.items()}
    if shards == 1:
        return (MemoryShard(tables={name: rows.rechunk() for name, rows in tables.items()}),)
    if list(tables) == [INPUT] and tables[INPUT][job.unit].is_sorted():
        return tuple(MemoryShard(tables={INPUT: rows}) for rows in _slices(tables[INPUT], job.unit, shards))
    source, *joined = (rows.lazy() for rows in tables.values())
    place = placement(replace(job, source=source, joined=tuple(map(InputTable, joined))), shards)
    parts = {name: dict(_split(rows, place)) for name, rows in tables.items()}
    return tuple(
        MemoryShard(tables={name: parts[name].get(index, rows.clear()) for name, rows in tables.items()})
        for index in sorted(set().union(*parts.values()))
    )


def all_onto_disk(job: Job, shards: int, folder: Path, batch_rows: int) -> tuple[DiskShard, ...]:
    """Split all of the job's tables into shards on disk. Every shard has every table, if only empty."""
    place = placement(job, shards)
    filled = {
        name: set(onto_disk(table, place, folder, batch_rows, name)) for name, table in job.tables.items()
    }
    items = sorted(set().union(*filled.values()), key=lambda shard: in_number_order(shard.folder.name))
    for name, table in job.tables.items():
        for shard in set(items) - filled[name]:
            shard.save_table(name, pl.DataFrame(schema=table.schema))
    return tuple(items)


def in_number_order(folder: str) -> tuple[int, str]:
    """A sort key that puts `shard-2` before `shard-10`."""
    return len(folder), folder


def onto_disk(
    source: InputTable, place: pl.Expr, folder: Path, batch_rows: int, table: str
) -> tuple[DiskShard, ...]:
    """Split `source` among shards on disk, as their table called `table`, and return the shards that got rows.

    One batch is in memory, and one file open, at a time.
    """
    import pyarrow as pa

    # Arrow has no integers of 128 bits, and a file's categories cannot change, so these are appended as text.
    as_text = {
        name: dtype
        for name, dtype in source.schema.items()
        if dtype in (pl.Int128, pl.UInt128, pl.Categorical)
    }
    started: dict[int, _Appender] = {}
    writers = {}
    for batch in source.batches(batch_rows):
        for index, part in _split(batch, place):
            rows = part.with_columns(pl.col(name).cast(pl.String) for name in as_text).to_arrow()
            if index not in started:
                shard = DiskShard(folder / f"shard-{index}")
                shard.folder.mkdir(exist_ok=True)
                started[index] = _Appender(shard.table_path(table))
                writers[index] = pa.ipc.new_file(started[index], rows.schema)
            writers[index].write_table(rows)
            started[index].release()
    for index, writer in writers.items():
        writer.close()
        started[index].release()
    shards = tuple(DiskShard(started[index].path.parent) for index in sorted(started))
    for shard in shards if as_text else ():
        shard.save_table(table, shard.unmapped_table(table).cast(pl.Schema(as_text)))
    return shards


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
