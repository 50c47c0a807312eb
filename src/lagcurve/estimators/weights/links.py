"""The successive factors (links) of a trial's weight within a period, and the cumulative weights stored after each.

Only weights that are not 0 are stored. A row lies in one trial for each period, so row and period tell the trial.
"""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from lagcurve.arrays import Array, Floats, rows_of_runs
from lagcurve.engine.storage.store import Shard
from lagcurve.shard_keys import NEXT


class Link(StrEnum):
    """A point in a period at which the cumulative weight gains a factor. They are computed in this order."""

    TREATED = "treated"
    """It took the policy's treatment: the weight brought in, times r."""
    AT_HORIZON = "at horizon"
    """`TREATED` for the period's own outcome, where those who attend a visit stand for those who miss it."""
    MEASURED = "measured"
    """`AT_HORIZON`, times M / g_M."""
    STAYS = "stays"
    """`TREATED`, times C / g_C."""
    RETURNS = "returns"
    """`STAYS`, times D / g_D. It brings the next period's `TREATED`."""
    ATTENDS_NEXT = "attends next"
    """`STAYS`, times A / g_A. It brings the next period's `AT_HORIZON`."""


SOURCES = {
    Link.TREATED: Link.RETURNS,
    Link.AT_HORIZON: Link.ATTENDS_NEXT,
    Link.MEASURED: Link.AT_HORIZON,
    Link.STAYS: Link.TREATED,
    Link.RETURNS: Link.STAYS,
    Link.ATTENDS_NEXT: Link.STAYS,
}
"""The link that each continues. For the first two it is that of the period before."""


class Weighted(NamedTuple):
    """Some working rows, in order, and their weights."""

    rows: Array
    weights: Floats

    @classmethod
    def load(cls, shard: Shard, name: str) -> "Weighted":
        return cls(shard.load(name, "row"), shard.load(name, "weight"))

    @classmethod
    def total(cls, parts: list["Weighted"]) -> "Weighted":
        """The sum of the parts' weights, row by row."""
        if len(parts) == 1:
            return parts[0]
        rows, weights = map(np.concatenate, zip(*parts, strict=True))
        rows, places = np.unique(rows, return_inverse=True)
        return cls(rows, np.bincount(places, weights, len(rows)).astype(np.float64))

    def save(self, shard: Shard, name: str) -> None:
        shard.save(name, {"row": self.rows.astype(np.int32, copy=False), "weight": self.weights})

    def only(self, flags: Array) -> "Weighted":
        return self if flags.all() else Weighted(self.rows[flags], self.weights[flags])

    def times(self, factors: Floats) -> "Weighted":
        """The weights multiplied by `factors`, without the rows on which that gives 0."""
        weights = self.weights * factors
        return Weighted(self.rows, weights).only(weights != 0)

    def passed_on(self, shard: Shard) -> "Weighted":
        """The same weights, on the rows' successors."""
        successors = shard.load(NEXT)[self.rows]
        return Weighted(successors, self.weights).only(successors >= 0)

    def among(self, rows: Array) -> Floats:
        """The weights spread over `rows`, with 0 on the others. `rows` must be sorted and include all of its own."""
        weights = np.zeros(len(rows))
        weights[np.searchsorted(rows, self.rows) if len(self.rows) < len(rows) else slice(None)] = (
            self.weights
        )
        return weights


def save_periods(shard: Shard, name: str, by_period: dict[int, Weighted]) -> None:
    """Store the weights of several periods as one table."""
    rows, weights = map(np.concatenate, zip(*by_period.values(), strict=True))
    periods = np.repeat(np.array(list(by_period), np.int16), [len(each.rows) for each in by_period.values()])
    shard.save(name, {"period": periods, "row": rows, "weight": weights})


def load_periods(shard: Shard, name: str, wanted: tuple[int, ...]) -> tuple[Array, Weighted]:
    """The `wanted` periods of a table from `save_periods`: each entry's period, and the rows with their weights."""
    periods = shard.load(name, "period")
    chosen = rows_of_runs(np.searchsorted(periods, np.arange(wanted[-1] + 2, dtype=periods.dtype)), wanted)
    return periods[chosen], Weighted(*(each[chosen] for each in Weighted.load(shard, name)))
