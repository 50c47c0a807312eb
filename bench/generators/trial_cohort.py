"""A survival cohort for sequential trials, with truths from branching every eligible row under each policy."""

import numpy as np
from scipy.special import expit

import lagcurve as lc
from lagcurve.datasets.simulation import long_table

ROLES = {"id": "id", "time": "time", "treatment": "a", "outcome": "y", "outcome_timing": "after"}
ROLES |= {"outcome_type": "survival", "baseline": ["age", "male"], "covariates": ["marker"]}
UNTREATED = lc.lag("a").fill_null(0) == 0


class Cohort:
    """A survival cohort in which treatment persists and lowers a marker that drives treatment, events and dropout."""

    def __init__(self, times, starting=-1.6, staying=2.0, risk=-3.2, leaving=-3.0):
        self.times, self.starting, self.staying, self.risk, self.leaving = (
            times,
            starting,
            staying,
            risk,
            leaving,
        )

    def marker(self, rng, unit, marker, treated):
        return 0.7 * marker - 0.4 * treated + 0.2 * unit["age"] + 0.7 * rng.standard_normal(len(marker))

    def chance(self, unit, marker, treated):
        return expit(np.where(treated, self.staying, self.starting) + 0.5 * marker + 0.2 * unit["age"])

    def hazard(self, unit, marker, treated):
        return expit(self.risk + 0.5 * marker + 0.3 * unit["age"] + 0.2 * unit["male"] - 0.6 * treated)

    def periods(self, rng, n):
        unit = {"age": rng.standard_normal(n), "male": 1 * (rng.random(n) < 0.5)}
        marker, treated, present = rng.standard_normal(n), np.zeros(n, bool), np.ones(n, bool)
        for _ in range(self.times):
            marker, before = self.marker(rng, unit, marker, treated), treated
            treated = rng.random(n) < self.chance(unit, marker, before)
            event = rng.random(n) < self.hazard(unit, marker, treated)
            yield unit | {
                "marker": marker,
                "before": before,
                "a": 1 * treated,
                "y": 1 * event,
                "present": present,
            }
            present = present & ~event & (rng.random(n) > expit(self.leaving + 0.6 * marker - 0.4 * treated))

    def table(self, n, seed):
        return long_table(self.periods(np.random.default_rng(seed), n)).drop("before")

    def truth(self, rule, follow_up, eligible, n=500_000):
        """The true risk curve under `rule`, over all the time zeros that `eligible` picks from a period's columns.

        Each time zero is simulated onward, carrying its probability of being free of the event.
        """
        rng, risks, starts = np.random.default_rng(2**40), np.zeros(follow_up), 0
        for start, period in enumerate(self.periods(np.random.default_rng(2**41), n)):
            if start + follow_up <= self.times:
                chosen = period["present"] & eligible(period)
                risks += self._branch(
                    rng, {name: each[chosen] for name, each in period.items()}, rule, follow_up
                )
                starts += chosen.sum()
        return risks / starts

    def _branch(self, rng, row, rule, follow_up):
        marker, treated, naturals, free, risks = row["marker"], row["before"], [row["a"] == 1], 1.0, []
        for period in range(follow_up):
            if period:
                marker = self.marker(rng, row, marker, treated)
            chance = self.chance(row, marker, treated)
            if period:
                naturals.append(rng.random(len(marker)) < chance)
            treated = rng.random(len(marker)) < rule(naturals, chance)
            free = free * (1 - self.hazard(row, marker, treated))
            risks.append((1 - free).sum())
        return np.array(risks)


def untreated(period):
    return ~period["before"]


def adopting(period):
    return ~period["before"] & (period["a"] == 1)


def delayed(naturals, periods):
    """The treatment under a delay of `periods`, from the natural treatments, for units untreated before time zero."""
    so_far = np.array(naturals)
    ago = np.where(so_far.any(axis=0), len(so_far) - 1 - so_far.argmax(axis=0), periods + 1)
    return np.where(ago > periods, naturals[-1], ago == periods)


POLICIES = {
    "natural": (lc.natural(), lambda naturals, _: naturals[-1]),
    "never": (lc.static(0), lambda *_: 0),
    "sustained": (lc.static(1), lambda *_: 1),
    "start": (lc.static(1).during(1, 1), lambda naturals, _: naturals[-1] | (len(naturals) == 1)),
    "wait": (lc.static(0).during(1, 1), lambda naturals, _: naturals[-1] & (len(naturals) > 1)),
    "grace": (lc.static(1).during(3), lambda naturals, _: naturals[-1] | (len(naturals) >= 3)),
    "delay": (lc.delay(2), lambda naturals, _: delayed(naturals, 2)),
    "odds": (lc.ipsi(odds_ratio=2), lambda _, chance: 2 * chance / (1 + chance)),
}
"""Each policy as lagcurve takes it, and as a function for `Cohort.truth`.

That gives the probability of treatment, from the natural treatments since time zero and the latest one's probability.
"""
