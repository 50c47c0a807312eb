"""A diagonal: the rows that lie `lead` steps before a horizon, as a table with a column for each curve's states."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.actions import AppliedAction
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.setup.observation import Flag, Responses
from lagcurve.estimators.weights.calibration import automatic_cap
from lagcurve.estimators.weights.censoring import last_return
from lagcurve.estimators.weights.cumulative import CumulativeWeights
from lagcurve.learners.regression.matrix import Layout
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.shard_keys import DiagonalTable, diagonal_name

OUTCOME_CURVE = "outcome"


class Slot(NamedTuple):
    """One column of a diagonal: the value of one state of one arm, for one outcome."""

    outcome: int
    """The outcome's position in its batch."""
    arm: int
    """The arm's position in its context."""
    state: int
    period: int | None = None
    """The period since time zero that the value is for, or None if it serves them all."""

    @property
    def column(self) -> str:
        period = "" if self.period is None else f", period {self.period}"
        return f"outcome {self.outcome}, arm {self.arm}, state {self.state}{period}"


class Transition(NamedTuple):
    """An action that leads from one slot, on a row, to another, on the unit's next row."""

    slot: Slot
    action: AppliedAction
    onward: Slot


@dataclass(frozen=True, eq=False)
class Diagonal:
    """The plan for one step of the recursion: its rows, slots and flags, and the names of its stored tables."""

    lead: int
    periods: tuple[int, ...]
    """The periods since time zero, counted from 0, that lie `lead` before a period of the curve."""
    steps: tuple[int, ...]
    previous_steps: tuple[int, ...]
    """The steps of the diagonal that is one nearer to the horizon."""
    layout: Layout
    returning: Flag
    """The flag for reaching the next row: D, or A where that row is the horizon's and so must be attended."""
    has_leavers: bool
    """Whether `returning` is ever 0, so that the regression q is needed."""
    all_seen: bool
    """Whether the flag `seen` is 1 on every row."""
    transitions: tuple[Transition, ...]
    responses: Responses
    bounds: tuple[tuple[float, float], ...]
    """For each outcome, the range of the curve's values."""
    constrained: bool
    """Whether SDR clips q and applies the isotonic step to m."""
    chain: CumulativeWeights
    largest_weight: float
    """The limit on a weight in a pseudo-outcome."""
    after_event: float
    """The curve's value for a unit whose rows have ended with the survival outcome's event."""
    curve: str = OUTCOME_CURVE
    """What is estimated. It names the diagonal's tables, and its models in `learners()`."""

    @property
    def seen(self) -> Flag:
        """The flag for a row's having a target: M on diagonal 0, and C after that."""
        return self.chain.flags.stays if self.lead else self.chain.flags.measured

    @cached_property
    def onward(self) -> list[Slot]:
        """The slots that the transitions lead to, each of which has a target."""
        return sorted({transition.onward for transition in self.transitions})

    @property
    def at_time_zero(self) -> tuple[str, ...]:
        """The column of each arm's first state, for one outcome after another."""
        slots = {slot for slot, _, _ in self.transitions if slot.state == 0 and not slot.period}
        return tuple(slot.column for slot in sorted(slots))

    def name(self, table: DiagonalTable) -> str:
        return diagonal_name(self.curve, self.responses.batch, self.lead, table)

    def previous(self, table: DiagonalTable | None = None) -> str:
        return diagonal_name(self.curve, self.responses.batch, self.lead - 1, table)

    @property
    def target(self) -> str:
        """The name of the table that m is fitted to."""
        return self.name("target" if self.has_leavers else "next")

    def target_column(self, onward: Slot) -> str:
        """A slot's column in the tables "next" and "target". On diagonal 0 an outcome serves all its slots."""
        return onward.column if self.lead else self.responses.column(onward.outcome)

    def limited(self, weights: Floats) -> Floats:
        """These weights, clipped to ± `largest_weight` for use in a pseudo-outcome."""
        limit = self.largest_weight
        return weights if limit == math.inf else weights.clip(-limit, limit)

    def holds(self, shard: Shard, rows: Array) -> Flags | slice:
        """A selector of those `rows` of trials that lie on the diagonal. Only `starts="all"` leaves any out."""
        if self.chain.scope.measured is None:
            return slice(None)
        return self.layout.in_strata(shard, self.steps)[rows]

    def span(self, shard: Shard) -> slice | Array:
        """The diagonal's rows, among the working rows."""
        return self.layout.rows_in(shard, self.steps)


def diagonals(
    context: EstimationContext, facts: PanelMetadata, responses: Responses, by_period: bool = False
) -> list[Diagonal]:
    """The diagonals that some curves need, from the outcomes back. With `by_period`, each period has its own slots."""
    scope, chain, result = facts.scope, CumulativeWeights.of(context), list[Diagonal]()
    for lead in range(scope.leads[-1] + 1):
        periods = tuple(each - lead for each in scope.leads if each >= lead)
        steps = tuple(
            sorted({start + period for period in periods for start in scope.starts_with(period + lead)})
        )
        transitions = dict.fromkeys(
            Transition(Slot(outcome, position, state, now), action, Slot(outcome, position, following, then))
            for outcome in range(responses.count)
            for position, arm in enumerate(context.arms)
            for period in periods
            for now, then in [(period, period + 1) if by_period else (None, None)]
            for state, action, following in arm.branches(period)
        )
        unseen = set(facts.steps_with("lost_unmeasured" if lead else "unmeasured"))
        if lead == 1:
            returning, leavers = last_return(facts, chain.flags)
        else:
            returning, leavers = chain.flags.returns, set(facts.steps_with("lost_measured"))
        diagonal = Diagonal(
            lead,
            periods,
            steps,
            result[-1].steps if result else (),
            context.layout,
            returning,
            lead > 0 and not leavers.isdisjoint(steps),
            unseen.isdisjoint(steps),
            tuple(transitions),
            responses,
            tuple(map(facts.range_of, context.batch.outcomes)),
            context.settings.constrain and facts.bounded,
            chain,
            _largest_weight(context),
            float(facts.outcome_type == "survival"),
        )
        result.append(diagonal)
    return result


def _largest_weight(context: EstimationContext) -> float:
    """The limit on a weight in a pseudo-outcome: the user's cap, or a tenth of the automatic one and at least 1.5.

    Calibrated weights correct the estimate by themselves, so the regressions' targets need not bear their noise. The
    automatic limit grows with the sample, which keeps the regressions doubly robust asymptotically.
    """
    settings = context.settings
    if isinstance(settings.cap, str):
        return max(automatic_cap(context.facts.units) / 10, 1.5)
    return settings.cap
