"""A diagonal: the rows that lie `lead` steps before a horizon, with one number each for every state of every arm."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from lagcurve.arrays import Array, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.recursion import bookkeeping
from lagcurve.estimators.setup.applied_rules import AppliedRule
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.weights.censoring import C, D, Flag, M, last_return
from lagcurve.learners.regression.task import Layout
from lagcurve.panel.rows import indicators
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.shard_keys import NEXT, DiagonalArray, diagonal_name

Slot = tuple[int, int]
"""The position of an arm in its set, and one of its states."""


@dataclass(frozen=True)
class Transition:
    """One branch's share of a state's value."""

    value: int
    """A position in `Diagonal.slots`."""
    move: AppliedRule
    target: int
    """A position in `Diagonal.onward`."""


@dataclass(frozen=True)
class Diagonal:
    """If `lead` is 0 the outcome is the one target of all."""

    lead: int
    steps: tuple[int, ...]
    layout: Layout
    returning: Flag
    """D, or A where the next row is the horizon's and so must be attended."""
    has_leavers: bool
    """Whether that flag is ever 0, so that the regression q is needed."""
    all_seen: bool
    slots: tuple[Slot, ...]
    """The states that the arms can be in, this far before a period of the curve."""
    onward: tuple[Slot, ...]
    """Those that they lead to."""
    transitions: tuple[Transition, ...]
    previous_steps: tuple[int, ...]
    previous_slots: tuple[Slot, ...]
    ends_a_period: bool
    """Whether its values at the time zeros are those of a period that was asked for."""
    curve: str = "outcome"
    after_event: float = 1.0
    """The curve's value for a unit that the event has ended."""

    @property
    def seen(self) -> Flag:
        return C if self.lead else M

    def name(self, array: DiagonalArray) -> str:
        return diagonal_name(self.curve, self.lead, array)

    @property
    def previous(self) -> str:
        return diagonal_name(self.curve, self.lead - 1)

    @property
    def target(self) -> str:
        return self.name("target" if self.has_leavers else "next")

    @property
    def at_time_zero(self) -> list[int]:
        """For each arm, the position in `slots` of its first state."""
        return [position for position, (_, state) in enumerate(self.slots) if state == 0]

    def span(self, shard: Shard) -> slice | Array:
        return self.layout.rows_in(shard, self.steps)

    def places(self, shard: Shard, rows: Array) -> Array:
        """Where these working rows lie in its arrays."""
        span = self.span(shard)
        return rows - span.start if isinstance(span, slice) else np.searchsorted(span, rows)

    def output(self, target: int) -> int:
        """The row of the stored `target` that serves this position in `onward`."""
        return target if self.lead else 0

    def from_next_row(self, shard: Shard, array: DiagonalArray, after_event: float) -> Floats:
        """The previous diagonal's `array` on each unit's next row. Where there is none, 0 or `after_event`."""
        span = self.span(shard)
        previous = shard.load(diagonal_name(self.curve, self.lead - 1, array))
        rows = bookkeeping.links(shard.load(NEXT)[span], shard.load(indicators.EVENT)[span])
        shifted = bookkeeping.shifted(
            rows,
            [previous[self.previous_slots.index(slot)] for slot in self.onward],
            self._left_out(shard),
            after_event,
        )
        return np.stack([column.to_numpy() for column in shifted])

    def _left_out(self, shard: Shard) -> int | pl.Series:
        """How many of the working rows before each row's successor are not on the previous diagonal."""
        layout, steps = self.layout, np.array(self.steps)
        starts = layout.starts(shard)
        missing = (starts - layout.cells_among(shard, self.previous_steps)[:: layout.folds])[steps + 1]
        if missing[0] == missing[-1]:
            return int(missing[0])
        return pl.Series(missing.astype(np.int32).repeat(np.diff(starts)[steps]))


def diagonals(facts: PanelMetadata, layout: Layout, arms: list[Arm]) -> list[Diagonal]:
    scope, result = facts.scope, list[Diagonal]()
    for lead in range(scope.leads[-1] + 1):
        since_start = [each - lead for each in scope.leads if each >= lead]
        steps = bookkeeping.diagonal_steps(scope, lead)
        slots = tuple(
            (position, state)
            for position, arm in enumerate(arms)
            for state in sorted({state for each in since_start for state in arm.states_by_lead[each]})
        )
        branches = [
            (value, move, (position, following))
            for value, (position, state) in enumerate(slots)
            for move, following in arms[position].branches(state)
        ]
        onward = tuple(sorted({slot for _, _, slot in branches}))
        unseen = set(facts.steps_with("lost_unmeasured" if lead else "unmeasured"))
        returning, leavers = last_return(facts) if lead == 1 else (D, set(facts.steps_with("lost_measured")))
        result.append(
            Diagonal(
                lead,
                steps,
                layout,
                returning,
                lead > 0 and not leavers.isdisjoint(steps),
                unseen.isdisjoint(steps),
                slots,
                onward,
                tuple(Transition(value, move, onward.index(slot)) for value, move, slot in branches),
                result[-1].steps if result else (),
                result[-1].slots if result else (),
                lead in scope.leads,
            )
        )
    return result
