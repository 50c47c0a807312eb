"""Disclosure control for estimates: a risk times a number at risk is a count, so some times must be left out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from lagcurve.arrays import Floats
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.moments import Subgroup

_ROUNDING = 1e-6


def releasable(
    fit: FitData, least: int | None, shown: FitData, groups: Sequence[Subgroup] = ()
) -> FitData | None:
    """`shown`, with only the times at which `least` units, events and non-events lie behind every estimate of `fit`.

    All policies and `groups` keep the same times, so that none follows from the others. A risk or a total must also
    have risen by that many events since the time before. None if no time is left.
    """
    if least is None:
        return shown
    metadata = shown.metadata
    if not (horizons := _shown(fit, least, groups, metadata.horizons)):
        return None
    placebos = metadata.placebos and _shown(fit.before_time_zero, least, groups, metadata.placebos)
    omitted = sorted(set(range(len(fit.times))) - set(horizons))
    return replace(shown, metadata=replace(metadata, horizons=horizons, omitted=omitted, placebos=placebos))


def is_releasable(data: FitData, least: int | None, horizon: int) -> bool:
    """Whether the estimates at one time may be shown, if no other time's are."""
    return least is None or horizon not in data.metadata.horizons or bool(_shown(data, least, (), [horizon]))


def _shown(data: FitData, least: int, groups: Sequence[Subgroup], among: list[int]) -> list[int]:
    """The horizons of `among` that may be shown. They are chosen from the last backwards; see `releasable`."""
    metadata, pairs = (
        data.metadata,
        [
            _sample(data, name, group)
            for name in data.policies
            for group in list[Subgroup | None](groups) or [None]
        ],
    )
    sizes, estimates = np.stack(pairs, axis=1)
    # A total counts in events of a typical size. One that may be negative has none, and rests on its units.
    shares = estimates / (metadata.event_size or 1.0)
    rarer = np.minimum(shares, 1 - shares if metadata.bounded else 1.0)
    fewest = rarer * sizes if metadata.has_exact_limits else sizes
    events = _events(data) if metadata.bounded and not groups else np.zeros((0, len(metadata.horizons)))
    enough = (np.vstack([fewest, events]) >= least - _ROUNDING).all(axis=0)
    places: list[int] = []
    for place in np.flatnonzero(enough & np.isin(metadata.horizons, among))[::-1].tolist():
        if metadata.cumulative and metadata.has_exact_limits and places:
            later = places[-1]
            since = (shares[:, later] - shares[:, place]) * sizes[:, [place, later]].min(axis=1)
            if np.append(since, events[:, later] - events[:, place]).min() < least - _ROUNDING:
                continue
        places.append(place)
    return [metadata.horizons[place] for place in places[::-1]]


def _sample(data: FitData, policy: str, group: Subgroup | None) -> tuple[Floats, Floats]:
    """By horizon, the effective sample behind a policy's estimate, and that estimate."""
    curves = data.unchecked_curves([policy], group)
    if data.metadata.has_intervals:
        return curves.effective.sizes[0], curves.estimates[0]
    # G-computation has no weights, so the rows that were measured stand in, at most one for each unit.
    measured = data.tables.follow_up["measured"].gather(data.metadata.horizons).to_numpy()
    share = measured / max(data.tables.follow_up["at_risk"][0], 1)
    return share * min(curves.cluster_count, curves.time_zeros.max()), curves.estimates[0]


def _events(data: FitData) -> Floats:
    """The events that were seen, among everyone and each policy's followers, by horizon. For a risk, those so far."""
    if data.metadata.horizons[0] < 0:
        return np.zeros((0, len(data.metadata.horizons)))
    tables = [
        data.tables.follow_up,
        *([] if data.tables.at_risk is None else data.tables.at_risk.partition_by("policy")),
    ]
    counts = np.array(
        [each.select(pl.sum_horizontal(pl.col("^(comparator_)?events$"))).to_series() for each in tables],
        float,
    )
    return (counts.cumsum(axis=1) if data.metadata.cumulative else counts)[:, data.metadata.horizons]
