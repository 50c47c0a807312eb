"""Survival panels with dropout, shaped like monthly cohort studies. Each comes with two policies."""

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


def sticky(units, times, seed=0, pace=1.0):
    """Few start or stop treatment. Each period about 0.6% have the event and 1% leave, times `pace`."""
    rng, slower = np.random.default_rng(seed), np.log(pace)

    def periods():
        w1, w2, l1, l2 = rng.standard_normal((4, units))
        w3, a, present = rng.integers(2, size=units), np.zeros(units, int), np.ones(units, bool)
        for time in range(times):
            l1 = 0.9 * l1 - 0.03 * a + 0.4 * rng.standard_normal(units)
            l2 = 0.7 * l2 + 0.1 * w1 + 0.7 * rng.standard_normal(units)
            a = _draw(
                rng, 0.5 * l1 + 0.3 * w1 - 0.2 * l2 + (8.4 * a - 4.2 + (1 - 2 * a) * slower) * (time > 0)
            )
            y = _draw(rng, -5.2 + slower + 0.5 * l1 + 0.2 * l2 + 0.4 * w1 + 0.3 * w3 - 0.4 * a)
            yield {"w1": w1, "w2": w2, "w3": w3, "l1": l1, "l2": l2, "a": a, "y": y, "present": present}
            present = present & (y == 0) & (_draw(rng, -4.6 + slower + 0.3 * l1 + 0.2 * w2) == 0)

    return _panel(periods()), POLICIES


def long_sticky(units, times, seed=0):
    return sticky(units, times, seed, pace=0.25)


def decided_once(units, times, seed=0, dropout=True):
    """Nine baseline covariates and no others, as in NHEFS. A fifth have the event within 120 periods."""
    rng = np.random.default_rng(seed)

    def periods():
        numbers, flags = rng.standard_normal((4, units)), rng.integers(2, size=(2, units))
        levels = rng.integers([[3], [3], [5]], size=(3, units))
        columns = {f"w{index}": each for index, each in enumerate([*numbers, *flags, *levels.astype(str)])}
        a = _draw(rng, -1 + 0.4 * numbers[0] - 0.3 * numbers[1] - 0.4 * flags[0] + 0.1 * levels[2])
        risk = -6.8 + 0.9 * numbers[0] + 0.2 * numbers[1] + 0.4 * flags[0] + 0.1 * levels[0] - 0.2 * a
        present = np.ones(units, bool)
        for time in range(times):
            y = _draw(rng, risk + 0.004 * (time - 60))
            yield columns | {"a": a, "y": y, "present": present}
            present = present & (y == 0) & (dropout * _draw(rng, -6 + 0.3 * numbers[1]) == 0)

    return _panel(periods()), POLICIES


def like_nhefs(units, times, seed=0):
    return decided_once(units, times, seed, dropout=False)
