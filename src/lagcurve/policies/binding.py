"""A drafted policy on a surveyed panel: when it acts, and what it adds to the history."""

from dataclasses import dataclass

import polars as pl

from lagcurve.errors import LagcurveError, listed
from lagcurve.panel.design import NOISE, Lags, declared_history
from lagcurve.panel.roles import TIME, Roles
from lagcurve.panel.survey import Survey
from lagcurve.panel.within import lag_name
from lagcurve.policies.drafts import Draft
from lagcurve.policies.policy import UNIFORM


@dataclass(frozen=True)
class BoundPolicy:
    name: str
    rules: dict[str, pl.Expr]
    """By internal treatment column."""
    reads: dict[str, tuple[str, int]]
    """The internal column and lag behind each name in the rules."""
    steps: tuple[int, ...]
    chance: float
    extra_history: Lags
    """What it reads beyond the declared history."""


def bind(draft: Draft, survey: Survey) -> BoundPolicy:
    roles, schedule = survey.roles, survey.schedule
    if draft.policy._kind == "ipsi" and not survey.binary_treatment:
        raise LagcurveError(
            f"Policy {draft.name!r} is an ipsi, which needs one binary treatment coded 0/1 or as booleans, and "
            f"{listed(roles.treatment)} is not. Recode it, or write a rule with lc.policy and lc.uniform()."
        )
    steps = schedule.decisions
    if draft.policy._times is not None:
        steps = schedule.steps_at(draft.policy._times, f"Policy {draft.name!r}")
        if undecided := sorted(set(steps) - set(schedule.decisions)):
            why = "by treatment_times" if roles.treatment_times else "since it never changes within a unit"
            raise LagcurveError(
                f"Policy {draft.name!r} acts at {listed(schedule.times.gather(undecided))}, but treatment is "
                f"decided only at {listed(schedule.times.gather(list(schedule.decisions)))}, {why}. "
                f"Change the policy's times, or treatment_times."
            )
    reads = {
        read: (NOISE if read == UNIFORM else roles.internal[column], lag)
        for read, (column, lag) in draft.reads.items()
    }
    rules = {roles.internal[column]: rule for column, rule in draft.rules.items()}
    relevant = tuple(step for step in steps if rules and step <= survey.horizons[-1])
    return BoundPolicy(draft.name, rules, reads, relevant, draft.chance, _extra_history(reads, survey))


def describe_extra_history(policy: BoundPolicy, roles: Roles) -> str:
    names = roles.names | {NOISE: UNIFORM}
    extras = (
        lag_name(names[column], lag) if lag else names[column] for column, lag in sorted(policy.extra_history)
    )
    return (
        f"Policy {policy.name!r} reads beyond the declared history, so its models also see {listed(extras)}."
    )


def _extra_history(reads: dict[str, tuple[str, int]], survey: Survey) -> Lags:
    roles = survey.roles
    wanted = set()
    for column, lag in reads.values():
        # The step, the current treatment and the baseline are in every model already.
        if column == TIME or column in roles.columns("baseline"):
            continue
        if lag == 0 and column not in roles.columns("treatment"):
            wanted.add((column, 0))
        # The next row's lag k is this row's lag k - 1, so the shallower lags belong to the state as well.
        wanted |= {(column, back) for back in range(1, min(lag, survey.schedule.steps - 1) + 1)}
    return frozenset(wanted) - declared_history(survey)
