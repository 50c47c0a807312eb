"""The test that subgroups have the same effect: Wald's, with Welch's allowance for noisy standard errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, special

from lagcurve.arrays import Flags, Floats, Keys
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.results.inference import moments
from lagcurve.results.inference.curves import Curves
from lagcurve.results.inference.delta_method import Effect
from lagcurve.results.inference.moments import Covariance, Means, Selection
from lagcurve.results.inference.rubin import Solutions

FEWEST = 5
"""The smallest effective sample with which a subgroup is tested, unless the outcome is a probability."""
_MOST_AT_ONCE = 64
"""The most estimates (subgroups × times) whose covariance is found in one pass. A pass takes at least one time."""


@dataclass(frozen=True)
class _AllMeans:
    each: list[Means]

    @property
    def values(self) -> Floats:
        return np.concatenate([means.values for means in self.each])


def too_few(curves: Curves) -> Flags:
    """Policies × horizons: where the effective sample is too small for a standard error. Never for a probability."""
    if curves.metadata.bounded:
        return np.zeros(curves.unprojected.shape, bool)
    return curves.effective.sizes < FEWEST - 1e-6


def interaction_p_values(curves: Sequence[Curves], effects: Sequence[Effect]) -> Floats:
    """For each estimate, the p-value that it is the same in all subgroups. Those too small to test are left out."""
    values, errors, df = (
        np.array([getattr(each, name) for each in effects]) for name in ("values", "errors", "df")
    )
    p_values, size = np.full(values.shape[1], np.nan), max(_MOST_AT_ONCE // len(effects), 1)
    usable = np.isfinite(values) & np.isfinite(errors)
    if usable.any() and not curves[0].metadata.bounded:
        usable &= ~np.array([too_few(each).any(axis=0) for each in curves])
    # A floor far above rounding, so that estimates without error can be compared.
    pairs = zip(curves, effects, strict=True)
    sizes = [
        np.abs(one.padded(each.jacobian) * np.nan_to_num(one.solutions.values)).sum(axis=1)
        for one, each in pairs
    ]
    errors = np.maximum(errors, 1e-8 * np.max(sizes, axis=0) + 1e-100)
    for start in range(0, len(p_values), size):
        chosen = [
            each for each in range(start, min(start + size, len(p_values))) if usable[:, each].sum() > 1
        ]
        if not chosen:
            continue
        products = _products(curves, [each.jacobian[chosen] for each in effects])
        for place, index in enumerate(chosen):
            groups = np.flatnonzero(usable[:, index])
            own = products[np.ix_(*[groups * len(chosen) + place] * 2)]
            p_values[index] = _welch(values[groups, index], errors[groups, index], df[groups, index], own)
    return p_values


def _products(curves: Sequence[Curves], jacobians: list[Floats]) -> Floats:
    """The covariance of all the subgroups' estimates. A unit or a cluster may be in several."""
    first, solved = curves[0], [each.solutions for each in curves]
    jacobians = [each.padded(jacobian) for each, jacobian in zip(curves, jacobians, strict=True)]
    together = Solutions(
        first.replicates,
        [_AllMeans(list(each)) for each in zip(*(one.each for one in solved), strict=True)],
        np.concatenate([one.by_repeat for one in solved], axis=-1),
    )

    def within(units: Shards, means: _AllMeans, seed: int) -> Covariance:
        terms = partial(_terms, [each.selection for each in curves], means.each, jacobians)
        count = sum(each.units for each in means.each)
        return moments.covariance_of_sum(
            units, terms, sum(map(len, jacobians)), count, first.metadata.clustered
        )

    return together.covariance(linalg.block_diag(*jacobians), within).products


def _terms(
    selections: list[Selection], means: list[Means], jacobians: list[Floats], shard: Shard
) -> tuple[Keys, Floats]:
    parts = [moments.contributions(*each, shard) for each in zip(selections, means, jacobians, strict=True)]
    keys, terms = zip(*parts, strict=True)
    return moments.sum_by_key(np.concatenate(keys), linalg.block_diag(*terms))


def _welch(values: Floats, errors: Floats, df: Floats, products: Floats) -> float:
    """The p-value of Welch's test that correlated `values` are equal.

    `errors` give the variances, since they allow for few events, and the covariance `products` only the correlations.
    """
    scales = np.sqrt(products.diagonal())
    # An estimate without error still has a variance of rounding, whose correlations mean nothing.
    scales = np.where(scales > 1e-4 * errors, scales, np.inf)
    correlations = products / np.outer(scales, scales)
    np.fill_diagonal(correlations, 1.0)
    precision = np.linalg.pinv(correlations, 1e-10, hermitian=True) / np.outer(errors, errors)
    deviations = values - precision.sum(axis=0) @ values / precision.sum()
    shares, count = errors**-2 / (errors**-2).sum(), len(values)
    noise = max(float(((1 - shares) ** 2 / df).sum()), 1e-12) / (count**2 - 1)
    statistic = deviations @ precision @ deviations / (count - 1) / (1 + 2 * (count - 2) * noise)
    return float(special.fdtrc(count - 1, 1 / (3 * noise), max(statistic, 0.0)))
