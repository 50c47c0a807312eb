"""The table of `Fit.outcomes`, and the fit of one outcome."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from lagcurve.arrays import Floats
from lagcurve.errors import LagcurveError, listed, shown, suggestion, warn
from lagcurve.panel.schema.time_index import position_of
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.standard_errors import Confidence, multiplier_sums
from lagcurve.results.outcomes.calibration import COLUMNS, Calibration, calibrations
from lagcurve.results.outcomes.effects import OutcomeEffect, effect_of, joint_covariance
from lagcurve.results.outcomes.multiplicity import step_down
from lagcurve.results.post_estimation.contrasts import require_scale


@dataclass(frozen=True)
class OutcomeComparison:
    """Two policies compared on every outcome, at one time."""

    table: pl.DataFrame
    effects: list[OutcomeEffect]
    calibrations: list[Calibration]
    scale: str
    level: float


def named_outcome(data: FitData, name: str) -> FitData:
    names = [each.outcome for each in data.metadata_by_outcome]
    if not isinstance(name, str) or name not in names:
        raise LagcurveError(f"The fit has no outcome {name!r}. {suggestion(str(name), names)}")
    return data.outcome(names.index(name))


def horizon_of(data: FitData, time: Any) -> int:
    """The position of a time of the curve; by default that of the primary outcome's last estimate."""
    if time is None:
        return data.metadata.horizons[-1]
    estimated = sorted({horizon for each in data.metadata_by_outcome for horizon in each.horizons})
    if (
        isinstance(time, bool)
        or (horizon := position_of(time, data.times)) is None
        or horizon not in estimated
    ):
        times = listed(data.times.gather(estimated), 12)
        raise LagcurveError(f"time={shown(time)} is not a time with an estimate. Choose from {times}.")
    return horizon


def compare_outcomes(
    data: FitData, policy: str, reference: str, horizon: int, scale: str, confidence: Confidence
) -> OutcomeComparison:
    outcomes, names = data.metadata_by_outcome, {"policy": policy, "reference": reference}
    for each in outcomes:
        require_scale(each, scale)
    effects = [effect_of(data, index, names, horizon, scale, confidence) for index in range(len(outcomes))]
    labels = pl.DataFrame([(each.outcome, each.role) for each in outcomes], ["outcome", "role"], orient="row")
    table = labels.hstack(pl.concat(each.row for each in effects))
    label = scale.replace("_", " ")
    if undefined := [
        each.metadata.outcome for each in effects if each.columns and each.row["estimate"].has_nulls()
    ]:
        needs = {"difference": "an estimate", "ratio": "an estimate above 0"}.get(
            scale, "one strictly between 0 and 1"
        )
        warn(
            f"The {label} of {policy!r} to {reference!r} is null for {listed(undefined)}: it needs {needs} under "
            f"each. Read its limits, if it has any, or that outcome's curves."
        )
    correlation, draws = _dependence(data, effects, confidence)
    columns, found = {"joint_p_value": step_down(table["p_value"].to_numpy(), draws)}, list[Calibration]()
    if data.metadata.negative_controls:
        warnings = ['There is no calibration, since g-computation has no standard errors. Use method="sdr".']
        if data.metadata.has_intervals:
            found, warnings = calibrations(effects, correlation, scale, horizon)
        for text in warnings:
            warn(text)
        columns |= dict(zip(COLUMNS, _calibrated(found, effects, scale, confidence.level), strict=True))
    table = table.with_columns(pl.Series(name, values, nan_to_null=True) for name, values in columns.items())
    if any(each.cumulative for each in outcomes):
        table = table.with_columns(measure=pl.Series([f"{each.measure} {label}" for each in outcomes]))
    return OutcomeComparison(table, effects, found, scale, confidence.level)


def _dependence(data: FitData, effects: list[OutcomeEffect], confidence: Confidence) -> tuple[Floats, Floats]:
    """The effects' correlation, and bootstrap draws of their standardised errors.

    The bootstrap cannot resample events that never happened, so an effect with exact limits counts as independent.
    """
    seed, correlation = data.metadata.seed, np.eye(len(effects))
    draws = np.random.default_rng([seed, 2]).standard_normal((confidence.draws, len(effects)))
    if normal := [index for index, each in enumerate(effects) if each.is_normal]:
        covariance = joint_covariance(data, [effects[index] for index in normal], confidence)
        scales = np.sqrt(covariance.products.diagonal()).clip(1e-150)
        correlation[np.ix_(normal, normal)] = covariance.products / np.outer(scales, scales)
        draws[:, normal] = multiplier_sums(covariance, scales, confidence, seed) / scales
    return correlation, draws


def _calibrated(found: list[Calibration], effects: list[OutcomeEffect], scale: str, level: float) -> Floats:
    columns = np.full((len(COLUMNS), len(effects)), np.nan)
    for each in found:
        columns[:, each.members] = each.columns(level)
    if scale == "difference":
        furthest = np.array([each.metadata.largest for each in effects])
        columns[:2] = columns[:2].clip(-furthest, furthest)
    else:
        columns[:2] = np.exp(np.minimum(columns[:2], 700.0))
    return columns
