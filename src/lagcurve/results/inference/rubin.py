"""Rubin's rules: pooling over imputations of the panel, and over repeats of the cross-fitting.

An estimate is computed on each, and the variance between them joins the variance within. Imputations get Barnard
and Rubin's degrees of freedom. Repeats share their data, so the variance within is that of their averaged influence
values, and only the noise left in that average is added.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np
import polars as pl

from lagcurve.arrays import Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import ScopedShard
from lagcurve.estimators.influence_table import of_repeat
from lagcurve.results.inference.moments import BetweenVariance, Covariance


class Solved(Protocol):
    """Anything that holds a vector of estimates."""

    @property
    def values(self) -> Floats: ...


Solution = TypeVar("Solution", bound=Solved)


@dataclass(frozen=True)
class Replicates:
    """The imputations and cross-fitting repeats of a fit, on each of which an estimate can be computed."""

    imputations: tuple[Shards, ...]
    """The table of the units' influence values for each imputation; just one without imputation."""
    repeats: int
    seed: int

    def solve(self, question: Callable[[Shards], Solution]) -> "Solutions[Solution]":
        """Compute `question`, a function of an influence table, on each imputation and each repeat."""
        repeats = range(self.repeats) if self.repeats > 1 else ()
        by_repeat = [
            [question(_one_repeat(units, each)).values for each in repeats] for units in self.imputations
        ]
        return Solutions(self, list(map(question, self.imputations)), np.array(by_repeat))


@dataclass(frozen=True)
class Solutions(Generic[Solution]):
    """A vector of estimates, as computed on every imputation and repeat."""

    replicates: Replicates
    each: list[Solution]
    """The solution on each imputation, from influence values averaged over its repeats."""
    by_repeat: Floats
    """The estimates of each repeat: imputations × repeats × values. Empty without repeats."""

    @property
    def values(self) -> Floats:
        return np.mean([solution.values for solution in self.each], axis=0)

    def covariance(
        self, jacobian: Floats, within: Callable[[Shards, Solution, int], Covariance]
    ) -> Covariance:
        """The pooled covariance of `jacobian` times the values. `within` gives one imputation's, under a seed."""
        replicates, count = self.replicates, len(self.each)
        parts = [
            within(units, solution, replicates.seed + index)
            for index, (units, solution) in enumerate(zip(replicates.imputations, self.each, strict=True))
        ]
        covariance = parts[0] if count == 1 else _mean(parts)
        noise = np.random.default_rng([replicates.seed, 1])
        if replicates.repeats > 1:
            df = count * (replicates.repeats - 1)
            deviations = _deviations(self.by_repeat, jacobian) / np.sqrt(df * replicates.repeats)
            covariance = _with_between(covariance, deviations, df, False, noise)
        if count > 1:
            estimates = np.array([[solution.values for solution in self.each]])
            deviations = _deviations(estimates, jacobian) * np.sqrt((1 + 1 / count) / (count - 1))
            covariance = _with_between(covariance, deviations, count - 1, True, noise)
        return covariance


def _deviations(values: Floats, jacobian: Floats) -> Floats:
    centred = np.nan_to_num(values - values.mean(axis=1, keepdims=True))
    return centred.reshape(-1, centred.shape[-1]) @ jacobian.T


def _mean(parts: list[Covariance]) -> Covariance:
    # The imputations' signs are independent, so their sum has the sum of their covariances.
    return Covariance(
        np.mean([part.products for part in parts], axis=0),
        min(part.clusters for part in parts),
        np.mean([part.fourth_powers for part in parts], axis=0),
        np.sum([part.multiplier_sums for part in parts], axis=0) / np.sqrt(len(parts)),
    )


def _with_between(
    covariance: Covariance, deviations: Floats, df: int, imputed: bool, noise: np.random.Generator
) -> Covariance:
    """`covariance` plus deviations' · deviations, the covariance between repeats or imputations."""
    # The correction G / (G - 1) is still to come, and is not meant for this part.
    scaled = deviations * np.sqrt(1 - 1 / max(covariance.clusters, 1))
    draws = noise.standard_normal((len(covariance.multiplier_sums), len(scaled))) @ scaled
    return replace(
        covariance,
        products=covariance.products + scaled.T @ scaled,
        multiplier_sums=covariance.multiplier_sums + draws,
        between=(*covariance.between, BetweenVariance(np.square(scaled).sum(axis=0), df, imputed)),
    )


@dataclass(frozen=True)
class _RepeatValues(ScopedShard):
    """A shard whose influence values are those of repeat `owner`, in place of the averages over repeats."""

    def table(self, name: str, columns: list[str] | None = None) -> pl.DataFrame:
        assert columns is not None
        stored = {of_repeat(column, self.owner): column for column in columns}
        return self.shard.table(name, list(stored)).rename(stored)


def _one_repeat(units: Shards, repeat: int) -> Shards:
    return replace(units, items=tuple(_RepeatValues(shard, "repeat", repeat) for shard in units.items))
