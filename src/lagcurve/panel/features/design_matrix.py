"""The design matrix: treatment, then history, then the outcome that follows, all as numbers."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import polars as pl

from lagcurve.arrays import Array
from lagcurve.panel.features.history_summaries import Summary
from lagcurve.panel.rows.follow_up import MISSED
from lagcurve.panel.rows.indicators import RESPONSE
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema import within
from lagcurve.panel.schema.column_stats import ColumnStats, as_number
from lagcurve.panel.schema.roles import OUTCOME, Roles

NOISE = "noise"
"""The column of uniform random draws ε, for stochastic policies."""
_INDICATOR_SCALE = 0.5
_AN_EVENT = ColumnStats(pl.Float64(), 1, 0, low=0.0, high=1.0)
_RECALL = "\N{STOPWATCH}"

Lags = frozenset[tuple[str, int]]
"""A set of lagged variables, as pairs of an internal column and a lag."""
ScoreUse = Literal["weights", "outcome"]


def recall_column(about: str, digest: str, steps: int | None) -> str:
    """The name of the column that holds a rule's `since` or, with `steps`, `within`.

    `digest` identifies the condition, and `about` names the columns that it reads.
    """
    return f"{_RECALL}{digest} " + (f"since({about})" if steps is None else f"within({about}; {steps})")


def is_recall(column: str) -> bool:
    """Whether the column holds a rule's `since` or `within`."""
    return column.startswith(_RECALL)


def shown_name(column: str, roles: Roles) -> str:
    """The name by which the user knows an internal column."""
    if is_recall(column):
        return column.partition(" ")[2]
    return "uniform()" if column == NOISE else roles.names[column]


@dataclass(frozen=True)
class Feature:
    """One column of the design matrix."""

    value: pl.Expr
    scale: float
    """A typical spread, which sets how hard a linear learner shrinks the coefficient."""
    centre: float = 0.0
    """The fill value for a lag from before the unit's first row: 0 for an indicator, and otherwise the mean, so that no
    fit depends on where zero lies."""
    suffix: str = ""
    """The end of the name, such as "=high" or " is missing", which tells the features of one column apart."""
    variable: str = ""
    """The name of the column and lag. Only a category's levels share one."""
    first_step: int = 0
    """The first step at which it can hold more than a fill value."""
    name: str = ""
    source: str = ""
    """The internal column that it encodes, if it is a lag of one."""

    def of(self, name: str, lag: int = 0) -> "Feature":
        """A copy named after the user's column `name`, at this lag."""
        stem = within.lag_name(name, lag) if lag else name
        variable = f"{stem}=" if self.suffix.startswith("=") else stem + self.suffix
        return replace(self, name=stem + self.suffix, variable=variable, first_step=lag)


@dataclass(frozen=True)
class Reduced:
    """A column that the screen makes for a wide panel: one that it kept, or a score. It is scaled as an indicator."""

    name: str
    lag: int
    is_baseline: bool
    score_for: ScoreUse | None = None
    """The models that it is a score for, or None if it is a screened column as it is."""


def reduced_column(index: int) -> str:
    return f"reduced_{index}"


def declared_history(facts: PanelMetadata, also: Iterable[str] = ()) -> Lags:
    """The columns and lags that every model sees. Of the columns set aside for the screen, only those in `also`."""
    roles = facts.roles
    depth = roles.depth(facts.steps)
    spans = dict.fromkeys(roles.columns("baseline"), range(1))
    spans |= dict.fromkeys(roles.columns("covariates"), range(depth + 1))
    # The lags of a treatment that never changes would only repeat it.
    if facts.schedule.treatment_varies or len(facts.schedule.decisions) > 1:
        spans |= dict.fromkeys(roles.columns("treatment"), range(1, depth + 1))
    earlier = range(depth + 1) if roles.outcome_first else range(1, max(depth, 1) + 1)
    spans |= dict.fromkeys(roles.outcomes_in_history, earlier)
    left_out = facts.set_aside.difference(also)
    return frozenset((column, lag) for column in spans.keys() - left_out for lag in spans[column])


@dataclass(frozen=True)
class Design:
    """The columns of a design matrix, and how to compute them from canonical rows."""

    facts: PanelMetadata
    history: Lags
    summaries: tuple[Summary, ...] = ()
    reduced: tuple[Reduced | None, ...] = ()
    """What each column of the table `REDUCED` is, or None if it is not wanted."""

    def with_screened(self, columns: tuple[Reduced, ...]) -> "Design":
        """A copy with these reduced columns, less any that the history already holds because a rule reads it."""
        own = {each.name for each in self.features if each.source in self.facts.set_aside} if columns else ()
        return replace(self, reduced=tuple(None if each.name in own else each for each in columns))

    def with_scores_for(self, use: ScoreUse) -> "Design":
        """A copy that keeps, of the screen's scores, only those for this `use`."""
        wanted = (each if each and each.score_for in (None, use) else None for each in self.reduced)
        return replace(self, reduced=tuple(wanted))

    @cached_property
    def treatment(self) -> list[Feature]:
        roles = self.facts.roles
        columns = roles.columns("treatment")
        return [
            replace(feature, source=column).of(roles.names[column])
            for column in columns
            for feature in self._encode(column)
        ]

    @property
    def treatment_unit(self) -> float:
        """How far the design matrix's first column moves for one unit of a numeric treatment."""
        return _factor(self.facts.profiles[self.facts.roles.columns("treatment")[0]])

    @cached_property
    def _encoded(self) -> dict[str, list[Feature]]:
        columns = {column for column, _ in self.history}
        in_order = (*self.facts.roles.names, NOISE, *sorted(filter(is_recall, columns)))
        return {column: self._encode(column) for column in in_order if column in columns}

    @cached_property
    def _past(self) -> list[Feature]:
        """The history's features: lags, summaries, reduced columns, and flags for entry and missed visits."""
        depths: dict[str, list[int]] = {}
        for column, lag in sorted(self.history):
            depths.setdefault(column, []).append(lag)
        lags = [
            replace(
                feature,
                value=_earlier(pl.col(f"{column} {index}"), lag, feature.centre),
                source=column,
            ).of(shown_name(column, self.facts.roles), lag)
            for column, features in self._encoded.items()
            for lag in depths[column]
            for index, feature in enumerate(features)
        ]
        summaries = [self.summarised(each, each.value(self.facts)) for each in self.summaries]
        missed = self._if_visits_missed(pl.col(MISSED), "visit is missed")
        reduced = [
            replace(
                Feature(pl.col(reduced_column(index)), _INDICATOR_SCALE, source=reduced_column(index)).of(
                    each.name
                ),
                first_step=each.lag,
            )
            for index, each in enumerate(self.reduced)
            if each is not None
        ]
        return [*lags, *summaries, *reduced, *self._recent_entry, *missed]

    @property
    def _recent_entry(self) -> list[Feature]:
        """Flags for a unit's first rows, whose lags are fill values. Without late entry the step tells as much."""
        if len(self.facts.steps_with("entered")) == 1:
            return []
        longest_lag = max((lag for _, lag in self.history), default=0)
        return [
            Feature(pl.col(within.AGE) == age, _INDICATOR_SCALE).of(f"row {age + 1} since entry")
            for age in range(max(longest_lag, bool(self.summaries)))
        ]

    def _if_visits_missed(self, flag: pl.Expr, name: str) -> list[Feature]:
        return [Feature(flag, _INDICATOR_SCALE).of(name)] if self.facts.steps_with("missed") else []

    def summarised(self, summary: Summary, value: pl.Expr) -> Feature:
        """The feature for a history summary whose values are `value`, scaled like the column that it summarises."""
        profile = self.facts.profiles[summary.column]
        if summary.kind == "since change":
            feature = Feature(value.fill_null(0.0), self.facts.schedule.steps / 4)
        elif profile.is_category or profile.is_indicator:
            feature = Feature(value.fill_null(0.0), _INDICATOR_SCALE)
        else:
            feature = _numeric(value, replace(profile, dtype=pl.Float64()))
        return replace(feature.of(summary.name(self.facts.roles)), first_step=summary.lag(self.facts.roles))

    @cached_property
    def _response(self) -> list[Feature]:
        """The outcomes that follow the row's treatment, on which leaving afterwards may depend."""
        roles, profiles = self.facts.roles, self.facts.profiles
        unmeasured = self._if_visits_missed(pl.col(RESPONSE).is_null(), f"{self._outcome_name} is missing")
        if not (unmeasured or self.facts.steps_with("lost_measured")):
            return []
        if roles.records_survivors:
            # Those who leave do so within the period, so its outcomes would only tell that they are unknown.
            return unmeasured
        further = [
            feature.of(roles.names[column])
            for column in roles.outcomes_in_history
            if column != OUTCOME
            for feature in self._encode(column)
        ]
        if roles.survival:
            return further
        profile = _AN_EVENT if roles.outcome_type == "event" else profiles[OUTCOME]
        return [_numeric(pl.col(RESPONSE), profile).of(self._outcome_name), *unmeasured, *further]

    @property
    def _outcome_name(self) -> str:
        roles = self.facts.roles
        return f"{roles.outcome}[t+1]" if roles.outcome_first else roles.outcome

    @property
    def history_columns(self) -> range:
        return range(len(self.treatment), len(self.treatment) + len(self._past))

    @cached_property
    def features(self) -> list[Feature]:
        return [*self.treatment, *self._past, *self._response]

    def matrix(self, rows: pl.DataFrame, order: Array) -> Array:
        """The design matrix (float32, rows × columns), with the rows taken in `order`."""
        encoded = (
            feature.value.cast(pl.Float32).fill_null(feature.centre).alias(f"{column} {index}")
            for column, features in self._encoded.items()
            for index, feature in enumerate(features)
        )
        return as_block(rows.lazy().with_columns(encoded), self.features).take(order, axis=0)

    def treatment_matrix(self, treatments: pl.DataFrame) -> Array:
        """The leading columns of the matrix, for other values of the treatment."""
        return as_block(treatments.lazy(), self.treatment)

    def values(self, rows: pl.DataFrame, column: str) -> Array:
        """One column as numbers: itself, or an indicator for each level of a category."""
        profile = self.facts.profiles[column]
        if profile.levels:
            return as_block(rows.lazy(), _categories(pl.col(column), sorted(profile.levels)))
        return as_block(rows.lazy(), [_numeric(pl.col(column), profile)])

    def _encode(self, column: str) -> list[Feature]:
        value = pl.col(column)
        if column == NOISE:
            return [Feature(value, math.sqrt(1 / 12), 0.5)]
        if is_recall(column):
            spread = max(self.facts.steps / 4, 1.0)
            unknown = Feature(value.is_null(), _INDICATOR_SCALE, suffix=" is null")
            if shown_name(column, self.facts.roles).startswith("since"):
                return [Feature(value.fill_null(0), spread), unknown]
            longer = Feature((value.fill_null(0) - 1).clip(0), spread, suffix=" for longer")
            return [Feature(value.fill_null(0) > 0, _INDICATOR_SCALE), longer, unknown]
        profile = self.facts.profiles[column]
        if column in self.facts.roles.columns("treatment"):
            return _encode_treatment(value, profile, self.facts.levels.get(column))
        if profile.count == 0:
            return []
        known = within.carried(value) if profile.nulls else value
        missing = [Feature(value.is_null(), _INDICATOR_SCALE, suffix=" is missing")] if profile.nulls else []
        if profile.is_list:
            usual = math.log1p(profile.mean)
            return [Feature(known.log1p().fill_null(usual), _INDICATOR_SCALE, usual, "[count]"), *missing]
        if profile.is_category:
            return _categories(known, sorted(profile.levels)) + missing
        return [_numeric(known, profile), *missing]


def _earlier(value: pl.Expr, lag: int, otherwise: float) -> pl.Expr:
    """A column without nulls, `lag` rows back, or `otherwise` before the unit's first row."""
    if not lag:
        return value
    return (
        pl.when(pl.col(within.AGE) >= lag).then(value.shift(lag, fill_value=otherwise)).otherwise(otherwise)
    )


def as_block(frame: pl.LazyFrame, features: Iterable[Feature]) -> Array:
    """The features' values as a float32 array, rows × columns."""
    columns = (feature.value.cast(pl.Float32).alias(str(index)) for index, feature in enumerate(features))
    return frame.select(columns).collect(engine="in-memory").to_numpy(order="c")


def _numeric(value: pl.Expr, profile: ColumnStats) -> Feature:
    """A numeric column's feature, shifted and scaled only if single precision could not hold it. Null is the mean."""
    offset = profile.low if abs(profile.low) > 100 * (profile.high - profile.low) else 0.0
    factor = _factor(profile)
    number = as_number(value, profile.dtype).fill_null(profile.mean)
    if (offset, factor) != (0.0, 1.0):
        number = (number - offset) * factor
    if profile.is_indicator:
        return Feature(number, _INDICATOR_SCALE)
    return Feature(number, profile.deviation * factor or 1.0, (profile.mean - offset) * factor)


def _factor(profile: ColumnStats) -> float:
    """The power of two that brings a column's range near 1 if it is very small or large, and otherwise 1."""
    spread = profile.high - profile.low
    return 1.0 if spread == 0 or 1e-3 < spread < 1e9 else 2.0 ** -round(math.log2(spread))


def _categories(value: pl.Expr, levels: list[object]) -> list[Feature]:
    # Shrinkage treats all levels alike only if none is left out as the reference; with two it makes no difference.
    kept = levels[1:] if len(levels) == 2 else levels
    return [Feature(value.eq_missing(pl.lit(level)), _INDICATOR_SCALE, suffix=f"={level}") for level in kept]


def _encode_treatment(value: pl.Expr, profile: ColumnStats, levels: pl.Series | None) -> list[Feature]:
    if levels is None or (len(levels) <= 2 and not profile.is_text):
        return [_numeric(value, profile)]
    if profile.is_text:
        return _categories(value, sorted(profile.levels))
    # A dose with a few values gets a trend, and a departure from it at each inner value.
    inner = [
        Feature(value.eq_missing(pl.lit(level, levels.dtype)), _INDICATOR_SCALE, suffix=f"={level}")
        for level in levels[1:-1]
    ]
    return [_numeric(value, profile), *inner]
