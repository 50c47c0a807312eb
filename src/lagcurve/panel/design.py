"""The design matrix: treatment, then history, then the outcome that follows, all as numbers."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from lagcurve.arrays import Array, Floats
from lagcurve.panel import within
from lagcurve.panel.flags import RESPONSE
from lagcurve.panel.profile import Profile, as_number
from lagcurve.panel.roles import OUTCOME
from lagcurve.panel.survey import Survey

NOISE = "noise"
"""The column of ε, for policies that draw it."""
_INDICATOR_SCALE = 0.5

Lags = frozenset[tuple[str, int]]
"""Pairs of an internal column and a lag."""


@dataclass(frozen=True)
class Feature:
    value: pl.Expr
    scale: float
    """A typical spread, which sets how hard a linear learner shrinks the coefficient."""


def declared_history(survey: Survey) -> Lags:
    roles = survey.roles
    depth = roles.depth(survey.schedule.steps)
    spans = dict.fromkeys(roles.columns("baseline"), range(1))
    spans |= dict.fromkeys(roles.columns("covariates"), range(depth + 1))
    # The lags of a treatment that never changes would only repeat it.
    if survey.schedule.treatment_varies or len(survey.schedule.decisions) > 1:
        spans |= dict.fromkeys(roles.columns("treatment"), range(1, depth + 1))
    # Whoever is still at risk has had no event.
    if not roles.survival:
        spans[OUTCOME] = range(depth + 1) if roles.outcome_first else range(1, max(depth, 1) + 1)
    return frozenset((column, lag) for column, lags in spans.items() for lag in lags)


@dataclass(frozen=True)
class Design:
    survey: Survey
    history: Lags

    @cached_property
    def treatment(self) -> list[Feature]:
        return [
            feature for column in self.survey.roles.columns("treatment") for feature in self._encode(column)
        ]

    @cached_property
    def _encoded(self) -> dict[str, list[Feature]]:
        columns = {column for column, _ in self.history}
        return {
            column: self._encode(column) for column in (*self.survey.roles.names, NOISE) if column in columns
        }

    @cached_property
    def _past(self) -> list[Feature]:
        """The history, in terms of the encoded columns."""
        return [
            Feature(within.lagged(pl.col(f"{column} {index}"), lag).fill_null(0.0), feature.scale)
            for column, features in self._encoded.items()
            for lag in sorted(lag for lagged, lag in self.history if lagged == column)
            for index, feature in enumerate(features)
        ]

    @cached_property
    def _response(self) -> list[Feature]:
        if self.survey.roles.survival or not self.survey.steps_with("lost_measured"):
            return []
        return [_numeric(pl.col(RESPONSE), self.survey.profiles[OUTCOME])]

    @property
    def history_columns(self) -> range:
        return range(len(self.treatment), len(self.treatment) + len(self._past))

    @property
    def scales(self) -> Floats:
        return np.array([feature.scale for feature in (*self.treatment, *self._past, *self._response)])

    def matrix(self, rows: pl.DataFrame, order: Array) -> Array:
        """The matrix (float32, rows × columns), with the rows taken in `order`."""
        encoded = (
            feature.value.cast(pl.Float32).alias(f"{column} {index}")
            for column, features in self._encoded.items()
            for index, feature in enumerate(features)
        )
        features = (*self.treatment, *self._past, *self._response)
        return _as_block(rows.lazy().with_columns(encoded), features).take(order, axis=0)

    def treatment_matrix(self, treatments: pl.DataFrame) -> Array:
        """The leading columns of the matrix, for other values of the treatment."""
        return _as_block(treatments.lazy(), self.treatment)

    def values(self, rows: pl.DataFrame, column: str) -> Array:
        """One column as numbers: itself, or an indicator for each level of text."""
        profile = self.survey.profiles[column]
        if profile.is_text and profile.levels:
            return _as_block(rows.lazy(), _categories(pl.col(column), sorted(profile.levels)))
        return _as_block(rows.lazy(), [_numeric(pl.col(column), profile)])

    def _encode(self, column: str) -> list[Feature]:
        value = pl.col(column)
        if column == NOISE:
            return [Feature(value, math.sqrt(1 / 12))]
        profile = self.survey.profiles[column]
        if column in self.survey.roles.columns("treatment"):
            return _encode_treatment(value, profile, self.survey.levels.get(column))
        if profile.count == 0:
            return []
        known = within.carried(value) if profile.nulls else value
        features = (
            _categories(known, sorted(profile.levels)) if profile.is_text else [_numeric(known, profile)]
        )
        return [*features, Feature(value.is_null(), _INDICATOR_SCALE)] if profile.nulls else features


def _as_block(frame: pl.LazyFrame, features: Iterable[Feature]) -> Array:
    columns = (feature.value.cast(pl.Float32).alias(str(index)) for index, feature in enumerate(features))
    return frame.select(columns).collect(engine="in-memory").to_numpy(order="c")


def _numeric(value: pl.Expr, profile: Profile) -> Feature:
    """The number as it is, unless single precision could not hold it. A value never yet seen is the mean."""
    spread = profile.high - profile.low
    offset = profile.low if abs(profile.low) > 100 * spread else 0.0
    factor = 1.0 if spread == 0 or 1e-3 < spread < 1e9 else 2.0 ** -round(math.log2(spread))
    number = as_number(value, profile.dtype).fill_null(profile.mean)
    if (offset, factor) != (0.0, 1.0):
        number = (number - offset) * factor
    return Feature(number, _INDICATOR_SCALE if profile.is_indicator else profile.deviation * factor or 1.0)


def _categories(value: pl.Expr, levels: list[object]) -> list[Feature]:
    # Shrinkage treats all levels alike only if none is left out as the reference; with two it makes no difference.
    kept = levels[1:] if len(levels) == 2 else levels
    return [Feature(value.eq_missing(pl.lit(level)), _INDICATOR_SCALE) for level in kept]


def _encode_treatment(value: pl.Expr, profile: Profile, levels: pl.Series | None) -> list[Feature]:
    if levels is None or (len(levels) <= 2 and not profile.is_text):
        return [_numeric(value, profile)]
    if profile.is_text:
        return _categories(value, sorted(profile.levels))
    # A dose with a few values gets a trend, and a departure from it at each inner value.
    inner = [
        Feature(value.eq_missing(pl.lit(level, levels.dtype)), _INDICATOR_SCALE) for level in levels[1:-1]
    ]
    return [_numeric(value, profile), *inner]
