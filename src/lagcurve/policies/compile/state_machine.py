"""A policy as a few states, each of which says what to do with the natural treatment and where to go next.

Most policies have one state. `during` keeps a clock, and `delay` remembers a start that it has withheld.
"""

from dataclasses import dataclass, replace
from enum import Enum

import polars as pl

from lagcurve.policies.compile.bind import BoundPolicy


class Condition(Enum):
    """On the row's natural treatment."""

    STARTS = "starts"
    DOES_NOT_START = "does not start"
    ELIGIBLE = "eligible"


@dataclass(frozen=True)
class Action:
    """A rule, applied where the conditions hold."""

    policy: BoundPolicy
    conditions: tuple[Condition, ...] = ()


@dataclass(frozen=True)
class State:
    label: str
    branches: tuple[tuple[int, int], ...]
    """The position of an action, and of the state that it leads to. At most one applies to a row."""


@dataclass(frozen=True)
class PolicyAutomaton:
    policy: BoundPolicy
    actions: tuple[Action, ...]
    states: tuple[State, ...]
    """The first is that at time zero."""


def automaton_for(policy: BoundPolicy, periods: int, selects_on_treatment: bool) -> PolicyAutomaton:
    """With `selects_on_treatment`, whether a row is a time zero depends on its natural treatment."""
    if policy.delay:
        machine = _delaying(policy, min(policy.delay, periods))
    elif policy.leads is not None and policy.steps:
        machine = _clocked(policy, policy.leads, periods)
    else:
        machine = PolicyAutomaton(policy, (Action(policy),), (State("", ((0, 0),)),))
    return _entered_if_eligible(machine) if selects_on_treatment else machine


def _idle(policy: BoundPolicy) -> BoundPolicy:
    return replace(policy, rules={}, reads={}, steps=(), odds_ratio=None)


def _clocked(policy: BoundPolicy, leads: range, periods: int) -> PolicyAutomaton:
    """The clock stops once the policy's behaviour no longer changes."""
    last = leads.start if leads.stop >= periods else leads.stop
    states = (
        State(
            f"{'from ' * (lead == last)}period {lead + 1}",
            ((0 if lead in leads else 1, min(lead + 1, last)),),
        )
        for lead in range(last + 1)
    )
    return PolicyAutomaton(policy, (Action(policy), Action(_idle(policy))), tuple(states))


def _delaying(policy: BoundPolicy, delay: int) -> PolicyAutomaton:
    giving = replace(policy, rules=dict.fromkeys(policy.rules, pl.lit(1)))
    wait, catch, withhold, give, leave = range(5)
    actions = (
        Action(_idle(policy), (Condition.DOES_NOT_START,)),
        Action(policy, (Condition.STARTS,)),
        Action(policy),
        Action(giving),
        Action(_idle(policy)),
    )
    states = [State("before a start", ((wait, 0), (catch, 1)))]
    for since in range(1, delay + 1):
        states.append(State(f"{since} after a start", ((give if since == delay else withhold, since + 1),)))
    states.append(State("after the delay", ((leave, len(states)),)))
    return PolicyAutomaton(policy, actions, tuple(states))


def _entered_if_eligible(machine: PolicyAutomaton) -> PolicyAutomaton:
    """A new first state, which does as the old one did but only on eligible rows."""
    actions, first = list(machine.actions), []
    for action, following in machine.states[0].branches:
        first.append((len(actions), following + 1))
        actions.append(replace(actions[action], conditions=(*actions[action].conditions, Condition.ELIGIBLE)))
    moved = (
        replace(state, branches=tuple((action, following + 1) for action, following in state.branches))
        for state in machine.states
    )
    return PolicyAutomaton(machine.policy, tuple(actions), (State("time zero", tuple(first)), *moved))
