"""The data of a random study: a confounded cohort, with the flaws that real panels have."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import expit

from random_studies.dice import Dice

CLOCKS = {
    "count": lambda step: step + 1,
    "year": lambda step: 2001 + 2 * step,
    "fraction": lambda step: 0.25 * step,
    "date": lambda step: dt.date(2020, 1 + step, 1),
    "moment": lambda step: dt.datetime(2020, 3, 1, 8) + dt.timedelta(hours=12 * step),
}
BINARY = ("binary", "boolean", "adoption", "fixed")
DOSES = ("dose", "heaped dose")
SEVERAL = ("two binary", "binary and dose")
TREATMENTS = (*BINARY, "binary", "binary", "levels", "text", *DOSES, *SEVERAL)
BASELINE = ("w", "site", "born", "sex", "country")
CONTROLS = tuple(f"control {number}" for number in range(5))
COVARIATES = ("l", "m", "stage", "age")
WIDE = {"baseline": ("history", "district"), "covariates": ("codes", "ward")}
"""Lists of codes, and categories that are screened if the cohort is large enough for their many levels."""


@dataclass(frozen=True)
class Cohort:
    seed: int
    units: int
    steps: int
    clock: str
    treatment: str
    decisions: tuple[int, ...]
    """The steps at which treatment may change."""
    outcome: str
    rough_steps: tuple[int, ...]
    """Where outcome and treatment follow a pattern that only trees can learn."""
    late_share: float
    gaps: bool
    dropout: bool
    hidden_outcomes: bool
    missed_visits: bool
    missing_covariates: bool
    weightless_units: bool

    @classmethod
    def draw(cls, seed):
        dice = Dice(seed, "cohort")
        steps = dice.pick(1, 2, 3, 3, 3, 4, 4, 4, 5, 6)
        treatment, long = dice.pick(*TREATMENTS), steps > 1
        decisions = (0, *dice.some(range(1, steps))) if dice.chance(0.15) else tuple(range(steps))
        return cls(
            seed,
            units=dice.pick(15, 60, 60, 150, 150, 150, 400, 400),
            steps=steps,
            clock=dice.pick(*CLOCKS),
            treatment=treatment,
            decisions=(0,) if treatment == "fixed" else decisions,
            outcome=dice.pick("continuous", "continuous", "count", "binary", "rare", "survival", "survival"),
            rough_steps=tuple(dice.some(range(steps), 0.4)),
            late_share=dice.pick(0, 0, 0, 0.1, 0.5, 0.9) * long,
            gaps=steps > 2 and dice.chance(0.3),
            dropout=long and dice.chance(0.6),
            hidden_outcomes=dice.chance(0.4),
            missed_visits=dice.chance(0.25),
            missing_covariates=dice.chance(0.3),
            weightless_units=dice.chance(0.3),
        )

    @property
    def times(self):
        return [CLOCKS[self.clock](step) for step in range(self.steps)]

    def rows(self, outcome_first):
        """Sorted by `id`, which counts from 0, and by `time`."""
        rng = Dice(self.seed, "rows").rng
        units = self._units(rng)
        rows = pl.concat(self._periods(rng, units, outcome_first)).join(units, on="id")
        return rows.sort("id", "time").fill_nan(None)

    def _units(self, rng):
        count = self.units
        cluster = rng.integers(0, max(count // rng.choice([2, 12]), 6), count)
        weight = rng.choice([rng.integers(1, 4, count), rng.lognormal(0, 0.5, count)])
        return pl.DataFrame(
            {
                "id": np.arange(count),
                "w": rng.standard_normal(count),
                "site": rng.choice(["north", "south", "west", "isle"], count, p=[0.4, 0.3, 0.28, 0.02]),
                "born": pl.Series(rng.integers(-9000, 9000, count)).cast(pl.Date),
                "sex": pl.Series(rng.random(count) < 0.5).set(pl.Series(rng.random(count) < 0.05), None),
                "country": 44,
                "clinic": cluster,
                "part": rng.permutation(cluster.max() + 1)[cluster] % 3,
                "weight": weight * (rng.random(count) > 0.1 * self.weightless_units),
            }
        )

    def _periods(self, rng, units, outcome_first):
        count, w, north = self.units, units["w"].to_numpy(), (units["site"] == "north").to_numpy()

        def happens(probability):
            return rng.random(count) < probability

        entry = happens(self.late_share) * rng.integers(1, max(self.steps - 1, 2), count)
        level, amount, second, present = *np.zeros((3, count)), np.ones(count, bool)
        for step, time in enumerate(self.times):
            first, marker = entry == step, rng.standard_normal(count)
            level = 0.5 * level - 0.3 * amount + rng.standard_normal(count)
            rough = (step in self.rough_steps) * (((level > 0.3) ^ (marker > -0.2) ^ (w > 0.1)) - 0.5)
            chance, before = expit(0.2 + 0.5 * level + 0.3 * w + 2 * rough), amount
            deciding = (entry >= step) | (step in self.decisions)
            amount = np.where(deciding, self._amount(rng, chance, before * (entry < step)), amount)
            second = np.where(deciding, self._second(rng, w), second)
            score = (
                0.7 * level + 0.5 * w - 0.6 * (before if outcome_first else amount) + 0.3 * north + 5 * rough
            )
            outcome = self._outcome(rng, score) * ~(first & outcome_first & (self.outcome == "survival"))
            missed = happens(0.15 * self.missed_visits)
            hidden = missed | happens(expit(-1.5 + 0.5 * level) * self.hidden_outcomes)
            unknown = missed | happens(0.1 * self.missing_covariates)
            leaves = happens(np.where(hidden, 0.3, expit(-2.3 + 0.3 * level)) * self.dropout) & (
                entry <= step
            )
            skipped = happens(0.1 * self.gaps) & ~first & (step < self.steps - 1)
            stage = rng.choice(["early", "late", "rare"], count, p=[0.6, 0.39, 0.01])
            columns = {
                "id": np.arange(count),
                "time": time,
                "l": np.where(unknown, np.nan, level),
                "m": marker,
                "stage": pl.Series(stage).set(pl.Series(missed), None),
                "age": 40 + np.arange(count) % 30 + step,
                "score": rng.integers(0, 5, count),
                "chance": np.where(happens(0.3 * self.missing_covariates), np.nan, chance),
                "a": self._recorded(amount),
                "b": second,
                "y": np.where(hidden, np.nan, outcome),
                "rival": pl.Series(happens(0.06) & (outcome == 0) & ~(first & outcome_first)).set(
                    pl.Series(missed), None
                ),
                "lost": leaves,
                **self._further(step, score, missed),
                **self._wide(step, level, w, missed),
            }
            yield pl.DataFrame(columns).filter(present & (entry <= step) & ~skipped)
            present = present & ~leaves

    def _further(self, step, score, missed):
        """The further outcomes. They have dice of their own, and so move no other column."""
        rng = Dice(self.seed, f"further {step}").rng
        hidden = missed | (rng.random(self.units) < 0.2 * self.hidden_outcomes)
        counts = {name: rng.poisson(np.exp(0.2 * score - 0.6)) for name in CONTROLS}
        return counts | {
            "fall": np.where(hidden, np.nan, rng.poisson(np.exp(0.3 * score - 1.5))),
            "cost": np.where(missed, np.nan, rng.gamma(0.5, 100 * np.exp(0.1 * score))),
            "mood": np.where(hidden, np.nan, score + rng.standard_normal(self.units)),
            "never": np.zeros(self.units, bool),
            "rash": rng.random(self.units) < 0.3,
        }

    def _wide(self, step, level, w, missed):
        """The columns of `WIDE`, of which some codes tell of the confounders. They too have dice of their own."""
        count, fixed, rng = self.units, Dice(self.seed, "wide").rng, Dice(self.seed, f"wide {step}").rng
        ever, now = fixed.random((count, 12)) < 0.2, rng.random((count, 40)) < 0.05
        ever[:, 0], now[:, 0] = w > 0.5, level > 0.5
        return {
            "history": pl.Series([np.flatnonzero(each).tolist() for each in ever], dtype=pl.List(pl.Int32)),
            "district": [f"d{each}" for each in fixed.integers(self._levels(130), size=count)],
            "codes": pl.Series(
                [
                    None if gone else [f"C{code}" for code in np.flatnonzero(each)]
                    for each, gone in zip(now, missed, strict=True)
                ],
                dtype=pl.List(pl.String),
            ),
            "ward": [f"w{each}" for each in rng.integers(self._levels(55), size=count)],
        }

    def _levels(self, many):
        """So many levels, unless too few units would be left for them."""
        return many if self.units >= 400 and self.late_share < 0.2 else 4

    def _amount(self, rng, chance, before):
        treated = 1.0 * (rng.random(self.units) < chance)
        if self.treatment == "adoption":
            return np.maximum(before, treated * (rng.random(self.units) < 0.5))
        if self.treatment in ("levels", "text"):
            return treated + treated * (rng.random(self.units) < (0.4 if self.treatment == "levels" else 0.1))
        if self.treatment == "dose":
            return 1 + 2 * chance + 0.6 * rng.standard_normal(self.units)
        if self.treatment == "heaped dose":
            return treated * np.round(rng.gamma(3, 0.5, self.units), 1)
        return treated

    def _second(self, rng, w):
        if self.treatment == "binary and dose":
            return 2 + 0.3 * w + rng.standard_normal(self.units)
        return 1.0 * (rng.random(self.units) < expit(0.5 * w))

    def _recorded(self, amount):
        if self.treatment == "text":
            return np.array(["none", "low", "high"])[amount.astype(int)]
        return (
            amount if self.treatment in DOSES else amount.astype(bool if self.treatment == "boolean" else int)
        )

    def _outcome(self, rng, score):
        if self.outcome == "continuous":
            return 20 + score + rng.standard_normal(self.units)
        if self.outcome == "count":
            return 1.0 * rng.poisson(np.exp(0.3 * score))
        intercept = {"binary": 0, "rare": -4.5, "survival": -2}[self.outcome]
        return 1.0 * (rng.random(self.units) < expit(intercept + 0.6 * score))
