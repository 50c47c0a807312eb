"""A policy as a few states, each of which says what to do with the natural treatment and where to go next.

Most policies have one state. With many time zeros `during` counts the periods, and `delay` always remembers a start
that it has withheld.
"""

from dataclasses import dataclass, replace
from enum import Enum


class Condition(Enum):
    """A condition on a row's natural treatment."""

    STARTS = "starts"
    DOES_NOT_START = "does not start"
    ELIGIBLE = "eligible"


@dataclass(frozen=True)
class Action:
    """What a policy does on the rows that meet the conditions: by default, it applies its rules."""

    conditions: tuple[Condition, ...] = ()
    acts: bool = True
    """False to leave treatment alone."""
    level: int | None = None
    """A treatment to give in place of the rules'."""


@dataclass(frozen=True)
class State:
    """One state of a policy. Its `label` is added to the names of its models, and is empty if it is the only state."""

    label: str
    branches: tuple[tuple[Action, int], ...]
    """Each action, with the position of the state that it leads to. At most one applies to a row."""


@dataclass(frozen=True)
class PolicyAutomaton:
    """A policy as a finite-state machine, which takes one branch in each period."""

    states: tuple[State, ...]
    """The first is the state at time zero."""

    @property
    def actions(self) -> list[Action]:
        return list(dict.fromkeys(action for state in self.states for action, _ in state.branches))

    def entered_if_eligible(self) -> "PolicyAutomaton":
        """The automaton with a new first state: the old one's branches, taken only if the treatment is eligible."""
        later = [
            replace(state, branches=tuple((action, following + 1) for action, following in state.branches))
            for state in self.states
        ]
        first = tuple(
            (replace(action, conditions=(*action.conditions, Condition.ELIGIBLE)), following)
            for action, following in later[0].branches
        )
        return PolicyAutomaton((State("time zero", first), *later))


NATURAL = Action(acts=False)
MEMORYLESS = PolicyAutomaton((State("", ((Action(), 0),)),))


def clocked(acting: range, periods: int) -> PolicyAutomaton:
    """The automaton that applies the rules in the periods `acting`, counted from 0, of a follow-up of `periods`.

    It has a state for each period, until its behaviour no longer changes.
    """
    last = acting.start if acting.stop >= periods else acting.stop
    branches = [(Action() if lead in acting else NATURAL, min(lead + 1, last)) for lead in range(last + 1)]
    labels = [f"{'from ' * (lead == last)}period {lead + 1}" for lead in range(last + 1)]
    return PolicyAutomaton(tuple(State(label, (each,)) for label, each in zip(labels, branches, strict=True)))
