"""The functions of single columns that the smooth model multiplies, shaped by a sample of their values."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from lagcurve.arrays import Floats
from lagcurve.kernels.basis import BOUNDED, BY_STRATUM, CURVE, EXCESS
from lagcurve.learners.regression.matrix import Threshold

KNOTS = 32
_PIECES = 4
"""A dose's curves bend within each gap between knots too, in this many pieces."""
_HEAP = 0.1
"""With more than this share of the rows at its least value, a column's curves may jump there."""
_TAIL = 0.002
"""Curves are flat beyond this share of the values on either side."""
_LONE_VALUES = 4
"""So many of a column's furthest values may be lone outliers, and nothing is extrapolated to them."""
_ROUGHNESS = 1.5
"""A curve's wave of frequency k is expected to be k to this power times smaller than its first."""
_DOSE_ROUGHNESS, _DOSE_DEGREE = 2.0, 6
"""A policy that caps or sets a dose reads its curve at one point, so the basis must fit a smooth curve closely."""


@dataclass(frozen=True, eq=False)
class Factor:
    """A function of the column `source`, or of the stratum. `kernels.basis.Recipe` explains the fields."""

    kind: int
    table: Floats
    source: int = 0
    knots: Floats | None = None


@dataclass(frozen=True)
class Shapes:
    """One column's factors."""

    line: Factor
    """The column centred and scaled, and bounded so that one outlier cannot extrapolate."""
    unbounded: Factor
    excess: Factor | None
    """The part of a value beyond the line's bounds, or None if hardly any value exceeds them."""
    curves: list[Factor]
    """Splines that are ever rougher and smaller, and uncorrelated with the line and each other."""


def column_shapes(source: int, values: Floats, scale: float, curves: int, is_dose: bool) -> Shapes:
    """A column's line and curves, from a sorted sample of its `values`. `scale` is used if they are all equal."""
    least, most = (values[0], values[-1]) if len(values) else (0.0, 0.0)
    if not ((values > least) & (values < most)).any():
        centre, per_unit = values.mean() if len(values) else 0.0, 2 / (most - least or 2 * scale)
        line = Factor(BOUNDED, np.array([-np.inf, np.inf, centre, per_unit]), source)
        return Shapes(line, line, None, [])
    lower, upper = _quantiles(values, np.array([0.05, 0.95]))
    reach = upper - lower or most - least
    # Not a whole multiple, or whole numbers would lie on the bounds, and rounding would decide their side.
    low, high = lower - 1.013 * reach, upper + 1.013 * reach
    inside = values.clip(low, high)
    table = np.array([low, high, inside.mean(), 1 / inside.std()])
    distinct = _distinct(values)
    lowest, highest = distinct[[_LONE_VALUES, -1 - _LONE_VALUES]] if len(distinct) > KNOTS else (least, most)
    lowest, highest = min(lowest, low), max(highest, high)
    return Shapes(
        Factor(BOUNDED, table, source),
        Factor(BOUNDED, np.array([-np.inf, np.inf, *table[2:]]), source),
        Factor(EXCESS, np.append(table, [lowest, highest]), source)
        if lowest < low or highest > high
        else None,
        [_refined(curve) if is_dose else curve for curve in _curves(source, inside, curves, is_dose)],
    )


def jump_shapes(source: int, values: Floats, threshold: Threshold) -> Shapes:
    """The indicator of being above a threshold, scaled like any other, from a sample of the column's `values`."""
    low, high = threshold.low, threshold.high
    centre = values.astype(np.float64).clip(low, high).mean()
    jump = Factor(BOUNDED, np.array([low, high, centre, 2 / (high - low)]), source)
    return Shapes(jump, jump, None, [])


def stratum_shapes(strata: int, most: int) -> list[Factor]:
    """The factors of the stratum: being the first, and then orthogonal polynomials in the stratum's number."""
    if strata == 1:
        return []
    powers = np.vander(np.linspace(-1, 1, strata), min(strata - 2, most) + 1, increasing=True)
    trends = np.linalg.qr(powers)[0].T[1:] * np.sqrt(strata)
    return [Factor(BY_STRATUM, table) for table in (1.0 * (np.arange(strata) == 0), *trends)]


def _quantiles(values: Floats, levels: Floats) -> Floats:
    return values[np.round(levels * (len(values) - 1)).astype(int)]


def _distinct(values: Floats) -> Floats:
    return values[np.append(True, np.diff(values) > 0)]


def _knots(values: Floats) -> Floats:
    distinct = _distinct(values)
    if len(distinct) <= KNOTS // 2:
        return distinct
    # Closer in the tails, where quantiles lie far apart.
    even = np.linspace(0, 1, KNOTS)
    levels = (even + (1 - np.cos(np.pi * even)) / 2) / 2
    tail = max(_TAIL, 2 / len(values))
    knots = np.unique(_quantiles(values, tail + (1 - 2 * tail) * levels))
    return knots if len(knots) > KNOTS // 4 else np.unique(_quantiles(distinct, levels))


def _curves(source: int, values: Floats, count: int, is_dose: bool) -> list[Factor]:
    """The leading principal components of a prior on smooth functions, as linear splines orthogonal to the line.

    Smoothness is judged on a mixture of the column's own scale and its ranks, which suits skewed ones too. For a
    dose it is judged on the ranks, with polynomials in its own scale added.
    """
    knots = _knots(values)
    if len(knots) < 3 or count == 0:
        return []
    below, through = (np.searchsorted(values, knots, side) / len(values) for side in ("left", "right"))
    ranks, position = (below + through) / 2, (knots - knots[0]) / (knots[-1] - knots[0])
    mass = np.diff(np.concatenate([[0], (through[:-1] + below[1:]) / 2, [1]]))
    smoothed = _smoothed((ranks - ranks[0]) / (ranks[-1] - ranks[0]), position)
    frequencies = np.arange(1, KNOTS)
    if is_dose:
        waves = np.cos(np.pi * np.outer(smoothed, frequencies)) / frequencies**_DOSE_ROUGHNESS
        bends = 3 * legvander(2 * position - 1, _DOSE_DEGREE)[:, 2:] / np.arange(1, _DOSE_DEGREE)
    else:
        waves = np.cos(np.pi * np.outer((position + smoothed) / 2, frequencies)) / frequencies**_ROUGHNESS
        bends = 4 * position**2
    root = np.sqrt(mass)[:, None]
    prior = root * np.column_stack([waves, bends, (knots == knots[0]) * (through[0] > _HEAP) / 2])
    line = np.linalg.qr(root * np.vander(position, 2))[0]
    vectors, sizes, _ = np.linalg.svd(prior - line @ (line.T @ prior), full_matrices=False)
    tables = (vectors * sizes / (sizes[0] * root)).T[: min(count, len(knots) - 2)]
    return [Factor(CURVE, table, source, knots) for table in tables]


def _smoothed(ranks: Floats, position: Floats) -> Floats:
    """Smooth a sample's ranks. They are jagged, and every curve would be jagged with them."""
    towards_next = np.diff(position)[:-1] / (position[2:] - position[:-2])
    for _ in range(len(ranks) // 4):
        ranks[1:-1] = (ranks[1:-1] + ranks[:-2] + towards_next * (ranks[2:] - ranks[:-2])) / 2
    return ranks


def _refined(curve: Factor) -> Factor:
    """A dose's curve with finer knots: straight lines between recorded doses would bias a policy that lands there."""
    from scipy.interpolate import Akima1DInterpolator

    assert curve.knots is not None
    steps = np.arange(_PIECES * (len(curve.knots) - 1) + 1) / _PIECES
    knots = np.interp(steps, np.arange(len(curve.knots)), curve.knots)
    return Factor(
        CURVE, Akima1DInterpolator(curve.knots, curve.table, method="makima")(knots), curve.source, knots
    )
