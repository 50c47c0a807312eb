"""Tell whether a table's files are still as they were when it was opened."""

import hashlib
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from lagcurve.errors import LagcurveError

MOST_HASHED_BYTES = 32_000_000
_SECOND = 1_000_000_000
_FINE_TICK, _COARSE_TICK = _SECOND // 50, 2 * _SECOND
"""The resolution of file times in nanoseconds, at worst: where they have fractions of a second, and where not."""


@dataclass(frozen=True)
class Fingerprint:
    """The state of a table's files: a hash of their content if they are small, or else their sizes and times."""

    files: list[Path]
    hashed: bool
    states: tuple[object, ...]

    @classmethod
    def of(cls, files: list[Path]) -> "Fingerprint":
        stats = [file.stat() for file in files]
        hashed = sum(stat.st_size for stat in stats) <= MOST_HASHED_BYTES
        if not hashed:
            _wait_for_tick(max(stat.st_ctime_ns, stat.st_mtime_ns) for stat in stats)
        return cls(files, hashed, tuple(_state(file, hashed) for file in files))

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """A context that refuses on exit if a file has changed. That refusal replaces any error raised within."""
        try:
            yield
        except Exception:
            self._require_same_files()
            raise
        self._require_same_files()

    def _require_same_files(self) -> None:
        if file := self.changed_file():
            raise LagcurveError(
                f"{file} has changed or gone while it was being read, so old and new rows may be mixed. Run "
                f"again once nothing is writing to it."
            ) from None

    def changed_file(self) -> Path | None:
        pairs = zip(self.files, self.states, strict=True)
        return next((file for file, state in pairs if _state(file, self.hashed) != state), None)


def _state(file: Path, hashed: bool) -> object:
    try:
        stat = file.stat()
        if hashed and stat.st_size <= MOST_HASHED_BYTES:
            with file.open("rb") as content:
                return hashlib.file_digest(content, "sha256").digest()
    except OSError:
        return None
    # A program can set the time of modification back, but not that of the last change of status.
    return stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns


def _wait_for_tick(times: Iterable[int]) -> None:
    """Sleep until the file system's clock has moved on from the newest of these times.

    Until then, a file that has just been written could be written again and keep its times.
    """
    newest = max(times)
    tick = _FINE_TICK if newest % _SECOND else _COARSE_TICK
    time.sleep(min(max(newest + tick - time.time_ns(), 0), tick) / _SECOND)
