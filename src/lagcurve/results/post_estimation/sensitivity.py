"""How much unmeasured confounding it would take: Robins's bias function, over many periods.

Among units of one history, those who naturally took one more unit of treatment would have had an outcome higher by
`bias · decay^lead` under the same policy, `lead` periods later. With c the curve of how much a policy adds to the
treatment, its true curve is then θ(h) - bias · Σ decay^(h - s) · c(s), over the steps s up to h.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from lagcurve.arrays import Array, Floats
from lagcurve.errors import LagcurveError, listed, warn
from lagcurve.estimators.influence_table import change_column
from lagcurve.results.inference import delta_method
from lagcurve.results.inference.curves import Curves
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.moments import Subgroup
from lagcurve.results.inference.standard_errors import Confidence
from lagcurve.results.subgroups.tables import by_subgroup

_MOST_BIASES = 1_000
_LARGEST_BIAS = 1e30


def sensitivity(
    data: FitData,
    policy: str,
    reference: str,
    bias: Any,
    decay: float,
    confidence: Confidence,
    groups: Sequence[Subgroup] = (),
) -> pl.DataFrame:
    biases = checked_biases(bias)
    model = BiasModel.of(data, policy, reference, decay)
    names = {"policy": policy, "reference": reference}
    tables = [
        model.table(data, names, groups, partial(BiasModel.effect, bias=value, confidence=confidence))
        for value in biases
    ]
    for table, value in zip(tables, biases, strict=True):
        if "bias" in table.columns:
            raise LagcurveError(
                "by='bias' is also the name of a column of the result. Name it otherwise, in a dict."
            )
        table.insert_column(2, pl.repeat(value, table.height, eager=True).alias("bias"))
    if impossible := [value for value in biases if not model.is_possible(value).all()]:
        warn(
            f"A bias of {listed(impossible)} would put the {data.metadata.quantity} under {policy!r} or "
            f"{reference!r} outside 0 to 1, so it cannot be that large. It is a difference in probability, "
            f"such as 0.02."
        )
    return data.labelled(pl.concat(tables), f"{data.metadata.measure} difference")


def tipping_point(
    data: FitData, policy: str, reference: str, decay: float, level: float, groups: Sequence[Subgroup] = ()
) -> pl.DataFrame:
    model, names = BiasModel.of(data, policy, reference, decay), {"policy": policy, "reference": reference}
    table = model.table(data, names, groups, partial(BiasModel.tipping_points, level=level))
    return data.labelled(table, f"{data.metadata.measure} difference")


def treatment_change(data: FitData, level: float) -> pl.DataFrame:
    _require_changes(data, "treatment_change")
    confidence, steps = Confidence.without_band(level), data.metadata.horizons[-1] + 1
    tables = []
    for name in data.policies:
        curves = data.unchecked_curves([name], extra_columns=_change_columns(data, [name]))
        values = curves.extra_means
        jacobian = np.hstack([np.zeros((steps, curves.unprojected.size)), np.eye(steps)])
        columns = curves.uncertainty(jacobian, values, confidence).wald_columns(values)
        tables.append(pl.DataFrame({"policy": [name] * steps, "time": data.times[:steps]} | columns))
    return pl.concat(tables)


@dataclass(frozen=True, eq=False)
class BiasModel:
    """The difference between two policies' curves, as a function of the bias from unmeasured confounding."""

    curves: Curves
    decay_weights: Floats
    """The share of step s's bias that reaches horizon h, decay^(h - s) or 0 if s > h: horizons × steps."""

    @classmethod
    def of(cls, data: FitData, policy: str, reference: str, decay: float) -> "BiasModel":
        _require_changes(data, "A sensitivity analysis")
        check_decay(decay)
        horizons, names = np.array(data.metadata.horizons), [policy, reference]
        leads = horizons[:, None] - np.arange(horizons[-1] + 1)
        decay_weights = np.where(leads >= 0, float(decay) ** leads.clip(0), 0.0)
        return cls(data.curves(names, extra_columns=_change_columns(data, names)), decay_weights)

    def table(
        self,
        data: FitData,
        names: dict[str, str],
        groups: Sequence[Subgroup],
        answer: Callable[["BiasModel"], delta_method.Columns | delta_method.Effect],
    ) -> pl.DataFrame:
        """A table over time of `answer`, applied to this model or to the same model in each subgroup."""
        return by_subgroup(
            data,
            names,
            groups,
            lambda curves: answer(replace(self, curves=curves)),
            everyone=self.curves,
        )

    @cached_property
    def _slopes(self) -> Floats:
        """Policies × horizons: how far each curve moves for one unit of bias."""
        return -self.curves.extra_means.reshape(2, -1) @ self.decay_weights.T

    @cached_property
    def slope(self) -> Floats:
        """By horizon, how far the difference moves for a bias of 1."""
        difference = self._slopes[0] - self._slopes[1]
        return np.where(np.abs(difference) > 1e-12 * np.abs(self._slopes).max(axis=0), difference, 0.0)

    def is_possible(self, bias: float) -> Any:
        """By horizon, whether both corrected curves stay within 0 to 1. Always true unless they are probabilities."""
        moved = self.curves.estimates + bias * self._slopes
        return ~(self.curves.metadata.bounded & ((moved < -1e-9) | (moved > 1 + 1e-9))).any(axis=0)

    def contrast(self, bias: float | Floats, confidence: Confidence) -> delta_method.Columns:
        return self.effect(bias, confidence).columns

    def effect(self, bias: float | Floats, confidence: Confidence) -> delta_method.Effect:
        """The bias-corrected difference with its limits and p-values. `bias` is one number, or one for each horizon."""
        jacobian = np.reshape(bias, (-1, 1)) * np.hstack([-self.decay_weights, self.decay_weights])
        shift = delta_method.Shift(bias * self.slope, jacobian)
        return delta_method.contrast(self.curves, "difference", confidence, shift)

    def tipping_points(self, level: float) -> delta_method.Columns:
        """By horizon, the biases that bring the difference, and its nearer confidence limit, to 0."""
        from scipy.optimize.elementwise import find_root

        confidence = Confidence.without_band(level)
        found = self.contrast(0.0, confidence)
        estimates, moves = found["estimate"], (self.slope != 0) & ~np.isnan(found["estimate"])
        to_zero = np.divide(-estimates, self.slope, out=np.zeros(len(moves)), where=moves)

        def clearance(shares: Floats, horizons: Array) -> Floats:
            """The nearer limit divided by the uncorrected estimate, under a bias of `shares` times `to_zero`."""
            biases = np.zeros(len(moves))
            biases[horizons] = shares * to_zero[horizons]
            limits = self.contrast(biases, confidence) if shares.any() else found
            nearer = np.where(estimates > 0, limits["conf_low"], limits["conf_high"])
            return nearer[horizons] / estimates[horizons]

        shares = np.zeros(len(moves))
        if len(clear := np.flatnonzero(moves & ((found["conf_low"] > 0) | (found["conf_high"] < 0)))):
            shares[clear] = find_root(clearance, (0.0, 1.0), args=(clear,), tolerances={"fatol": 1e-11}).x
        return {
            "estimate": estimates,
            "slope": self.slope,
            "bias_to_zero": np.where(moves, to_zero, np.nan),
            "bias_to_limit": np.where(moves, shares * to_zero + 0.0, np.nan),
        }


def _change_columns(data: FitData, names: list[str]) -> list[str]:
    steps = range(data.metadata.horizons[-1] + 1)
    return [change_column(data.position(name), step) for name in names for step in steps]


def _require_changes(data: FitData, question: str) -> None:
    data.require_influence(question)
    if not data.metadata.sensitivity:
        raise LagcurveError(
            f"{question} needs to know how much each policy changes the treatment, and this fit lacks that. "
            f"Pass sensitivity=True to lc.estimate."
        )


def check_decay(decay: Any) -> None:
    if isinstance(decay, bool) or not isinstance(decay, Real) or not 0 <= float(decay) <= 1:
        raise LagcurveError(
            f"decay={decay!r} must lie between 0, for confounding of the next outcome alone, and 1, for "
            f"confounding that lasts."
        )


def checked_biases(bias: Any) -> list[float]:
    values = list(bias) if isinstance(bias, Iterable) and not isinstance(bias, str) else [bias]
    numbers = all(isinstance(value, Real) and not isinstance(value, bool) for value in values)
    if not (
        numbers and 0 < len(values) <= _MOST_BIASES and all(abs(each) < _LARGEST_BIAS for each in values)
    ):
        raise LagcurveError(
            f"bias must be a finite number in the outcome's units, or a list of up to {_MOST_BIASES:,}, such as "
            f"[0, 0.1, 0.2]. It is {listed(values) or 'empty'}."
        )
    return [float(value) for value in values]
