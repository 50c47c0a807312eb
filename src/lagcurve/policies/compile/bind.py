"""A parsed policy on a panel whose values are known: when it acts, and what it adds to the history."""

from dataclasses import dataclass, field, replace

import polars as pl

from lagcurve.errors import LagcurveError, listed
from lagcurve.expressions.category_levels import Levels
from lagcurve.panel.features.design_matrix import NOISE, Lags, declared_history, is_recall, shown_name
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.roles import TIME, Roles
from lagcurve.panel.schema.within import lag_name
from lagcurve.policies.compile.parse import ParsedPolicy
from lagcurve.policies.kinds import Natural, PolicyKind, PropensityShift, when_decided
from lagcurve.policies.rule_inputs import Recall, RuleInputs
from lagcurve.policies.rules import UNIFORM, policy_label
from lagcurve.policies.state_machine import Action, PolicyAutomaton, clocked

Reads = dict[str, tuple[str, int]]
"""The internal column and lag behind each name in some rules."""


@dataclass(frozen=True)
class BoundPolicy:
    """A policy in terms of a panel's internal columns and steps. By default, the natural course."""

    name: str
    kind: PolicyKind = field(default_factory=Natural)
    rules: dict[str, pl.Expr] = field(default_factory=dict)
    """The expression for each internal treatment column that it sets."""
    reads: Reads = field(default_factory=dict)
    steps: tuple[int, ...] = ()
    """The steps at which it may act."""
    extra_history: Lags = frozenset()
    """The columns and lags that it reads beyond the declared history."""
    takes_values_from: frozenset[str] = frozenset()
    """The internal columns whose value on the row goes into the treatment, and not only into a condition."""
    alphabetical: tuple[Levels, ...] = ()
    """The columns of text without an order that its rules compare by < or >."""
    leads: range | None = None
    """With `during` and many time zeros: the periods since time zero, from 0, in which it acts."""

    @property
    def who(self) -> str:
        """How a message names the policy."""
        return policy_label(self.name)

    @property
    def shifts_propensity(self) -> bool:
        """Whether the treatment model, and not its rules alone, says what it gives."""
        return isinstance(self.kind, PropensityShift)

    def automaton(self, periods: int, selects_on_treatment: bool) -> PolicyAutomaton:
        """Its states. With `selects_on_treatment`, whether a row is a time zero depends on its natural treatment."""
        automaton = (
            clocked(self.leads, periods) if self.leads and self.steps else self.kind.automaton(periods)
        )
        return automaton.entered_if_eligible() if selects_on_treatment else automaton

    def taking(self, action: Action) -> "BoundPolicy":
        """The policy that takes this one action on every row at which it may act."""
        if not action.acts:
            return BoundPolicy(self.name)
        return (
            self
            if action.level is None
            else replace(self, rules=dict.fromkeys(self.rules, pl.lit(action.level)))
        )


def bind(parsed: ParsedPolicy, facts: PanelMetadata) -> BoundPolicy:
    """Translate a parsed policy to the panel's internal columns and steps, or refuse it if it does not suit them."""
    policy, inputs, scope = parsed.policy, parsed.inputs, facts.scope
    policy._kind.require_suitable(parsed.name, facts)
    steps, leads = _deciding_steps(parsed, facts), None
    if policy._periods is not None:
        first, last = policy._periods
        leads = range(first - 1, min(last or scope.periods, scope.periods))
        if len(scope.starts) == 1 or not leads:
            steps, leads = tuple(step for step in steps if step - scope.starts[0] in leads), None
    rules = {facts.roles.internal[column]: rule for column, rule in inputs.rules.items()}
    reads = internal_reads(inputs, facts.roles)
    lag = parsed.kind.treatment_lags
    recalled = {lag_name(column, lag): (column, lag) for column in rules}
    return BoundPolicy(
        parsed.name,
        parsed.kind,
        rules,
        reads,
        tuple(step for step in steps if rules and scope.starts[0] <= step <= facts.horizons[-1]),
        extra_history(reads | recalled, facts),
        frozenset(reads[read][0] for read in inputs.takes_values_from if reads[read][1] == 0),
        inputs.alphabetical,
        leads,
    )


def _deciding_steps(parsed: ParsedPolicy, facts: PanelMetadata) -> tuple[int, ...]:
    """The steps that `at` names, or without it all at which treatment is decided."""
    schedule = facts.schedule
    if parsed.policy._times is None:
        return schedule.decisions
    steps = schedule.steps_at(parsed.policy._times, policy_label(parsed.name))
    if undecided := sorted(set(steps) - set(schedule.decisions)):
        raise LagcurveError(
            f"Policy {parsed.name!r} acts at {listed(schedule.times.gather(undecided))}, but treatment is "
            f"{when_decided(facts)}. Change the policy's times, or treatment_times."
        )
    return steps


def internal_reads(inputs: RuleInputs | Recall, roles: Roles) -> Reads:
    """The reads of some rules, with the shards' names for columns in place of the user's."""
    return {
        read: (NOISE if read == UNIFORM else column if is_recall(column) else roles.read_as(column), lag)
        for read, (column, lag) in inputs.reads.items()
    }


def describe_extra_history(history: Lags, roles: Roles) -> str:
    names = ((shown_name(column, roles), lag) for column, lag in sorted(history))
    return listed(lag_name(name, lag) if lag else name for name, lag in names)


def extra_history(reads: Reads, facts: PanelMetadata) -> Lags:
    """The columns and lags that must join the declared history, for the models to see all that the rules read."""
    roles = facts.roles
    wanted = set()
    for column, lag in reads.values():
        # The step, the current treatment and the baseline are in every model already.
        if column == TIME or column in roles.columns("baseline"):
            wanted |= {(column, 0)} if column in facts.set_aside else set()
            continue
        if lag == 0 and column not in roles.columns("treatment"):
            wanted.add((column, 0))
        # The next row's lag k is this row's lag k - 1, so the shallower lags belong to the state as well.
        wanted |= {(column, back) for back in range(1, min(lag, facts.steps - 1) + 1)}
    return frozenset(wanted) - declared_history(facts)
