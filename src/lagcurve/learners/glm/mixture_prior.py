"""A penalty for each of many coefficients, from a prior that is learnt from all of them together.

The prior is a mixture of normal distributions about zero, as in Stephens's adaptive shrinkage. So a few strong
coefficients stay whole, many weak ones count together, and noise is removed. Each model may share its prior with a
partner's: a column that matters to one is then shrunk less in the other, if that is how the columns behave.
"""

import numpy as np

from lagcurve.arrays import Array, Floats

_DEVIATIONS = np.array([0.0, 0.04, 0.1, 0.25, 0.6, 1.5])
"""The mixture's standard deviations, in log odds for an indicator."""
_INITIAL_WEIGHTS = np.array([0.9, 0.03, 0.025, 0.02, 0.015, 0.01])
_PSEUDO_COUNT = 2.0
"""The weight of the initial guess, in columns. It keeps every component's mixing weight above 0."""
_ROUNDS = 12
_LEAST_VARIANCE = 1e-8


class MixturePrior:
    """The mixing weights of several models. For each they are a table: its own components by its partner's."""

    def __init__(self, partners: Array) -> None:
        """`partners` has the index of each model's partner, or its own if it has none."""
        self._partners, self._is_alone = partners, partners == np.arange(len(partners))
        self._guess = (np.outer(_INITIAL_WEIGHTS, _INITIAL_WEIGHTS) + np.diag(_INITIAL_WEIGHTS)) / 2
        self._weights = np.stack([self._guess] * len(partners))

    def penalties(self, scores: Floats, information: Floats) -> Floats:
        """The ridge penalties that give each coefficient its posterior mean. Every array is models × columns.

        `scores` are the slopes of the log-likelihood where that coefficient alone is 0, and `information` their
        variances.
        """
        variances = _DEVIATIONS[:, None] ** 2
        posterior_variances = variances / (1 + information[:, None] * variances)
        own = scores[:, None] ** 2 * posterior_variances - np.log1p(information[:, None] * variances)
        own = np.exp((own - own.max(axis=1, keepdims=True)) / 2)
        other = own[self._partners]
        other[self._is_alone] = 1.0
        for _ in range(_ROUNDS):
            shares = own / np.einsum("mgc,mgc->mc", own, self._weights @ other)[:, None]
            counts = self._weights * (shares @ other.mT) + _PSEUDO_COUNT * self._guess
            self._weights = counts / counts.sum(axis=(1, 2), keepdims=True)
        posterior = own * (self._weights @ other)
        variance = np.einsum("mgc,mgc->mc", posterior, posterior_variances) / posterior.sum(axis=1)
        least = 1 / variances.max()
        return np.maximum(1 / (variance + _LEAST_VARIANCE / (1 + information)) - information, least)
