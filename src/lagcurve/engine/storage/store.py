"""Where a shard keeps its tables and arrays."""

import io
import mmap
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO, Protocol

import numpy as np
import polars as pl

from lagcurve.arrays import Array
from lagcurve.shard_keys import INPUT, joined_table


class Shard(Protocol):
    """A set of whole units, with named tables and arrays. What is loaded is never written to."""

    def save(self, name: str, array: Array) -> None: ...

    def load(self, name: str) -> Array: ...

    def save_table(self, name: str, table: pl.DataFrame) -> None: ...

    def table(self, name: str, columns: list[str] | None = None) -> pl.DataFrame: ...

    def drop(self, *prefixes: str) -> None:
        """Forget everything whose name is one of these, or starts with one of these and a dot."""


@dataclass
class MemoryShard:
    arrays: dict[str, Array] = field(default_factory=dict)
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)

    def save(self, name: str, array: Array) -> None:
        # Read-only, like a mapped file: both stores then behave alike and share compiled kernels.
        stored = np.ascontiguousarray(array).view()
        stored.flags.writeable = False
        self.arrays[name] = stored

    def load(self, name: str) -> Array:
        return self.arrays[name]

    def save_table(self, name: str, table: pl.DataFrame) -> None:
        self.tables[name] = table

    def table(self, name: str, columns: list[str] | None = None) -> pl.DataFrame:
        return self.tables[name] if columns is None else self.tables[name].select(columns)

    def drop(self, *prefixes: str) -> None:
        for held in (self.arrays, self.tables):
            for name in [name for name in held if name.startswith(prefixes) and matches(name, prefixes)]:
                del held[name]


@dataclass(frozen=True)
class DiskShard:
    """Tables are Arrow IPC files and arrays are mapped `.npy` files, all written atomically."""

    folder: Path
    _bounds: dict[str, Array] = field(default_factory=dict, init=False, compare=False, repr=False)
    """The small arrays of cell bounds, which nearly every step asks for several times."""

    def save(self, name: str, array: Array) -> None:
        with atomic(self.folder / f"{name}.npy") as path, path.open("wb") as file:
            write_array(file, array)

    def load(self, name: str) -> Array:
        if name in self._bounds:
            return self._bounds[name]
        with (self.folder / f"{name}.npy").open("rb", buffering=0) as file:
            if name.endswith(".cells"):
                return self._bounds.setdefault(name, read_array(file.read()))
            return read_array(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))

    def save_table(self, name: str, table: pl.DataFrame) -> None:
        with atomic(self.table_path(name)) as path:
            table.rechunk().write_ipc(path, record_batch_size=max(table.height, 1))

    def table(self, name: str, columns: list[str] | None = None) -> pl.DataFrame:
        frame = pl.scan_ipc(self.table_path(name), glob=False, hive_partitioning=False)
        return (frame if columns is None else frame.select(columns)).collect(engine="in-memory").rechunk()

    def unmapped_table(self, name: str) -> pl.DataFrame:
        """For a table that outlives its file: Windows cannot delete or replace a file that is mapped."""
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
class View:
    """Another shard, perhaps under other names."""

    shard: Shard

    def _stored(self, name: str) -> str:
        return name

    def save(self, name: str, array: Array) -> None:
        self.shard.save(self._stored(name), array)

    def load(self, name: str) -> Array:
        return self.shard.load(self._stored(name))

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
    """A shard whose input several readers wrote, each as `input.<reader>`."""

    readers: int
    """A bit for each. Looking for the pieces instead would let a late repeat of a task read only some."""
    joined: tuple[int, ...] = ()
    """The same for each joined table."""

    def table(self, name: str, columns: list[str] | None = None) -> pl.DataFrame:
        pieced = {INPUT: self.readers} | {joined_table(index): bits for index, bits in enumerate(self.joined)}
        if name not in pieced:
            return self.shard.table(name, columns)
        readers = (reader for reader in range(pieced[name].bit_length()) if pieced[name] >> reader & 1)
        return pl.concat([self.shard.table(f"{name}.{reader}", columns) for reader in readers], rechunk=True)


def write_array(file: BinaryIO, array: Array) -> None:
    """The `.npy` format, without `np.save`, which would hide the errno of a full disk."""
    array = np.ascontiguousarray(array)
    np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
    file.write(array.reshape(-1).view(np.uint8).data)


def read_array(content: bytes | mmap.mmap) -> Array:
    """A view of `.npy` content. Runs load arrays so often that `np.load`'s parsing of headers would show."""
    start = 10 + int.from_bytes(content[8:10], "little")
    shape, _, dtype = _parse_header(content[8:start])
    return np.frombuffer(content, dtype, offset=start).reshape(shape)


@lru_cache(maxsize=16_384)
def _parse_header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    return np.lib.format.read_array_header_1_0(io.BytesIO(header))


@lru_cache(maxsize=16_384)
def matches(name: str, prefixes: tuple[str, ...]) -> bool:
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
