"""A generator with its policies, and their true curves by simulation."""

import hashlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl

import lagcurve as lc
from bench.harness.paths import RESULTS
from lagcurve.datasets.simulation import long_table

_UNITS_AT_ONCE = 50_000


def untouched(natural):
    return natural


# Each policy twice: as lagcurve takes it, and as a function that the simulation applies.
NATURAL = {"natural": (lc.natural(), untouched)}
ALWAYS_NEVER = {"always": (lc.static(1), np.ones_like), "never": (lc.static(0), np.zeros_like)}
NEVER_NATURAL = {"never": ALWAYS_NEVER["never"]} | NATURAL


def shift(by):
    return {"shift": (lc.shift(by), partial(np.add, by))}


def scale(by):
    return {"scale": (lc.scale(by), partial(np.multiply, by))}


def cap(at):
    return {"cap": (lc.policy(pl.col("a").clip(upper_bound=at)), partial(np.minimum, at))}


def threshold(at):
    return {"threshold": (lc.policy(pl.col("a").clip(lower_bound=at)), partial(np.maximum, at))}


def set_to(value):
    return {"set": (lc.static(value), partial(np.full_like, fill_value=value))}


def draw(rng, logit):
    return 1.0 * (rng.logistic(size=np.shape(logit)) < logit)


@dataclass(frozen=True)
class Scenario:
    """A generator of panels, with its size, its policies and the options to estimate them with.

    `periods(n, rng, treat)` yields each time's columns, passing the natural treatment through `treat`. Columns that
    start with "w" are baseline and those with "l" covariates. The flags `hidden` and `leaves` hide the row's outcome
    and end the unit after the row. The last policy is the reference.
    """

    kind: str
    periods: Callable
    units: int
    policies: dict
    replicates: int = 100
    roles: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)

    @property
    def name(self):
        return self.periods.__name__

    def table(self, seed):
        periods = self.periods(self.units, np.random.default_rng([seed, *self.name.encode()]), untouched)
        return long_table(self._as_recorded(periods))

    def panel(self, seed):
        data = self.table(seed)
        baseline, covariates = ([name for name in data.columns if name[0] == letter] for letter in "wl")
        roles = {"id": "id", "time": "time", "treatment": "a", "outcome": "y", "outcome_timing": "after"}
        return lc.Panel(data, baseline=baseline, covariates=covariates, **roles | self.roles)

    def truths(self):
        """The true curves as policies × times, simulated on 400 times the units (0.5 to 4 million) and kept on disk."""
        units = min(max(400 * self.units, 500_000), 4_000_000)
        rules = [repr(policy) for policy, _ in self.policies.values()]
        digest = hashlib.sha256(f"{inspect.getsource(self.periods)}{rules}{units}".encode()).hexdigest()
        path = RESULTS / f"truth-{self.name}-{digest[:12]}.npy"
        if not path.exists():
            chunks = range(units // _UNITS_AT_ONCE)
            curves = [[self._curve(treat, chunk) for chunk in chunks] for _, treat in self.policies.values()]
            RESULTS.mkdir(exist_ok=True)
            np.save(path, np.mean(curves, axis=1))
        return np.load(path)

    @property
    def _survival(self):
        return self.roles.get("outcome_type") == "survival"

    def _curve(self, treat, chunk):
        outcomes = [each["y"] for each in self.periods(_UNITS_AT_ONCE, np.random.default_rng(chunk), treat)]
        return np.mean(np.maximum.accumulate(outcomes) if self._survival else outcomes, axis=1)

    def _as_recorded(self, periods):
        present = np.ones(self.units, bool)
        for period in periods:
            hidden, leaves = (
                period.pop(flag, 0.0) * np.ones(self.units) > 0 for flag in ("hidden", "leaves")
            )
            yield period | {"y": np.where(hidden, np.nan, period["y"]), "present": present}
            present = present & ~leaves & ~(self._survival & (period["y"] == 1))
