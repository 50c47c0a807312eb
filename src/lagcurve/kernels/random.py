"""Counter-based random numbers: pure functions of a key, so that sharding cannot change them.

The mixer is the SplitMix64 finaliser (Steele, Lea and Flood), and text is digested by FNV-1a.
"""

from enum import IntEnum

import numpy as np

from lagcurve.arrays import Array, Floats, Keys
from lagcurve.kernels.jit import kernel

INCREMENT = np.uint64(0x9E3779B97F4A7C15)


class Stream(IntEnum):
    """Each use of randomness has a stream of its own."""

    FOLDS = 1
    SAMPLE = 2
    POLICY = 3
    SIGNS = 4


@kernel
def mix(state: np.uint64) -> np.uint64:
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@kernel
def hash_texts(data: Array, offsets: Array) -> Keys:
    """One key for each text in an Arrow string buffer."""
    keys = np.empty(len(offsets) - 1, np.uint64)
    for text in range(len(keys)):
        state = np.uint64(0xCBF29CE484222325)
        for position in range(offsets[text], offsets[text + 1]):
            state = (state ^ np.uint64(data[position])) * np.uint64(0x100000001B3)
        keys[text] = mix(state)
    return keys


@kernel
def _mix_each(keys: Keys, salt: np.uint64) -> Keys:
    mixed = np.empty(len(keys), np.uint64)
    for row in range(len(keys)):
        mixed[row] = mix(keys[row] + salt)
    return mixed


def rekey(keys: Keys, seed: int, stream: Stream) -> Keys:
    """New keys, independent across seeds and streams."""
    salt = (seed * 256 + stream) * int(INCREMENT) % 2**64
    return _mix_each(keys, np.uint64(salt))


def uniforms(keys: Keys, counters: Array) -> Floats:
    """One draw from [0, 1) for each pair of key and counter."""
    bits = _mix_each(keys + counters.astype(np.uint64) * INCREMENT, INCREMENT)
    return (bits >> np.uint64(11)) * 2.0**-53
