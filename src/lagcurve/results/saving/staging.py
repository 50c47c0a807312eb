"""Hidden paths for unfinished output. If their writer is killed, the next writer removes them.

A writer holds a lock on a file beside its path. The system releases it when the process dies, however it dies.
"""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lagcurve.engine.storage.scratch import try_lock

_NAME = re.compile(r"(\.lagcurve-[0-9a-f]{32})(-lock|\..*)?", re.DOTALL)


def is_staged(path: Path) -> bool:
    """Whether this is the name of unfinished output, or of its lock."""
    return _NAME.fullmatch(path.name) is not None


@contextmanager
def staged(folder: Path, suffix: str = "") -> Iterator[Path]:
    """Yield an unused hidden path in `folder`. Whatever is still there at the end is removed."""
    clear_abandoned(folder)
    while True:
        stem = f".lagcurve-{uuid.uuid4().hex}"
        with _locked(folder, stem) as held:
            # Another writer may have taken the new lock for abandoned, and removed it, before it was held.
            if held is None or (held and _lock_path(folder, stem).exists()):
                try:
                    yield folder / f"{stem}{suffix}"
                finally:
                    _remove(folder / f"{stem}{suffix}")
                    _remove(_lock_path(folder, stem))
                return


def clear_abandoned(folder: Path) -> None:
    """Remove what killed writers left in `folder`. What this user may not remove stays."""
    with suppress(OSError):
        for match in filter(None, map(_NAME.fullmatch, os.listdir(folder))):  # noqa: PTH208
            with suppress(OSError), _locked(folder, match[1]) as held:
                if held:
                    _remove(folder / match[0])


def _lock_path(folder: Path, stem: str) -> Path:
    return folder / f"{stem}-lock"


@contextmanager
def _locked(folder: Path, stem: str) -> Iterator[bool | None]:
    """Try for a staged path's lock, and yield whether it was taken, or None on a file system without locks.

    A lock that was taken is removed at the end.
    """
    path = _lock_path(folder, stem)
    try:
        lock = try_lock(path)
        held: bool | None = lock is not None
    except (NotImplementedError, OSError):
        # A folder that cannot be written to will say so at the first write.
        lock = held = None
    try:
        yield held
    finally:
        if lock is not None:
            _remove(path)
            lock.release()
            if os.name == "nt":
                # Windows removes no file that is open.
                _remove(path)


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink()
