"""Random choices that depend only on a seed and a name, so that a new option leaves the other draws as they were."""

import zlib

import numpy as np


class Dice:
    def __init__(self, seed, name):
        self.rng = np.random.default_rng([seed, zlib.crc32(name.encode())])

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def pick(self, *options):
        """An option that is listed twice is twice as likely."""
        return options[self.rng.integers(len(options))]

    def some(self, options, probability=0.5, least=0):
        """A subset, in the order given."""
        while len(chosen := [option for option in options if self.chance(probability)]) < least:
            pass
        return chosen
