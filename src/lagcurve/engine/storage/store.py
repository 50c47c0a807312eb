"""Shards: named Arrow tables, in memory or as Arrow IPC files."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import polars as pl

from lagcurve.arrays import Array
from lagcurve.engine.storage.arrow import (
    Batch,
    as_batch,
    as_numpy,
    mapped,
    mapped_column,
    read_batch,
    write_batch,
)
from lagcurve.shard_keys import INPUT, VALUES, joined_table


class Shard(ABC):
    """A set of whole units, with named Arrow tables. What is read from it is never written to.

    A table of the user's columns, which may have any of Polars' types, goes through `save_table` and `table`.
    A working table holds only numbers and flags, in one record batch, which NumPy and Polars see without a copy.
    """

    def save(self, name: str, columns: Array | Mapping[str, Array] | pl.DataFrame) -> None:
        """Store a working table. An array by itself becomes its column `VALUES`."""
        self.save_batch(name, as_batch(columns))

    def load(self, name: str, column: str = VALUES) -> Array:
        """A column of a working table, as a read-only array."""
        return as_numpy(self.batch(name).column(column))

    def scan(self, name: str) -> pl.LazyFrame:
        """A working table of numbers, as the start of a query."""
        return pl.DataFrame(self.batch(name)).lazy()

    @abstractmethod
    def save_batch(self, name: str, batch: Batch) -> None: ...

    @abstractmethod
    def batch(self, name: str) -> Batch: ...

    @abstractmethod
    def save_table(self, name: str, table: pl.DataFrame) -> None: ...

    @abstractmethod
    def table(self, name: str, columns: list[str] | None = None) -> pl.DataFrame: ...

    @abstractmethod
    def drop(self, *prefixes: str) -> None:
        """Forget everything whose name is one of these, or starts with one of these and a dot."""


@dataclass
class MemoryShard(Shard):
    """A shard held in memory."""

    batches: dict[str, Batch] = field(default_factory=dict)
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)
    _views: dict[str, dict[str, Array]] = field(default_factory=dict, init=False)
    """NumPy's view of each batch's columns, since a run loads them thousands of times."""

    def save_batch(self, name: str, batch: Batch) -> None:
        self.batches[name] = batch
        self._views[name] = dict(zip(batch.schema.names, map(as_numpy, batch.columns), strict=True))

    def load(self, name: str, column: str = VALUES) -> Array:
        return self._views[name][column]

    def batch(self, name: str) -> Batch:
        return self.batches[name]

    def save_table(self, name: str, table: pl.DataFrame) -> None:
        self.tables[name] = table

    def table(self, name: str, columns: list[str] | None = None) -> pl.DataFrame:
        return self.tables[name] if columns is None else self.tables[name].select(columns)

    def drop(self, *prefixes: str) -> None:
        for held in (self.batches, self.tables, self._views):
            for name in [name for name in held if name.startswith(prefixes) and matches(name, prefixes)]:
                del held[name]


@dataclass(frozen=True)
class DiskShard(Shard):
    """A folder with an Arrow IPC file for each table, written atomically. Working tables are mapped from it."""

    folder: Path

    def save_batch(self, name: str, batch: Batch) -> None:
        with atomic(self.table_path(name)) as path, path.open("wb") as file:
            write_batch(file, batch)

    def batch(self, name: str) -> Batch:
        return read_batch(mapped(str(self.table_path(name)))[0])

    def load(self, name: str, column: str = VALUES) -> Array:
        return mapped_column(f"{self.folder}/{name}.arrow", column)

    def save_table(self, name: str, table: pl.DataFrame) -> None:
        with atomic(self.table_path(name)) as path:
            table.rechunk().write_ipc(path, record_batch_size=max(table.height, 1))

    def table(self, name: str, columns: list[str] | None = None) -> pl.DataFrame:
        frame = pl.scan_ipc(self.table_path(name), glob=False, hive_partitioning=False)
        return (frame if columns is None else frame.select(columns)).collect(engine="in-memory").rechunk()

    def unmapped_table(self, name: str) -> pl.DataFrame:
        """A table that may outlive its file: Windows cannot delete or replace a file that is mapped."""
        return pl.read_ipc(self.table_path(name).read_bytes()).rechunk()

    def table_path(self, name: str) -> Path:
        return self.folder / f"{name}.arrow"

    def drop(self, *prefixes: str) -> None:
        for path in self.folder.iterdir():
            if matches(path.stem, prefixes):
                # On Windows a file that is still mapped stays until its folder is removed.
                with suppress(FileNotFoundError, PermissionError):
                    path.unlink()


@dataclass(frozen=True)
class View(Shard):
    """Another shard's tables, under the names that a subclass gives them."""

    shard: Shard

    def _stored(self, name: str) -> str:
        return name

    def save_batch(self, name: str, batch: Batch) -> None:
        self.shard.save_batch(self._stored(name), batch)

    def load(self, name: str, column: str = VALUES) -> Array:
        return self.shard.load(self._stored(name), column)

    def batch(self, name: str) -> Batch:
        return self.shard.batch(self._stored(name))

    def save_table(self, name: str, table: pl.DataFrame) -> None:
        self.shard.save_table(self._stored(name), table)

    def table(self, name: str, columns: list[str] | None = None) -> pl.DataFrame:
        return self.shard.table(self._stored(name), columns)

    def drop(self, *prefixes: str) -> None:
        self.shard.drop(*map(self._stored, prefixes))


@dataclass(frozen=True)
class ScopedShard(View):
    """A shard in which the names that start with `scope` belong to one `owner` alone."""

    scope: str
    owner: int

    def _stored(self, name: str) -> str:
        own = matches(name, (self.scope,))
        return f"{self.scope}.{self.owner}{name.removeprefix(self.scope)}" if own else name


@dataclass(frozen=True)
class PiecedShard(View):
    """A shard whose input tables several Dask tasks (readers) wrote in pieces, each as `<table>.<reader>`."""

    readers: int
    """A bit for each reader that wrote a piece. Looking for the pieces instead would let a late repeat of a task
    read only some."""
    joined: tuple[int, ...] = ()
    """For each joined table, a bit for each reader that wrote a piece of it."""

    def table(self, name: str, columns: list[str] | None = None) -> pl.DataFrame:
        pieced = {INPUT: self.readers} | {joined_table(index): bits for index, bits in enumerate(self.joined)}
        if name not in pieced:
            return self.shard.table(name, columns)
        readers = (reader for reader in range(pieced[name].bit_length()) if pieced[name] >> reader & 1)
        return pl.concat([self.shard.table(f"{name}.{reader}", columns) for reader in readers], rechunk=True)


@lru_cache(maxsize=16_384)
def matches(name: str, prefixes: tuple[str, ...]) -> bool:
    """Whether the name is one of the prefixes, or starts with one of them and a dot."""
    return any(name == prefix or name.startswith(f"{prefix}.") for prefix in prefixes)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which replaces `path` only once it is complete."""
    partial = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
