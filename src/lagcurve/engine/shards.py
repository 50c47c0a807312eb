"""Map over shards, then reduce."""

import os
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import chain
from typing import Any, Protocol, TypeVar, cast

from lagcurve.engine.storage.store import ScopedShard, Shard

Item = TypeVar("Item")
Result = TypeVar("Result")


class Executor(Protocol):
    """What runs the tasks: `Threads` on this machine, or a Dask `Cluster`."""

    @property
    def threads(self) -> int:
        """How many threads one task may use while no other is running."""

    def batch(self, shards: int) -> int:
        """How many shards to put in one task, when there are `shards` in all."""

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Results in the order of `items`, so that sums do not depend on timing."""


@dataclass(frozen=True)
class Threads:
    """The `Executor` for a pool of threads in this process."""

    threads: int

    def batch(self, shards: int) -> int:
        return 1

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        items = list(items)
        if self.threads == 1 or len(items) == 1:
            yield from map(function, items)
            return
        pool = _pool(self.threads)
        # A short queue keeps finished results from piling up ahead of the reduction.
        pending: deque[Future[Result]] = deque()
        try:
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) > 2 * self.threads:
                    yield _first_result(pending)
            while pending:
                yield _first_result(pending)
        finally:
            wait([future for future in pending if not future.cancel()])


def _first_result(pending: deque[Future[Result]]) -> Result:
    """The oldest task's result. It stays queued until done, so an interrupted run awaits it before cleaning up."""
    pending[0].result()
    return pending.popleft().result()


_of_this_thread = threading.local()


def _pool(threads: int) -> ThreadPoolExecutor:
    """A pool that is kept, since starting threads for every map costs a tenth of a short run.

    Each calling thread has its own pool, so that a task may map in turn; and so has a forked process.
    """
    if getattr(_of_this_thread, "key", None) != (key := (os.getpid(), threads)):
        _of_this_thread.key = key
        _of_this_thread.pool = ThreadPoolExecutor(threads, thread_name_prefix="lagcurve")
    return cast(ThreadPoolExecutor, _of_this_thread.pool)


class Cache:
    """Things that are costly to build and shared by the tasks of one process, such as binned data."""

    def __init__(self) -> None:
        self._kinds: dict[str, dict[tuple[str, Hashable], Any]] = {}
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()

    def get(
        self, kind: str, build: Callable[[], Result], owner: str = "", key: Hashable = None, most: int = 1
    ) -> Result:
        """The owner's entry of this kind and key, built if it is absent. Each kind keeps its `most` last used.

        The oldest is dropped before its replacement is built, so that the two never need memory together.
        """
        with self._lock:
            held, place = self._kinds.setdefault(kind, {}), (owner, key)
            if place not in held and len(held) == most:
                del held[next(iter(held))]
            held[place] = held.pop(place) if place in held else build()
            return cast(Result, held[place])

    def clear(self, owner: str | None = None) -> None:
        """Forget what one owner has, or everything."""
        with self._lock:
            for kind, held in self._kinds.items():
                self._kinds[kind] = {place: held[place] for place in held if owner not in (None, place[0])}


@dataclass(frozen=True)
class Shards:
    """All the shards of a panel. The functions mapped over them take a shard first.

    Within a run no name is saved twice with different content. A task can therefore be repeated at any
    time, even by a worker that was given up for lost, and nothing changes.
    """

    items: tuple[Shard, ...]
    executor: Executor
    training_bytes: int = 0
    """What a learner may hold in memory while it trains."""
    cache: Cache = field(default_factory=Cache)
    owner: object = None
    """Whatever must stay alive for the shards' files to exist."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"owner": None}

    def map(self, function: Callable[..., Result], *arguments: Any) -> Iterator[Result]:
        return chain.from_iterable(self.executor.map(partial(_call, function, arguments), self._batches()))

    def each(self, function: Callable[..., None], *arguments: Any) -> None:
        deque(self.map(function, *arguments), maxlen=0)

    def sum(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Add the shards' results: anything with `+`, or tuples of such."""
        return reduce(add, self.executor.map(partial(_call_and_add, function, arguments), self._batches()))

    def drop(self, *prefixes: str) -> None:
        self.each(_drop, prefixes)

    def scoped(self, scope: str, owner: int) -> "Shards":
        """The same shards, in which the names that start with `scope` are private to `owner`."""
        return replace(self, items=tuple(ScopedShard(shard, scope, owner) for shard in self.items))

    def _batches(self) -> list[tuple[Shard, ...]]:
        size = self.executor.batch(len(self.items))
        return [self.items[start : start + size] for start in range(0, len(self.items), size)]


def _call(
    function: Callable[..., Result], arguments: tuple[Any, ...], batch: tuple[Shard, ...]
) -> list[Result]:
    return [function(shard, *arguments) for shard in batch]


def _call_and_add(
    function: Callable[..., Result], arguments: tuple[Any, ...], batch: tuple[Shard, ...]
) -> Result:
    return reduce(add, (function(shard, *arguments) for shard in batch))


def _drop(shard: Shard, prefixes: tuple[str, ...]) -> None:
    shard.drop(*prefixes)


def add(left: Any, right: Any) -> Any:
    """`left + right`, item by item for tuples."""
    if isinstance(left, tuple):
        return tuple(add(*pair) for pair in zip(left, right, strict=True))
    return left + right
