"""Counts along a unit's rows, for outcomes whose events end a trial but not the unit."""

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
