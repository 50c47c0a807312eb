"""A policy checked against a panel's columns, before any value is read: what it reads and what it sets."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import polars as pl

from lagcurve.errors import LagcurveError, listed, suggestion
from lagcurve.panel.roles import Roles
from lagcurve.panel.within import split_lag_name
from lagcurve.policies.levels import with_words_understood
from lagcurve.policies.policy import UNIFORM, Policy, as_expression

MOST_POLICIES = 1_000


@dataclass(frozen=True)
class Draft:
    """A policy in terms of the user's names, before any value has been read."""

    name: str
    policy: Policy
    rules: dict[str, pl.Expr]
    """By treatment column."""
    reads: dict[str, tuple[str, int]]
    """The column and lag behind each name in the rules."""
    chance: float = 1.0
    """The probability that the rules are applied on a row."""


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


def draft_policies(
    policies: Mapping[str, Policy], roles: Roles, schema: pl.Schema, folds: str | None = None
) -> tuple[list[Draft], Roles]:
    """The drafts, and the roles with the further columns that they and the folds need."""
    drafts = [_draft(name, policy, roles, schema) for name, policy in policies.items()]
    read = {column for each in drafts for column, _ in each.reads.values() if column != UNIFORM}
    roles = roles.reading(read, folds)
    roles.check(schema)
    return drafts, roles


def _draft(name: str, policy: Policy, roles: Roles, schema: pl.Schema) -> Draft:
    if policy._kind == "natural":
        return Draft(name, policy, {}, {})
    if policy._kind == "ipsi":
        risk_ratio = policy._value
        kept = min(risk_ratio, 1 / risk_ratio)
        rules = {roles.treatment[0]: pl.lit(int(risk_ratio > 1))} if kept < 1 else {}
        return Draft(name, policy, rules, {}, 1 - kept)
    values = _by_column(name, policy, roles)
    if policy._kind == "static":
        return Draft(name, policy, {column: pl.lit(value) for column, value in values.items()}, {})
    if policy._kind == "policy":
        rules = {column: as_expression(rule) for column, rule in values.items()}
        reads = {
            read: _resolve(name, read, roles, schema)
            for rule in rules.values()
            for read in rule.meta.root_names()
        }
        types = pl.Schema({read: schema.get(column, pl.Float64()) for read, (column, _) in reads.items()})
        coded = {
            read: roles.findings.labels.get(column)
            for read, (column, _) in reads.items()
            if types[read] == pl.Boolean or column in roles.findings.labels
        }
        rules = {column: with_words_understood(name, rule, coded) for column, rule in rules.items()}
        for rule in rules.values():
            _require_row_by_row(name, rule, types)
        return Draft(name, policy, rules, reads)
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
    return Draft(name, policy, rules, {stand_in: (column, 0) for column, stand_in in stand_ins.items()})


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


def _resolve(name: str, read: str, roles: Roles, schema: pl.Schema) -> tuple[str, int]:
    if read == UNIFORM:
        return read, 0
    column, lag = split_lag_name(read)
    column, whole = roles.findings.column(column), roles.findings.column(read)
    if column not in schema and whole in schema:
        column, lag = whole, 0
    if column not in schema:
        raise LagcurveError(
            f"Policy {name!r} reads column {column!r}, which the table does not have. {suggestion(column, schema)} "
            f"(In SQL, a text value goes in single quotes.)"
        )
    after_treatment = (
        [roles.censored] if roles.outcome_first else [roles.censored, roles.outcome, roles.competing]
    )
    if lag == 0 and column in after_treatment:
        raise LagcurveError(
            f"Policy {name!r} reads {column!r} on the same row, which comes after the treatment "
            f"(outcome_timing={roles.outcome_timing!r}). Use its previous value, lc.lag({column!r})."
        )
    return column, lag


def _require_row_by_row(name: str, rule: pl.Expr, schema: pl.Schema) -> None:
    if rule.meta.has_multiple_outputs():
        raise LagcurveError(f"Policy {name!r} selects columns by pattern or position. Name each with pl.col.")
    with rule_errors_explained(name):
        separable = rule.meta.is_row_separable(schema=schema)
        one_per_row = rule.meta.is_length_preserving(schema=schema) or rule.meta.is_scalar(schema=schema)
    if not (separable and one_per_row):
        raise LagcurveError(
            f"Policy {name!r} looks across rows (a mean, a shift, a window or the like), so its value would "
            f"depend on how the data is split. Use lc.lag for past values, or compute the number first."
        )


@contextmanager
def rule_errors_explained(name: str) -> Iterator[None]:
    try:
        yield
    except pl.exceptions.PolarsError as error:
        raise LagcurveError(
            f"Policy {name!r} cannot be evaluated: {str(error).splitlines()[0]}. Check the rule against the "
            f"types of its columns."
        ) from error
