"""Hazard ratios and rates, as smooth functions of the risk curves.

With d the rise in risk in a period and S the share at risk in its middle, a rate is Σ d / Σ S. The log hazard ratio β
solves Cox's equation for a trial without dropout: Σ [d₁ - (d₁ + d₀) · p] = 0, where p = e^β S₁ / (e^β S₁ + S₀).
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from scipy import special

from lagcurve.arrays import Floats
from lagcurve.errors import LagcurveError, listed, shown, warn
from lagcurve.panel.schema.time_index import is_between
from lagcurve.results.inference.curves import Curves
from lagcurve.results.inference.delta_method import Columns, Effect
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.moments import Subgroup
from lagcurve.results.inference.standard_errors import Confidence
from lagcurve.results.subgroups.tables import by_subgroup

_FURTHEST_LOG = 40.0
_NO_RISK = 1e-12


def hazard_ratio(
    data: FitData, policy: str, reference: str, end: Any, level: float, groups: Sequence[Subgroup] = ()
) -> pl.DataFrame:
    periods, names = _periods_until(data, "A hazard ratio", end), {"policy": policy, "reference": reference}
    answer = partial(_hazard_ratio, periods, Confidence.without_band(level))
    table = by_subgroup(data, names, groups, answer, partial(_one_row, data, names, periods))
    if table["estimate"].has_nulls():
        warn(
            f"The hazard ratio of {policy!r} to {reference!r} is null{' in a subgroup' * bool(groups)}: it needs "
            f"events under both. Read its limits, if it has any, or use contrast()."
        )
    return data.labelled(
        table, "Fine and Gray's subdistribution hazard ratio" if data.metadata.competing else "hazard ratio"
    )


def rates(data: FitData, end: Any, level: float, groups: Sequence[Subgroup] = ()) -> pl.DataFrame:
    periods = _periods_until(data, "A rate", end)
    answer = partial(_rate, periods, Confidence.without_band(level))
    tables = [
        by_subgroup(data, names, groups, answer, partial(_one_row, data, names, periods))
        for names in ({"policy": name} for name in data.policies)
    ]
    return data.labelled(
        pl.concat(tables), "subdistribution " * bool(data.metadata.competing) + "rate per period"
    )


def why_no_hazards(data: FitData, periods: int) -> str | None:
    """Why the first `periods` of the curves give no hazards, worded to follow "A rate"; None if they do give them."""
    metadata = data.metadata
    if not metadata.is_risk:
        return (
            f"needs the time to an event, and {metadata.outcome!r} is {metadata.type_name}. Use "
            f'outcome_type="survival" or "event" for a first event, or else contrast(scale="ratio").'
        )
    if metadata.starts == "all":
        return 'follows one population over time, and with starts="all" each period has another. Use starts="complete".'
    if unknown := sorted(set(range(periods)) - set(metadata.horizons)):
        return (
            f"needs the risk at every time, and there is none at {listed(data.times.gather(unknown))}. Estimate "
            f"without times=, or give an earlier end."
        )
    return None


def _periods_until(data: FitData, question: str, end: Any) -> int:
    periods = data.metadata.horizons[-1] + 1 if end is None else int(is_between(data.times, None, end).sum())
    if cause := why_no_hazards(data, periods):
        raise LagcurveError(f"{question} {cause}")
    if not periods:
        raise LagcurveError(
            f"No time lies at or before end={shown(end)}. The times are {listed(data.times, 12)}."
        )
    return periods


def _one_row(data: FitData, names: dict[str, str], periods: int, columns: Columns) -> pl.DataFrame:
    labels: dict[str, Any] = {role: [name] for role, name in names.items()}
    return pl.DataFrame(labels | {"end": data.times[periods - 1 : periods]} | columns, nan_to_null=True)


def _rises_and_shares(curves: Curves, periods: int) -> tuple[Floats, Floats]:
    """Each period's rise in risk, d, and the share at risk in its middle, S. Both are policies × periods."""
    risks = curves.estimates[:, :periods]
    rises = np.diff(risks, prepend=0.0)
    return rises, 1 - risks + rises / 2


def _jacobian(curves: Curves, by_rise: Floats, by_share: Floats) -> Floats:
    """A function's derivatives with respect to the risks, as one row, from those with respect to d and S."""
    slopes, periods = np.zeros(curves.estimates.shape), by_rise.shape[1]
    slopes[:, :periods] = by_rise - by_share / 2
    slopes[:, : periods - 1] -= (by_rise + by_share / 2)[:, 1:]
    return slopes.reshape(1, -1)


def _log_hazard_ratio(curves: Curves, periods: int) -> tuple[float, Floats]:
    """β with its jacobian; NaN if a policy has no events while the other has units at risk."""
    from scipy.optimize import brentq

    rises, shares = _rises_and_shares(curves, periods)
    shares, events = shares.clip(1e-100), rises.sum(axis=0)

    def chances(log_ratio: float) -> Floats:
        return np.asarray(special.expit(log_ratio + np.log(shares[0] / shares[1])))

    def score(log_ratio: float) -> float:
        return float((rises[0] - events * chances(log_ratio)).sum())

    if not (score(-_FURTHEST_LOG) > _NO_RISK and score(_FURTHEST_LOG) < -_NO_RISK):
        return np.nan, np.zeros((1, curves.estimates.size))
    log_ratio = brentq(score, -_FURTHEST_LOG, _FURTHEST_LOG, xtol=1e-14)
    p = chances(log_ratio)
    information = events * p * (1 - p)
    slopes = _jacobian(curves, np.stack([1 - p, -p]), np.stack([-information, information]) / shares)
    return log_ratio, slopes / information.sum()


def _hazard_ratio(periods: int, confidence: Confidence, curves: Curves) -> Effect:
    log_ratio, jacobian = _log_hazard_ratio(curves, periods)
    values = np.array([log_ratio])
    uncertainty = curves.uncertainty(jacobian, values, confidence)
    limits = uncertainty.wald_columns(values)
    estimate, low, high = (
        np.exp(np.minimum(limits[name], 700.0)) for name in ("estimate", "conf_low", "conf_high")
    )
    p_value, comparison, last = uncertainty.p_values(values)[0], curves.comparison(), periods - 1
    if comparison is not None and comparison.sparse[last]:
        # With few events the two ratios nearly agree, and the risk ratio has exact limits.
        risks, exact = (
            curves.estimates[:, last],
            np.array(comparison.limits("ratio", (1 - confidence.level) / 2)),
        )
        ends = exact[:, last] * (1.0 if np.isnan(log_ratio) else estimate[0] * risks[1] / risks[0])
        low, high = np.fmin(low, ends[0]), np.fmax(high, ends[1])
        p_value = np.fmax(p_value, comparison.p_values("ratio")[last])
    columns = {"estimate": estimate, "std_error": estimate * uncertainty.std_errors}
    columns |= {"conf_low": low, "conf_high": high, "p_value": p_value}
    return Effect.of(columns, values, jacobian, uncertainty, on_log_scale=True)


def _rate(periods: int, confidence: Confidence, curves: Curves) -> Columns:
    rises, shares = _rises_and_shares(curves, periods)
    time_at_risk, ones = shares.sum(), np.ones(rises.shape)
    rate = np.array([rises.sum() / time_at_risk])
    slopes = np.nan_to_num(_jacobian(curves, ones, -rate * ones) / time_at_risk)
    uncertainty = curves.uncertainty(slopes, rate, confidence)
    relative = np.divide(uncertainty.std_errors, rate, out=uncertainty.std_errors * 0, where=rate > 0)
    factor = np.exp(np.minimum(uncertainty.pointwise * relative, 700.0))
    low, high, proportions = rate / factor, rate * factor, curves.proportions
    if proportions is not None and proportions.sparse[0, periods - 1]:
        ends = np.array(proportions.limits((1 - confidence.level) / 2))[:, 0, periods - 1] / time_at_risk
        # Where it is the non-events that are few, the time at risk is as uncertain as the risk.
        wider = curves.estimates[0, periods - 1] > 0.5
        low, high = np.minimum(ends[0], low if wider else rate), np.maximum(ends[1], high if wider else rate)
    limits = {"conf_low": low, "conf_high": high, "p_value": np.full(1, np.nan)}
    return {"estimate": rate, "std_error": uncertainty.std_errors} | limits
