"""A policy checked against a panel's columns, before any value is read: what it reads and what it sets."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import polars as pl

from lagcurve.errors import LagcurveError
from lagcurve.panel.schema.roles import Roles
from lagcurve.policies.kinds import Natural, PolicyKind
from lagcurve.policies.policy import Policy
from lagcurve.policies.rule_inputs import RuleInputs
from lagcurve.policies.transcript import fingerprint, time_text

MOST_POLICIES = 1_000


@dataclass(frozen=True)
class ParsedPolicy:
    """A policy in terms of the user's names, before any value has been read."""

    name: str
    policy: Policy
    kind: PolicyKind
    """The policy's own kind, or `Natural` if its argument makes it the natural course, as in `ipsi(1)`."""
    inputs: RuleInputs
    """The rule for each treatment column that it sets, and what those read."""
    fingerprint: str | None
    """A digest that is the same for policies that are only spelt differently. None if a rule has no transcript."""


def named_policies(policies: object) -> dict[str, Policy]:
    """The argument `policies` as a checked dict. A lone policy is named "natural" or "policy", by its kind."""
    if isinstance(policies, Policy):
        return {"natural" if isinstance(policies._kind, Natural) else "policy": policies}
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
    roles = roles.reading(set(also_read).union(*(each.inputs.columns for each in parsed_policies)), folds)
    roles.check(schema)
    return parsed_policies, roles


def _parse(name: str, policy: Policy, roles: Roles, schema: pl.Schema) -> ParsedPolicy:
    kind = Natural() if policy._kind.is_natural else policy._kind
    inputs = kind.rules(name, roles, schema)
    identity = policy._kind.identity(name, inputs, roles)
    times = policy._times and sorted(set(map(time_text, policy._times)))
    known = None if identity is None else fingerprint([policy._kind.name, *identity, times, policy._periods])
    return ParsedPolicy(name, policy, kind, inputs, known)
