"""The rules that a panel's values must meet."""

import polars as pl

from lagcurve.panel.schema.roles import (
    CENSORED,
    CLUSTER,
    COMPETING,
    FOLD,
    OUTCOME,
    OUTCOME_ROLES,
    PROPENSITY,
    TIME,
    WEIGHT,
    Roles,
    role_of,
)
from lagcurve.panel.schema.within import at_first, is_first, lagged, varying
from lagcurve.panel.validation.row_checks import Check


def number(column: str) -> pl.Expr:
    return pl.col(column).cast(pl.Float64)


def largest_number(column: str) -> float:
    """The largest magnitude allowed: double precision must hold an outcome's fourth power, and others' squares."""
    return 1e70 if role_of(column) in OUTCOME_ROLES else 1e140


def duplicate_check(roles: Roles) -> Check:
    if roles.timeless:
        return Check(
            ~is_first,
            f"No time column is given, but units of {roles.id!r} have further rows",
            "Name the column of times as time, or keep one row for each unit.",
        )
    return Check(
        pl.col(TIME) == lagged(pl.col(TIME), 1),
        f"Columns {roles.id!r} and {roles.time!r} have duplicate pairs",
        "Keep one row for each unit and time, by dropping or aggregating the others.",
    )


def value_checks(roles: Roles, rows: pl.DataFrame) -> list[Check]:
    schema, infinite, too_large = rows.schema, [], []
    for column, name in roles.names.items():
        value = pl.col(column)
        if schema[column].is_float():
            remedy = "Replace them with finite values, or with null if they are unknown."
            infinite.append(Check(value.is_infinite(), f"Column {name!r} has infinite values", remedy, value))
        if schema[column] == pl.Float64:
            huge = value.is_finite() & (value.abs() > largest_number(column))
            problem = f"Column {name!r} has values too large to compute with"
            remedy = "Rescale it, or if they are a code for unknown, replace them with null."
            too_large.append(Check(huge, problem, remedy, value))
    checks = infinite + too_large
    indicators = dict.fromkeys(roles.present(COMPETING, CENSORED), "Recode it.")
    if roles.survival:
        indicators[OUTCOME] = "A survival outcome is 1 on the event's row; give other events as competing=."
    elif roles.outcome_type == "binary":
        indicators[OUTCOME] = 'Recode it, or use outcome_type="continuous".'
    for outcome in roles.outcomes:
        if outcome.index and outcome.type == "binary":
            indicators[outcome.column] = (
                f'Recode it, or give it another type, as in {{{outcome.name!r}: "continuous"}}.'
            )
        if outcome.type == "event":
            problem = f"Column {outcome.name!r} is an event, but has negative values"
            remedy = "It is above 0 on a row with the event, 0 on one without, and null if that is unknown."
            checks.append(Check(number(outcome.column) < 0, problem, remedy, pl.col(outcome.column)))
    for column, remedy in indicators.items():
        problem = f"Column {roles.names[column]!r} must be 0, 1 or null, but has other values"
        checks.append(Check(~number(column).is_in([0.0, 1.0]), problem, remedy, pl.col(column)))
    if roles.competing and roles.survival:
        both = (number(OUTCOME) == 1) & (number(COMPETING) == 1)
        problem = f"Columns {roles.outcome!r} and {roles.competing!r} record both events at once"
        checks.append(Check(both, problem, "Keep the event that came first."))
    if roles.weights:
        problem = f"Column {roles.weights!r} has negative weights"
        checks.append(Check(number(WEIGHT) < 0, problem, "Weights must be 0 or more.", pl.col(WEIGHT)))
    if roles.propensity:
        outside = ~number(PROPENSITY).is_between(0, 1)
        problem = f"Column {roles.propensity!r} has probabilities outside 0 to 1"
        remedy = "Correct them, or use null to estimate them."
        checks.append(Check(outside, problem, remedy, pl.col(PROPENSITY)))
    return checks + _constancy_checks(roles, rows)


def _constancy_checks(roles: Roles, rows: pl.DataFrame) -> list[Check]:
    checks, suspects = [], set(varying(rows, roles.columns("baseline")))
    for column in roles.present(CLUSTER, WEIGHT, FOLD):
        value, label = pl.col(column), f"Column {roles.names[column]!r} ({column})"
        remedy = "Give each unit one value, such as that of its first row."
        varies = value != at_first(value)
        checks.append(Check(is_first & value.is_null(), f"{label} is null on a unit's first row", remedy))
        checks.append(Check(varies, f"{label} must be constant within a unit, but varies", remedy, value))
    for column in roles.columns("baseline"):
        value = pl.col(column)
        varies = (
            value.is_not_null() & value.ne_missing(at_first(value)) if column in suspects else pl.lit(False)
        )
        problem = f"Baseline column {roles.names[column]!r} varies within a unit"
        remedy = "Each unit's first value is used. List it under covariates if it changes over time."
        checks.append(Check(varies, problem, remedy, value, "warning"))
    return checks
