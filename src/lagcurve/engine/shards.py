"""Map over shards, then reduce."""

import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, Protocol, TypeVar, cast

from lagcurve.engine.store import Shard

Item = TypeVar("Item")
Result = TypeVar("Result")


class Executor(Protocol):
    @property
    def threads(self) -> int:
        """How many threads one task may use while no other is running."""

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Results in the order of `items`, so that sums do not depend on timing."""


@dataclass(frozen=True)
class Threads:
    threads: int

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        items = list(items)
        if self.threads == 1 or len(items) == 1:
            yield from map(function, items)
            return
        pool = ThreadPoolExecutor(self.threads, thread_name_prefix="lagcurve")
        try:
            # A short queue keeps finished results from piling up ahead of the reduction.
            pending: deque[Future[Result]] = deque()
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) > 2 * self.threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


class Cache:
    """Things that are costly to build and shared by the tasks of one process, such as binned data."""

    def __init__(self) -> None:
        self._slots: dict[str, tuple[Hashable, Any]] = {}
        self._lock = threading.RLock()

    def get(self, slot: str, key: Hashable, build: Callable[[], Result]) -> Result:
        """A slot holds one thing. It is emptied before its replacement is built."""
        with self._lock:
            if slot not in self._slots or self._slots[slot][0] != key:
                self._slots.pop(slot, None)
                self._slots[slot] = (key, build())
            return cast(Result, self._slots[slot][1])

    def clear(self) -> None:
        self._slots.clear()


@dataclass(frozen=True)
class Shards:
    """All the shards of a panel. Functions take a shard first, and never overwrite what they read."""

    items: tuple[Shard, ...]
    executor: Executor
    training_bytes: int = 0
    """What a learner may hold in memory while it trains."""
    cache: Cache = field(default_factory=Cache)
    owner: object = None
    """Whatever must stay alive for the shards' files to exist."""

    def map(self, function: Callable[..., Result], *arguments: Any) -> Iterator[Result]:
        return self.executor.map(partial(_call, function, arguments), self.items)

    def each(self, function: Callable[..., None], *arguments: Any) -> None:
        deque(self.map(function, *arguments), maxlen=0)

    def sum(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Add the shards' results: numbers, arrays, or tuples of these."""
        return reduce(add, self.map(function, *arguments))

    def drop(self, *prefixes: str) -> None:
        self.each(_drop, prefixes)


def _call(function: Callable[..., Result], arguments: tuple[Any, ...], shard: Shard) -> Result:
    return function(shard, *arguments)


def _drop(shard: Shard, prefixes: tuple[str, ...]) -> None:
    shard.drop(*prefixes)


def add(left: Any, right: Any) -> Any:
    if isinstance(left, tuple):
        return tuple(add(*pair) for pair in zip(left, right, strict=True))
    return left + right
