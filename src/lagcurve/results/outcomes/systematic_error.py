"""Empirical calibration, after Schuemie and colleagues: what negative controls say of another estimate's error.

Each outcome's bias is a draw from N(μ, τ²), so the controls' estimates are N(μ, τ² I + Σ), where Σ is their sampling
covariance. The method as published takes Σ to be diagonal, and μ and τ to be known once fitted. Here an estimate's
error is predicted from the controls' with the whole of Σ, and averaged over μ and τ by their likelihood.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from lagcurve.arrays import Floats

_GRID = np.geomspace(1e-4, 300, 400)
"""The values of τ that are averaged over, in units of the controls' spread."""


@dataclass(frozen=True)
class PredictedError:
    """The distribution of one estimate's error, bias and chance together: a normal for each value of τ."""

    log_likelihoods: Floats
    means: Floats
    variances: Floats

    @cached_property
    def _weights(self) -> Floats:
        # The prior on τ is flat, and the grid's steps are proportional to τ.
        return np.asarray(special.softmax(self.log_likelihoods + np.log(_GRID)))

    def _below(self, error: float, sign: float = 1.0) -> float:
        return float(self._weights @ special.ndtr(sign * (error - self.means) / np.sqrt(self.variances)))

    def limits(self, level: float) -> tuple[float, float]:
        """The quantiles of the error that enclose a central probability of `level`."""
        from scipy.optimize import brentq

        tail, deviations = (1 - level) / 2, np.sqrt(self.variances)
        ends, tolerance = (
            ((self.means - 40 * deviations).min(), (self.means + 40 * deviations).max()),
            deviations.min(),
        )
        low, high = (
            brentq(
                lambda error, sign=sign: self._below(error, sign) - tail,
                *ends,
                xtol=1e-10 * tolerance,
                maxiter=500,
            )
            for sign in (1.0, -1.0)
        )
        return low, high

    def p_value(self, estimate: float) -> float:
        return min(2 * min(self._below(estimate), self._below(estimate, -1.0)), 1.0)


class SystematicError:
    """The N(μ, τ²) model of bias, fitted to the controls. Arrays with two axes are values of τ × eigenvectors of Σ."""

    def __init__(self, estimates: Floats, covariance: Floats) -> None:
        self._estimates, self._own_variances = estimates, covariance.diagonal()
        values, self._vectors = np.linalg.eigh(covariance)
        self._taus = _GRID * np.sqrt(estimates.var() + np.median(self._own_variances))
        self._precisions = 1 / (values.clip(0.0) + self._taus[:, None] ** 2)
        ones, turned = self._vectors.sum(axis=0), estimates @ self._vectors
        self._pulls = self._precisions * ones
        self._information = self._pulls @ ones
        self._mus = self._pulls @ turned / self._information
        residuals = turned - self._mus[:, None] * ones
        self._scores = self._precisions * residuals
        misfit = (self._scores * residuals - np.log(self._precisions)).sum(axis=1)
        self._log_likelihoods = -0.5 * (misfit + np.log(self._information))

    @property
    def likeliest(self) -> tuple[float, float]:
        """μ and τ by restricted maximum likelihood, to within the grid."""
        best = self._log_likelihoods.argmax()
        return float(self._mus[best]), float(self._taus[best]) * bool(best)

    def of_another(self, variance: float, covariances: Floats | None = None) -> PredictedError:
        """The error of an estimate with this sampling variance, and these covariances with the controls."""
        shared = np.zeros(len(self._estimates)) if covariances is None else covariances @ self._vectors
        left = variance - self._precisions @ shared**2 + (1 - self._pulls @ shared) ** 2 / self._information
        means = self._mus + self._scores @ shared
        return self._predicted(self._log_likelihoods, means, self._taus**2 + left, variance)

    def of_control(self, index: int) -> PredictedError:
        """The error of one of the controls, as the others predict it."""
        own = self._vectors[index]
        precisions = (self._precisions @ own**2 - (self._pulls @ own) ** 2 / self._information).clip(1e-300)
        misses = self._scores @ own / precisions
        without = self._log_likelihoods - 0.5 * (np.log(precisions) - precisions * misses**2)
        return self._predicted(
            without, self._estimates[index] - misses, 1 / precisions, self._own_variances[index]
        )

    @staticmethod
    def _predicted(
        log_likelihoods: Floats, means: Floats, variances: Floats, sampling: float
    ) -> PredictedError:
        # Covariances are estimates too, so what they seem to explain may never narrow an interval.
        return PredictedError(log_likelihoods, means, np.maximum(variances, sampling))
