"""Exact limits where an arm has few events, or few non-events, so that influence values understate the variance.

An arm gets Clopper and Pearson's interval on its effective sample, as Korn and Graubard do for surveys. Two arms'
limits are combined by recovering variances from them: Newcombe's method, and Donner and Zou's for ratios (MOVER).
A total gets the corresponding limits of a Poisson count.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from lagcurve.arrays import Flags, Floats
from lagcurve.results.inference.standard_errors import probability_limits, total_limits

_FEW_EVENTS, _FEW_RARE_EVENTS = 5.5, 9.5
"""Event counts below which limits are exact. They lie between whole numbers, so that rounding cannot decide. The
count of a rare event stays skewed for longer."""
_RARE = 0.2
_ONE_EVENT = 0.99
"""An effective count of events below this is the outcome model's noise, and cannot rule out a probability of 0."""
_SMALLEST_SAMPLE = 1e-9
_WIDEST_TAIL = 0.499
"""The largest tail probability at which quantiles of t are compared. At a half, every one is 0."""
_FURTHEST_DEVIATE = 20.0
_HALVINGS = 30
_ALMOST_ONE = 1 - 1e-12


def are_few(events: Floats, others: Floats) -> Flags:
    """Whether the effective count of events, or of non-events, is too small for a normal approximation."""
    fewer = np.minimum(events, others)
    return fewer < np.where(fewer < (_RARE - 1e-6) * (events + others), _FEW_RARE_EVENTS, _FEW_EVENTS)


@dataclass(frozen=True)
class Proportions:
    """Estimated risks as binomial proportions on effective samples. Arrays are arms × estimates."""

    estimates: Floats
    std_errors: Floats
    df: Floats
    sizes: Floats
    """The sizes of binomial samples that would be as precise, at most the weights' effective sample sizes."""
    sparse: Flags
    """Where events, or non-events, are so few that the limits are exact."""
    units: float
    cluster_df: Floats | None
    """The degrees of freedom that the clusters leave, if there are clusters."""

    @classmethod
    def of(
        cls,
        estimates: Floats,
        std_errors: Floats,
        df: Floats,
        sizes: Floats,
        units: float,
        cluster_df: Floats | None,
    ) -> "Proportions":
        """Proportions with `sizes`, the weights' effective samples, capped at p (1 - p) / variance."""
        # An estimate that noise has put next to 0 says nothing of the design effect.
        spread = cls._variance_of_one(estimates, std_errors)
        # Independent units lose the variance's n / (n - 1), so that a plain proportion keeps its whole sample.
        variances = std_errors**2 * ((units - 1) / units if cluster_df is None else 1.0)
        by_variance = np.divide(spread, variances, out=sizes.copy(), where=variances > 0)
        sizes = np.minimum(sizes, by_variance)
        sparse = are_few(*cls.counts(estimates, sizes)) & ~np.isnan(std_errors)
        return cls(estimates, std_errors, df, sizes.clip(_SMALLEST_SAMPLE), sparse, units, cluster_df)

    @staticmethod
    def _variance_of_one(estimates: Floats, std_errors: Floats) -> Floats:
        rarer = np.fmin(np.fmax(np.minimum(estimates, 1 - estimates), std_errors), 0.5)
        return rarer * (1 - rarer)

    @staticmethod
    def counts(estimates: Floats, sizes: Floats) -> tuple[Floats, Floats]:
        """The effective numbers of events and of non-events."""
        return estimates * sizes, (1 - estimates) * sizes

    @staticmethod
    def usual_limits(estimates: Floats, half_widths: Floats) -> tuple[Floats, Floats]:
        """The limits where events are many."""
        return probability_limits(estimates, half_widths)

    def _sizes_at(self, tail: float | Floats) -> Floats:
        """`sizes`, cut as Korn and Graubard do for a design effect from few clusters. The cut grows with the level."""
        if self.cluster_df is None:
            return self.sizes
        tail = np.minimum(tail, _WIDEST_TAIL)
        ratio = special.stdtrit(max(self.units - 1, 1), tail) / special.stdtrit(self.cluster_df, tail)
        return (self.sizes * np.fmin(ratio, 1.0) ** 2).clip(_SMALLEST_SAMPLE)

    @property
    def variances(self) -> Floats:
        """The estimates' variances, with a binomial floor where events are few, which keeps them above 0."""
        shrunk = (self.estimates * self.sizes + 0.5) / (self.sizes + 1)
        return np.fmax(self.std_errors**2, self.sparse * shrunk * (1 - shrunk) / self.sizes)

    def limits(self, tail: float | Floats) -> tuple[Floats, Floats]:
        """Exact limits with probability `tail` beyond each; unless sparse, no narrower than the usual ones."""
        low, high = self._exact_limits(tail)
        usual = self.usual_limits(self.estimates, -special.stdtrit(self.df, tail) * self.std_errors)
        wider = np.minimum(low, usual[0]), np.maximum(high, usual[1])
        return np.where(self.sparse, low, wider[0]), np.where(self.sparse, high, wider[1])

    def _exact_limits(self, tail: float | Floats) -> tuple[Floats, Floats]:
        shares, sizes = np.stack([self.estimates, 1 - self.estimates]), self._sizes_at(tail)
        counts = (shares * sizes).clip(_SMALLEST_SAMPLE)
        least = special.betaincinv(counts, counts[::-1] + 1, tail)
        least = np.where(shares * self.sizes > _ONE_EVENT, least, 0.0)
        low = np.fmin(np.nan_to_num(least[0]), self.estimates)
        return low, np.fmax(np.nan_to_num(1 - least[1], nan=1), self.estimates)


class Totals(Proportions):
    """Mean totals as Poisson counts. `sizes` are the effective samples divided by the size of one event.

    The limits are gamma quantiles, as Fay and Feuer's are for weighted sums of counts.
    """

    @staticmethod
    def _variance_of_one(estimates: Floats, std_errors: Floats) -> Floats:
        return np.fmax(estimates, std_errors)

    @staticmethod
    def counts(estimates: Floats, sizes: Floats) -> tuple[Floats, Floats]:
        return estimates * sizes, np.full(estimates.shape, np.inf)

    @staticmethod
    def usual_limits(estimates: Floats, half_widths: Floats) -> tuple[Floats, Floats]:
        return total_limits(estimates, half_widths)

    def _exact_limits(self, tail: float | Floats) -> tuple[Floats, Floats]:
        sizes = self._sizes_at(tail)
        counts = (self.estimates * sizes).clip(_SMALLEST_SAMPLE)
        low = np.where(self.estimates * self.sizes > _ONE_EVENT, special.gammaincinv(counts, tail), 0.0)
        return low / sizes, special.gammainccinv(counts + 1, tail) / sizes


@dataclass(frozen=True)
class Comparison:
    """Two arms' proportions, for MOVER limits of the first against the second.

    If a and b are the arms' distances to their limits, MOVER's squared distance is (a - b)² + 2 (1 - ρ) a b. Here
    (a - b) is scaled by `weight_divergence`, since an event that both arms weigh alike does not change their contrast.
    """

    arms: Proportions
    correlation: Floats
    weight_divergence: Floats

    @property
    def sparse(self) -> Flags:
        return np.asarray(self.arms.sparse.any(axis=0) & ~np.isnan(self.arms.std_errors).any(axis=0))

    def limits(self, scale: str, tail: float | Floats) -> tuple[Floats, Floats]:
        """The lower and upper limits of the contrast on `scale`, with probability `tail` beyond each."""
        estimates, (low, high) = self.arms.estimates, self.arms.limits(tail)
        if scale == "odds_ratio":
            # Where events are the rule, the odds against them are the ones that stay finite.
            against = estimates.sum(axis=0) > 1
            estimates, low, high = (
                _odds(np.where(against, 1 - mirrored[::-1], own))
                for own, mirrored in ((estimates, estimates), (low, high), (high, low))
            )
        below, above = estimates - low, high - estimates
        if scale == "difference":
            difference = estimates[0] - estimates[1]
            down, up = self._half_width(below[0], above[1]), self._half_width(above[0], below[1])
            return difference - down, difference + up
        least = self._least_ratio(estimates[0], estimates[1], below[0], above[1])
        inverse = self._least_ratio(estimates[1], estimates[0], below[1], above[0])
        return least, np.divide(1, inverse, out=np.full(len(inverse), np.inf), where=inverse > 1e-12)

    def p_values(self, scale: str, moved: float | Floats = 0.0) -> Floats:
        """Two-sided p-values: one minus the level at which a limit, plus `moved`, equals the value of no effect."""
        from scipy.optimize.elementwise import find_root

        null = float(scale != "difference") - moved

        def side(deviates: Floats) -> Floats:
            # Only a sign, so that the search bisects: the limits may jump, or lie on the null at every level.
            low, high = self.limits(scale, special.ndtr(-deviates))
            excluded = (low > null + 1e-12) | (high < null - 1e-12) | (deviates == 0)
            return np.where(excluded & (deviates < _FURTHEST_DEVIATE), 1.0, -1.0)

        found = find_root(side, (np.zeros(len(self.correlation)), _FURTHEST_DEVIATE), maxiter=_HALVINGS)
        return np.asarray(2 * special.ndtr(-found.bracket[0]))

    def _half_width(self, a: Floats, b: Floats) -> Floats:
        return np.sqrt((self.weight_divergence * (a - b)) ** 2 + 2 * (1 - self.correlation) * a * b)

    def _least_ratio(self, top: Floats, bottom: Floats, a: Floats, b: Floats) -> Floats:
        """The lower limit of R = top / bottom: where top - R · bottom equals its half-width (Fieller's quadratic)."""
        square = bottom**2 - (self.weight_divergence * b) ** 2
        constant = top**2 - (self.weight_divergence * a) ** 2
        linear = top * bottom + (1 - self.correlation - self.weight_divergence**2) * a * b
        divisor = linear + np.sqrt((linear**2 - square * constant).clip(0.0))
        positive = (divisor > 0) & ((a < top) | (self.weight_divergence == 0))
        return np.divide(constant.clip(0.0), divisor, out=np.zeros(len(top)), where=positive)


def _odds(probabilities: Floats) -> Floats:
    capped = np.minimum(probabilities, _ALMOST_ONE)
    return capped / (1 - capped)
