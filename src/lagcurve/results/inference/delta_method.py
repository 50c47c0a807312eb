"""The delta method: estimates, limits and p-values of curves, contrasts and sums over time."""

from dataclasses import dataclass

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.results.inference.curves import Curves
from lagcurve.results.inference.monotone import never_below_earlier
from lagcurve.results.inference.standard_errors import Confidence, Uncertainty

Columns = dict[str, Floats]
_ALIKE = 0.5
"""Below this `weight_divergence`, a ratio's exact limits are widened to hold the usual ones."""


@dataclass(frozen=True)
class Shift:
    """A bias correction, added to the difference at each horizon.

    `amounts` is `jacobian` times the means of `Curves.extra_columns`, so their variance joins the difference's.
    """

    amounts: Floats
    jacobian: Floats


@dataclass(frozen=True)
class Effect:
    """A comparison of two policies: its columns, and what a test between subgroups needs."""

    columns: Columns
    values: Floats
    """The estimates, on the scale where they are tested."""
    jacobian: Floats
    errors: Floats
    """The standard errors on that scale that the limits imply. With few events they exceed the usual ones."""
    df: Floats

    @classmethod
    def of(
        cls, columns: Columns, values: Floats, jacobian: Floats, uncertainty: Uncertainty, on_log_scale: bool
    ) -> "Effect":
        with np.errstate(divide="ignore", invalid="ignore"):
            low, high = (
                np.log(each) if on_log_scale else each for each in (columns["conf_low"], columns["conf_high"])
            )
            implied = (high - low) / (2 * uncertainty.pointwise)
        return cls(columns, values, jacobian, np.maximum(implied, uncertainty.std_errors), uncertainty.df)


def curve(curves: Curves, confidence: Confidence) -> Columns:
    """One policy's estimates, standard errors, pointwise intervals and simultaneous band, by horizon."""
    (unprojected,), (estimates,), proportions = curves.unprojected, curves.estimates, curves.proportions
    uncertainty = curves.uncertainty(np.eye(len(unprojected)), unprojected, confidence)
    columns = {"estimate": estimates, "std_error": uncertainty.std_errors}
    for name, critical, tail in uncertainty.kinds_of_limit():
        half_width = critical * uncertainty.std_errors
        limits = (unprojected - half_width, unprojected + half_width)
        if proportions is not None:
            exact = np.concatenate(proportions.limits(tail))
            limits = tuple(
                np.where(proportions.sparse[0], exact, proportions.usual_limits(unprojected, half_width))
            )
        columns |= _around(estimates, name, *limits)
    if curves.metadata.never_falls:
        columns |= {name: never_below_earlier(columns[name]) for name in ("band_low", "band_high")}
        columns["conf_low"] = np.maximum(columns["conf_low"], columns["band_low"])
    return columns


def contrast(curves: Curves, scale: str, confidence: Confidence, shift: Shift | None = None) -> Effect:
    """The difference, ratio or odds ratio of two policies by horizon, with its limits and p-values."""
    moved, extra = (0.0, []) if shift is None else (shift.amounts, [shift.jacobian])
    reported, unprojected = _transformed(curves.estimates, scale), _transformed(curves.unprojected, scale)
    # Where only the projection gives a ratio, the standard error comes from there and the limits are exact.
    values, slopes = np.where(np.isnan(unprojected[0]), reported, unprojected)
    deviations = values[0] - values[1] + moved
    slopes = np.where(np.isnan(deviations), 0.0, slopes)
    jacobian = np.hstack([np.diag(slopes[0]), -np.diag(slopes[1]), *extra])
    uncertainty = curves.uncertainty(jacobian, deviations, confidence)
    back = (lambda value: value) if scale == "difference" else _exp
    estimates, comparison = back(reported[0][0] - reported[0][1] + moved), curves.comparison()
    if comparison is not None and not comparison.sparse.any():
        comparison = None
    # Exact limits use only the weighted outcomes. Where the weights are alike, the contrast is the outcome model's.
    alike = comparison is not None and comparison.weight_divergence < _ALIKE
    std_errors = uncertainty.std_errors * (1.0 if scale == "difference" else estimates)
    columns = {"estimate": estimates, "std_error": std_errors}
    for name, critical, tail in uncertainty.kinds_of_limit():
        half_width = critical * uncertainty.std_errors
        low, high = back(deviations - half_width), back(deviations + half_width)
        if comparison is not None:
            exact = comparison.limits(scale, tail)
            if scale == "difference":
                exact = np.minimum(exact[0] + moved, low), np.maximum(exact[1] + moved, high)
            else:
                exact = (
                    np.where(alike, np.fmin(exact[0], low), exact[0]),
                    np.where(alike, np.fmax(exact[1], high), exact[1]),
                )
            low, high = np.where(comparison.sparse, exact, (low, high))
        if scale == "difference" and curves.metadata.bounded:
            low, high = low.clip(-1, 1), high.clip(-1, 1)
        columns |= _around(estimates, name, low, high)
    # Where the arms nearly agree, their exact limits can combine to less at a higher level.
    columns["band_low"] = np.minimum(columns["band_low"], columns["conf_low"])
    columns["band_high"] = np.maximum(columns["band_high"], columns["conf_high"])
    p_values = np.array(uncertainty.p_values(deviations))
    if comparison is not None:
        exact_p = np.minimum(comparison.p_values(scale, moved) * np.array([[1], [len(deviations)]]), 1.0)
        exact_p = (
            np.maximum(exact_p, p_values)
            if scale == "difference"
            else np.where(alike, np.fmax(exact_p, p_values), exact_p)
        )
        p_values = np.where(comparison.sparse, exact_p, p_values)
    columns |= {"p_value": p_values[0], "band_p_value": p_values[1]}
    return Effect.of(columns, deviations, jacobian, uncertainty, scale != "difference")


def weighted_sum(curves: Curves, weights: Floats, offset: float, level: float) -> Columns:
    """A weighted sum over horizons with its interval: offset + Σ weight × estimate, or two policies' difference.

    The weights have one sign.
    """
    compared = len(curves.policies) == 2
    jacobian = np.concatenate([weights, -weights] if compared else [weights])
    used = jacobian != 0
    estimate = np.array([jacobian[used] @ curves.estimates.ravel()[used] + (0.0 if compared else offset)])
    uncertainty = curves.uncertainty(jacobian[None], estimate, Confidence.without_band(level))
    columns, half_width = uncertainty.wald_columns(estimate), uncertainty.pointwise * uncertainty.std_errors
    low, high = columns["conf_low"], columns["conf_high"]
    p_value = uncertainty.p_values(estimate)[0] if compared else np.full(1, np.nan)
    if (each := curves.proportions) is not None and (width := weights.sum()):
        arms, comparison = curves.averaged(weights / width) or (None, None)
        if comparison is not None:
            ends = width * np.array(comparison.limits("difference", (1 - level) / 2))
            low, high = np.minimum(low, ends.min()), np.maximum(high, ends.max())
            p_value = np.maximum(p_value, comparison.p_values("difference"))
        elif not compared:
            mean = ((estimate - offset) / width).clip(0, curves.metadata.largest)
            shares = each.usual_limits(mean, half_width / abs(width))
            if arms is not None:
                shares = arms.limits((1 - level) / 2)
            low, high = np.sort(offset + width * np.reshape(shares, (2, 1)), axis=0)
    return columns | {"conf_low": low, "conf_high": high, "p_value": p_value}


def _around(estimates: Floats, name: str, low: Floats, high: Floats) -> Columns:
    """The columns `{name}_low` and `{name}_high`, widened to hold an estimate that the isotonic projection moved."""
    return {
        f"{name}_low": np.where(estimates < low, estimates, low),
        f"{name}_high": np.where(estimates > high, estimates, high),
    }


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
