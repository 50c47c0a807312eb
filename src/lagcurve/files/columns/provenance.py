"""What `to_periods` knows of its columns and no value shows. It goes with the very frame that was returned."""

from dataclasses import dataclass, field

import polars as pl

_ATTRIBUTE = "_lagcurve_provenance"


@dataclass(frozen=True)
class Provenance:
    within: frozenset[str] = frozenset()
    """The columns that are measured within their period, and so after its treatment."""
    at_start: frozenset[str] = frozenset()
    """The joined columns that have their values at the period's start."""
    carried: dict[str, int] = field(default_factory=dict)
    """For each column of readings, the rows that repeat the reading of the row before."""
    uncut: dict[str, str] = field(default_factory=dict)
    """For columns that start between boundaries, a caution in case one is the treatment."""

    def attached_to(self, frame: pl.LazyFrame) -> pl.LazyFrame:
        setattr(frame, _ATTRIBUTE, self)
        return frame

    @staticmethod
    def of(data: object) -> "Provenance":
        return vars(data).get(_ATTRIBUTE, Provenance()) if isinstance(data, pl.LazyFrame) else Provenance()
