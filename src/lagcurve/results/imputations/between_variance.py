"""The summary's note on the variance between imputations, and between repeats of the cross-fitting."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from lagcurve.results.inference.fit_data import FitData

_MOST_COMPARED = 10


def with_variance_note(data: FitData) -> FitData:
    """The fit, with each outcome's `scatter` set to a note on the variance between imputations and repeats."""
    first, *others = (
        replace(each, scatter=_note(data.outcome(index)))
        for index, each in enumerate(data.metadata_by_outcome)
    )
    further = (replace(each, metadata=own) for each, own in zip(data.further, others, strict=True))
    return replace(data, metadata=first, further=tuple(further))


def _note(data: FitData) -> str:
    """A note of the largest variance between imputations and repeats, over all times, curves and differences."""
    metadata, names = data.metadata, data.policies
    pairs = list(combinations(names, 2))
    if len(pairs) > _MOST_COMPARED:
        pairs = [(name, data.reference(None)) for name in names]
    worst = np.zeros(2)
    for chosen in [*([name] for name in names), *pairs]:
        curves = data.unchecked_curves(chosen)
        each = np.eye(len(metadata.horizons))
        covariance = curves.covariance(np.hstack([each, -each][: len(chosen)]))
        totals = covariance.products.diagonal()
        rounding = 1e-24 * np.nanmax(curves.unprojected**2, initial=0.0)
        for part in covariance.between:
            varying = part.variances > rounding
            # G-computation has no standard error to measure by.
            sizes = part.variances[varying] / (totals[varying] if metadata.has_intervals else 1.0)
            worst[int(part.imputed)] = max(worst[int(part.imputed)], sizes.max(initial=0.0))
    notes = []
    if metadata.imputations > 1:
        notes.append(
            f"{metadata.imputations} imputations by Rubin's rules; their disagreement is up to {worst[1]:.0%} of "
            f"a variance"
        )
    if metadata.repeats > 1:
        unit = "standard errors" if metadata.has_intervals else "in the outcome's units"
        notes.append(
            f"{metadata.repeats} repeats; the noise left from the seed is up to {np.sqrt(worst[0]):.2g} "
            f"{unit}"
        )
    return ". ".join(notes)
