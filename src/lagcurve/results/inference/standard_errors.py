"""Standard errors, critical values and p-values for a vector of estimates."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from scipy import special

from lagcurve.arrays import Floats
from lagcurve.errors import LagcurveError, require_choice, require_count
from lagcurve.kernels.bootstrap import standardised_maxima
from lagcurve.results.inference.moments import BetweenVariance, Covariance

_MOST_DRAWS = 1_000_000
_LEAST_DF = 10.0
"""A floor on Satterthwaite's degrees of freedom, which overcorrect when one unit dominates: t is then near 1."""
_ROUNDING = 1e-10
"""A variance within repeats and imputations that is below this share of the total is rounding error."""
_FURTHEST_LOGIT_LIMIT = 4.0
"""The furthest that a limit on the logit or log scale may lie from its estimate, in Wald half-widths. An estimate next
to 0 or 1 would otherwise get a limit at the other end of the range."""


@dataclass(frozen=True)
class Confidence:
    """The confidence level, and the settings of the multiplier bootstrap that gives simultaneous bands."""

    level: float = 0.95
    multiplier: str = "rademacher"
    draws: int = 1000

    def __post_init__(self) -> None:
        if not isinstance(self.level, Real) or not 0 < self.level < 1:
            raise LagcurveError(f"level={self.level!r} must lie between 0 and 1, such as 0.95.")
        require_choice("multiplier", self.multiplier, ("rademacher", "gaussian"))
        require_count("draws", self.draws, 1)
        if self.draws > _MOST_DRAWS:
            raise LagcurveError(
                f"draws={self.draws:,} is beyond the limit of {_MOST_DRAWS:,}. 10,000 is plenty."
            )

    @classmethod
    def without_band(cls, level: float) -> "Confidence":
        """The cheapest settings for pointwise intervals. The band, from a single draw, must not be used."""
        return cls(level, "gaussian", 1)


@dataclass(frozen=True)
class Uncertainty:
    """The standard errors of a vector of estimates, with what their critical values and p-values need."""

    std_errors: Floats
    """The standard error of each estimate; NaN where there is none."""
    df: Floats
    """The degrees of freedom of each standard error."""
    band_df: float | Floats
    maxima: Floats
    """Draws of the largest standardised deviation over the curve, on the normal scale."""
    level: float

    @classmethod
    def missing(cls, size: int, level: float) -> "Uncertainty":
        """NaN for each of `size` standard errors, as g-computation has none."""
        return cls(np.full(size, np.nan), np.ones(size), 1.0, np.zeros(1), level)

    @property
    def pointwise(self) -> Floats:
        """The critical values of the pointwise intervals: quantiles of t."""
        return np.asarray(special.stdtrit(self.df, 0.5 + self.level / 2))

    def wald_columns(self, estimates: Floats) -> dict[str, Floats]:
        """The columns `estimate, std_error, conf_low, conf_high`, with limits of estimate ± t · standard error."""
        half_width = self.pointwise * self.std_errors
        limits = {"conf_low": estimates - half_width, "conf_high": estimates + half_width}
        return {"estimate": estimates, "std_error": self.std_errors} | limits

    @property
    def uniform(self) -> Floats:
        """The band's critical values: the bootstrap's quantile, carried to the t scale for noisy standard errors."""
        normal = np.quantile(self.maxima, self.level)
        return np.asarray(np.maximum(-special.stdtrit(self.band_df, special.ndtr(-normal)), self.pointwise))

    def kinds_of_limit(self) -> list[tuple[str, Floats, float]]:
        """For intervals and for bands: the columns' prefix, the critical values, and the tail for exact limits.

        The multiplier bootstrap cannot resample events that never happened, so an exact band is Bonferroni's.
        """
        tail = (1 - self.level) / 2
        return [("conf", self.pointwise, tail), ("band", self.uniform, tail / len(self.std_errors))]

    def with_cluster_df(self, clusters: Floats) -> "Uncertainty":
        """A copy with degrees of freedom capped at `clusters` - 1, where those effective clusters are few."""
        most = np.where(clusters - 1 < _LEAST_DF, (clusters - 1).clip(1.0), np.inf)
        return replace(self, df=np.minimum(self.df, most), band_df=np.minimum(self.band_df, most))

    def p_values(self, deviations: Floats) -> tuple[Floats, Floats]:
        """For each estimate's distance from the null: its own p-value, and one adjusted over the curve."""
        certain = np.where(np.abs(deviations) > 1e-12, np.inf, 0.0)
        statistics = np.divide(np.abs(deviations), self.std_errors, out=certain, where=self.std_errors != 0)
        statistics[np.isnan(deviations)] = np.nan
        single = 2 * special.stdtr(self.df, -statistics)
        tail = special.stdtr(self.band_df, -statistics)
        beyond = len(self.maxima) - np.searchsorted(np.sort(self.maxima), -special.ndtri(tail))
        # Draws cannot resolve a tiny p-value, but Bonferroni's bound can.
        bound = 2 * tail * max(np.count_nonzero(self.std_errors > 0), 1)
        return single, np.maximum(np.minimum((beyond + 1) / (len(self.maxima) + 1), bound), single)


def uncertainty(covariance: Covariance, magnitudes: Floats, confidence: Confidence, seed: int) -> Uncertainty:
    """Standard errors, degrees of freedom and bootstrap maxima from a covariance.

    `magnitudes` are the sizes of the terms behind each estimate. A standard error within their rounding is 0.
    """
    scales = np.sqrt(covariance.products.diagonal())
    scales[scales <= 1e-14 * magnitudes] = 0.0
    sums, clusters = multiplier_sums(covariance, scales, confidence, seed), covariance.clusters
    correction = np.sqrt(clusters / (clusters - 1)) if clusters > 1 else np.nan
    maxima = standardised_maxima(np.ascontiguousarray(sums), scales) if len(sums) else np.zeros(1)
    return Uncertainty(scales * correction, *_satterthwaite_df(covariance, scales), maxima, confidence.level)


def multiplier_sums(covariance: Covariance, scales: Floats, confidence: Confidence, seed: int) -> Floats:
    """The bootstrap's draws of the estimates' errors (draws × estimates), whose standard deviations are `scales`."""
    if confidence.multiplier != "gaussian":
        return covariance.multiplier_sums
    divisors = np.where(scales > 0, scales, np.inf)
    values, vectors = np.linalg.eigh(covariance.products / np.outer(divisors, divisors))
    root = (vectors * np.sqrt(values.clip(0.0))) @ vectors.T
    return np.random.default_rng(seed).standard_normal((confidence.draws, len(scales))) @ root * scales


def _satterthwaite_df(covariance: Covariance, scales: Floats) -> tuple[Floats, float]:
    """Satterthwaite's degrees of freedom, for each variance and for the curve: few if a few units dominate."""
    variances = scales**2 - sum(part.variances for part in covariance.between)
    rounding = _ROUNDING * scales**2
    varying = (variances > rounding) & (variances**2 > 0)
    noise = np.zeros(len(scales))
    noise[varying] = covariance.fourth_powers[varying] / variances[varying] ** 2 - 1 / covariance.clusters
    noise = np.append(noise, noise.sum() / max(varying.sum(), 1))
    df = np.minimum(np.maximum(2 / noise.clip(1e-300), _LEAST_DF), max(covariance.clusters - 1, 1))
    for part in covariance.between:
        variances = variances + part.variances
        varying = (scales > 0) & (variances > rounding)
        shares = np.divide(part.variances, variances, out=np.zeros(len(scales)), where=varying)
        df = _pooled_df(df, np.append(shares, shares.sum() / max(varying.sum(), 1)), part)
    return df[:-1], float(df[-1])


def _pooled_df(df: Floats, shares: Floats, part: BetweenVariance) -> Floats:
    """`df` once `part` joins the variance, of which it is `shares`.

    The rule is Barnard and Rubin's for imputations, and Satterthwaite's for repeats.
    """
    rest = (1 - shares).clip(1e-12)
    within = df * (df + 1) / (df + 3) * rest if part.imputed else df / rest**2
    pooled = 1 / (1 / within + shares**2 / part.df)
    return np.clip(pooled, 1.0, df)


def total_limits(estimates: Floats, half_widths: Floats) -> tuple[Floats, Floats]:
    """Confidence limits of means that cannot be negative, from Wald half-widths: on the log scale, unless at 0."""
    relative = np.divide(half_widths, estimates, out=np.zeros(np.shape(estimates)), where=estimates > 0).clip(
        max=700
    )
    furthest = estimates + np.where(estimates > 0, _FURTHEST_LOGIT_LIMIT, 1.0) * half_widths
    high = np.where(estimates > 0, np.minimum(estimates * np.exp(relative), furthest), furthest)
    return estimates * np.exp(-relative), high


def probability_limits(estimates: Floats, half_widths: Floats) -> tuple[Floats, Floats]:
    """Confidence limits of probabilities from Wald half-widths: on the logit scale, or at 0 or 1 the plain one."""
    inside = (estimates > 0) & (estimates < 1)
    safe = np.where(inside, estimates, 0.5)
    logits, logit_half_width = special.logit(safe), half_widths / (safe * (1 - safe))
    furthest = np.where(inside, _FURTHEST_LOGIT_LIMIT, 1.0) * half_widths
    low = np.maximum(np.where(inside, special.expit(logits - logit_half_width), 0.0), estimates - furthest)
    high = np.minimum(np.where(inside, special.expit(logits + logit_half_width), 1.0), estimates + furthest)
    return np.minimum(low, estimates), np.maximum(high, estimates)
