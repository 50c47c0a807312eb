"""Whether a column and a treatment are tied together by arithmetic, and not merely correlated.

Sort the rows by one of the two and count the breaks, where neighbours differ in the other. If the first
determines the second there is one break between each two values; under any real confounding there are many.
Units that share a dose, as those of one region may, count as little more than one.
"""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from lagcurve.arrays import Array, Flags, Floats

Kind = Literal["text", "levels", "dose"]

FEWEST_BREAKS = 15
"""The fewest breaks that chance alone must be expected to give, for their absence to show a dependence."""
_STRAY_BREAKS = 0.02
"""The share of the breaks expected by chance that is tolerated, as a few mistyped cells may cause it."""
_QUARTILES = (0.25, 0.5, 0.75)


def determine(columns: Floats, is_text: Flags, target: Floats, kind: Kind, strata: Sequence[Array]) -> Flags:
    """Which of the columns determine the target's value, or for a dose its quartile, within every stratum."""

    def count(rows: Array, alive: Flags) -> tuple[Floats, Floats]:
        values = _coarse(target[rows, None])[:, 0] if kind == "dose" else target[rows]
        return _breaks(columns[np.ix_(rows, alive)], is_text[alive], values[:, None])

    return _few_breaks(count, columns, target, strata, tolerant=kind != "dose")


def follow_from(
    columns: Floats, is_text: Flags, target: Floats, kind: Kind, strata: Sequence[Array]
) -> Flags:
    """Which of the columns are a function of the target, such as a band of doses or a capped dose."""

    def count(rows: Array, alive: Flags) -> tuple[Floats, Floats]:
        values = columns[np.ix_(rows, alive)]
        values = np.where(is_text[alive], values, _coarse(values))
        stray, by_chance = _breaks(target[rows, None], np.array([kind == "text"]), values)
        if kind == "dose":
            by_chance *= min(2 * len(np.unique(target[rows])) / len(rows), 1)
        return stray, by_chance

    return _few_breaks(count, columns, target, strata, tolerant=False)


def _few_breaks(
    count: Callable[[Array, Flags], tuple[Floats, Floats]],
    columns: Floats,
    target: Floats,
    strata: Sequence[Array],
    tolerant: bool,
) -> Flags:
    """Which columns have almost none of the breaks that chance would give. `count` gives both for one stratum."""
    strata = [rows for rows in strata if len(rows) > 2 and np.ptp(target[rows]) > 0]
    stray, by_chance = np.zeros((2, columns.shape[1]))
    most = sum(len(rows) if tolerant else len(np.unique(target[rows])) for rows in strata)
    alive = np.ones(columns.shape[1], bool)
    for rows in sorted(strata, key=len, reverse=True):
        if not alive.any():
            break
        found, expected = count(rows, alive)
        stray[alive] += found
        by_chance[alive] += expected
        alive &= stray <= _STRAY_BREAKS * most
    return alive & (by_chance >= FEWEST_BREAKS) & (stray <= _STRAY_BREAKS * by_chance)


def _breaks(keys: Floats, is_text: Flags, values: Floats) -> tuple[Floats, Floats]:
    """The breaks in `values`, sorted by `keys`, beyond the fewest possible; and as many as chance would give.

    `keys` and `values` are rows × columns, and one of the two has a single column.
    """
    keys, values = (np.nan_to_num(each, nan=np.finfo(float).max) for each in (keys, values))
    order = np.argsort(keys, axis=0, kind="stable")
    differ = _changes(np.take_along_axis(values, order, axis=0))
    distinct, chance = _variety(values)
    # Text has no order, so only neighbours with the same level count.
    counted = ~is_text | ~_changes(np.take_along_axis(keys, order, axis=0))
    needed = np.where(is_text, 0, distinct - 1)
    return (differ & counted).sum(axis=0) - needed, (chance * counted.sum(axis=0) - needed).clip(0)


def _changes(values: Floats) -> Flags:
    return values[1:] != values[:-1]


def _variety(values: Floats) -> tuple[Array, Floats]:
    """Each column's number of distinct values, and the chance that two of its rows differ."""
    fresh, position = _changes(np.sort(values, axis=0)), np.arange(1, len(values))[:, None]
    equal_pairs = (position - np.maximum.accumulate(fresh * position, axis=0)).sum(axis=0)
    return fresh.sum(axis=0) + 1, 1 - equal_pairs / (len(values) * (len(values) - 1) / 2)


def _coarse(values: Floats) -> Floats:
    """Each value's quartile in its column. The smallest value stands alone, as a dose of zero should."""
    ordered = np.sort(values, axis=0)
    cuts = ordered[[0, *(int(share * (len(values) - 1)) for share in _QUARTILES)]]
    return np.where(np.isnan(values), np.nan, (values[:, None, :] > cuts).sum(axis=1))
