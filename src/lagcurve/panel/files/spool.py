"""Converted copies of files: in memory while they are small, and in a private folder after that."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

from lagcurve.engine.scratch import OwnedFolder
from lagcurve.errors import LagcurveError

IN_MEMORY_BYTES = 32_000_000


class Spool:
    """The files go when this object does."""

    def __init__(self) -> None:
        self._folder: OwnedFolder | None = None
        self._held = 0
        self._files = 0

    @property
    def on_disk(self) -> bool:
        return self._folder is not None

    def has_room(self, size: int) -> bool:
        """Whether this many more bytes may stay in memory. They are counted either way."""
        self._held += size
        return self._held <= IN_MEMORY_BYTES

    def new_path(self) -> Path:
        self._folder = self._folder or OwnedFolder(None, "lagcurve-input-")
        self._files += 1
        return self._folder.path / str(self._files)

    def keep(self, blocks: Iterable[bytes]) -> bytes | Path:
        blocks, held = iter(blocks), io.BytesIO()
        for block in blocks:
            held.write(block)
            if not self.has_room(len(block)):
                break
        else:
            return held.getvalue()
        path = self.new_path()
        with path.open("wb", buffering=0) as file:
            _write(file, held.getvalue(), path)
            held.close()
            for block in blocks:
                _write(file, block, path)
        return path


def _write(file: BinaryIO, block: bytes, path: Path) -> None:
    try:
        while block:
            block = block[file.write(block) :]
    except OSError as error:
        raise LagcurveError(
            f"Cannot write a converted copy of the data in {path.parent.parent} ({error.strerror}). "
            f"Free some space, or set TMPDIR to a folder on a larger disk."
        ) from error
