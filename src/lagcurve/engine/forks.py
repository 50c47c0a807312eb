"""Keep a forked process from hanging.

A fork copies Polars' thread pools without their threads, so a pool that had started before it never answers. One that
had not starts afresh, and such a fork is fine.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from lagcurve.engine.shards import Item, Result
from lagcurve.errors import LagcurveError
from lagcurve.polars_internals.plans import has_scan

_TIMEOUT_SECONDS = 4.0
"""How long a probe of a few milliseconds may take before it counts as hung."""
_POLL_SECONDS = 0.1
_FORKED_WITHOUT_EXEC = 0x40
"""The Linux process flag `PF_FORKNOEXEC`."""


def _finishes(task: Callable[[], object]) -> bool:
    """Whether a tiny task ends. Time in which Polars' code is still being read from a slow disk does not count."""
    import resource

    def attempt() -> None:
        with suppress(Exception):
            task()

    thread = threading.Thread(target=attempt, name="lagcurve-probe", daemon=True)
    thread.start()
    waited = 0.0
    while thread.is_alive() and waited < _TIMEOUT_SECONDS:
        faults = resource.getrusage(resource.RUSAGE_SELF).ru_majflt
        thread.join(_POLL_SECONDS)
        waited += _POLL_SECONDS * (faults == resource.getrusage(resource.RUSAGE_SELF).ru_majflt)
    return not thread.is_alive()


@dataclass
class _Pool:
    """One of Polars' thread pools, and whether a fork has left it without its threads."""

    thread_names: tuple[str, ...]
    """How the names of its threads start."""
    probe: Callable[[], object]
    lost: bool | None = False
    """Whether a fork lost the threads, or None if only the probe can tell.

    The probe starts the pool, and so spoils later forks.
    """
    lost_to_child: bool | None = False
    """What `lost` will be in the child of the fork that is under way."""

    def is_lost(self) -> bool:
        if self.lost is None:
            self.lost = not _finishes(self.probe)
        return self.lost


def _compute() -> None:
    query = pl.LazyFrame({"x": [2, 1]}).group_by("x").len().sort("x")
    query.collect(engine="in-memory")
    query.collect(engine="streaming")


def _write_and_read() -> None:
    pl.scan_ipc(pl.DataFrame({"x": [1]}).write_ipc(None).getvalue()).collect()


_COMPUTING = _Pool(("polars-0", "async-executor"), _compute)
_FILES = _Pool(("tokio-",), _write_and_read)
"""The pool that reads and writes files. Making a `Panel` starts only this one; a run in memory does without."""


def require_threads(files: bool = False) -> None:
    """Refuse if Polars cannot compute in this process or, with `files`, cannot read and write."""
    if _COMPUTING.is_lost() or (files and _FILES.is_lost()):
        raise _forked()


def require_threads_for(data: object) -> None:
    """Refuse if Polars cannot work on this table, or on the files that it stands for, in this process."""
    in_memory = hasattr(data, "shape")
    require_threads(files=not (in_memory or isinstance(data, pl.LazyFrame)))
    if isinstance(data, pl.LazyFrame) and _FILES.is_lost():
        # Planning a scan may itself hang.
        scans: list[bool] = []
        if not _finishes(lambda: scans.append(has_scan(data))) or any(scans):
            raise _forked()


def map_with_openmp(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Apply a function that uses OpenMP to one item at a time, also in a forked process.

    OpenMP's threads belong to the thread that started them, so a fork needs a new one.
    """
    if os.getpid() == _UNFORKED_PROCESS:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(1, thread_name_prefix="lagcurve") as thread:
        for item in items:
            yield thread.submit(function, item).result()


def _forked() -> LagcurveError:
    return LagcurveError(
        "This process was forked from one that had already used Polars, whose threads do not survive a fork, so "
        'the work would hang. Start processes with "spawn", as in multiprocessing.get_context("spawn").Pool() or '
        'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
    )


def _status(task: Path) -> tuple[str, list[str]]:
    """The name of a thread or process on Linux, and the fields after it, of which the first is its state."""
    name, _, fields = (task / "stat").read_text(errors="replace").partition("(")[2].rpartition(")")
    return name, fields.split()


def _before_fork() -> None:
    own = str(threading.get_native_id())
    try:
        others = [_status(task) for task in Path("/proc/self/task").iterdir() if task.name != own]
        # A thread that has only just started is running, and has no name yet.
        certain = all(fields[:1] == ["S"] for _, fields in others)
    except OSError:
        others, certain = [], False
    for pool in (_COMPUTING, _FILES):
        if pool.lost or any(name.startswith(pool.thread_names) for name, _ in others):
            pool.lost_to_child = True
        else:
            pool.lost_to_child = pool.lost if certain else None


def _in_child() -> None:
    for pool in (_COMPUTING, _FILES):
        pool.lost = pool.lost_to_child


def _may_be_forked() -> bool:
    with suppress(OSError, LookupError, ValueError):
        if int(_status(Path("/proc/self"))[1][6]) & _FORKED_WITHOUT_EXEC:
            return True
    processes = sys.modules.get("multiprocessing")
    return bool(
        processes and processes.parent_process() and processes.get_start_method(allow_none=True) != "spawn"
    )


_UNFORKED_PROCESS = None if _may_be_forked() else os.getpid()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
    if _UNFORKED_PROCESS is None:
        # lagcurve was imported after the fork, and did not see it.
        _COMPUTING.lost = _FILES.lost = None
