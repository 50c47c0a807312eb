"""Counts of the rows at risk, where an event may end a trial but not its unit."""

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.kernels.jit import kernel


@kernel
def event_free_rows(events: Floats, goes_on: Flags, successors: Array) -> Array:
    """For each row, how many of those just before it go on without an event. A row precedes its successor."""
    free = np.zeros(len(events), np.int16)
    for row in range(len(events)):
        if goes_on[row]:
            free[successors[row]] = (free[row] + 1) * (events[row] == 0.0)
    return free


@kernel
def count_kinds(rows: Array, groups: Array, kinds: Array, event_free: Array | None, period: int) -> Array:
    """Some rows by their `groups` (up to 4) and `kinds` (up to 16), without any that had an event within `period`."""
    counts = np.zeros((4, 16), np.int64)
    for place in range(len(rows)):
        row = np.uint64(rows[place])
        counts[groups[place], kinds[row]] += 1 if event_free is None else event_free[row] >= period
    return counts
