"""How outcomes are observed, and the batches in which they are estimated.

All outcomes share the treatment's weights, and nearly always those for dropout. Outcomes that are measured on the
same rows share an `Observation`, and so every weight. Those of one type among them are columns of the same
regressions, a `Batch` at a time.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.panel.rows import indicators
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.outcomes import Outcome
from lagcurve.shard_keys import (
    ATTENDED,
    ATTENDED_NEXT,
    ATTENDS_NEXT,
    MAY_MISS,
    RETURNED,
    VALUES,
    FlagArray,
    batch_name,
    flag_name,
)


@dataclass(frozen=True)
class Flag:
    """An indicator of being observed, which is modelled so that its weight, indicator / probability, can be stored."""

    column: str
    label: str
    """Its name in `learners()`, which is also that of its `Link`."""
    among: str | None = None
    """The stored mask of the rows that it is modelled on, or None for all rows."""
    passed: str | None = None
    """The stored mask of the rows that it is modelled on and on which it is 1."""
    owner: int = 0
    """The index of the observation that models it."""

    def name(self, array: FlagArray) -> str:
        return flag_name(self.owner, self.label, array)

    def weight(self, shard: Shard) -> Floats:
        return shard.load(self.name("weight"))

    def floored(self, shard: Shard) -> Flags:
        """For each working row, whether its fitted probability was below the floor."""
        return shard.load(self.name("floored"))


@dataclass(frozen=True)
class ObservationFlags:
    """The flags M, C, D and A of some outcomes. By default they are the primary's, as the panel's rows have them."""

    measured: Flag = Flag(indicators.MEASURED, "measured")
    stays: Flag = Flag(indicators.STAYS, "stays")
    returns: Flag = Flag(indicators.RETURNS, "returns", among=indicators.MAY_LEAVE, passed=RETURNED)
    attends_next: Flag = Flag(ATTENDS_NEXT, "attends next", among=MAY_MISS, passed=ATTENDED_NEXT)
    """A, which takes the place of D on the last step before a horizon, where missed visits hide the outcome."""
    attends_first: Flag = Flag(ATTENDED, "attends first")

    @property
    def owner(self) -> int:
        """The index of these outcomes' observation. The primary outcome's is 0."""
        return self.measured.owner

    @property
    def borrows_dropout(self) -> bool:
        """Whether C and D, and so the weights that lead from one period to the next, are the primary outcome's."""
        return self.stays.owner != self.owner


@dataclass(frozen=True)
class Observation:
    """What the outcomes that are measured on the same rows have in common."""

    facts: PanelMetadata
    """The panel's metadata, with these outcomes' counts and scope."""
    flags: ObservationFlags
    first: int = 0
    """The index of the first of these outcomes, whose columns of the influence table hold their weights."""


@dataclass(frozen=True)
class Responses:
    """Where the shards hold a batch's outcomes: on each working row the one that follows it, or 0 if it is unknown."""

    batch: int = 0
    count: int = 1
    are_events: bool = False
    """Whether a trial's first 1 ends it, though the unit's rows go on."""

    @property
    def table(self) -> str:
        return batch_name(self.batch, "responses") if self.batch else indicators.RESPONSE

    def column(self, position: int) -> str:
        return f"outcome {position}" if position else VALUES

    def load(self, shard: Shard, position: int) -> Floats:
        return shard.load(self.table, self.column(position))

    def event_free(self, shard: Shard, position: int) -> Array:
        """For each row, how many rows just before it are known to have no event.

        A trial is still at risk on a row if that number is at least the row's period since time zero.
        """
        return shard.load(batch_name(self.batch, "event-free"), self.column(position))


@dataclass(frozen=True)
class Batch:
    """Some outcomes of one type and one observation. The primary is by itself in batch 0."""

    index: int
    outcomes: tuple[Outcome, ...]
    observation: Observation

    @cached_property
    def facts(self) -> PanelMetadata:
        return replace(self.observation.facts, outcome_type=self.outcomes[0].type)

    @property
    def responses(self) -> Responses:
        return Responses(self.index, len(self.outcomes), self.outcomes[0].type == "event")

    @property
    def fits_weights(self) -> bool:
        """Whether it is the first batch of its observation, and so fits the weights that the others reuse."""
        return self.outcomes[0].index == self.observation.first

    def titled(self, stage: str) -> str:
        """The name of one of its stages, in the progress bar and the journal."""
        return f"{stage}, batch {self.index + 1} of outcomes" if self.index else stage
