"""Which negative controls calibrate which outcomes, on what scale, and the columns that result.

A confounder that doubles a rare outcome's risk moves its difference less than a common one's. Whatever scale is asked
for, biases are therefore taken to be alike as log odds ratios, as log ratios for totals that are never negative, and
as standard deviations for other means. The last are a family of their own, calibrated only by controls of that kind.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from lagcurve.arrays import Floats
from lagcurve.errors import counted, listed
from lagcurve.panel.schema.outcomes import NEGATIVE_CONTROL
from lagcurve.results.metadata import FEWEST_CONTROLS
from lagcurve.results.outcomes.effects import OutcomeEffect
from lagcurve.results.outcomes.systematic_error import SystematicError

COLUMNS = ("calibrated_low", "calibrated_high", "calibrated_p_value")


@dataclass(frozen=True)
class Calibration:
    """One family of outcomes that has enough controls. Arrays run over its `members`, on the scale that they share."""

    is_relative: bool
    """True for probabilities and totals that are never negative, and false for the family of other means."""
    members: list[int]
    """The positions, among all outcomes, of those that have a normal interval."""
    controls: list[int]
    """The positions of the controls among `members`."""
    bias_slopes: Floats
    """How far each one's estimate moves, on the scale where it is tested, for a bias of 1."""
    estimates: Floats
    covariance: Floats
    model: SystematicError

    @property
    def scale_name(self) -> str:
        return (
            "log odds ratio, or log ratio of totals"
            if self.is_relative
            else "difference in standard deviations"
        )

    def columns(self, level: float) -> Floats:
        """`COLUMNS` × members, with limits on the scale where each is tested."""
        found = np.zeros((len(COLUMNS), len(self.members)))
        for place, (estimate, slope) in enumerate(zip(self.estimates, self.bias_slopes, strict=True)):
            if place in self.controls:
                error = self.model.of_control(self.controls.index(place))
            else:
                error = self.model.of_another(
                    self.covariance[place, place], self.covariance[place, self.controls]
                )
            low, high = error.limits(level)
            found[:, place] = (estimate - high) * slope, (estimate - low) * slope, error.p_value(estimate)
        return found


def calibrations(
    effects: list[OutcomeEffect], correlation: Floats, scale: str, horizon: int
) -> tuple[list[Calibration], list[str]]:
    """The calibration of each family that has enough usable controls, and warnings of what is left out."""
    found, warnings = [], []
    for is_relative in (True, False):
        family = [
            index for index, each in enumerate(effects) if each.metadata.has_exact_limits == is_relative
        ]
        slopes = {
            index: _bias_slope(effects[index], scale, horizon) for index in family if effects[index].is_normal
        }
        members = [index for index, slope in slopes.items() if slope > 0]
        given = [index for index in family if effects[index].metadata.role == NEGATIVE_CONTROL]
        controls = [members.index(index) for index in given if index in members]
        enough = len(controls) >= FEWEST_CONTROLS
        if enough:
            own, sizes = [effects[index] for index in members], np.array([slopes[index] for index in members])
            estimates = np.array([each.value for each in own]) / sizes
            covariance = _covariance(own, sizes, correlation[np.ix_(members, members)], len(controls))
            model = SystematicError(estimates[controls], covariance[np.ix_(controls, controls)])
            found.append(Calibration(is_relative, members, controls, sizes, estimates, covariance, model))
        if family:
            warnings += _left_out(effects, family, given, members, is_relative)
    return found, warnings


def _bias_slope(effect: OutcomeEffect, scale: str, horizon: int) -> float:
    """How far the estimate moves, on the scale where it is tested, for a bias of 1 on the family's scale."""
    metadata, means = effect.metadata, np.array(effect.means)
    if metadata.bounded:
        slopes = {"difference": means * (1 - means), "ratio": 1 - means}.get(scale, np.ones(2))
    elif metadata.has_exact_limits:
        slopes = means if scale == "difference" else np.ones(2)
    else:
        spread = metadata.deviation * (horizon + 1 if metadata.cumulative else 1)
        slopes = spread / (np.ones(2) if scale == "difference" else means)
    return float(slopes.mean())


def _covariance(effects: list[OutcomeEffect], slopes: Floats, correlation: Floats, controls: int) -> Floats:
    """The covariance on the family's scale. Standard errors are inflated so that 95% normal limits match t's."""
    df, errors, samples = np.array([(each.df, each.error, each.sample) for each in effects]).T
    errors = errors / slopes * special.stdtrit(df, 0.975) / special.ndtri(0.975)
    # Among many controls and few units, correlations are mostly noise.
    trusted = np.median(samples) / (np.median(samples) + controls)
    return (trusted * correlation + (1 - trusted) * np.eye(len(effects))) * np.outer(errors, errors)


def _left_out(
    effects: list[OutcomeEffect], family: list[int], given: list[int], members: list[int], is_relative: bool
) -> list[str]:
    """Warnings of a family that has too few usable controls, or of the outcomes that its calibration leaves out."""

    def named(indices: list[int]) -> str:
        return listed(effects[index].metadata.outcome for index in indices)

    unusable = [index for index in given if index not in members]
    why = "too few events or no estimate at that time" if is_relative else "no interval at that time"
    if (usable := len(given) - len(unusable)) < FEWEST_CONTROLS:
        kind = "a risk or a total" if is_relative else "continuous"
        return [
            f"There is no calibration for {named([index for index in family if index not in given] or family)}: it "
            f"needs {FEWEST_CONTROLS} usable negative controls that are also {kind}, and the fit has {usable}"
            + f", beside {len(unusable):,} with {why}" * bool(unusable)
            + ". Add controls, or choose commoner ones."
        ]
    warnings = []
    if unusable:
        warnings.append(
            f"Calibration leaves out {len(unusable):,} of {counted(len(given), 'negative control')}, which have "
            f"{why}: {named(unusable)}."
        )
    if uncalibrated := [index for index in family if index not in (*given, *members)]:
        warnings.append(f"There are no calibrated limits for {named(uncalibrated)}, with {why}.")
    return warnings
