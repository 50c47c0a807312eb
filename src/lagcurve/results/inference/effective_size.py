"""Effective numbers of units and clusters under each policy's weights, and how far two policies' weights overlap."""

from dataclasses import astuple, dataclass
from functools import partial

import numpy as np

from lagcurve.arrays import Floats, Keys
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.results.inference.moments import Selection, UnitTerms, over_clusters

_UNITS_PER_CLUSTER = 2.0
"""The fewest effective units per effective cluster at which clustering limits an arm. With fewer, it is heavy units
that dominate, and the kurtosis allows for those."""


@dataclass(frozen=True)
class EffectiveSizes:
    """Effective sample sizes of one policy or two, by Kish's formula: (Σ weight)² / Σ weight²."""

    sizes: Floats
    """Policies × horizons: effective units."""
    overlap: Floats
    """By horizon: the correlation that two arms' means would have if all outcomes varied alike."""
    weight_divergence: Floats
    """By horizon, κ: twice the typical difference between two arms' weights over a typical weight, and at most 1."""
    clusters: Floats
    """Policies × horizons: effective clusters; infinite where clustering is not what limits the arm."""
    variance_clusters: Floats
    """The effective clusters behind each arm's variance; for two arms, with a last row for their difference."""

    @classmethod
    def of_sizes(cls, sizes: Floats) -> "EffectiveSizes":
        """Effective sizes for a fit that did not keep the units' weights: arms count as separate, clusters as many."""
        policies, horizons = sizes.shape
        many = np.full((2 * policies - 1, horizons), np.inf)
        return cls(sizes, np.zeros(horizons), np.ones(horizons), many[:policies], many)

    @classmethod
    def mean(cls, imputations: list["EffectiveSizes"]) -> "EffectiveSizes":
        return cls(*(np.mean(each, axis=0) for each in zip(*map(astuple, imputations), strict=True)))


def effective_sizes(
    units: Shards, selection: Selection, policies: int, count: int, clustered: bool
) -> EffectiveSizes:
    """Effective sizes of `count` units. `selection` has their weights: every horizon of each policy in turn."""
    shares = partial(_shares, selection, units.sum(_totals, selection), policies)
    squares, fourth_powers = units.sum(_powers, shares)
    by_unit = np.stack([ratio_or_zero(1.0, squares), ratio_or_zero(squares**2, fourth_powers)])
    sizes = by_unit[0, :policies]
    overlap, weight_divergence = np.zeros(sizes.shape[1]), np.ones(sizes.shape[1])
    if policies == 2:
        twice_product = squares[0] + squares[1] - squares[2]
        overlap = ratio_or_zero(twice_product, 2 * np.sqrt(squares[0] * squares[1])).clip(0, 1)
        typical_difference = np.sqrt(ratio_or_zero(fourth_powers[2], squares[2]))
        weight_divergence = (2 * typical_difference * sizes.max(axis=0)).clip(0, 1)
        weight_divergence[weight_divergence < 1e-9] = 0.0
        # One unit is the whole of both arms, however differently they weigh it.
        weight_divergence[sizes.min(axis=0) < 1.5] = 1.0
    clusters = np.full((2, *squares.shape), np.inf)
    if clustered:
        terms = partial(_shares_and_squares, shares)
        (by_cluster,) = over_clusters(units, terms, _squares, clusters.size, count)
        tops = np.stack([np.ones_like(squares), squares**2])
        effective = ratio_or_zero(tops, by_cluster.reshape(clusters.shape))
        limiting = (effective > 0) & (by_unit > (_UNITS_PER_CLUSTER - 1e-6) * effective)
        clusters[limiting] = effective[limiting]
    return EffectiveSizes(sizes, overlap, weight_divergence, clusters[0, :policies], clusters[1])


def ratio_or_zero(top: float | Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros(bottom.shape), where=bottom > 0)


def _totals(shard: Shard, selection: Selection) -> Floats:
    _, survey_weights, weights, _ = selection.read(shard)
    return weights @ survey_weights.astype(np.float64)


def _shares(selection: Selection, totals: Floats, policies: int, shard: Shard) -> tuple[Keys, Floats]:
    """Cluster keys, and each unit's share of its arm's weight: arms × horizons × units, then their difference."""
    keys, survey_weights, weights, _ = selection.read(shard)
    shares = weights * survey_weights * ratio_or_zero(1.0, totals)[:, None]
    shares = shares.reshape(policies, len(totals) // policies, len(keys))
    return keys, shares if policies == 1 else np.concatenate([shares, shares[:1] - shares[1:]])


def _powers(shard: Shard, shares: UnitTerms) -> Floats:
    squares = np.square(shares(shard)[1])
    return np.stack([squares.sum(axis=2), np.square(squares).sum(axis=2)])


def _shares_and_squares(shares: UnitTerms, shard: Shard) -> tuple[Keys, Floats]:
    keys, values = shares(shard)
    return keys, np.concatenate([*values, *np.square(values)]).T


def _squares(keys: Keys, totals: Floats) -> tuple[Floats]:
    return (np.square(totals).sum(axis=0),)
