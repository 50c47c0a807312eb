"""A parsed policy on a panel whose values are known: when it acts, and what it adds to the history."""

from dataclasses import dataclass

import polars as pl

from lagcurve.errors import LagcurveError, listed
from lagcurve.panel.features.design_matrix import NOISE, Lags, declared_history, is_since, shown_name
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.roles import TIME, Roles
from lagcurve.panel.schema.within import lag_name
from lagcurve.policies.compile.parse import ParsedPolicy
from lagcurve.policies.compile.rule_inputs import RuleInputs
from lagcurve.policies.expressions.category_levels import Levels
from lagcurve.policies.policy import UNIFORM, policy_label

Reads = dict[str, tuple[str, int]]
"""The internal column and lag behind each name in some rules."""


@dataclass(frozen=True)
class BoundPolicy:
    name: str
    rules: dict[str, pl.Expr]
    """By internal treatment column."""
    reads: Reads
    steps: tuple[int, ...]
    chance: float
    extra_history: Lags
    """What it reads beyond the declared history."""
    takes_values_from: frozenset[str] = frozenset()
    """The internal columns whose value on the row goes into the treatment, and not only into a condition."""
    alphabetical: tuple[Levels, ...] = ()
    leads: range | None = None
    """The steps after time zero at which it acts, where `steps` alone cannot say so."""
    delay: int = 0
    odds_ratio: float | None = None
    """With one, the rules give the other level, and the treatment model says how likely that is."""

    @property
    def who(self) -> str:
        return policy_label(self.name)


def bind(parsed: ParsedPolicy, facts: PanelMetadata) -> BoundPolicy:
    policy, inputs, scope = parsed.policy, parsed.inputs, facts.scope
    _require_suitable_treatment(parsed, facts)
    steps, leads = _deciding_steps(parsed, facts), None
    if policy._periods is not None:
        first, last = policy._periods
        leads = range(first - 1, min(last or scope.periods, scope.periods))
        if len(scope.starts) == 1 or not leads:
            steps, leads = tuple(step for step in steps if step - scope.starts[0] in leads), None
    rules = {facts.roles.internal[column]: rule for column, rule in inputs.rules.items()}
    reads = internal_reads(inputs, facts.roles)
    delay = policy._value if policy._kind == "delay" else 0
    # Only the treatment before tells a start from a continuation.
    recalled = {lag_name(column, 1): (column, 1) for column in rules if delay}
    return BoundPolicy(
        parsed.name,
        rules,
        reads,
        tuple(step for step in steps if rules and scope.starts[0] <= step <= facts.horizons[-1]),
        parsed.chance,
        extra_history(reads | recalled, facts),
        frozenset(reads[read][0] for read in inputs.takes_values_from if reads[read][1] == 0),
        inputs.alphabetical,
        leads,
        delay,
        policy._value if policy._kind == "odds" and rules else None,
    )


def _require_suitable_treatment(parsed: ParsedPolicy, facts: PanelMetadata) -> None:
    kind, treatment = parsed.policy._kind, listed(facts.roles.treatment)
    if kind in ("ipsi", "odds", "delay") and not facts.binary_treatment:
        what, otherwise = ("a delay", "lc.since()") if kind == "delay" else ("an ipsi", "lc.uniform()")
        raise LagcurveError(
            f"Policy {parsed.name!r} is {what}, which needs one binary treatment coded 0/1 or as booleans, and "
            f"{treatment} is not. Recode it, or write a rule with lc.policy and {otherwise}."
        )
    if kind == "delay" and len(facts.schedule.decisions) < facts.schedule.steps:
        raise LagcurveError(
            f"Policy {parsed.name!r} is a delay, which needs {treatment} to be decided at every time, but it is "
            f"{_when_decided(facts)}. Nothing in the data shows what a later start would do."
        )


def _deciding_steps(parsed: ParsedPolicy, facts: PanelMetadata) -> tuple[int, ...]:
    schedule = facts.schedule
    if parsed.policy._times is None:
        return schedule.decisions
    steps = schedule.steps_at(parsed.policy._times, policy_label(parsed.name))
    if undecided := sorted(set(steps) - set(schedule.decisions)):
        raise LagcurveError(
            f"Policy {parsed.name!r} acts at {listed(schedule.times.gather(undecided))}, but treatment is "
            f"{_when_decided(facts)}. Change the policy's times, or treatment_times."
        )
    return steps


def _when_decided(facts: PanelMetadata) -> str:
    why = "by treatment_times" if facts.roles.treatment_times else "since it never changes within a unit"
    return f"decided only at {listed(facts.schedule.times.gather(list(facts.schedule.decisions)))}, {why}"


def internal_reads(inputs: RuleInputs, roles: Roles) -> Reads:
    return {
        read: (NOISE if read == UNIFORM else column if is_since(column) else roles.read_as(column), lag)
        for read, (column, lag) in inputs.reads.items()
    }


def describe_extra_history(history: Lags, roles: Roles) -> str:
    names = ((shown_name(column, roles), lag) for column, lag in sorted(history))
    return listed(lag_name(name, lag) if lag else name for name, lag in names)


def extra_history(reads: Reads, facts: PanelMetadata) -> Lags:
    roles = facts.roles
    wanted = set()
    for column, lag in reads.values():
        # The step, the current treatment and the baseline are in every model already.
        if column == TIME or column in roles.columns("baseline"):
            continue
        if lag == 0 and column not in roles.columns("treatment"):
            wanted.add((column, 0))
        # The next row's lag k is this row's lag k - 1, so the shallower lags belong to the state as well.
        wanted |= {(column, back) for back in range(1, min(lag, facts.steps - 1) + 1)}
    return frozenset(wanted) - declared_history(facts)
