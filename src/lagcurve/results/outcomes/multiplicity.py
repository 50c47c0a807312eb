"""P-values adjusted over a family of estimates: Romano and Wolf's step-down, on the multiplier bootstrap."""

import numpy as np
from scipy import special

from lagcurve.arrays import Floats


def step_down(p_values: Floats, draws: Floats) -> Floats:
    """The adjusted p-values. NaN stays NaN.

    Each test is compared with the largest null statistic among itself and the tests with larger p-values. `draws`
    (draws × estimates) are those statistics: standard normal, and correlated as the estimates are.
    """
    adjusted, tested = np.full(len(p_values), np.nan), np.flatnonzero(~np.isnan(p_values))
    order = tested[np.argsort(p_values[tested], kind="stable")]
    ordered = p_values[order]
    maxima = np.maximum.accumulate(np.abs(draws[:, order[::-1]]), axis=1)[:, ::-1]
    beyond = (np.count_nonzero(maxima >= -special.ndtri(ordered / 2), axis=0) + 1) / (len(draws) + 1)
    # Draws cannot resolve a tiny p-value, but Holm's bound can.
    bound = ordered * np.arange(len(order), 0, -1)
    adjusted[order] = np.maximum.accumulate(np.maximum(np.minimum(beyond, bound), ordered))
    return adjusted
