"""Whether a policy takes doses off the values at which the recorded ones heap, such as whole numbers or zero."""

import numpy as np

from lagcurve.arrays import Array
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.learners.regression.matrix import Layout
from lagcurve.shard_keys import RECEIVED

_ROWS = 20_000
_HEAP_SHARE, _HEAP_ROWS = 0.004, 8
"""A heap is a value with this share of the rows, and this many. A learner cannot single out a smaller one."""
_MANY_OFF = 0.01
"""The share of rows that a policy may put in heaps of its own before it lacks support."""
_SAME = 1e-5
"""Doses that differ by this share of their range are the same but for rounding."""


def lacks_support(shards: Shards, assigned: str, layout: Layout, steps: tuple[int, ...]) -> bool:
    """Whether many of a policy's doses, stored under `assigned`, heap at values that hardly anyone received."""
    parts = zip(*shards.map(_sampled, assigned, layout, steps), strict=True)
    recorded, given = (np.sort(np.concatenate(part).astype(np.float64), axis=0) for part in parts)
    if not len(given):
        return False
    for before, after in zip(recorded.T, given.T, strict=True):
        slack = _SAME * (before[-1 - len(before) // 100] - before[len(before) // 100])
        had, gets = (_count_near(values, after, slack) for values in (before, after))
        if np.mean((gets >= max(_HEAP_SHARE * len(after), _HEAP_ROWS)) & (gets > 10 * had)) > _MANY_OFF:
            return True
    return False


def _count_near(ordered: Array, values: Array, slack: float) -> Array:
    return np.searchsorted(ordered, values + slack, "right") - np.searchsorted(ordered, values - slack)


def _sampled(shard: Shard, assigned: str, layout: Layout, steps: tuple[int, ...]) -> tuple[Array, Array]:
    share = _ROWS * layout.strata / len(steps) / layout.rows
    rows = layout.sampled(shard, share) & layout.in_strata(shard, steps)
    return shard.load(RECEIVED)[rows], shard.load(assigned)[rows]
