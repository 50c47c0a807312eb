"""An arm is a policy applied to the rows: its states, and the moves that lead from one to the next."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from lagcurve.engine.shards import Shards
from lagcurve.errors import Messages
from lagcurve.estimators.setup.applied_rules import AppliedRule, apply_actions
from lagcurve.learners.regression.task import Layout
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.policies.compile.bind import BoundPolicy
from lagcurve.policies.compile.state_machine import PolicyAutomaton, State


@dataclass(frozen=True)
class Arm:
    index: int
    policy: BoundPolicy
    states: tuple[State, ...]
    moves: tuple[AppliedRule, ...]
    periods: int

    @property
    def move(self) -> AppliedRule:
        """Of a policy without memory."""
        (move,) = self.moves
        return move

    def branches(self, state: int) -> Iterator[tuple[AppliedRule, int]]:
        """Each move from a state, and the state that it leads to."""
        return ((self.moves[action], following) for action, following in self.states[state].branches)

    def acts_in_period(self, lead: int, starts: tuple[int, ...]) -> bool:
        moves = (move for state in self.states_by_lead[lead] for move, _ in self.branches(state))
        return any(move.acts_in(tuple(start + lead for start in starts)) for move in moves)

    @cached_property
    def states_by_lead(self) -> list[tuple[int, ...]]:
        """The states that it can be in, so many steps after time zero."""
        found: list[tuple[int, ...]] = [(0,)]
        while len(found) < self.periods:
            found.append(tuple(sorted({to for state in found[-1] for _, to in self.states[state].branches})))
        return found


def apply_policies(
    shards: Shards, machines: list[PolicyAutomaton], facts: PanelMetadata, layout: Layout, messages: Messages
) -> list[Arm]:
    actions = [action for machine in machines for action in machine.actions]
    moves = iter(apply_actions(shards, actions, facts, layout, messages))
    return [
        Arm(index, each.policy, each.states, tuple(next(moves) for _ in each.actions), facts.scope.periods)
        for index, each in enumerate(machines)
    ]
