"""Converted copies of files: in memory while they are small, and in a private folder after that."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import TypeVar

import polars as pl

from lagcurve.engine.storage.scratch import INPUT_PREFIX, OwnedFolder
from lagcurve.errors import LagcurveError

IN_MEMORY_BYTES = 32_000_000

Piece = TypeVar("Piece")


class Spool:
    """Holds converted copies of input data. Those on disk are deleted when this object is garbage-collected."""

    def __init__(self) -> None:
        self._folder: OwnedFolder | None = None
        self._held = 0.0
        self._files = 0

    @property
    def on_disk(self) -> bool:
        return self._folder is not None

    def keep(self, blocks: Iterable[bytes]) -> bytes | Path:
        """Store a stream of bytes, and give the bytes themselves or the path of a temporary file."""
        held, rest = self._hold(blocks, len)
        if rest is None:
            return b"".join(held)
        with self._new_file() as path, path.open("wb") as file:
            file.writelines(chain(held, rest))
        return path

    def keep_table(self, batches: Iterable[pl.DataFrame]) -> pl.LazyFrame:
        """Store batches of rows, in memory or as temporary Parquet, and give them as a lazy table."""
        held, rest = self._hold(batches, pl.DataFrame.estimated_size)
        if rest is None:
            return pl.concat(held).lazy()
        from pyarrow.parquet import ParquetWriter

        with self._new_file() as path, ParquetWriter(path, held[0].to_arrow().schema) as writer:
            for batch in chain(held, rest):
                writer.write_table(batch.to_arrow())
        return pl.scan_parquet(path, glob=False, hive_partitioning=False)

    def _hold(
        self, pieces: Iterable[Piece], size: Callable[[Piece], float]
    ) -> tuple[list[Piece], Iterator[Piece] | None]:
        """The pieces up to the one that exceeds the memory allowed, and an iterator over the rest; or all and None."""
        rest, held = iter(pieces), []
        for piece in rest:
            held.append(piece)
            self._held += size(piece)
            if self._held > IN_MEMORY_BYTES:
                return held, rest
        return held, None

    @contextmanager
    def _new_file(self) -> Iterator[Path]:
        try:
            self._folder = self._folder or OwnedFolder(None, INPUT_PREFIX)
            self._files += 1
            yield self._folder.path / str(self._files)
        except OSError as error:
            raise LagcurveError(
                f"Cannot write a temporary copy of the data ({error.strerror or error}). Free some space, or "
                f"set TMPDIR to a folder on a larger disk."
            ) from error
