"""Curves, contrasts and summaries over time: each a smooth function of the mean influence values."""

from dataclasses import dataclass

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.engine.shards import Shards
from lagcurve.estimators.influence import value_column
from lagcurve.kernels.pava import pava
from lagcurve.results import moments
from lagcurve.results.description import Description
from lagcurve.results.inference import (
    Confidence,
    Uncertainty,
    no_uncertainty,
    probability_limits,
    uncertainty,
)
from lagcurve.results.moments import Selection, Subgroup

Columns = dict[str, Floats]


@dataclass(frozen=True)
class Curves:
    """Some policies' curves over the horizons, on one group of units."""

    description: Description
    units: Shards
    selection: Selection
    means: moments.Means
    estimates: Floats
    """Policies × horizons: the means, brought into range and, for survival, into order."""

    @classmethod
    def of(
        cls, description: Description, units: Shards, policies: list[int], subgroup: Subgroup | None
    ) -> "Curves":
        columns = [value_column(policy, horizon) for policy in policies for horizon in description.horizons]
        selection = Selection(columns, subgroup)
        means = moments.means(units, selection)
        estimates = means.values.reshape(len(policies), -1)
        if description.survival:
            estimates = np.stack([_non_decreasing(curve) for curve in estimates])
        return cls(
            description, units, selection, means, estimates.clip(0, 1) if description.bounded else estimates
        )

    def curve(self, confidence: Confidence) -> Columns:
        (estimates,) = self.estimates
        spread = self._uncertainty(np.eye(len(estimates)), estimates, confidence)
        columns = {"estimate": estimates, "std_error": spread.errors}
        for name, critical in (("conf", spread.pointwise), ("band", spread.uniform)):
            reach = critical * spread.errors
            limits = (
                probability_limits(estimates, reach)
                if self.description.bounded
                else (estimates - reach, estimates + reach)
            )
            low, high = map(_non_decreasing, limits) if self.description.survival else limits
            columns |= {f"{name}_low": low, f"{name}_high": high}
        return columns

    def contrast(self, scale: str, confidence: Confidence) -> Columns:
        values, slopes = _transformed(self.estimates, scale)
        deviations = values[0] - values[1]
        slopes = np.where(np.isnan(deviations), 0.0, slopes)
        spread = self._uncertainty(
            np.hstack([np.diag(slopes[0]), -np.diag(slopes[1])]), deviations, confidence
        )
        back = (lambda value: value) if scale == "difference" else _exp
        estimates = back(deviations)
        columns = {
            "estimate": estimates,
            "std_error": spread.errors * (1.0 if scale == "difference" else estimates),
        }
        for name, critical in (("conf", spread.pointwise), ("band", spread.uniform)):
            low, high = (
                back(deviations - critical * spread.errors),
                back(deviations + critical * spread.errors),
            )
            if scale == "difference" and self.description.bounded:
                low, high = low.clip(-1, 1), high.clip(-1, 1)
            columns |= {f"{name}_low": low, f"{name}_high": high}
        columns["p_value"], columns["band_p_value"] = spread.p_values(deviations)
        return columns

    def total(self, weights: Floats, offset: float, level: float) -> Columns:
        """offset + Σ weight × estimate over the horizons for one policy, or its difference between two."""
        compared = len(self.estimates) == 2
        jacobian = np.concatenate([weights, -weights] if compared else [weights])
        used = jacobian != 0
        estimate = np.array([jacobian[used] @ self.estimates.ravel()[used] + (0.0 if compared else offset)])
        spread = self._uncertainty(jacobian[None], estimate, Confidence(level, "gaussian", 1))
        reach = spread.pointwise * spread.errors
        low, high = estimate - reach, estimate + reach
        if self.description.bounded and not compared and (width := abs(weights.sum())):
            least = offset + min(weights.sum(), 0.0)
            shares = probability_limits(((estimate - least) / width).clip(0, 1), reach / width)
            low, high = (least + width * share for share in shares)
        p_value = spread.p_values(estimate)[0] if compared else np.full(1, np.nan)
        return {
            "estimate": estimate,
            "std_error": spread.errors,
            "conf_low": low,
            "conf_high": high,
            "p_value": p_value,
        }

    def _uncertainty(self, jacobian: Floats, estimates: Floats, confidence: Confidence) -> Uncertainty:
        description = self.description
        if not description.has_intervals:
            return no_uncertainty(len(jacobian), confidence.level)
        draws = confidence.draws if confidence.multiplier == "rademacher" else 0
        clustered = description.cluster is not None
        spread = moments.spread(
            self.units,
            self.selection,
            self.means,
            jacobian,
            clustered=clustered,
            draws=draws,
            seed=description.seed,
        )
        result = uncertainty(
            spread, np.abs(jacobian) @ np.nan_to_num(np.abs(self.means.values)), confidence, description.seed
        )
        result.errors[np.isnan(estimates)] = np.nan
        return result


def _non_decreasing(curve: Floats) -> Floats:
    known = ~np.isnan(curve)
    result = curve.copy()
    result[known] = pava(curve[known], np.ones(np.count_nonzero(known)))
    return result


def _exp(values: Floats) -> Floats:
    return np.exp(np.minimum(values, 700.0))


def _transformed(estimates: Floats, scale: str) -> tuple[Floats, Floats]:
    """The estimates on the scale where they are subtracted, and its slope. NaN where it has no value."""
    if scale == "difference":
        return estimates, np.ones_like(estimates)
    if scale == "ratio":
        positive = np.where(estimates > 0, estimates, np.nan)
        return np.log(positive), 1 / positive
    inside = np.where((estimates > 0) & (estimates < 1), estimates, np.nan)
    return np.log(inside / (1 - inside)), 1 / (inside * (1 - inside))
