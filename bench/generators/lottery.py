"""The lottery: a seed draws a whole world, with one data set and its true contrast, so nothing can be tuned to it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl
from scipy.special import expit, logit, ndtri

import lagcurve as lc
from lagcurve.datasets.simulation import long_table

TREATMENTS = ("switching", "sticky", "absorbing", "decided once", "a dose", "three levels", "rare starts")
STRENGTHS = {"weak": 0.5, "moderate": 0.9, "strong": 1.3}
"""The standard deviation of the log odds of treatment that the confounders cause."""
_HARSH = 2.5
_BASELINE, _MOST_ACTIVE = 2, 6
"""The first two confounders are fixed at baseline. Covariates beyond the first six are bystanders."""
_LONGEST_FORCED = 6
"""A treatment that switches freely is forced for at most this many periods, as nobody follows that for longer."""
_NORMAL = ndtri((np.arange(2000) + 0.5) / 2000)
_CURVES = (
    lambda x, at: np.abs(x - at),
    lambda x, at: np.tanh(2 * (x - at)),
    lambda x, at: np.sin(1.5 * x + at),
    lambda x, at: x + 0.4 * np.minimum((x - at) ** 2, 6),
    lambda x, at: np.maximum(x, at),
)


@dataclass(frozen=True)
class Score:
    """A function of the confounders with a variance near 1: a shape of each, and a product of two."""

    shape: str
    curves: np.ndarray
    places: np.ndarray
    slopes: np.ndarray
    product: float

    def __call__(self, x):
        parts = [self._standardised(index, values) for index, values in enumerate(x)]
        total = sum(float(slope) * part for slope, part in zip(self.slopes, parts, strict=True))
        pair = (parts if self.shape == "steps" else x.clip(-2, 2))[1:3]
        return (total + self.product * pair[0] * pair[1]) / float(
            np.hypot(np.hypot.reduce(self.slopes), self.product)
        )

    def _standardised(self, index, values):
        if self.shape == "linear":
            return values
        at, curve = float(self.places[index]), _CURVES[self.curves[index]]
        shaped, typical = (
            (each > at).astype(each.dtype) if self.shape == "steps" else curve(each, at)
            for each in (values, _NORMAL)
        )
        return (shaped - float(typical.mean())) / float(typical.std())


@dataclass(frozen=True)
class People:
    """The state of some people at the start of a period. The last axis of each array runs over them."""

    step: np.ndarray
    x: np.ndarray
    frailty: np.ndarray
    treatment: np.ndarray
    exposure: np.ndarray
    outcome: np.ndarray

    def chosen(self, flags):
        return People(*(each[..., flags] for each in vars(self).values()))

    @classmethod
    def joined(cls, groups):
        return cls(
            *(np.concatenate(each, axis=-1) for each in zip(*(vars(g).values() for g in groups), strict=True))
        )


class World:
    """One world. The treated would have had higher outcomes anyway, so confounding pushes the contrast up.

    In a `harsh` world it is far stronger, and a question may go on after everyone has left the policy.
    """

    def __init__(self, seed, harsh=False):
        self.seed, rng = seed, np.random.default_rng([seed, 0])

        def one_of(*options):
            return options[rng.integers(len(options))]

        self.treatment = one_of(*TREATMENTS)
        rare, dose = self.treatment == "rare starts", self.treatment == "a dose"
        self.units = int(np.exp(rng.uniform(np.log(2500 if rare else 400), np.log(6000))))
        self.periods = int(np.exp(rng.uniform(np.log(10 if rare else 4), np.log(21))))
        self.covariates = int(np.exp(rng.uniform(np.log(4), np.log(31))))
        self.strength, self.shape = one_of(*STRENGTHS), one_of("linear", "curved", "steps")
        self.outcome = one_of("normal", "skewed", "binary", "survival")
        self.builds_up, self.dropout, hidden, trials = rng.random(4) < (0.5, 0.5, 0.4, 0.25)
        self.hidden = hidden and self.outcome != "survival"
        self.trials = rare or (trials and self.treatment != "decided once")
        self.clusters, self.surveyed = int(rng.integers(40, 150) * (rng.random() < 0.2)), rng.random() < 0.2
        self.question = (
            "a shift" if dose else one_of("always against never", "always against never", "a rule")
        )
        self.follow_up = min(int(rng.integers(2, 7)), self.periods - 2) if self.trials else self.periods
        self.push = STRENGTHS[self.strength] * (_HARSH if harsh else 1)
        switches = self.treatment in ("switching", "three levels")
        if self.question == "always against never" and switches and not harsh:
            self.follow_up = min(self.follow_up, _LONGEST_FORCED)
        self.start_rate, self.effect = (
            np.exp(rng.uniform(np.log(0.003), np.log(0.01))),
            rng.uniform(-0.5, 0.2),
        )

        active = min(self.covariates, _MOST_ACTIVE)
        self.memory, self.feedback = rng.uniform(0.3, 0.9), rng.uniform(-0.3, 0.1, (active - _BASELINE, 1))
        curves, places = rng.integers(len(_CURVES), size=active), rng.uniform(-1, 1, active)
        product = one_of(0.0, 0.5)

        def score():
            # Most bends and thresholds are the same for treatment and outcome, where they do the most harm.
            own = np.where(rng.random(active) < 0.7, places, rng.uniform(-1, 1, active))
            slopes = rng.uniform(0.2, 1, active) * np.array([0.7, 0.7, 1, 0.7, 0.4, 0.3])[:active]
            return Score(self.shape, curves, own, slopes, product)

        self.indication, self.prognosis = score(), score()

    @property
    def factors(self):
        def whether(flag):
            return "yes" if flag else "no"

        return {
            "units": "below 1,500" if self.units < 1500 else "1,500 or more",
            "periods": "below 10" if self.periods < 10 else "10 or more",
            "covariates": "below 12" if self.covariates < 12 else "12 or more",
            "treatment": self.treatment,
            "confounding": self.strength,
            "shape": self.shape,
            "outcome": self.outcome,
            "effect builds up": whether(self.builds_up),
            "dropout": whether(self.dropout),
            "hidden outcomes": whether(self.hidden),
            "question": self.question,
            "sequential trials": whether(self.trials),
            "clusters": whether(self.clusters),
            "survey weights": whether(self.surveyed),
        }

    @cached_property
    def policies(self):
        """The policy and its reference, each as lagcurve takes it and as a function of treatment and confounders."""
        natural = lc.natural(), lambda a, x: a
        if self.question == "a shift":
            return (lc.shift(0.4), lambda a, x: a + 0.4), natural
        if self.question == "a rule":
            column, index = ("w1", 1) if self.treatment == "decided once" else ("l0", 2)
            rule = pl.when(pl.col(column) > 0.8).then(1).otherwise(pl.col("a"))
            return (lc.policy(rule), lambda a, x: np.where(x[index] > 0.8, np.float32(1), a)), natural
        return (lc.static(1), lambda a, x: np.ones_like(a)), (lc.static(0), lambda a, x: np.zeros_like(a))

    def fit(self, **options):
        table = self.table()
        baseline, covariates = ([name for name in table.columns if name[0] == letter] for letter in "wl")
        roles = {"id": "id", "time": "time", "treatment": "a", "outcome": "y", "outcome_timing": "after"}
        roles |= {"outcome_type": "survival"} if self.outcome == "survival" else {}
        roles |= {"cluster": "site"} if self.clusters else {}
        roles |= {"weights": "sampled"} if self.surveyed else {}
        eligible = pl.col("l0") > 0 if self.treatment == "a dose" else lc.lag("a").fill_null(0) == 0
        return lc.estimate(
            lc.Panel(table, baseline=baseline, covariates=covariates, **roles),
            {name: policy for name, (policy, _) in zip(("policy", "reference"), self.policies, strict=True)},
            eligible=eligible if self.trials else None,
            follow_up=self.follow_up,
            seed=self.seed,
            **options,
        )

    def table(self):
        rng, n = np.random.default_rng([self.seed, 1]), self.units
        sites = rng.integers(self.clusters or n, size=n)
        people = self._newcomers(n, rng, sites)
        # A survey oversamples high values of the first confounder.
        people.x[0] += 0.5 * self.surveyed
        fixed = {"w0": people.x[0], "w1": people.x[1], "site": sites, "sampled": np.exp(-0.5 * people.x[0])}
        bystanders = self.covariates - len(people.x)
        fixed |= {
            f"w{2 + each}": 1.0 * (rng.normal(size=n) + 0.3 * people.x[1] > 0.5)
            for each in range(bystanders // 2)
        }
        drifting, periods = rng.normal(size=(bystanders - bystanders // 2, n)), []
        for before, after, hidden, present in self._observed(people, rng):
            drifting = 0.7 * drifting + 0.7 * rng.normal(size=drifting.shape) + 0.1 * before.x[2]
            varying = {f"l{index}": each for index, each in enumerate([*before.x[_BASELINE:], *drifting])}
            a = after.treatment if self.treatment == "a dose" else after.treatment.astype(int)
            periods.append(
                fixed | varying | {"a": a, "y": np.where(hidden, np.nan, after.outcome), "present": present}
            )
        return long_table(periods)

    def truth(self):
        """The true contrast in each period, and its standard error in a randomised trial of as many units.

        Both policies meet the same simulated people with the same luck, so that little noise is left in the contrast.
        """
        rng, n = np.random.default_rng([self.seed, 2]), max(30 * self.units, 60_000)
        people = self._newcomers(n, rng, np.arange(n))
        if self.trials:
            starts = zip(range(self.periods - self.follow_up + 1), self._observed(people, rng), strict=False)
            share = min(3 / (self.periods - self.follow_up + 1), 1)
            people = People.joined(
                each.chosen(present & self._eligible(each) & (rng.random(n) < share))
                for _, (each, _, _, present) in starts
            )
        outcomes = []
        for _, treat in self.policies:
            rng, now, own = np.random.default_rng([self.seed, 3]), people, []
            for _ in range(self.follow_up):
                now = self._period(now, rng, treat)
                own.append(now.outcome)
            outcomes.append(np.maximum.accumulate(own) if self.outcome == "survival" else own)
        means, variances = np.mean(outcomes, axis=2, dtype=float), np.var(outcomes, axis=2, dtype=float)
        return means[0] - means[1], np.sqrt(2 * variances.sum(axis=0) / self.units)

    def _eligible(self, people):
        return people.x[2] > 0 if self.treatment == "a dose" else people.treatment == 0

    def _newcomers(self, n, rng, sites):
        x = rng.standard_normal((len(self.indication.slopes), n), np.float32)
        frailty = rng.standard_normal(n, np.float32)[sites] * (0.4 if self.clusters else 0.0)
        return People(np.zeros(n, int), x, frailty, *np.zeros((3, n), np.float32))

    def _observed(self, people, rng):
        """For each period: the people before and after it, whose outcome is hidden, and who has a row."""
        n = len(people.step)
        present = np.ones(n, bool)
        for _ in range(self.periods):
            after, sickness = self._period(people, rng, lambda a, x: a), self.prognosis(people.x)
            hidden = self.hidden & (rng.random(n) < expit(0.7 * sickness - 1.2))
            yield people, after, hidden, present
            seen = np.where(hidden, 0, after.outcome.clip(-2, 2))
            leaves = self.dropout & (rng.random(n) < expit(0.6 * sickness + 0.3 * seen - 3.2))
            present, people = (
                present & ~leaves & ~((self.outcome == "survival") & (after.outcome == 1)),
                after,
            )

    def _period(self, people, rng, treat):
        n, x = len(people.step), people.x
        a = self._natural(people, rng)
        a = np.where((self.treatment == "decided once") & (people.step > 0), a, treat(a, x))
        dose = np.where(a == 2, 0.5, a) if self.treatment == "three levels" else a
        exposure = 0.6 * people.exposure + 0.6 * dose if self.builds_up else dose
        level = 0.8 * self.prognosis(x) + float(self.effect) * exposure * (1 + 0.3 * x[0]) + people.frailty
        level += 0.02 * people.step
        if self.outcome == "normal":
            y = level + 0.3 * people.outcome + rng.standard_normal(n, np.float32)
        elif self.outcome == "skewed":
            y = np.exp(0.5 * level + 0.6 * rng.standard_normal(n, np.float32))
        else:
            y = rng.random(n, np.float32) < expit(level - (3.3 if self.outcome == "survival" else 0.5))
        noise = rng.standard_normal(x[_BASELINE:].shape, np.float32)
        moved = x.copy()
        moved[_BASELINE:] *= self.memory
        moved[_BASELINE:] += float(np.sqrt(1 - self.memory**2)) * noise
        moved[_BASELINE:] += (2 * (1 - self.memory) * self.feedback).astype(np.float32) * dose
        return replace(
            people,
            step=people.step + 1,
            x=moved,
            treatment=a,
            exposure=exposure,
            outcome=y.astype(np.float32),
        )

    def _natural(self, people, rng):
        n, last, first = len(people.step), people.treatment, people.step == 0
        push = self.push * self.indication(people.x)
        if self.treatment == "a dose":
            return 0.4 * last + 0.6 * push + rng.standard_normal(n, np.float32)
        luck = rng.random(n, np.float32)
        if self.treatment == "three levels":
            odds = np.exp([0 * push, push, 0.5 * push] + 1.8 * ((last == np.arange(3)[:, None]) & ~first))
            return (luck * odds.sum(axis=0) > odds.cumsum(axis=0)[:2]).sum(axis=0).astype(np.float32)
        kept = 2 * last - 1
        log_odds = {
            "switching": lambda: np.where(first, 0, 0.7 * kept),
            "sticky": lambda: np.where(first, 0, 2.5 * kept),
            "absorbing": lambda: np.where(first, -0.7, np.where(last, np.inf, -2.5)),
            "decided once": lambda: np.where(first, -0.4, np.inf * kept),
            "rare starts": lambda: np.where(last, np.inf, logit(self.start_rate) - self.push**2 / 2),
        }[self.treatment]()
        return (luck < expit(log_odds + push)).astype(np.float32)
