"""Streaming reductions of the units' influence values: means, covariances and multiplier sums."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import polars as pl

from lagcurve.arrays import Floats, Keys
from lagcurve.engine.shards import Shards, add
from lagcurve.engine.store import Shard
from lagcurve.estimators.influence import INFLUENCE
from lagcurve.estimators.units import GROUP
from lagcurve.kernels.bootstrap import signed_sums
from lagcurve.kernels.random import Stream, rekey
from lagcurve.panel.roles import WEIGHT

_BUCKET_VALUES = 2_000_000


@dataclass(frozen=True)
class Subgroup:
    column: str
    value: pl.Series
    """Of length 1, and perhaps null."""


@dataclass(frozen=True)
class Selection:
    """Some columns of influence values, on all units or a subgroup."""

    columns: list[str]
    subgroup: Subgroup | None = None

    def read(self, shard: Shard) -> tuple[Keys, Floats, Floats]:
        """Cluster keys, weights, and values (columns × units)."""
        extra = [] if self.subgroup is None else [self.subgroup.column]
        table = shard.table(INFLUENCE, [GROUP, WEIGHT, *dict.fromkeys(self.columns), *extra])
        if self.subgroup is not None:
            table = table.filter(table[self.subgroup.column].eq_missing(self.subgroup.value))
        values = np.stack([table[column].to_numpy() for column in self.columns])
        return table[GROUP].to_numpy(), table[WEIGHT].to_numpy(), values


@dataclass(frozen=True)
class Means:
    values: Floats
    """NaN where there is no estimate."""
    weight: float
    units: int


@dataclass(frozen=True)
class Spread:
    products: Floats
    """The cross-products of the clusters' totals, which is the covariance before the G / (G - 1) correction."""
    clusters: int
    fourths: Floats
    """For each estimate, the sum of the fourth powers of the clusters' totals."""
    signed: Floats
    """Rademacher multiplier sums: draws × estimates."""


def means(units: Shards, selection: Selection) -> Means:
    count, weight, totals = units.sum(_totals, selection)
    return Means(totals / weight, weight, count)


def spread(
    units: Shards,
    selection: Selection,
    centre: Means,
    jacobian: Floats,
    *,
    clustered: bool,
    draws: int,
    seed: int,
) -> Spread:
    """The sampling spread of `jacobian` (estimates × columns) times the means."""
    terms = _Terms(selection, centre, jacobian, draws, seed)
    if not clustered:
        return Spread(*units.sum(terms.of_units))
    # A cluster may span shards. Taking clusters in buckets bounds the memory however many there are.
    few = max(units.map(_count_clusters)) * len(units.items) * len(jacobian) <= _BUCKET_VALUES
    buckets = 1 if few else -(-centre.units * len(jacobian) // _BUCKET_VALUES)
    return Spread(*reduce(add, units.executor.map(partial(terms.of_bucket, units, buckets), range(buckets))))


def _totals(shard: Shard, selection: Selection) -> tuple[int, float, Floats]:
    _, weights, values = selection.read(shard)
    return len(weights), float(weights.sum()), (values * weights).sum(axis=1)


def _count_clusters(shard: Shard) -> int:
    return shard.table(INFLUENCE, [GROUP]).n_unique()


@dataclass(frozen=True)
class _Terms:
    selection: Selection
    centre: Means
    jacobian: Floats
    draws: int
    seed: int

    def of_units(self, shard: Shard) -> tuple[Floats, int, Floats, Floats]:
        return self._reduce(*self._contributions(shard))

    def of_bucket(self, units: Shards, buckets: int, bucket: int) -> tuple[Floats, int, Floats, Floats]:
        keys, totals = zip(*self._partial_totals(units, buckets, bucket), strict=True)
        return self._reduce(*_sum_by_key(np.concatenate(keys), np.concatenate(totals)))

    def _partial_totals(self, units: Shards, buckets: int, bucket: int) -> Iterator[tuple[Keys, Floats]]:
        for shard in units.items:
            keys, terms = self._contributions(shard)
            inside = keys % np.uint64(buckets) == bucket
            yield _sum_by_key(keys[inside], terms[inside])

    def _contributions(self, shard: Shard) -> tuple[Keys, Floats]:
        keys, weights, values = self.selection.read(shard)
        values -= self.centre.values[:, None]
        values[np.isnan(self.centre.values)] = 0.0
        return keys, (values.T @ self.jacobian.T) * (weights / self.centre.weight)[:, None]

    def _reduce(self, keys: Keys, totals: Floats) -> tuple[Floats, int, Floats, Floats]:
        signed = np.zeros((0, totals.shape[1]))
        if self.draws:
            signed = signed_sums(
                rekey(keys, self.seed, Stream.SIGNS), np.ascontiguousarray(totals), self.draws
            )
        return totals.T @ totals, len(keys), (np.square(totals.clip(-1e70, 1e70)) ** 2).sum(axis=0), signed


def _sum_by_key(keys: Keys, terms: Floats) -> tuple[Keys, Floats]:
    distinct, position = np.unique(keys, return_inverse=True)
    return distinct, np.stack(
        [np.bincount(position, column, len(distinct)) for column in terms.T], axis=1, dtype=np.float64
    )
