"""Counter-based random numbers: pure functions of a key, so that sharding cannot change them.

The mixer is the SplitMix64 finaliser (Steele, Lea and Flood), and text is digested by FNV-1a.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from lagcurve.arrays import Array, Floats, Keys

INCREMENT = np.uint64(0x9E3779B97F4A7C15)


class Stream(IntEnum):
    """Each use of randomness has a stream of its own."""

    FOLDS = 1
    SAMPLE = 2
    POLICY = 3
    SIGNS = 4


def mix(state: Any) -> Any:
    """Scramble one key, or each of an array of them."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


def hash_texts(data: Array, offsets: Array) -> Keys:
    """One key for each text in an Arrow string buffer."""
    keys, lengths = np.full(len(offsets) - 1, 0xCBF29CE484222325, np.uint64), np.diff(offsets)
    unfinished = np.arange(len(keys))
    for position in range(lengths.max(initial=0)):
        unfinished = unfinished[lengths[unfinished] > position]
        byte = data[offsets[unfinished] + position]
        keys[unfinished] = (keys[unfinished] ^ byte) * np.uint64(0x100000001B3)
    return np.asarray(mix(keys))


def rekey(keys: Keys, seed: int, stream: Stream) -> Keys:
    """New keys, independent across seeds and streams."""
    return np.asarray(mix(keys + np.uint64((seed * 256 + stream) * int(INCREMENT) % 2**64)))


def uniforms(keys: Keys, counters: Array) -> Floats:
    """One draw from [0, 1) for each pair of key and counter."""
    bits: Keys = mix(keys + counters.astype(np.uint64) * INCREMENT + INCREMENT)
    return (bits >> np.uint64(11)) * 2.0**-53
