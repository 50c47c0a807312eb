"""Summaries of a unit's whole past, as expressions on rows sorted by unit and time."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import polars as pl

from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema import within
from lagcurve.panel.schema.column_stats import ColumnStats, as_number
from lagcurve.panel.schema.roles import OUTCOME, Roles
from lagcurve.panel.schema.within import AGE, UNIT, step

_HALF_LIFE = 2
"""Steps after which a value counts half in the recent mean."""
_MOST_LEVELS = 10
"""The most levels of a category whose past shares are summarised. With more they would be mostly zeros."""


@dataclass(frozen=True)
class Summary:
    """A summary of one column's history: its running mean, its recent mean, or the steps since it changed."""

    column: str
    kind: Literal["mean", "recent", "since change"]
    level: Any = None
    """For a category, the level whose share is taken."""

    def name(self, roles: Roles) -> str:
        level = "" if self.level is None else f"={self.level}"
        return f"{roles.names[self.column]}{level}[{self.kind}]"

    def number(self, profile: ColumnStats) -> pl.Expr:
        """The number that is averaged: the column's value, or for a category the indicator of `level`."""
        value = pl.col(self.column)
        if self.level is None:
            return as_number(value, profile.dtype)
        return (value == self.level).cast(pl.Float64)

    def through_this_row(self, profile: ColumnStats) -> pl.Expr:
        """The summary of the unit's rows up to and including this one. Means skip nulls, and are null until a value."""
        if self.kind == "since change":
            value = pl.col(self.column)
            began = pl.when(within.is_first | value.ne_missing(value.shift(1))).then(step).forward_fill()
            return (step - began + 1).cast(pl.Float64)
        number, growth = self.number(profile), math.log(2) / _HALF_LIFE
        age = pl.col(AGE)
        if self.kind == "mean":
            weight, weights = pl.lit(1.0), age + 1.0
        else:
            weight, weights = (growth * age).exp(), ((growth * (age + 1)).exp() - 1) / math.expm1(growth)
        if not profile.nulls:
            return (weight * number).cum_sum().over(UNIT) / weights
        total = (weight * number.fill_null(0.0)).cum_sum().over(UNIT)
        return (total / (weight * number.is_not_null()).cum_sum().over(UNIT)).fill_nan(None)

    def lag(self, roles: Roles) -> int:
        """How far back the last value lies that is known when a row's treatment is decided."""
        known = self.column in roles.columns("covariates") or (self.column == OUTCOME and roles.outcome_first)
        return 0 if known else 1

    def value(self, facts: PanelMetadata) -> pl.Expr:
        """The summary as it is known when the row's treatment is decided."""
        return within.lagged(self.through_this_row(facts.profiles[self.column]), self.lag(facts.roles))


def varying_columns(facts: PanelMetadata) -> list[str]:
    """The time-varying columns that have values, whose history can therefore be summarised."""
    roles, schedule = facts.roles, facts.schedule
    columns = [
        *facts.plain_columns("covariates"),
        *(roles.columns("treatment") if schedule.treatment_varies else ()),
        *roles.outcomes_in_history,
    ]
    return [column for column in columns if facts.profiles[column].count]


def levels_summarised(profile: ColumnStats) -> list[Any]:
    """The levels whose past shares are summarised, or `[None]` for a column that is no category."""
    if not profile.is_category:
        return [None]
    levels = sorted(profile.levels)
    return [] if len(levels) > _MOST_LEVELS else levels[1:] if len(levels) <= 2 else levels


def all_summaries(facts: PanelMetadata) -> tuple[Summary, ...]:
    summaries = []
    for column in varying_columns(facts):
        for level in levels_summarised(facts.profiles[column]):
            summaries += [Summary(column, "mean", level), Summary(column, "recent", level)]
        if column in facts.roles.columns("treatment"):
            summaries.append(Summary(column, "since change"))
    return tuple(summaries)
