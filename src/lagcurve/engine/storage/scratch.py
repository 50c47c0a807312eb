"""Scratch folders: private to one run, removed when it ends, and found again if it was killed."""

import atexit
import errno
import json
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

from lagcurve.engine.memory_plan import format_bytes
from lagcurve.engine.storage.store import atomic
from lagcurve.errors import LagcurveError, warn

if TYPE_CHECKING:
    from filelock import BaseFileLock

Result = TypeVar("Result")

FOLDER_PREFIXES = ("lagcurve-run-", "lagcurve-scratch-", "lagcurve-result-", "lagcurve-input-")
"""How the names of scratch folders start: for a run that can be found again, any other run, results and inputs."""
RUN_PREFIX, _TEMPORARY_PREFIX, RESULT_PREFIX, INPUT_PREFIX = FOLDER_PREFIXES
_MARKER = "lagcurve-scratch.lock"
_LOCK = f"{_MARKER}.held"
_SHARDS = "shards-"
_DISK_FAULTS = {
    errno.ENOSPC: ("is full", "Free some space"),
    errno.EDQUOT: ("is full for this user", "Free some of your quota"),
    errno.EFBIG: ("takes no file so large", "Raise the limit (ulimit -f)"),
    errno.EROFS: ("has become read-only", "Have it checked"),
}


class OwnedFolder:
    """A new private folder that is removed when this object is garbage-collected, or Python exits."""

    def __init__(self, parent: Path | None, prefix: str) -> None:
        try:
            self.path = Path(tempfile.mkdtemp(prefix=prefix, dir=parent))
        except OSError as error:
            raise LagcurveError(
                f"Cannot make a temporary folder ({error}). Free some space, or set TMPDIR or "
                f"lc.Local(workdir=...) to a folder that you may write to."
            ) from error
        self.remove = weakref.finalize(self, _remove_if_creator, self.path, os.getpid())


def _remove_if_creator(path: Path, creator: int) -> None:
    # A forked child inherits the finaliser, but not the ownership.
    if os.getpid() == creator:
        shutil.rmtree(path, ignore_errors=True)
        if path.exists():
            # Windows cannot delete a file that is mapped, as it may be for as long as a traceback is held.
            atexit.register(shutil.rmtree, path, ignore_errors=True)


class Journal:
    """The results of finished stages. With a file, they outlive a killed process."""

    def __init__(self, path: Path | None = None) -> None:
        self._path = path
        self._done: dict[str, Any] = json.loads(path.read_text()) if path and path.exists() else {}
        # The first entry is the memory plan, which by itself saves no work.
        self.resumed = len(self._done) > 1

    def once(self, stage: str, work: Callable[[], Result]) -> Result:
        """The stage's recorded result, or else do `work` and record its result, which must be plain JSON data."""
        if stage not in self._done:
            self._done[stage] = work()
            if self._path is not None:
                with atomic(self._path) as partial:
                    partial.write_text(json.dumps(self._done))
        return cast(Result, self._done[stage])


@contextmanager
def run_folder(workdir: Path | None, fingerprint: str | None) -> Iterator[Path]:
    """The run's scratch folder, which is removed at the end.

    With a `workdir` and a `fingerprint` of the data and settings it is locked and named after the fingerprint, so that
    a killed run finds it again.
    """
    if workdir is None or fingerprint is None:
        owned = OwnedFolder(workdir, _TEMPORARY_PREFIX)
        try:
            yield owned.path
        finally:
            owned.remove()
        return

    folder = workdir / f"{RUN_PREFIX}{fingerprint}"
    foreign = any(not path.name.startswith(_MARKER) for path in folder.glob("*"))
    if foreign and not (folder / _MARKER).exists():
        raise LagcurveError(
            f"{folder} holds files that lagcurve did not write. Move it, or use another workdir."
        )
    folder.mkdir(mode=0o700, exist_ok=True)
    if (lock := try_lock(folder / _LOCK)) is None:
        raise LagcurveError(
            f"The same analysis is already running in {folder}. Wait for it, or use another workdir."
        )
    try:
        (folder / _MARKER).touch()
        _clear_other_runs(folder)
        yield folder
    finally:
        # The journal goes first: a kill during the removal must not leave it pointing at nothing.
        journal_path(folder).unlink(missing_ok=True)
        if not _cleared(folder, lock):
            atexit.register(_clear_if_finished, folder)


def journal_path(folder: Path) -> Path:
    return folder / "journal.json"


def new_shards_folder(folder: Path) -> Path:
    """Make a new folder for a run's shards, as an earlier run's files may be impossible to delete or replace."""
    return Path(tempfile.mkdtemp(prefix=_SHARDS, dir=folder))


def try_lock(path: Path) -> "BaseFileLock | None":
    """Take the lock file at `path`, or give None if it is held. The system releases it when its holder dies."""
    from filelock import FileLock, Timeout

    lock = FileLock(path)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        return None
    return lock


def _cleared(folder: Path, lock: "BaseFileLock") -> bool:
    """Remove a run's files, release its lock, and say whether all its shards went. The marker stays until then."""
    for shards in folder.glob(f"{_SHARDS}*"):
        shutil.rmtree(shards, ignore_errors=True)
    lock.release()
    if any(folder.glob(f"{_SHARDS}*")):
        return False
    with suppress(OSError):
        for path in (*folder.glob(f".{'[0-9a-f]' * 32}.json"), *folder.glob(f"{_MARKER}*")):
            path.unlink(missing_ok=True)
        folder.rmdir()
    return True


def _clear_if_finished(folder: Path) -> None:
    """Remove what a finished run could not delete, unless another run has started in its folder."""
    with suppress(OSError):
        if (folder / _MARKER).exists() and (lock := try_lock(folder / _LOCK)):
            if journal_path(folder).exists():
                lock.release()
            else:
                _cleared(folder, lock)


def _clear_other_runs(own: Path) -> None:
    """Clear what finished runs left in the same workdir, and warn of unfinished ones."""
    for other in own.parent.glob(f"{RUN_PREFIX}*"):
        if other == own or not (other / _MARKER).exists():
            continue
        if journal_path(other).exists():
            warn(
                f"{other} belongs to an unfinished run with other data or settings, so nothing in it is "
                f"used. Delete it unless that run is still going or you mean to resume it."
            )
        else:
            _clear_if_finished(other)


def prepare_workdir(workdir: Path) -> None:
    """Create the workdir if need be, and refuse one that cannot be used."""
    if str(workdir).encode(errors="replace").decode() != str(workdir):
        raise LagcurveError(
            f"Polars cannot read from workdir {str(workdir)!a}, whose name is not UTF-8. Name another."
        )
    try:
        workdir.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=workdir).close()
    except OSError as error:
        raise LagcurveError(
            f"Cannot write to workdir {workdir} ({error.strerror}). Name a folder that you may write to."
        ) from error


def require_space(folder: Path, needed: int) -> None:
    """Refuse if the disk has no room for `needed` bytes in this folder, counting what the folder already holds."""
    held = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
    free = shutil.disk_usage(folder).free
    if needed > free + held:
        raise LagcurveError(
            f"This run needs about {format_bytes(needed)} of disk space in {folder.parent}, which has "
            f"{format_bytes(free)} free. Free some, or pass lc.Local(workdir=...) on a larger disk."
        )


@contextmanager
def full_disk_explained(workdir: Path | str | None) -> Iterator[None]:
    """Turn the errors of a full or read-only scratch disk into a refusal that names the remedy."""
    try:
        yield
    except Exception as error:
        for code, (problem, remedy) in _DISK_FAULTS.items():
            # Polars and Arrow pass the system's error on as text.
            if getattr(error, "errno", None) == code or os.strerror(code) in str(error):
                raise LagcurveError(
                    f"The disk that holds {workdir or 'the temporary folder'} {problem}; this run's scratch files "
                    f"are removed. {remedy}, or pass lc.Local(workdir=...) on a larger disk."
                ) from error
        raise
