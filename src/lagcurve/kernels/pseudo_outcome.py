"""The pseudo-outcome φ."""

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.kernels.jit import kernel


@kernel
def pseudo_outcome(
    at_policy: Floats, observed: Floats, target: Floats, ratio: Floats, seen: Floats
) -> Floats:
    """φ = m^d + w (target - m) with w = ratio × seen, over the rows of `target`.

    The terms are grouped so that φ is the target to the last bit where w = 1 and m^d = m.
    """
    phi = np.empty(len(target))
    for row in range(len(target)):
        weight = ratio[row] * seen[row]
        phi[row] = weight * target[row] + (at_policy[row] - weight * observed[row])
    return phi


@kernel
def restored(q: Floats, following: Floats, returning: Floats) -> Floats:
    """q + D / g_D · (next - q), grouped so that it is exactly `next` where nobody leaves."""
    target = np.empty(len(q))
    for row in range(len(q)):
        target[row] = following[row] + (1.0 - returning[row]) * (q[row] - following[row])
    return target
