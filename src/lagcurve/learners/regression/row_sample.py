"""Rows gathered from the shards into one array, for learners that cannot work on sums."""

from dataclasses import dataclass

import numpy as np

from lagcurve.arrays import Array
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.learners.regression.matrix import Layout, Matrix

_MOST_VALUES = 4_000_000


@dataclass(frozen=True)
class Places:
    """For each of some rows of a shard: its cell, its stratum, and its unit's random key."""

    cells: Array
    strata: Array
    keys: Array


def locate(shard: Shard, layout: Layout, rows: Array) -> Places:
    cells = np.searchsorted(layout.cells(shard), rows, side="right") - 1
    return Places(cells, cells // layout.folds, shard.load(layout.array("key"))[rows])


def canonical_order(places: list[Places]) -> Array:
    """The order that the gathered rows would have in a single shard, so that sharding changes no fit."""
    return np.lexsort(
        (np.concatenate([part.keys for part in places]), np.concatenate([part.cells for part in places]))
    )


def sampling_share(layout: Layout, rows: int, width: int) -> float:
    """The share of units that gives about this many rows, or fewer if they are wide."""
    return min(rows, _MOST_VALUES // (width + 1)) / layout.rows


def sample_rows(shards: Shards, matrix: Matrix, columns: range, rows: int) -> tuple[Array, Array]:
    """About this many rows of whole units, and their strata. The shards decide neither which nor their order."""
    share = sampling_share(matrix.layout, rows, len(columns))
    blocks, places = zip(*shards.map(_sampled_rows, matrix, columns, share), strict=True)
    order = canonical_order(list(places))
    return np.concatenate(blocks)[order], np.concatenate([part.strata for part in places])[order]


def _sampled_rows(shard: Shard, matrix: Matrix, columns: range, share: float) -> tuple[Array, Places]:
    rows = np.flatnonzero(matrix.layout.sampled(shard, share))
    return matrix.load(shard)[rows, columns.start : columns.stop], locate(shard, matrix.layout, rows)


def affordable_share(rows: int, row_bytes: float, budget: int) -> float:
    """The share of units whose rows fit in `budget` bytes, rounded down to two significant digits."""
    share = budget / max(rows * row_bytes, 1)
    if share >= 1:
        return 1.0
    digits = 1 - int(np.floor(np.log10(max(share, 1e-12))))
    return float(np.floor(share * 10**digits) / 10**digits)
