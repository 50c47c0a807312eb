"""A design matrix in the shards, the order of its rows, and all that learners derive from it.

Rows are sorted by stratum, then fold, so every (stratum, fold) cell is a run of consecutive rows.
A stratum is any grouping that deserves its own intercept; the estimators use time steps.
"""

import uuid
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from lagcurve.arrays import Array, Flags, Floats, ones, row_count, rows_of_runs
from lagcurve.engine.shards import Result, Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.shard_keys import LayoutArray


@dataclass(frozen=True)
class Layout:
    """The order of a matrix's rows. The shards hold the bounds of its cells beneath `name`."""

    name: str
    strata: int
    folds: int
    weighted: bool
    rows: int

    def array(self, array: LayoutArray) -> str:
        """The stored name of one of the layout's arrays."""
        return f"{self.name}.{array}"

    def cells(self, shard: Shard) -> Array:
        """The first row of each (stratum, fold) cell, and then the number of rows."""
        return shard.load(self.array("cells"))

    def starts(self, shard: Shard) -> Array:
        """The first row of each stratum, and then the number of rows."""
        return self.cells(shard)[:: self.folds]

    def span(self, shard: Shard, strata: tuple[int, ...]) -> slice:
        """The rows from the first of these strata to the last."""
        starts = self.starts(shard)
        return slice(int(starts[strata[0]]), int(starts[strata[-1] + 1]))

    def rows_in(self, shard: Shard, strata: tuple[int, ...]) -> slice | Array:
        """The rows of these strata, without those of any that lie between them."""
        return rows_of_runs(self.starts(shard), strata)

    def cells_among(self, shard: Shard, strata: tuple[int, ...]) -> Array:
        """The bounds of every cell, counting only the rows of these strata."""
        if len(strata) > strata[-1] - strata[0]:
            bounds = self.cells(shard)
            first, last = bounds[strata[0] * self.folds], bounds[(strata[-1] + 1) * self.folds]
            return np.minimum(np.maximum(bounds, first), last).astype(np.int64) - first
        counts = np.zeros((self.strata, self.folds), np.int64)
        counts[list(strata)] = np.diff(self.cells(shard)).reshape(counts.shape)[list(strata)]
        return np.append(0, counts.cumsum())

    def in_strata(self, shard: Shard, strata: tuple[int, ...]) -> Flags:
        return np.repeat(np.isin(np.arange(self.strata), strata), np.diff(self.starts(shard)))

    def strata_of(self, shard: Shard, rows: Array) -> Array:
        """The stratum of each of some rows, which are in order."""
        return np.repeat(np.arange(self.strata), np.diff(np.searchsorted(rows, self.starts(shard))))

    def weights(self, shard: Shard, rows: slice | Array) -> Floats:
        return shard.load(self.array("weight"))[rows] if self.weighted else ones(row_count(rows))

    def sampled(self, shard: Shard, share: float) -> Flags:
        """Flags for the rows in a random share of the units. A smaller share is a subset of a larger one."""
        keys = shard.load(self.array("key"))
        return np.ones(len(keys), bool) if share >= 1 else keys < np.uint64(share * 2.0**64)


@dataclass(frozen=True)
class Threshold:
    """A value of a column at which a regression function jumps, known to lie between `low` and `high`."""

    low: float
    high: float

    def overlaps(self, other: "Threshold") -> bool:
        return self.low < other.high and other.low < self.high


@dataclass(frozen=True)
class Column:
    """What learners know of one column of the design matrix."""

    name: str
    variable: str
    """The variable that it encodes. The indicators of one category's levels have the same."""
    centre: float = 0.0
    scale: float = 1.0
    first_stratum: int = 0
    """In earlier strata the column holds only a fill value, as a lag does before a unit's first row."""
    is_treatment: bool = False
    importance: float = 1.0
    """From 0 to 1: how likely it is to matter. The smooth model gives curves and products to the highest."""
    thresholds: tuple[Threshold, ...] = ()
    partners: frozenset[str] = frozenset()
    """The variables that it is known to interact with."""


@dataclass(frozen=True, eq=False)
class Matrix:
    """A design matrix (float32, rows × columns). It owns its stored table, and whatever learners cache of it."""

    name: str
    layout: Layout
    columns: tuple[Column, ...]
    _identity: str = field(default_factory=lambda: uuid.uuid4().hex, init=False)
    """The key of its caches, on any worker. Names would not do, since a run uses them again."""

    @contextmanager
    def stored(self, shards: Shards, build: Callable[..., Array], *arguments: Any) -> Iterator["Matrix"]:
        """Keep `build(shard, *arguments)` in each shard while the block runs. The caches go with it."""
        shards.each(_store, self.name, build, arguments)
        yield self
        shards.drop(self.name)
        shards.cache.clear(self._identity)

    def load(self, shard: Shard) -> Array:
        return shard.load(self.name)

    def cached(
        self, shards: Shards, kind: str, key: Hashable, build: Callable[[], Result], most: int
    ) -> Result:
        """Something derived from this matrix, built once in each process. At `most` so many of a kind are kept."""
        return shards.cache.get(kind, build, self._identity, key, most)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @cached_property
    def centres(self) -> Floats:
        return np.array([column.centre for column in self.columns])

    @cached_property
    def scales(self) -> Floats:
        return np.array([column.scale for column in self.columns])


def _store(shard: Shard, name: str, build: Callable[..., Array], arguments: tuple[Any, ...]) -> None:
    shard.save(name, build(shard, *arguments))
