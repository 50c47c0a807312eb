"""The estimated curves of one or two policies, with the variances and effective sizes behind their limits."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import polars as pl

from lagcurve.arrays import Floats
from lagcurve.engine.shards import Shards
from lagcurve.estimators.influence_table import value_column, weight_column
from lagcurve.results.inference import moments
from lagcurve.results.inference.effective_size import EffectiveSizes, effective_sizes, ratio_or_zero
from lagcurve.results.inference.few_events import Comparison, Proportions, Totals, are_few
from lagcurve.results.inference.moments import Covariance, Selection, Subgroup
from lagcurve.results.inference.monotone import non_decreasing
from lagcurve.results.inference.rubin import Replicates, Solutions
from lagcurve.results.inference.standard_errors import Confidence, Uncertainty, uncertainty
from lagcurve.results.metadata import FitMetadata

_ROUNDING = 1e-12
"""A probability, or its standard error, that is below this is 0."""
_WITHOUT_BAND = Confidence.without_band(0.95)


@dataclass(frozen=True, eq=False)
class Curves:
    """The curves of one policy or two, on all units or a subgroup. Arrays are policies × horizons."""

    metadata: FitMetadata
    diagnostics: pl.DataFrame
    replicates: Replicates
    policies: list[int]
    subgroup: Subgroup | None = None
    extra_columns: tuple[str, ...] = ()
    """Columns of influence values beyond the curves' own. A jacobian may have columns for their means too."""

    @property
    def extra_means(self) -> Floats:
        return self.solutions.values[self._unconstrained.size :]

    @cached_property
    def unprojected(self) -> Floats:
        """The estimates before a risk curve is made non-decreasing. Limits and p-values are built on these."""
        return (
            self._unconstrained.clip(0, self.metadata.largest)
            if self.metadata.has_exact_limits
            else self._unconstrained
        )

    @cached_property
    def estimates(self) -> Floats:
        """The estimates that are reported: for a risk in one population, after the isotonic projection."""
        if not self.metadata.never_falls:
            return self.unprojected
        # G-computation has no variances, but they grow as the rows at risk dwindle.
        variances = self.proportions.variances if self.proportions else 1 / self._diagnostic("at_risk")
        return np.stack(list(map(non_decreasing, self._unconstrained, variances))).clip(0, 1)

    @property
    def time_zeros(self) -> Floats:
        """For each horizon, the number of time zeros that its estimate is the mean over."""
        return np.mean(
            [means.time_zeros[: len(self.metadata.horizons)] for means in self.solutions.each], axis=0
        )

    @property
    def cluster_count(self) -> int:
        """The number of clusters, or of units if the panel has no clusters."""
        return self._covariance_of_each.clusters

    @cached_property
    def effective(self) -> EffectiveSizes:
        """The effective sample sizes and effective numbers of clusters behind each estimate."""
        metadata, found = self.metadata, self._effective_by_unit
        if metadata.eligible is None or not metadata.cumulative:
            return found
        # An event is in only some of its unit's trials, which the diagnostics allow for and units' weights cannot.
        everyone = found if self.subgroup is None else replace(self, subgroup=None)._effective_by_unit
        share = ratio_or_zero(found.sizes, everyone.sizes)
        return replace(found, sizes=share * self._diagnostic("effective_n"))

    @cached_property
    def _effective_by_unit(self) -> EffectiveSizes:
        metadata, counts = self.metadata, [each.units for each in self.solutions.each]
        if not metadata.keeps_weights:
            share = 1.0 if self.subgroup is None else np.mean(counts) / metadata.units
            return EffectiveSizes.of_sizes(self._diagnostic("effective_n") * share)
        selection = Selection(
            metadata.columns(weight_column, self.policies), self.subgroup, split=metadata.splits_units
        )
        each = [
            effective_sizes(units, selection, len(self.policies), count, metadata.clustered)
            for units, count in zip(self.replicates.imputations, counts, strict=True)
        ]
        return EffectiveSizes.mean(each)

    @cached_property
    def proportions(self) -> Proportions | None:
        """The estimates as proportions or counts, for exact limits. None if the fit has no such limits."""
        if not (self.metadata.has_exact_limits and self.metadata.has_intervals):
            return None
        clusters = self.effective.variance_clusters[: len(self.policies)]
        each = self._uncertainty_from(self._covariance_of_each, np.eye(self.unprojected.size), _WITHOUT_BAND)
        return self._proportions(self.unprojected, each, self.effective.sizes, clusters)

    def comparison(self) -> Comparison | None:
        """The two policies' `proportions` with their correlation, for exact limits of a contrast; or None."""
        if self.proportions is None:
            return None
        overlap, divergence = self.effective.overlap, self.effective.weight_divergence
        return self._compared(self.proportions, self._covariance_of_each, overlap, divergence)

    def averaged(self, weights: Floats) -> tuple[Proportions, Comparison | None] | None:
        """Each curve's mean over time as a proportion, and for two curves their comparison.

        `weights` run over the horizons and sum to 1. The result is None unless some curve has few events in all the
        weighted times together.
        """
        if (each := self.proportions) is None:
            return None
        used, effective = weights > 0, self.effective
        pooled = np.max if self.metadata.cumulative else np.sum
        counts = [pooled(count[:, used], axis=1) for count in each.counts(self.unprojected, each.sizes)]
        sparse = are_few(*counts)[:, None]
        if not sparse.any():
            return None
        jacobian = np.kron(np.eye(len(self.policies)), weights).astype(np.float64)
        covariance = self.covariance(jacobian)
        sizes = 1 / (weights[used] / effective.sizes[:, used].clip(1e-300)).sum(axis=1, keepdims=True)
        arms = self._proportions(
            (self.estimates[:, used] @ weights[used]).clip(0, self.metadata.largest)[:, None],
            self._uncertainty_from(covariance, jacobian, _WITHOUT_BAND),
            sizes,
            effective.variance_clusters[: len(sizes), used].min(axis=1, keepdims=True),
        )
        arms = replace(arms, sparse=arms.sparse & sparse)
        if len(self.policies) == 1:
            return arms, None
        overlap = effective.overlap[used].min(keepdims=True)
        weight_divergence = effective.weight_divergence[used].max(keepdims=True)
        return arms, self._compared(arms, covariance, overlap, weight_divergence)

    def uncertainty(self, jacobian: Floats, estimates: Floats, confidence: Confidence) -> Uncertainty:
        """Standard errors and critical values of `jacobian` (estimates × the policies' horizons) times the means."""
        if not self.metadata.has_intervals:
            return Uncertainty.missing(len(jacobian), confidence.level)
        result = self._uncertainty_from(self.covariance(jacobian, confidence), jacobian, confidence)
        result.std_errors[np.isnan(estimates)] = np.nan
        if not self.metadata.clustered:
            return result
        clusters = np.tile(self.effective.variance_clusters[-1], len(self.policies))
        return result.with_cluster_df(
            np.where(jacobian[:, : len(clusters)] != 0, clusters, np.inf).min(axis=1)
        )

    def covariance(self, jacobian: Floats, confidence: Confidence = _WITHOUT_BAND) -> Covariance:
        """The covariance of `jacobian` times the means, with the variance between repeats and imputations."""
        jacobian, clustered = self.padded(jacobian), self.metadata.clustered
        draws = confidence.draws if confidence.multiplier == "rademacher" else 0

        def within(units: Shards, means: moments.Means, seed: int) -> Covariance:
            terms = partial(moments.contributions, self.selection, means, jacobian)
            return moments.covariance_of_sum(units, terms, len(jacobian), means.units, clustered, draws, seed)

        return self.solutions.covariance(jacobian, within)

    @cached_property
    def selection(self) -> Selection:
        metadata = self.metadata
        columns = [*metadata.columns(value_column, self.policies), *self.extra_columns]
        counts = metadata.counts(len(self.policies), len(self.extra_columns))
        return Selection(columns, self.subgroup, counts, metadata.splits_units)

    def padded(self, jacobian: Floats) -> Floats:
        """`jacobian` with zeros appended, so that it has a column for every mean, those of `extra_columns` too."""
        return np.pad(jacobian, ((0, 0), (0, len(self.selection.columns) - jacobian.shape[1])))

    @cached_property
    def solutions(self) -> Solutions[moments.Means]:
        """The means of the selected influence values, on each imputation and repeat."""
        return self.replicates.solve(partial(moments.means, selection=self.selection))

    @property
    def _unconstrained(self) -> Floats:
        """The plain means of the influence values, which may lie outside the outcome's range."""
        shape = len(self.policies), len(self.metadata.horizons)
        values = self.solutions.values[: shape[0] * shape[1]].reshape(shape)
        if (size := self.metadata.event_size) is not None:
            return np.where(np.abs(values) < _ROUNDING * size, 0.0, values)
        if not self.metadata.bounded:
            return values
        # What rounding leaves of 0 or 1 must not decide whether there is a ratio.
        return np.where(np.abs(values - values.round()) < _ROUNDING, values.round() + 0.0, values)

    @cached_property
    def _covariance_of_each(self) -> Covariance:
        return self.covariance(np.eye(self.unprojected.size))

    def _diagnostic(self, column: str) -> Floats:
        values = self.diagnostics[column].cast(pl.Float64).to_numpy()
        by_policy = values.reshape(len(self.metadata.policies), -1)
        return by_policy[np.ix_(self.policies, self.metadata.horizons)]

    def _uncertainty_from(
        self, covariance: Covariance, jacobian: Floats, confidence: Confidence
    ) -> Uncertainty:
        magnitudes = np.abs(jacobian) @ np.nan_to_num(np.abs(self.solutions.values[: jacobian.shape[1]]))
        return uncertainty(covariance, magnitudes, confidence, self.metadata.seed)

    def _proportions(
        self, estimates: Floats, each: Uncertainty, sizes: Floats, clusters: Floats
    ) -> Proportions:
        df = each.with_cluster_df(clusters.ravel()).df.reshape(estimates.shape)
        std_errors = np.where(np.isnan(estimates), np.nan, each.std_errors.reshape(estimates.shape))
        kind, sizes = (
            Proportions if self.metadata.bounded else Totals,
            sizes / (self.metadata.event_size or 1.0),
        )
        if not self.metadata.clustered:
            return kind.of(estimates, std_errors, df, sizes, self.cluster_count, None)
        units = float(np.mean([means.units for means in self.solutions.each]))
        among_clusters = (np.minimum(clusters, self.cluster_count) - 1).clip(1)
        return kind.of(estimates, std_errors, df, sizes, units, among_clusters)

    def _compared(
        self, arms: Proportions, covariance: Covariance, overlap: Floats, weight_divergence: Floats
    ) -> Comparison:
        count = len(overlap)
        first, second = covariance.products.diagonal().reshape(2, count)
        between_arms = covariance.products.diagonal(count)
        varying = (arms.std_errors > _ROUNDING).all(axis=0)
        found = np.divide(between_arms, np.sqrt(first * second), out=np.ones(count), where=varying)
        # With few events the estimated correlation is mostly the outcome model's noise, so it is capped at that of the
        # weights. It is also too high whenever the events fall where the arms agree, so it is cut by up to a half.
        correlation = np.minimum(found, overlap).clip(0, 1) * (1 - weight_divergence / 2)
        if not self.metadata.keeps_weights:
            same = varying & (first + second - 2 * between_arms <= 1e-12 * first)
            correlation = np.where(same, 1.0, correlation)
            weight_divergence = np.where(same, 0.0, weight_divergence)
        return Comparison(arms, correlation, weight_divergence)
