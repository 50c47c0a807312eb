"""An arm is a policy applied to the rows: its states, and the actions that lead from one to the next."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from lagcurve.engine.shards import Shards
from lagcurve.errors import Messages
from lagcurve.estimators.setup.actions import AppliedAction, apply_actions
from lagcurve.learners.regression.matrix import Layout
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.policies.compile.bind import BoundPolicy
from lagcurve.policies.state_machine import MEMORYLESS, Action, State


@dataclass(frozen=True)
class Arm:
    """One policy applied to the rows, for a follow-up of `periods` periods."""

    index: int
    """The policy's position among all those asked for."""
    policy: BoundPolicy
    states: tuple[State, ...]
    actions: dict[Action, AppliedAction]
    periods: int

    @classmethod
    def natural(cls, periods: int) -> "Arm":
        """An arm that leaves treatment alone, and has nothing in the shards."""
        policy = BoundPolicy("natural")
        return cls(-1, policy, MEMORYLESS.states, {Action(): AppliedAction(-1, policy)}, periods)

    def branches(self, period: int) -> Iterator[tuple[int, AppliedAction, int]]:
        """The (state, action, next state) of every branch that the arm can take in a period."""
        for state in self.states_by_period[period]:
            for action, following in self.states[state].branches:
                yield state, self.actions[action], following

    def labelled(self, model: str, state: int) -> str:
        """How `learners()` names a model for one of the arm's states."""
        return f"{model} ({label})" if (label := self.states[state].label) else model

    def acts_in_period(self, period: int, starts: tuple[int, ...]) -> bool:
        steps = tuple(start + period for start in starts)
        return any(action.acts_in(steps) for _, action, _ in self.branches(period))

    @cached_property
    def states_by_period(self) -> list[tuple[int, ...]]:
        """The states that it can be in at the start of each period, counted from 0, and after the last."""
        found: list[tuple[int, ...]] = [(0,)]
        while len(found) <= self.periods:
            found.append(tuple(sorted({to for state in found[-1] for _, to in self.states[state].branches})))
        return found


def apply_policies(
    shards: Shards,
    policies: list[BoundPolicy],
    selects: bool,
    facts: PanelMetadata,
    layout: Layout,
    messages: Messages,
) -> list[Arm]:
    """An arm for each policy. With `selects`, whether a row is a time zero depends on its natural treatment."""
    periods = facts.scope.periods
    automata = [(policy, policy.automaton(periods, selects)) for policy in policies]
    actions = [
        (policy.taking(action), action) for policy, automaton in automata for action in automaton.actions
    ]
    applied = iter(apply_actions(shards, actions, facts, layout, messages))
    return [
        Arm(index, policy, automaton.states, {action: next(applied) for action in automaton.actions}, periods)
        for index, (policy, automaton) in enumerate(automata)
    ]
