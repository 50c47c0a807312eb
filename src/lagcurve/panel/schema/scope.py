"""Which curve is wanted: from which time zeros, and for which periods after them."""

from dataclasses import dataclass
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

    @property
    def periods(self) -> int:
        return len(self.times)

    @cached_property
    def horizons(self) -> tuple[int, ...]:
        """The steps whose outcomes are used."""
        return tuple(sorted({start + lead for start in self.starts for lead in self.leads}))
