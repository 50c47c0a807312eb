"""The executor that sends tasks to a Dask cluster, and the cache that its workers keep."""

import ctypes
import pickle
import platform
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from typing import Any

from lagcurve.engine.shards import Cache, Item, Result, Threads
from lagcurve.errors import LagcurveError

_MOST_SHARDS_PER_TASK = 32
_PATIENCE_SECONDS = 60
"""How long to wait for a worker when the cluster has none."""
_GLIBC_THRESHOLDS = {-1: 64 * 2**20, -3: 32 * 2**20}
"""M_TRIM_THRESHOLD and M_MMAP_THRESHOLD, at the most that glibc would raise them to by itself."""

_caches: dict[str, Cache] = {}
"""On a worker, the cache of each run."""


@dataclass(frozen=True)
class Cluster:
    """The `Executor` that runs tasks on a Dask client's workers."""

    client: Any
    engine: object
    """The engine, kept alive because it closes a connection that it opened itself."""
    slots: int
    """How many tasks the cluster runs at once."""
    threads: int = 1

    def __reduce__(self) -> tuple[Any, ...]:
        """Unpickle as a single thread, so that a task that is handed the shards maps over them on its own worker."""
        return Threads, (1,)

    def batch(self, shards: int) -> int:
        return min(-(-shards // self.slots), _MOST_SHARDS_PER_TASK)

    def each(self, function: Callable[[Item], None], items: Sequence[Item]) -> None:
        """Apply a function that has one item for each shard, in batches like those of the shards."""
        size = self.batch(len(items))
        batches = (items[start : start + size] for start in range(0, len(items), size))
        deque(self.map(partial(_apply_to_all, function), batches), maxlen=0)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        if self.client.status != "running":
            # A fit may outlive its cluster, and its files are where this process can read them.
            yield from map(function, items)
            return
        import cloudpickle

        # As bytes, so that the scheduler neither unpacks the arguments nor searches them for tasks.
        payloads = (cloudpickle.dumps((function, item)) for item in items)
        pending: deque[Any] = deque()
        try:
            while True:
                # Tasks that are sent together start together. Sent singly, they are 10 ms apart.
                if fresh := list(islice(payloads, 3 * self.slots - len(pending))):
                    pending.extend(self.client.map(_lagcurve_task, fresh, pure=False))
                if not pending:
                    return
                yield self._result(pending)
        finally:
            # A running task cannot be stopped, and must not write after its folder is removed.
            for future in pending:
                with suppress(Exception):
                    future.exception(timeout=_PATIENCE_SECONDS)

    def _result(self, pending: deque[Any]) -> Any:
        from distributed import KilledWorker

        future = pending.popleft()
        while True:
            try:
                return future.result(timeout=_PATIENCE_SECONDS)
            except KilledWorker as error:
                raise LagcurveError(
                    "One task killed several workers in turn, most likely by exhausting their memory. "
                    "Give the workers more memory, or fewer threads."
                ) from error
            except TimeoutError:
                if future.done():
                    raise
                if not self.client.nthreads():
                    pending.clear()
                    raise LagcurveError(
                        "The Dask cluster has lost all its workers. Start some, and run again."
                    ) from None


def _apply_to_all(function: Callable[[Item], None], items: Sequence[Item]) -> None:
    for item in items:
        function(item)


def _lagcurve_task(payload: bytes) -> Any:
    _prepare_worker()
    function, item = pickle.loads(payload)
    return function(item)


@cache
def _prepare_worker() -> None:
    from threadpoolctl import threadpool_limits

    # Tasks already occupy a worker's threads.
    threadpool_limits(1, user_api="blas")
    # Dask tells glibc to hand memory back at once, so every temporary array would be paged in afresh.
    if platform.libc_ver()[0] == "glibc":
        for option, size in _GLIBC_THRESHOLDS.items():
            ctypes.CDLL(None).mallopt(option, size)


class ClusterCache(Cache):
    """A cache that arrives on a worker as that worker's own cache for the run."""

    def __init__(self, client: Any, run: str) -> None:
        super().__init__()
        self._client, self._run = client, run

    def __reduce__(self) -> tuple[Any, ...]:
        return _cache_of, (self._run,)

    def clear(self, owner: str | None = None) -> None:
        super().clear(owner)
        if self._client.status == "running":
            with suppress(OSError):
                self._client.run(_forget, self._run, owner, on_error="ignore")


def _cache_of(run: str) -> Cache:
    return _caches.setdefault(run, Cache())


def _forget(run: str, owner: str | None) -> None:
    if owner is None:
        _caches.pop(run, None)
    elif run in _caches:
        _caches[run].clear(owner)
