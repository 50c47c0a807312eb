"""A policy checked against a panel's columns, before any value is read: what it reads and what it sets."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import polars as pl

from lagcurve.errors import LagcurveError, listed, suggestion
from lagcurve.panel.schema.roles import Roles
from lagcurve.policies.compile.rule_inputs import RuleInputs, read_rules
from lagcurve.policies.expressions.transcript import fingerprint, time_text, value_text
from lagcurve.policies.policy import Policy, policy_label

MOST_POLICIES = 1_000


@dataclass(frozen=True)
class ParsedPolicy:
    """A policy in terms of the user's names, before any value has been read."""

    name: str
    policy: Policy
    inputs: RuleInputs = field(default_factory=RuleInputs)
    """Its rules are by treatment column."""
    chance: float = 1.0
    """The probability that the rules are applied on a row."""
    fingerprint: str | None = None
    """The same for policies that are only spelt differently. None if the rules have none."""


def named_policies(policies: object) -> dict[str, Policy]:
    if isinstance(policies, Policy):
        return {"natural" if policies._kind == "natural" else "policy": policies}
    if not isinstance(policies, Mapping) or not policies:
        raise LagcurveError(
            'policies must be a policy or a dict of them by name, such as {"always": lc.static(1)}.'
        )
    if len(policies) > MOST_POLICIES:
        raise LagcurveError(
            f"There are {len(policies):,} policies, and the limit is {MOST_POLICIES:,}. Estimate them in several "
            f"calls: a policy's curve does not depend on the others."
        )
    for name, policy in policies.items():
        if not isinstance(name, str):
            raise LagcurveError(f"Policy names are text, and {name!r} is not. Write it as {str(name)!r}.")
        if not isinstance(policy, Policy):
            raise LagcurveError(
                f"Policy {name!r} is a {type(policy).__name__}, not a policy. Wrap a value in lc.static(), "
                f"or a rule in lc.policy()."
            )
    return dict(policies)


def parse_policies(
    policies: Mapping[str, Policy],
    roles: Roles,
    schema: pl.Schema,
    folds: str | None = None,
    also_read: Iterable[str] = (),
) -> tuple[list[ParsedPolicy], Roles]:
    """The parsed policies, and the roles with the further columns that they and the folds need."""
    parsed_policies = [_parse(name, policy, roles, schema) for name, policy in policies.items()]
    parsed_policies = [replace(each, fingerprint=_fingerprint(each, roles)) for each in parsed_policies]
    roles = roles.reading(set(also_read).union(*(each.inputs.columns for each in parsed_policies)), folds)
    roles.check(schema)
    return parsed_policies, roles


def _parse(name: str, policy: Policy, roles: Roles, schema: pl.Schema) -> ParsedPolicy:
    treatment = roles.treatment[0]
    if policy._kind == "natural" or (policy._kind, policy._value) in (("ipsi", 1), ("odds", 1), ("delay", 0)):
        return ParsedPolicy(name, policy)
    if policy._kind == "ipsi":
        kept = min(policy._value, 1 / policy._value)
        return ParsedPolicy(name, policy, RuleInputs({treatment: pl.lit(int(policy._value > 1))}), 1 - kept)
    if policy._kind == "odds":
        other_level = 1 - pl.col("treatment").cast(pl.Float64)
        return ParsedPolicy(name, policy, RuleInputs({treatment: other_level}, {"treatment": (treatment, 0)}))
    if policy._kind == "delay":
        return ParsedPolicy(name, policy, RuleInputs({treatment: pl.lit(0)}))
    values = _by_column(name, policy, roles)
    if policy._kind == "static":
        return ParsedPolicy(
            name, policy, RuleInputs({column: pl.lit(value) for column, value in values.items()})
        )
    if policy._kind == "policy":
        return ParsedPolicy(name, policy, read_rules(policy_label(name), values, roles, schema))
    for column in values:
        if not schema[column].is_numeric():
            raise LagcurveError(
                f"Policy {name!r} needs a number to {policy._kind}, but treatment {column!r} has type "
                f"{schema[column]}. Use lc.static or lc.policy."
            )
    stand_ins = {column: f"treatment {index}" for index, column in enumerate(values)}
    rules = {
        column: _moved(pl.col(stand_ins[column]), schema[column], by, policy) for column, by in values.items()
    }
    reads = {stand_in: (column, 0) for column, stand_in in stand_ins.items()}
    return ParsedPolicy(name, policy, RuleInputs(rules, reads))


def _fingerprint(parsed: ParsedPolicy, roles: Roles) -> str | None:
    policy, plain = parsed.policy, partial(value_text, exact_type=False)
    what: object = plain(policy._value)
    if policy._kind == "policy" and (what := parsed.inputs.fingerprint) is None:
        return None
    if policy._kind in ("static", "shift", "scale"):
        what = sorted(
            (column, plain(value)) for column, value in _by_column(parsed.name, policy, roles).items()
        )
    times = policy._times and sorted(set(map(time_text, policy._times)))
    return fingerprint(
        [policy._kind, what, plain(policy._lower), plain(policy._upper), times, policy._periods]
    )


def _by_column(name: str, policy: Policy, roles: Roles) -> dict[str, Any]:
    if isinstance(policy._value, dict):
        for column in policy._value:
            if column not in roles.treatment:
                raise LagcurveError(
                    f"Policy {name!r} sets {column!r}, which is not a treatment. "
                    f"{suggestion(str(column), roles.treatment)}"
                )
        return policy._value
    if len(roles.treatment) > 1 and policy._kind != "static":
        raise LagcurveError(
            f"Policy {name!r} does not say which of the treatments {listed(roles.treatment)} it sets. "
            f"Pass a dict by column, as in lc.{policy._kind}({{{roles.treatment[0]!r}: ...}})."
        )
    return dict.fromkeys(roles.treatment, policy._value)


def _moved(value: pl.Expr, dtype: pl.DataType, by: float, policy: Policy) -> pl.Expr:
    value = value.cast(pl.Float64)
    moved = value + by if policy._kind == "shift" else value * by
    lower = -float("inf") if policy._lower is None else policy._lower
    upper = float("inf") if policy._upper is None else policy._upper
    # In floating point 0.2 + 0.1 exceeds 0.3, and a dose that lands on a limit is within it.
    slack = (1e-7 if dtype == pl.Float32 else 1e-12) * (value.abs() + moved.abs())
    return pl.when(moved + slack >= lower, moved - slack <= upper).then(moved).otherwise(value)
