"""Facts about a `to_periods` result that its values do not show. Frames that are derived from it lose them."""

from dataclasses import dataclass, field

import polars as pl

_ATTRIBUTE = "_lagcurve_provenance"


@dataclass(frozen=True)
class Provenance:
    """When `to_periods` measured each column that it made, and what it carried forward."""

    within: frozenset[str] = frozenset()
    """The columns that are measured within their period, and so after its treatment."""
    at_start: frozenset[str] = frozenset()
    """The joined columns that have their values at the period's start."""
    carried: dict[str, int] = field(default_factory=dict)
    """For each column of readings, the number of rows that repeat the reading of the row before."""
    uncut: dict[str, str] = field(default_factory=dict)
    """For each column that starts between the boundaries of periods, the warning to give if it is the treatment."""

    attrition: dict[str, int] = field(default_factory=dict)
    """With an index date: the units in the data, those left out at each step, and those that remain."""

    def attached_to(self, frame: pl.LazyFrame) -> pl.LazyFrame:
        setattr(frame, _ATTRIBUTE, self)
        return frame

    @staticmethod
    def of(data: object) -> "Provenance":
        return vars(data).get(_ATTRIBUTE, Provenance()) if isinstance(data, pl.LazyFrame) else Provenance()
