"""Which curve is wanted: from which time zeros, and for which periods after them."""

from dataclasses import dataclass, field
from functools import cached_property

import polars as pl


@dataclass(frozen=True)
class Scope:
    """The time zeros and follow-up periods of a curve. A period is known by its lead: steps since time zero."""

    times: pl.Series
    """The label of each period."""
    leads: tuple[int, ...]
    """The periods that get an estimate."""
    starts: tuple[int, ...] = (0,)
    """The steps that hold time zeros."""
    omitted: tuple[int, ...] = ()
    """The periods that were not asked for."""
    sequential: bool = False
    """Whether an eligibility rule chose the time zeros, as in sequential trials. If not, they are first rows."""
    measured: frozenset[int] | None = None
    """Under `starts="all"`, the steps that have outcomes: a start counts only in the periods that fall on those.
    With None, every start has room for every period."""
    placebos: dict[int, tuple[int, ...]] = field(default_factory=dict)
    """For each period before time zero, as a negative lead, the starts at which some time zero has its outcome."""
    summed: bool = False
    """Whether the curve is a running sum. `leads` then has every period up to the last, asked for or not."""

    @property
    def periods(self) -> int:
        return len(self.times)

    @property
    def reported(self) -> tuple[int, ...]:
        """Those of `leads` that were asked for."""
        return tuple(lead for lead in self.leads if lead not in self.omitted)

    @cached_property
    def horizons(self) -> tuple[int, ...]:
        """The steps whose outcomes are used."""
        return tuple(sorted({start + lead for lead in self.leads for start in self.starts_with(lead)}))

    def starts_with(self, lead: int) -> tuple[int, ...]:
        """The starts that have room for a period."""
        if self.measured is None:
            return self.starts
        needed = range(lead + 1) if self.summed else (lead,)
        return tuple(
            start for start in self.starts if self.measured.issuperset(start + each for each in needed)
        )
