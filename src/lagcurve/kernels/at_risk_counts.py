"""Counts of the rows that are still at risk of an event."""

from typing import Annotated

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.kernels.compilation.jit import (
    Bytes,
    Form,
    IndexTable,
    Mask,
    Out,
    RowNumbers,
    Vector,
    kernel,
)

_Counts = Annotated[Array, Form(np.int16)]


def event_free_rows(events: Floats, goes_on: Flags, successors: Array) -> Array:
    """For each row, how many consecutive rows of its unit just before it have no event and go on to the next.

    Each row must come before its successor.
    """
    free = np.zeros(len(events), np.int16)
    _count_event_free(events, goes_on, successors, free)
    return free


@kernel
def _count_event_free(events: Vector, goes_on: Mask, successors: RowNumbers, free: Out[_Counts]) -> None:
    for row in range(len(events)):
        if goes_on[row]:
            free[successors[row]] = (free[row] + 1) * (events[row] == 0.0)


def count_kinds(rows: Array, groups: Array, kinds: Array, event_free: Array | None, period: int) -> Array:
    """A 4 × 16 table that counts `rows` by their group (0 to 3) and kind (0 to 15).

    `groups` runs over `rows`, and `kinds` and `event_free` over all rows. With `event_free`, a row counts only if at
    least `period` event-free rows come just before it.
    """
    counts = np.zeros((4, 16), np.int64)
    add_to_counts(rows, groups, kinds, np.zeros(0) if event_free is None else event_free, period, counts)
    return counts


@kernel
def add_to_counts(
    rows: RowNumbers, groups: Bytes, kinds: Bytes, event_free: _Counts, period: int, counts: Out[IndexTable]
) -> None:
    for place in range(len(rows)):
        row = np.uint32(rows[place])
        counts[groups[place], kinds[row]] += len(event_free) == 0 or event_free[row] >= period
