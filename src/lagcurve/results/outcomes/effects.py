"""One contrast at one time for each outcome of a fit, and the covariance of them all."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from lagcurve.arrays import Floats
from lagcurve.engine.shards import Shards
from lagcurve.estimators.influence_table import STARTS, of_outcome
from lagcurve.results.inference import delta_method, moments
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.moments import Covariance, Selection
from lagcurve.results.inference.standard_errors import Confidence
from lagcurve.results.metadata import FitMetadata


@dataclass(frozen=True)
class OutcomeEffect:
    """One outcome's contrast at one time."""

    metadata: FitMetadata
    row: pl.DataFrame
    """Its row of `Fit.contrast`."""
    columns: tuple[str, ...] = ()
    """The two policies' columns of the whole fit's influence table. There are none if it has no estimate then."""
    counts: tuple[str, ...] = ()
    """For each of `columns`, the one that counts its time zeros. Empty without `eligible`."""
    slopes: tuple[float, ...] = ()
    """The derivatives of `value` with respect to the two `means`."""
    means: tuple[float, ...] = ()
    """The two policies' estimates, before any isotonic projection."""
    value: float = np.nan
    """The estimate, on the scale where it is tested."""
    error: float = np.nan
    """The standard error on that scale. NaN if there is none, or the limits are exact for want of events."""
    df: float = np.nan
    sample: float = np.nan
    """The effective number of units or clusters in the smaller arm."""

    @property
    def is_normal(self) -> bool:
        """Whether it has an estimate and a standard error for a normal approximation."""
        return bool(self.error > 0 and np.isfinite(self.value))


def effect_of(
    data: FitData, index: int, names: dict[str, str], horizon: int, scale: str, confidence: Confidence
) -> OutcomeEffect:
    """The contrast of the outcome with this `index`. `names` has the keys "policy" and "reference"."""
    own = data.outcome(index)
    metadata = own.metadata
    curves = (own.unchecked_curves if index else own.curves)(list(names.values()))
    effect = delta_method.contrast(curves, scale, confidence)
    row = own.over_time(names, effect.columns, curves)[
        horizon - sum(each < horizon for each in metadata.omitted)
    ]
    if horizon not in metadata.horizons:
        return OutcomeEffect(metadata, row)
    place = metadata.horizons.index(horizon)
    both, selection, comparison = (
        slice(place, None, len(metadata.horizons)),
        curves.selection,
        curves.comparison(),
    )
    return OutcomeEffect(
        metadata,
        row,
        tuple(of_outcome(column, index) for column in selection.columns[both]),
        tuple(each if each == STARTS else of_outcome(each, index) for each in selection.counts[both]),
        tuple(effect.jacobian[place, both]),
        tuple(curves.unprojected[:, place]),
        effect.values[place],
        np.nan if comparison is not None and comparison.sparse[place] else effect.errors[place],
        effect.df[place],
        min(curves.effective.sizes[:, place].min(), curves.cluster_count)
        if metadata.has_intervals
        else np.nan,
    )


def joint_covariance(data: FitData, effects: list[OutcomeEffect], confidence: Confidence) -> Covariance:
    """The covariance of some effects that have estimates, from one pass over the units."""
    metadata = data.metadata
    selection = Selection(
        [column for each in effects for column in each.columns],
        counts=[column for each in effects for column in each.counts],
        split=metadata.splits_units,
    )
    jacobian: Floats = np.eye(len(effects)).repeat(2, axis=1) * np.concatenate(
        [each.slopes for each in effects]
    )
    draws = confidence.draws if confidence.multiplier == "rademacher" else 0

    def within(units: Shards, means: moments.Means, seed: int) -> Covariance:
        terms = partial(moments.contributions, selection, means, jacobian)
        return moments.covariance_of_sum(
            units, terms, len(effects), means.units, metadata.clustered, draws, seed
        )

    return data.replicates.solve(partial(moments.means, selection=selection)).covariance(jacobian, within)
