"""How much the seed, or the imputing, still moves a fit's estimates."""

from itertools import combinations

import numpy as np

from lagcurve.results.inference.fit_data import FitData

_MOST_COMPARED = 10


def scatter_note(contents: FitData) -> str:
    """Over all curves and times, and over the differences between policies."""
    description, names = contents.description, contents.policies
    pairs = list(combinations(names, 2))
    if len(pairs) > _MOST_COMPARED:
        pairs = [(name, contents.reference(None)) for name in names]
    worst = np.zeros(2)
    for chosen in [*([name] for name in names), *pairs]:
        curves = contents.unchecked_curves(chosen)
        each = np.eye(len(description.horizons))
        spread = curves.spread(np.hstack([each, -each][: len(chosen)]))
        totals = spread.products.diagonal()
        rounding = 1e-24 * np.nanmax(curves.own**2, initial=0.0)
        for scatter in spread.scatters:
            varying = scatter.variances > rounding
            # G-computation has no standard error to measure by.
            sizes = scatter.variances[varying] / (totals[varying] if description.has_intervals else 1.0)
            worst[int(scatter.imputed)] = max(worst[int(scatter.imputed)], sizes.max(initial=0.0))
    notes = []
    if description.imputations > 1:
        notes.append(
            f"{description.imputations} imputations by Rubin's rules; their disagreement is up to {worst[1]:.0%} of "
            f"a variance"
        )
    if description.repeats > 1:
        unit = "standard errors" if description.has_intervals else "in the outcome's units"
        notes.append(
            f"{description.repeats} repeats; the noise left from the seed is up to {np.sqrt(worst[0]):.2g} "
            f"{unit}"
        )
    return ". ".join(notes)
