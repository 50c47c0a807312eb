"""Streaming reductions of the units' influence values: means, covariances and multiplier sums."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
import polars as pl

from lagcurve.arrays import Array, Flags, Floats, Keys
from lagcurve.engine.shards import Shards, add
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.influence_table import STARTS
from lagcurve.estimators.setup.folds import GROUP
from lagcurve.kernels.bootstrap import signed_sums
from lagcurve.kernels.random import Stream, rekey
from lagcurve.panel.schema.roles import WEIGHT
from lagcurve.shard_keys import INFLUENCE

_BUCKET_VALUES = 2_000_000

Sums = TypeVar("Sums", bound=tuple[Any, ...])
UnitTerms = Callable[[Shard], tuple[Keys, Floats]]
"""A function from a shard to its units' cluster keys, and a row of terms for each unit."""


@dataclass(frozen=True)
class Subgroup:
    column: str
    value: pl.Series
    """The value of `column` that the subgroup shares, as a series of length 1. It may be null."""
    needs_followers: bool = False
    """Whether a unit without weight merely repeats everyone's estimate, as under IPW."""


@dataclass(frozen=True)
class Selection:
    """Some columns of influence values, on all units or a subgroup."""

    columns: list[str]
    subgroup: Subgroup | None = None
    many_starts: bool = False
    """Whether a unit may have several time zeros, which the column `STARTS` then counts."""

    def read(self, shard: Shard) -> tuple[Keys, Floats, Floats]:
        """A shard's cluster keys, survey weights, and values (columns × units)."""
        table = self._table(shard, [GROUP, WEIGHT, *dict.fromkeys(self.columns)])
        values = np.stack([table[column].to_numpy() for column in self.columns])
        return table[GROUP].to_numpy(), table[WEIGHT].to_numpy(), values

    def starts(self, shard: Shard) -> Floats | float:
        """The number of time zeros of each unit that `read` gives."""
        return self._table(shard, [STARTS])[STARTS].to_numpy() if self.many_starts else 1.0

    def _table(self, shard: Shard, columns: list[str]) -> pl.DataFrame:
        if self.subgroup is None:
            return shard.table(INFLUENCE, columns)
        table = shard.table(INFLUENCE, [*columns, self.subgroup.column])
        return table.filter(table[self.subgroup.column].eq_missing(self.subgroup.value))


@dataclass(frozen=True)
class Means:
    """The weighted means of columns of influence values, which are the estimates."""

    values: Floats
    """The mean of each column; NaN where there is no estimate."""
    weight: float
    """The means' denominator: the sum of the survey weights over all time zeros."""
    units: int


@dataclass(frozen=True)
class BetweenVariance:
    """The part of each variance that lies between imputations, or between repeats of the cross-fitting."""

    variances: Floats
    df: int
    imputed: bool
    """True for the variance between imputations, and false for that between repeats."""


@dataclass(frozen=True)
class Covariance:
    """The cluster-robust covariance of some estimates, with the sums for its degrees of freedom and bootstrap."""

    products: Floats
    """The cross-products of the clusters' totals, which is the covariance before the G / (G - 1) correction."""
    clusters: int
    fourth_powers: Floats
    """For each estimate, the sum of the fourth powers of the clusters' totals."""
    multiplier_sums: Floats
    """Rademacher multiplier sums: draws × estimates."""
    between: tuple[BetweenVariance, ...] = ()
    """The variances between repeats and imputations. `products` and `multiplier_sums` include them; `fourth_powers`
    does not."""


def means(units: Shards, selection: Selection) -> Means:
    count, weight, totals = units.sum(_totals, selection)
    values = totals / weight if weight else np.full(len(totals), np.nan)
    if selection.subgroup is not None and selection.subgroup.needs_followers:
        values[_without_followers(units, selection)] = np.nan
    return Means(values, weight or 1.0, count)


def _without_followers(units: Shards, selection: Selection) -> Flags:
    """The columns in which some units depart from everyone's estimate, but none of the subgroup does."""
    everyone = replace(selection, subgroup=None)
    estimates = means(units, everyone).values
    within, in_all = (units.sum(_count_departures, each, estimates) for each in (selection, everyone))
    return np.asarray((within == 0) & (in_all > 0))


def _count_departures(shard: Shard, selection: Selection, estimates: Floats) -> Array:
    values, repeated = selection.read(shard)[2], estimates[:, None] * selection.starts(shard)
    return np.asarray((np.abs(values - repeated) > 1e-12 * np.abs(repeated)).sum(axis=1))


def covariance_of_sum(
    units: Shards, terms: UnitTerms, width: int, count: int, clustered: bool, draws: int = 0, seed: int = 0
) -> Covariance:
    """The covariance of the sum of `terms` over units. The terms are `count` units × `width`, with a mean of 0."""
    summarise = partial(_reduce, draws, seed)
    if clustered:
        return Covariance(*over_clusters(units, terms, summarise, width, count))
    return Covariance(*units.sum(_of_units, terms, summarise))


def _of_units(shard: Shard, terms: UnitTerms, summarise: Callable[[Keys, Floats], Sums]) -> Sums:
    return summarise(*terms(shard))


def over_clusters(
    units: Shards, terms: UnitTerms, summarise: Callable[[Keys, Floats], Sums], width: int, count: int
) -> Sums:
    """The sum of `summarise` over the clusters' totals of `terms`, which are `count` units × `width`."""
    # A cluster may span shards. Taking clusters in buckets bounds the memory however many there are.
    few = max(units.map(_count_clusters)) * len(units.items) * width <= _BUCKET_VALUES
    buckets = 1 if few else -(-count * width // _BUCKET_VALUES)
    of_bucket = partial(_of_bucket, units, terms, summarise, buckets)
    return reduce(add, units.executor.map(of_bucket, range(buckets)))


def _of_bucket(
    units: Shards, terms: UnitTerms, summarise: Callable[[Keys, Floats], Sums], buckets: int, bucket: int
) -> Sums:
    parts = []
    for shard in units.items:
        keys, values = terms(shard)
        inside = keys % np.uint64(buckets) == bucket
        parts.append(_sum_by_key(keys[inside], values[inside]))
    return summarise(*_sum_by_key(*map(np.concatenate, zip(*parts, strict=True))))


def _totals(shard: Shard, selection: Selection) -> tuple[int, float, Floats]:
    _, weights, values = selection.read(shard)
    return len(weights), float((weights * selection.starts(shard)).sum()), (values * weights).sum(axis=1)


def _count_clusters(shard: Shard) -> int:
    return shard.table(INFLUENCE, [GROUP]).n_unique()


def contributions(selection: Selection, centre: Means, jacobian: Floats, shard: Shard) -> tuple[Keys, Floats]:
    """Cluster keys, and each unit's term in `jacobian` times the means: its centred, weighted influence values."""
    keys, weights, values = selection.read(shard)
    values -= centre.values[:, None] * selection.starts(shard)
    values[np.isnan(centre.values)] = 0.0
    return keys, (values.T @ jacobian.T) * (weights / centre.weight)[:, None]


def _reduce(draws: int, seed: int, keys: Keys, totals: Floats) -> tuple[Floats, int, Floats, Floats]:
    multiplier_sums = np.zeros((0, totals.shape[1]))
    if draws:
        multiplier_sums = signed_sums(rekey(keys, seed, Stream.SIGNS), np.ascontiguousarray(totals), draws)
    fourth_powers = (np.square(totals.clip(-1e70, 1e70)) ** 2).sum(axis=0)
    return totals.T @ totals, len(keys), fourth_powers, multiplier_sums


def _sum_by_key(keys: Keys, terms: Floats) -> tuple[Keys, Floats]:
    distinct, position = np.unique(keys, return_inverse=True)
    totals = [np.bincount(position, column, len(distinct)) for column in terms.T]
    return distinct, np.stack(totals, axis=1, dtype=np.float64)
