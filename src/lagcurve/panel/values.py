"""The rules that a panel's values must meet."""

import polars as pl

from lagcurve.panel.roles import CENSORED, CLUSTER, COMPETING, FOLD, OUTCOME, PROPENSITY, TIME, WEIGHT, Roles
from lagcurve.panel.rules import Rule
from lagcurve.panel.within import at_first, is_first, lagged


def number(column: str) -> pl.Expr:
    return pl.col(column).cast(pl.Float64)


def duplicate_rule(roles: Roles) -> Rule:
    return Rule(
        pl.col(TIME) == lagged(pl.col(TIME), 1),
        f"Columns {roles.id!r} and {roles.time!r} have duplicate pairs",
        "Keep one row for each unit and time, by dropping or aggregating the others.",
    )


def value_rules(roles: Roles, schema: pl.Schema) -> list[Rule]:
    rules = [
        Rule(
            pl.col(column).is_infinite(),
            f"Column {name!r} has infinite values",
            "Replace them with finite values, or with null if they are unknown.",
            pl.col(column),
        )
        for column, name in roles.names.items()
        if schema[column].is_float()
    ]
    indicators = dict.fromkeys(roles.present(COMPETING, CENSORED), "Recode it.")
    if roles.survival:
        indicators[OUTCOME] = "A survival outcome is 1 on the event's row; give other events as competing=."
    elif roles.outcome_type == "binary":
        indicators[OUTCOME] = 'Recode it, or use outcome_type="continuous".'
    for column, remedy in indicators.items():
        problem = f"Column {roles.names[column]!r} must be 0, 1 or null, but has other values"
        rules.append(Rule(~number(column).is_in([0.0, 1.0]), problem, remedy, pl.col(column)))
    if roles.competing:
        both = (number(OUTCOME) == 1) & (number(COMPETING) == 1)
        problem = f"Columns {roles.outcome!r} and {roles.competing!r} record both events at once"
        rules.append(Rule(both, problem, "Keep the event that came first."))
    if roles.weights:
        problem = f"Column {roles.weights!r} has negative weights"
        rules.append(Rule(number(WEIGHT) < 0, problem, "Weights must be 0 or more.", pl.col(WEIGHT)))
    if roles.propensity:
        outside = ~number(PROPENSITY).is_between(0, 1)
        problem = f"Column {roles.propensity!r} has probabilities outside 0 to 1"
        rules.append(
            Rule(outside, problem, "Correct them, or use null to estimate them.", pl.col(PROPENSITY))
        )
    return rules + _constancy_rules(roles)


def _constancy_rules(roles: Roles) -> list[Rule]:
    rules = []
    for column in roles.present(CLUSTER, WEIGHT, FOLD):
        value, label = pl.col(column), f"Column {roles.names[column]!r} ({column})"
        remedy = "Give each unit one value, such as that of its first row."
        rules += [
            Rule(is_first & value.is_null(), f"{label} is null on a unit's first row", remedy),
            Rule(
                value != at_first(value), f"{label} must be constant within a unit, but varies", remedy, value
            ),
        ]
    for column in roles.columns("baseline"):
        value = pl.col(column)
        rules.append(
            Rule(
                value.is_not_null() & value.ne_missing(at_first(value)),
                f"Baseline column {roles.names[column]!r} varies within a unit",
                "Each unit's first value is used. List it under covariates if it changes over time.",
                value,
                "caution",
            )
        )
    return rules
