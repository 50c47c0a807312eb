"""Thresholds: the values of a column at which the treatment, the outcome or dropout jumps.

No smooth curve follows a jump, and where both the weights and the outcome regression miss one, the estimate is
biased. They are found as a tree finds its cuts, but in what lines and bends have left unexplained.
"""

from dataclasses import dataclass

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.estimators.screening.residuals import CRITICAL, Residuals
from lagcurve.learners.regression.matrix import Threshold

_LEAST_CUTS = 7
_SWEEPS, _MOST_PER_COLUMN = 2, 3
_LEAST_SIDE, _LEAST_SIDE_SHARE = 20, 0.02
_CREDIBLE = (0.1, 0.9)
"""A threshold's position is uncertain, so the jump is spread between these quantiles of its posterior."""
_WIDEST = 0.25
"""A jump that spreads over a greater share of the rows is taken for a smooth curve, and dropped."""


def find_thresholds(residuals: Residuals, orders: dict[int, Array]) -> list[tuple[int, Threshold]]:
    """The (column, threshold) pairs that are found, which are also added to the residuals' fit.

    `orders` maps each column to search to the argsort of the whole sample by that column.
    """
    places, found = residuals.flags.cumsum() - 1, list[tuple[int, Threshold]]()
    searches = {
        column: search
        for column, order in orders.items()
        if (
            search := _Search.of(
                residuals.x[:, column].astype(np.float64), places[order[residuals.flags[order]]]
            )
        )
    }
    residuals.explain_by([bend for each in searches.values() for bend in each.bends.T[:2]])
    for _ in range(_SWEEPS):
        if residuals.is_exhausted:
            break
        best = [(column, place) for column, each in searches.items() if (place := each.best(residuals))]
        if not best:
            break
        found += best
        residuals.explain_by([searches[column].values.clip(each.low, each.high) for column, each in best])
    return found


def distinct(found: list[Threshold]) -> tuple[Threshold, ...]:
    """One column's thresholds from all targets. Of those that overlap the narrowest is kept, and only a few in all."""
    kept: list[Threshold] = []
    widest = max((each.high - each.low for each in found), default=1.0)
    for threshold in sorted(found, key=lambda each: round((each.high - each.low) / widest, 4)):
        if not any(map(threshold.overlaps, kept)):
            kept.append(threshold)
    return tuple(kept[:_MOST_PER_COLUMN])


@dataclass(frozen=True)
class _Search:
    """One column on a target's rows, with every place at which it may be cut."""

    values: Floats
    order: Array
    bends: Floats
    """An orthonormal basis of the cubic polynomials in the column: rows × 4."""
    cuts: Array
    """The positions, in `order`, of the last row below each cut."""
    variances: Floats
    """The residual sum of squares of each cut's indicator, after regression on the cubics."""

    @classmethod
    def of(cls, values: Floats, order: Array) -> "_Search | None":
        ordered, count = values[order], len(values)
        side = max(_LEAST_SIDE, int(_LEAST_SIDE_SHARE * count))
        cuts = side - 1 + np.flatnonzero(np.diff(ordered[side - 1 : count - side + 1]))
        if count < 4 * side or len(cuts) < _LEAST_CUTS:
            return None
        inside = values.clip(ordered[count // 200], ordered[-1 - count // 200])
        line = (inside - inside.mean()) / inside.std()
        powers = np.stack([line * line * line, line * line, line, np.ones(count)])
        bends = (np.linalg.inv(np.linalg.cholesky(powers @ powers.T + 1e-9 * np.eye(4))) @ powers).T
        variances = cuts + 1 - np.square(bends.T.take(order, axis=1).cumsum(axis=1)).sum(axis=0)[cuts]
        return cls(values, order, bends, cuts, variances.clip(1.0))

    def best(self, residuals: Residuals) -> Threshold | None:
        """The threshold that best explains the residuals, or None if none is both significant and sharp."""
        left = residuals.values
        gains = left[self.order].cumsum()[self.cuts] ** 2 / self.variances / np.mean(left**2)
        # Rounded, so that cuts which say the same keep their order whatever the column's units.
        if gains[best := int(np.round(gains, 6).argmax())] < CRITICAL:
            return None
        above = 1.0 * (self.values > self.values[self.order[self.cuts[best]]])
        if not residuals.correlate_with(above - self.bends @ (above @ self.bends)):
            return None
        chances = np.exp((gains - gains[best]) / 2).cumsum()
        first, last = self.cuts[np.searchsorted(chances, chances[-1] * np.array(_CREDIBLE))]
        if last - first > _WIDEST * len(left):
            return None
        return Threshold(float(self.values[self.order[first]]), float(self.values[self.order[last + 1]]))
