"""A survival panel with dropout, shaped like a monthly cohort study, with two policies."""

import numpy as np
from scipy.special import expit

import lagcurve as lc
from lagcurve.datasets.simulation import long_table

ROLES = {"id": "id", "time": "time", "treatment": "a", "outcome": "y", "outcome_timing": "after"}
POLICIES = {"always": lc.static(1), "never": lc.static(0)}


def _draw(rng, logit):
    return 1 * (rng.random(len(logit)) < expit(logit))


def _panel(periods):
    data = long_table(periods)
    baseline, covariates = ([name for name in data.columns if name[0] == letter] for letter in "wl")
    return lc.Panel(data, baseline=baseline, covariates=covariates, outcome_type="survival", **ROLES)


def sticky(units, times, seed=0):
    """A panel where few start or stop treatment, and its policies. Each period about 0.6% have the event, 1% leave."""
    rng = np.random.default_rng(seed)

    def periods():
        w1, w2, l1, l2 = rng.standard_normal((4, units))
        w3, a, present = rng.integers(2, size=units), np.zeros(units, int), np.ones(units, bool)
        for time in range(times):
            l1 = 0.9 * l1 - 0.03 * a + 0.4 * rng.standard_normal(units)
            l2 = 0.7 * l2 + 0.1 * w1 + 0.7 * rng.standard_normal(units)
            a = _draw(rng, 0.5 * l1 + 0.3 * w1 - 0.2 * l2 + (8.4 * a - 4.2) * (time > 0))
            y = _draw(rng, -5.2 + 0.5 * l1 + 0.2 * l2 + 0.4 * w1 + 0.3 * w3 - 0.4 * a)
            yield {"w1": w1, "w2": w2, "w3": w3, "l1": l1, "l2": l2, "a": a, "y": y, "present": present}
            present = present & (y == 0) & (_draw(rng, -4.6 + 0.3 * l1 + 0.2 * w2) == 0)

    return _panel(periods()), POLICIES
