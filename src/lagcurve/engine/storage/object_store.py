"""Storage that every worker sees: a shared folder, or an object store behind an Arrow file system."""

import io
import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl
from pyarrow import fs

from lagcurve.engine.storage.arrow import Batch, read_batch, write_batch
from lagcurve.engine.storage.filesystems import as_arrow_system
from lagcurve.engine.storage.store import DiskShard, Shard, matches
from lagcurve.errors import LagcurveError, as_path


@dataclass(frozen=True)
class Folder:
    """A folder in an Arrow file system, which may be local or an object store."""

    system: fs.FileSystem
    path: str

    @classmethod
    def at(cls, location: str | os.PathLike[str], system: Any = None) -> "Folder":
        if not isinstance(location, str | os.PathLike):
            raise LagcurveError(f"workdir={location!r} must be a shared folder, or a URI such as s3://...")
        text = os.fspath(location)
        if system is not None:
            return cls(as_arrow_system(system), text.rstrip("/"))
        if "://" not in text:
            return cls(fs.LocalFileSystem(), as_path("workdir", text).absolute().as_posix())
        try:
            system, path = fs.FileSystem.from_uri(text)
        except (ValueError, OSError, ImportError) as error:
            raise LagcurveError(
                f"Cannot open workdir: {error}. Give a folder, or a URI such as s3://..."
            ) from error
        return cls(as_arrow_system(system), path.rstrip("/"))

    def __truediv__(self, name: str) -> "Folder":
        return Folder(self.system, f"{self.path}/{name}")

    @property
    def is_local(self) -> bool:
        return isinstance(self.system, fs.LocalFileSystem)

    def create(self) -> "Folder":
        self.system.create_dir(self.path)
        return self

    def remove(self) -> None:
        with suppress(OSError):
            self.system.delete_dir(self.path)

    def names(self) -> list[str]:
        found = self.system.get_file_info(fs.FileSelector(self.path, allow_not_found=True))
        return sorted(entry.base_name for entry in found)

    def read(self, name: str) -> bytes:
        with self.system.open_input_stream(f"{self.path}/{name}", compression=None) as file:
            return bytes(file.read())

    def write(self, name: str, content: bytes) -> None:
        """Write an object, which the store shows only once it is complete."""
        with self.system.open_output_stream(f"{self.path}/{name}", compression=None) as file:
            file.write(content)

    def take(self, file: Path, name: str) -> None:
        """Move a finished file here from `staging`."""
        if self.is_local:
            file.replace(Path(self.path) / name)
        else:
            self.write(name, file.read_bytes())

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """A private local folder, from which `take` is cheap."""
        folder = tempfile.mkdtemp(prefix="lagcurve-staging-", dir=self.path if self.is_local else None)
        try:
            yield Path(folder)
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def shard(self) -> Shard:
        return DiskShard(Path(self.path)) if self.is_local else ObjectShard(self)


class OwnedSharedFolder:
    """A new folder that is removed when this object is garbage-collected, or Python exits."""

    def __init__(self, parent: Folder, prefix: str) -> None:
        self.folder = (parent / f"{prefix}{uuid.uuid4().hex}").create()
        self.remove = weakref.finalize(self, self.folder.remove)


@dataclass(frozen=True)
class ObjectShard(Shard):
    """A shard in an object store, with an Arrow IPC file for each table."""

    folder: Folder

    def save_batch(self, name: str, batch: Batch) -> None:
        write_batch(content := io.BytesIO(), batch)
        self.folder.write(f"{name}.arrow", content.getvalue())

    def batch(self, name: str) -> Batch:
        return read_batch(self.folder.read(f"{name}.arrow"))

    def save_table(self, name: str, table: pl.DataFrame) -> None:
        self.folder.write(f"{name}.arrow", table.write_ipc(None).getvalue())

    def table(self, name: str, columns: list[str] | None = None) -> pl.DataFrame:
        table = pl.read_ipc(self.folder.read(f"{name}.arrow"))
        return (table if columns is None else table.select(columns)).rechunk()

    def drop(self, *prefixes: str) -> None:
        for name in self.folder.names():
            if matches(name.rpartition(".")[0], prefixes):
                with suppress(FileNotFoundError):
                    self.folder.system.delete_file(f"{self.folder.path}/{name}")
