"""Targeted minimum loss estimation: q and m are shifted on the logit scale until their weighted residuals vanish."""

from dataclasses import dataclass

import numpy as np

from lagcurve.arrays import Array, Floats, places_among
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.methods.forward import (
    MARGINAL_ASSUMPTION,
    ForwardWeighted,
    weighted_rows,
    while_at_risk,
)
from lagcurve.estimators.recursion.diagonal import Diagonal, diagonals
from lagcurve.estimators.recursion.isotonic import Adjustment
from lagcurve.estimators.recursion.outcome_regression import OutcomeRegression
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.shard_keys import fluctuation_name

_SOLVED = 1e-11
"""The tolerance for a weighted mean residual, as a share of the outcome's range."""
_FURTHEST = 64.0
"""The largest shift of the log odds. It takes any prediction to an end of the outcome's range."""


class TMLE(ForwardWeighted):
    """The estimate is the mean of targeted predictions, and so stays within the outcome's range."""

    name, title = "tmle", "targeted minimum loss estimator (TMLE)"

    def row_bytes(self, states: int, trial_states: int) -> int:
        return super().row_bytes(max(states, trial_states), trial_states) + 32 * trial_states

    def diagonals(self, context: EstimationContext) -> list[Diagonal]:
        """With many time zeros a row has another weight in each of its trials, so each period is targeted apart."""
        return diagonals(
            context, context.facts, context.batch.responses, by_period=len(context.facts.scope.starts) > 1
        )

    def adjust_q(self, shards: Shards, q: OutcomeRegression, diagonal: Diagonal) -> list[Adjustment]:
        return _fluctuations(shards, q, diagonal, returning=True)

    def adjust_m(self, shards: Shards, m: OutcomeRegression, diagonal: Diagonal) -> list[Adjustment]:
        return _fluctuations(shards, m, diagonal, returning=False)


class MarginalTMLE(TMLE):
    weighting, assumptions = "marginal", (MARGINAL_ASSUMPTION,)


@dataclass(frozen=True)
class Fluctuation:
    """A shift of the log odds of predictions, as shares of the outcome's range, by an intercept for each step."""

    bounds: tuple[float, float]
    intercepts: Floats

    def __call__(self, predictions: Floats, counts: Array) -> Floats:
        odds, (low, high) = _odds(predictions, self.bounds), self.bounds
        share = odds / (odds + np.repeat(np.exp(-self.intercepts), counts))
        # The odds never reach 0 or infinity, so round to the ends, or the remainder would count as variation.
        np.rint(share, out=share, where=(share < _SOLVED) | (share > 1 - _SOLVED))
        return low + (high - low or 1.0) * share


def _share(values: Floats, bounds: tuple[float, float]) -> Floats:
    return (values - bounds[0]) / (bounds[1] - bounds[0] or 1.0)


def _odds(predictions: Floats, bounds: tuple[float, float]) -> Floats:
    """The odds of predictions scaled to [0, 1]. One beyond the range is put just inside, where a shift can move it."""
    share = _share(predictions, bounds)
    below, above = (np.maximum(np.maximum(gap, np.minimum(-gap, 1e-3)), 1e-12) for gap in (share, 1 - share))
    return below / above


def _fluctuations(
    shards: Shards, fit: OutcomeRegression, diagonal: Diagonal, returning: bool
) -> list[Adjustment]:
    """Each slot's targeting step, which solves Σ ω · (target - prediction) = 0 in each period.

    `returning` says that `fit` is q, and not m. Each iteration of the solver is a pass over the shards.
    """
    name, periods = fluctuation_name(fit.model.name), diagonal.periods[-1] + 1
    total, wanted, predicted = shards.sum(_store_equations, fit, diagonal, returning, name)
    goal = wanted / np.where(total > 0, total, 1.0)
    needed = (total > 0) & (np.abs(wanted - predicted) > _SOLVED * total)
    # Targets that all lie at an end of the range take predictions there, or the solver's residue would enter a band.
    intercepts = needed * _FURTHEST * np.sign(goal - 0.5)
    unsolved = np.flatnonzero(needed & (goal > _SOLVED) & (goal < 1 - _SOLVED))

    def gap(tried: Floats, equations: Array, goal: Floats) -> Floats:
        """The log odds of the mean prediction less the goal's, which is nearly linear in the intercept."""
        intercepts[equations] = tried
        inside, outside = shards.sum(_shifted_sums, name, intercepts)[:, equations].clip(1e-150)
        return np.log(inside * (1 - goal) / (outside * goal))

    if len(unsolved):
        from scipy.optimize import elementwise

        tolerances = {"xatol": 1e-13, "fatol": 1e-13}
        found = elementwise.find_root(
            gap, (-_FURTHEST, _FURTHEST), args=(unsolved, goal[unsolved]), tolerances=tolerances
        )
        intercepts[unsolved] = np.where(found.success, found.x, 0.0)
    # With one time zero each step of the diagonal is a period. With many, each slot is.
    by_step = np.zeros((len(fit.outputs), diagonal.layout.strata))
    first_step = diagonal.steps[0] - diagonal.periods[0]
    for own, slot, by_period in zip(by_step, fit.outputs, intercepts.reshape(-1, periods), strict=True):
        if slot.period is None:
            own[first_step : first_step + periods] = by_period
        else:
            own[:] = by_period[slot.period - 1]
    return [
        Fluctuation(diagonal.bounds[slot.outcome], own)
        for slot, own in zip(fit.outputs, by_step, strict=True)
    ]


def _store_equations(
    shard: Shard, fit: OutcomeRegression, diagonal: Diagonal, returning: bool, name: str
) -> Floats:
    """Store each weighted row's equation, odds and weight. Return each equation's Σ ω, Σ ω · target and Σ ω · m."""
    regression, periods, parts = fit.model.regression, diagonal.periods[-1] + 1, []
    table, flag = (
        (diagonal.name("next"), diagonal.returning) if returning else (diagonal.target, diagonal.seen)
    )
    learnt, steps = regression.weights(shard), np.diff(regression.starts(shard))
    for position, (slot, output) in enumerate(fit.outputs.items()):
        own_periods, (rows, weights) = weighted_rows(shard, diagonal, slot, flag)
        weights = while_at_risk(shard, diagonal, slot, own_periods, rows, weights)
        places = places_among(diagonal.span(shard), rows)
        # Where the target is constant its prediction is exact, and is never shifted.
        weights = weights * learnt[places] * np.repeat(np.isnan(fit.model.constants[output]), steps)[places]
        odds = _odds(shard.load(fit.model.name)[output, places], diagonal.bounds[slot.outcome])
        target = _share(
            shard.load(table, diagonal.target_column(slot))[places], diagonal.bounds[slot.outcome]
        )
        parts.append((position * periods + own_periods, odds, weights, target))
    equations, odds, weights, targets = map(np.concatenate, zip(*parts, strict=True))
    shard.save(name, {"equation": equations, "odds": odds, "weight": weights})
    terms = (weights, weights * targets, weights * odds / (1 + odds))
    return np.array([np.bincount(equations, each, len(fit.outputs) * periods) for each in terms], float)


def _shifted_sums(shard: Shard, name: str, intercepts: Floats) -> Floats:
    """For each equation, Σ ω · p and Σ ω · (1 - p), where p is the prediction after its shift."""
    equations, odds, weights = (shard.load(name, column) for column in ("equation", "odds", "weight"))
    odds = odds * np.exp(intercepts)[equations]
    outside = weights / (1 + odds)
    return np.array(
        [np.bincount(equations, each, len(intercepts)) for each in (outside * odds, outside)], float
    )
