"""Detection of an outcome with its last observation carried forward, whose copies would pass for measurements."""

from dataclasses import dataclass

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.errors import counted
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.outcomes import Outcome

_BUCKETS = 1021
_FEWEST_COPIES = 5
_SHARE_THAT_MATTERS = 0.02
_FEWEST_REPEATS, _SHARE_THAT_SHOWS = 20, 0.1
"""The least count and share of exact repeats that suggest carrying forward, where only the values can tell."""


@dataclass(frozen=True)
class SuccessiveChanges:
    """Hashed histograms of the pairs of successive outcomes within units. Equal numbers share a bucket."""

    unchanged: Array
    """The counts of pairs with equal outcomes, bucketed by that value."""
    changed: Array
    """The counts of pairs with different outcomes, bucketed by the size of the change."""

    @classmethod
    def of(cls, earlier: Floats, later: Floats) -> "SuccessiveChanges":
        same = earlier == later
        counts = np.bincount(
            _buckets(np.abs(later - earlier) + earlier * same) + _BUCKETS * same, minlength=2 * _BUCKETS
        )
        return cls(counts[_BUCKETS:], counts[:_BUCKETS])

    def __add__(self, other: "SuccessiveChanges") -> "SuccessiveChanges":
        return SuccessiveChanges(self.unchanged + other.unchanged, self.changed + other.changed)

    @property
    def beyond_rounding(self) -> bool:
        """Whether exact repeats far outnumber the commonest size of change, although changes take many sizes."""
        # A floor and a ceiling, such as costs of 0, repeat by themselves.
        repeats, commonest = np.sort(self.unchanged)[:-2].sum(), self.changed.max()
        least = max(_FEWEST_REPEATS, _SHARE_THAT_SHOWS * (self.unchanged.sum() + self.changed.sum()))
        return bool(repeats >= max(least, 2 * commonest) and 3 * commonest < self.changed.sum())


def _buckets(values: Floats) -> Array:
    """The bucket of each value, after rounding to 11 binary digits so that 0.3 - 0.2 and 0.2 - 0.1 share one."""
    digits = (values.view(np.int64) + (1 << 40)) >> 41
    # NumPy divides many numbers at once, but takes remainders one by one.
    return digits - digits // _BUCKETS * _BUCKETS


def warning_about_carrying(
    outcome: Outcome, repeats: SuccessiveChanges | None, facts: PanelMetadata
) -> str | None:
    """A warning if `to_periods` has carried an outcome forward, or any `repeats` of it suggest so."""
    name, measured = outcome.name, facts.profiles[outcome.column].count
    harm = "Stale copies count as measurements, so the curve lags behind and its intervals are too narrow."
    remedy = 'Join it with lc.Readings(..., outcome=True), and use outcome_timing="after"'
    copies = facts.roles.column_info.provenance.carried.get(name)
    if copies is not None and copies >= max(_FEWEST_COPIES, _SHARE_THAT_MATTERS * measured):
        return (
            f"Outcome {name!r} is carried forward by lc.Readings: it repeats the reading of the period before on "
            f"{counted(copies, 'row')}. {harm} {remedy}; or set a max_age below the length of a period."
        )
    if copies is None and repeats is not None and repeats.beyond_rounding:
        return (
            f"Outcome {name!r} looks carried forward: it repeats its last value exactly on "
            f"{counted(int(repeats.unchanged.sum()), 'row')}, far more than rounding explains. {harm} {remedy}; or "
            f"make it null where it was not measured. If it truly stays the same, all is well."
        )
    return None
