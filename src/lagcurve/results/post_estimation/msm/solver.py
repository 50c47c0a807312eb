"""The estimating equation of a marginal structural model, solved by passes over the units.

For cells j = (policy, time), unit i's score is U_i = Σ_j x_ij (N_ij - K_i μ(x_ij'β)), with N its influence value and
K its number of time zeros. β is a projection, in the sense of Neugebauer and van der Laan.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import polars as pl
from scipy import special

from lagcurve.arrays import Array, Floats, Keys
from lagcurve.engine.shards import Shards, add
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError, listed
from lagcurve.estimators.setup.folds import GROUP
from lagcurve.panel.schema.roles import WEIGHT
from lagcurve.results.inference.moments import Covariance, Selection, covariance_of_sum
from lagcurve.results.post_estimation.msm.terms import Terms

_MOST_STEPS = 60
_COLLINEAR = 1e-11
_UNITS_PER_BUCKET = 500_000


@dataclass(frozen=True)
class Coefficients:
    values: Floats
    """The coefficients of the terms as written."""
    scaled: Floats
    """The coefficients of the centred and scaled terms."""
    inverse: Array
    """The inverse of J = -∂ΣU/∂β, the estimating equation's slope, for the scaled terms."""
    units: int


@dataclass(frozen=True)
class Projection:
    """A marginal structural model's estimating equation, with its solver and its sandwich covariance."""

    terms: Terms
    selection: Selection
    """The influence values: a column for each cell, followed by the reference's for each if `compared`."""
    compared: bool
    link: str
    clustered: bool
    centre: Floats
    scale: Floats
    """Each term's standard deviation, as `centre` is its mean; the intercept has 1 and 0. Unscaled, years and their
    squares would leave no digits to solve with."""

    def solve(self, units: Shards) -> Coefficients:
        """The coefficients, by Newton's method with step halving.

        It stops on the size of the step. Under separation the score vanishes although no solution exists, so
        SciPy's solvers can report success there.
        """
        scaled = np.zeros(len(self.centre))
        count, weight, total, objective, score, slope = units.sum(self._sums, scaled)
        self._require_independent(slope)
        if self.link == "identity":
            return self._solution(np.linalg.solve(slope, score), slope, count)
        if total > 0 and self.link == "log":
            scaled[0] = np.log(total / weight)
            *_, objective, score, slope = units.sum(self._sums, scaled)
        step = np.linalg.solve(slope, score)
        for _ in range(_MOST_STEPS):
            if np.abs(step).max() < 1e-10:
                return self._solution(scaled + step, slope, count)
            *_, reached, score, trial = units.sum(self._sums, scaled + step)
            if not reached >= objective - 1e-12 * abs(objective):
                step = step / 2
            elif np.linalg.cond(trial) > 1e14:
                break
            else:
                scaled, objective, slope, step = scaled + step, reached, trial, np.linalg.solve(trial, score)
        raise LagcurveError(
            f'The regression has no solution with link="{self.link}": where some terms point, the estimated mean is '
            f'{"0 or less" if self.link == "log" else "0 or 1, or beyond"}. Use fewer terms, or link="identity".'
        )

    def covariance(self, units: Shards, solution: Coefficients) -> Covariance:
        terms = partial(self._influence, solution, *self._leverages(units, solution.units))
        return covariance_of_sum(units, terms, len(self.centre), solution.units, self.clustered)

    def effective_clusters(self, units: Shards, solution: Coefficients) -> Floats:
        """The effective number of units or clusters behind each coefficient, from the design matrix alone."""
        terms = partial(self._absolute_weights, solution)
        sums = covariance_of_sum(units, terms, len(self.centre), solution.units, self.clustered)
        return sums.products.diagonal() ** 2 / sums.fourth_powers

    @property
    def _unscale(self) -> Floats:
        """The matrix that turns coefficients of the scaled terms into those of the terms as written."""
        matrix = np.diag(1 / self.scale)
        matrix[0] -= self.centre / self.scale
        return matrix

    def _solution(self, scaled: Array, slope: Floats, count: int) -> Coefficients:
        return Coefficients(self._unscale @ scaled, scaled, np.linalg.inv(slope), count)

    def _matrices(self, table: pl.DataFrame) -> Iterator[tuple[slice, slice, Floats]]:
        for cells, rows, matrix in self.terms.matrices(table):
            yield cells, rows, (matrix - self.centre) / self.scale

    def _read(self, shard: Shard) -> tuple[pl.DataFrame, Floats, Floats, Floats]:
        """A shard's cluster keys and kept columns, survey weights, and time zeros K and values N (cells × units)."""
        table = self.terms.read(shard, WEIGHT, *self.selection.columns, *self.selection.counts)
        _, weights, values, starts = self.selection.arrays(table)
        if self.compared:
            values = values[: len(values) // 2] - values[len(values) // 2 :]
        return table, weights, np.broadcast_to(starts[: len(values)], values.shape), values

    def _mean(self, linear: Floats) -> tuple[Floats, Floats, Floats]:
        """The inverse link μ at the linear predictor, with its integral and its slope."""
        if self.link == "identity":
            return linear, linear**2 / 2, np.ones_like(linear)
        if self.link == "log":
            mean = np.exp(np.minimum(linear, 300.0))
            return mean, mean, mean
        mean = special.expit(linear)
        return mean, np.logaddexp(0.0, linear), mean * (1 - mean)

    def _sums(self, shard: Shard, scaled: Floats) -> tuple[int, float, float, float, Floats, Floats]:
        """A shard's units and weighted totals of K and N; the quasi-likelihood, which is concave; its score; and J."""
        table, weights, starts, values = self._read(shard)
        objective, score, slope = 0.0, np.zeros(len(scaled)), np.zeros((len(scaled), len(scaled)))
        for cells, rows, matrix in self._matrices(table):
            linear, flat = matrix @ scaled, matrix.reshape(-1, len(scaled))
            mean, integral, derivative = self._mean(linear)
            sums, counts = values[cells, rows] * weights[rows], starts[cells, rows] * weights[rows]
            objective += float((sums * linear - counts * integral).sum())
            score += (sums - counts * mean).ravel() @ flat
            slope += flat.T @ (flat * (counts * derivative).reshape(-1, 1))
        totals = float((starts @ weights).sum()), float((values @ weights).sum())
        return len(weights), *totals, objective, score, slope

    def _require_independent(self, gram: Floats) -> None:
        names = self.terms.names
        for index in range(1, len(names)):
            earlier = np.linalg.solve(gram[:index, :index], gram[:index, index])
            if gram[index, index] - earlier @ gram[:index, index] <= _COLLINEAR * gram[0, 0]:
                others = [names[each] for each in np.flatnonzero(np.abs(earlier[1:]) > 1e-6) + 1]
                cause = f"collinear with {listed(others)}"
                if not others:
                    cause = "constant, so collinear with the intercept"
                raise LagcurveError(
                    f"Term {names[index]!r} is {cause} over these policies, times and units. Leave it out."
                )

    def _leverages(self, units: Shards, count: int) -> tuple[Floats, int]:
        """For each cell, a matrix R such that |x'R|² is a cluster's leverage; and the number of clusters.

        Residuals are scaled as in MacKinnon and White's HC2. Counting a cluster once for each baseline that it
        holds makes that G / (G - 1) within every subgroup of a saturated model, as `curves(by=)` has it.
        """
        if self.clustered:
            buckets = -(-count // _UNITS_PER_BUCKET)
            of_bucket = partial(self._of_bucket, units, buckets)
            grams, groups = reduce(add, units.executor.map(of_bucket, range(buckets)))
        else:
            grams, groups = units.sum(self._of_shard)
        values, vectors = np.linalg.eigh(grams)
        kept = values > 1e-11 * values[:, -1:]
        inverse_roots = np.divide(1, np.sqrt(np.abs(values)), out=np.zeros(values.shape), where=kept)
        return (vectors * inverse_roots[:, None])[:, :, kept.any(axis=0)], groups

    def _of_shard(self, shard: Shard) -> tuple[Floats, int]:
        return self._grams(self.terms.read(shard))

    def _of_bucket(self, units: Shards, buckets: int, bucket: int) -> tuple[Floats, int]:
        tables = map(self.terms.read, units.items)
        inside = pl.concat(table.filter(pl.col(GROUP) % buckets == bucket).unique() for table in tables)
        return self._grams(inside.unique().sort(pl.all()))

    def _grams(self, table: pl.DataFrame) -> tuple[Floats, int]:
        grams = np.zeros((self.terms.cells.height, len(self.centre), len(self.centre)))
        for cells, _, matrix in self._matrices(table):
            grams[cells] += matrix.transpose(0, 2, 1) @ matrix
        return grams, table[GROUP].n_unique()

    def _influence(
        self, solution: Coefficients, roots: Floats, groups: int, shard: Shard
    ) -> tuple[Keys, Floats]:
        table, weights, starts, values = self._read(shard)
        scores = np.zeros((len(weights), len(self.centre)))
        for cells, rows, matrix in self._matrices(table):
            leverage = np.maximum(np.square(matrix @ roots[cells]).sum(axis=2), 1 / groups)
            if (leverage > 1 - 1e-8).any():
                raise LagcurveError(
                    f"The terms single out one unit{' or cluster' * self.clustered}, which leaves no standard "
                    f"error. Merge rare values of {listed(self.terms.kept)}."
                )
            residuals = values[cells, rows] - starts[cells, rows] * self._mean(matrix @ solution.scaled)[0]
            # The usual G / (G - 1) is applied later.
            residuals *= np.sqrt((1 - 1 / groups) / (1 - leverage))
            scores[rows] += np.einsum("cu,cut->ut", residuals, matrix)
        return table[GROUP].to_numpy(), (scores * weights[:, None]) @ (self._unscale @ solution.inverse).T

    def _absolute_weights(self, solution: Coefficients, shard: Shard) -> tuple[Keys, Floats]:
        """Cluster keys, and the absolute weight that each unit's values have in each coefficient."""
        table, weights, starts, _ = self._read(shard)
        sizes = np.zeros((len(weights), len(self.centre)))
        for cells, rows, matrix in self._matrices(table):
            each = np.abs(matrix @ (self._unscale @ solution.inverse).T)
            sizes[rows] += np.einsum("cu,cut->ut", starts[cells, rows], each)
        return table[GROUP].to_numpy(), sizes * weights[:, None] * self.scale
