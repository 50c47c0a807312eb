"""Streaming reductions of the units' influence values: means, covariances and multiplier sums."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
import polars as pl

from lagcurve.arrays import Array, Flags, Floats, Keys
from lagcurve.engine.shards import Shards, add
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import shown
from lagcurve.estimators.setup.folds import GROUP, KEY
from lagcurve.kernels.bootstrap import signed_sums
from lagcurve.kernels.random import Stream, rekey
from lagcurve.learners.thread_limits import one_blas_thread
from lagcurve.panel.schema.roles import WEIGHT
from lagcurve.shard_keys import INFLUENCE

_BUCKET_VALUES = 2_000_000

Sums = TypeVar("Sums", bound=tuple[Any, ...])
UnitTerms = Callable[[Shard], tuple[Keys, Floats]]
"""A function from a shard to its units' cluster keys, and a row of terms for each unit."""


@dataclass(frozen=True, eq=False)
class Subgroup:
    """One subgroup of `by=`: the values that define it, and how to find its rows in the influence table."""

    values: dict[str, pl.Series]
    """What its members share, by name, each as a series of length 1. It may be null."""
    columns: tuple[str, ...]
    members: Callable[[pl.DataFrame], pl.Series]
    """From those `columns` of the influence table, which rows belong to it."""
    needs_followers: bool = False
    """Whether an estimate needs a member with weight. Under IPW the others' values are just the overall estimate."""

    @property
    def title(self) -> str:
        return ", ".join(
            f"{name}: {'null' if value[0] is None else value[0]}" for name, value in self.values.items()
        )

    def __str__(self) -> str:
        return " and ".join(f"{name!r} is {shown(value[0])}" for name, value in self.values.items())


@dataclass(frozen=True)
class Selection:
    """Some columns of influence values, on all units or a subgroup."""

    columns: list[str]
    subgroup: Subgroup | None = None
    counts: Sequence[str] = ()
    """For each column, the one with the number of time zeros that it sums over; empty if that is always 1."""
    split: bool = False
    """Whether a unit may have several rows, which are then summed."""

    def read(self, shard: Shard) -> tuple[Keys, Floats, Floats, Floats]:
        """A shard's cluster keys, survey weights, values (columns × units) and counts of time zeros.

        The counts are columns × units, or 1 × units if all the columns share them.
        """
        return self.arrays(self.table(shard))

    def table(self, shard: Shard, *labels: str) -> pl.DataFrame:
        """A row for each unit, with the selection's columns and `labels`, which are constant within a unit."""
        own, summed = [GROUP, WEIGHT, *labels], list(dict.fromkeys([*self.columns, *self.counts]))
        grouping = () if self.subgroup is None else self.subgroup.columns
        table = shard.table(INFLUENCE, [*own, *summed, *grouping, *[KEY] * self.split])
        if self.subgroup is not None:
            table = table.filter(self.subgroup.members(table))
        if not self.split or table.is_empty():
            return table
        # A unit's rows are adjacent. Polars would add them up in an order that changes from run to run.
        firsts = table[KEY].ne_missing(table[KEY].shift()).arg_true().to_numpy()
        totals = (
            pl.Series(name, np.add.reduceat(table[name].to_numpy(), firsts, dtype=float)) for name in summed
        )
        return table.select(own)[firsts].with_columns(totals)

    def arrays(self, table: pl.DataFrame) -> tuple[Keys, Floats, Floats, Floats]:
        """The arrays of `read`, from a table that is at hand."""
        values = np.stack([table[column].to_numpy() for column in self.columns])
        counts = self.counts if len(set(self.counts)) > 1 else self.counts[:1]
        starts = np.stack([table[column].to_numpy() for column in counts] or [np.ones(table.height)])
        return table[GROUP].to_numpy(), table[WEIGHT].to_numpy(), values, starts


@dataclass(frozen=True)
class Means:
    """The weighted means of columns of influence values, which are the estimates."""

    values: Floats
    """The mean of each column; NaN where there is no estimate."""
    weights: Floats
    """Each mean's denominator: the sum of the survey weights over its time zeros, or 1 if it has none."""
    time_zeros: Floats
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
    """Each selected column's survey-weighted sum over the weighted number of its time zeros."""
    count, (totals, weights, time_zeros) = units.sum(_totals, selection)
    values = np.divide(totals, weights, out=np.full(len(totals), np.nan), where=weights > 0)
    if selection.subgroup is not None and selection.subgroup.needs_followers:
        values[_without_followers(units, selection)] = np.nan
    return Means(values, np.where(weights > 0, weights, 1.0), time_zeros, count)


def _without_followers(units: Shards, selection: Selection) -> Flags:
    """For each column, whether all the subgroup's values equal the overall estimate, though other units' do not."""
    everyone = replace(selection, subgroup=None)
    estimates = means(units, everyone).values
    within, in_all = (units.sum(_count_departures, each, estimates) for each in (selection, everyone))
    return np.asarray((within == 0) & (in_all > 0))


def _count_departures(shard: Shard, selection: Selection, estimates: Floats) -> Array:
    *_, values, starts = selection.read(shard)
    repeated = estimates[:, None] * starts
    return np.asarray((np.abs(values - repeated) > 1e-12 * np.abs(repeated)).sum(axis=1))


def covariance_of_sum(
    units: Shards, terms: UnitTerms, width: int, count: int, clustered: bool, draws: int = 0, seed: int = 0
) -> Covariance:
    """The covariance of the sum of `terms` over units. The terms are `count` units × `width`, with a mean of 0."""
    summarise = partial(_reduce, draws, seed)
    with one_blas_thread():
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
        parts.append(sum_by_key(keys[inside], values[inside]))
    return summarise(*sum_by_key(*map(np.concatenate, zip(*parts, strict=True))))


def _totals(shard: Shard, selection: Selection) -> tuple[int, Floats]:
    _, weights, values, starts = selection.read(shard)
    sums = (each.sum(axis=1) for each in (values * weights, starts * weights, starts))
    return len(weights), np.stack(np.broadcast_arrays(*sums))


def _count_clusters(shard: Shard) -> int:
    return shard.table(INFLUENCE, [GROUP]).n_unique()


def contributions(selection: Selection, centre: Means, jacobian: Floats, shard: Shard) -> tuple[Keys, Floats]:
    """Cluster keys, and each unit's term in `jacobian` times the means: its centred, weighted influence values."""
    keys, weights, values, starts = selection.read(shard)
    values -= centre.values[:, None] * starts
    values[np.isnan(centre.values)] = 0.0
    return keys, (values.T @ (jacobian / centre.weights).T) * weights[:, None]


def _reduce(draws: int, seed: int, keys: Keys, totals: Floats) -> tuple[Floats, int, Floats, Floats]:
    multiplier_sums = np.zeros((0, totals.shape[1]))
    if draws:
        multiplier_sums = signed_sums(rekey(keys, seed, Stream.SIGNS), np.ascontiguousarray(totals), draws)
    fourth_powers = (np.square(totals.clip(-1e70, 1e70)) ** 2).sum(axis=0)
    return totals.T @ totals, len(keys), fourth_powers, multiplier_sums


def sum_by_key(keys: Keys, terms: Floats) -> tuple[Keys, Floats]:
    """The distinct keys, and for each the sum of its rows of `terms`."""
    distinct, position = np.unique(keys, return_inverse=True)
    totals = [np.bincount(position, column, len(distinct)) for column in terms.T]
    return distinct, np.stack(totals, axis=1, dtype=np.float64)
