"""Rows gathered from the shards into one array, for learners that cannot work on sums."""

from dataclasses import dataclass

import numpy as np

from lagcurve.arrays import Array
from lagcurve.engine.store import Shard
from lagcurve.learners.data import Layout


@dataclass(frozen=True)
class Places:
    """Where some of a shard's rows lie."""

    cells: Array
    strata: Array
    keys: Array


def locate(shard: Shard, layout: Layout, rows: Array) -> Places:
    cells = np.searchsorted(layout.cells(shard), rows, side="right") - 1
    return Places(cells, cells // layout.folds, shard.load(f"{layout.name}.key")[rows])


def canonical_order(places: list[Places]) -> Array:
    """The order that the gathered rows would have in a single shard, so that sharding changes no fit."""
    return np.lexsort(
        (np.concatenate([part.keys for part in places]), np.concatenate([part.cells for part in places]))
    )


def affordable_share(rows: int, row_bytes: float, budget: int) -> float:
    """The share of units that fits in the budget, rounded down to two digits."""
    share = budget / max(rows * row_bytes, 1)
    if share >= 1:
        return 1.0
    digits = 1 - int(np.floor(np.log10(max(share, 1e-12))))
    return float(np.floor(share * 10**digits) / 10**digits)
