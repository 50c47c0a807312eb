"""Panels confounded by a few of very many codes, as lists, as 0/1 columns, or as the levels of one column."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl
from scipy import sparse
from scipy.special import expit

import lagcurve as lc

ROLES = {"id": "id", "time": "time", "treatment": "a", "outcome": "y", "outcome_timing": "after"}
POLICIES = {"always": lc.static(1), "never": lc.static(0)}
_EFFECT, _CARRIED = -0.5, 0.3


@dataclass(frozen=True)
class World:
    """Codes come and go whatever the treatment, and the frail have more of them. The outcome is linear in them.

    So the true difference between always and never treating is known exactly, at every time.
    """

    codes: int = 1_000
    confounders: int = 20
    strength: float = 0.7
    """The mean effect of a confounder: on the log odds of treatment, and on the outcome, whose noise is 1."""
    per_row: float = 20.0
    persistence: float = 0.7
    agreement: float = 1.0
    """The share of confounders that move treatment and outcome the same way."""
    stickiness: float = 1.5
    """What being treated adds to the log odds of being treated next."""
    on_continuing: float = 1.0
    """The confounders' effect on going on with treatment, as a multiple of that on starting it."""

    def effects(self):
        """Each code's prevalence, and its effects on treatment and outcome. The confounders are among the commoner."""
        rng = np.random.default_rng(self.codes)
        prevalence = 1 / (np.arange(self.codes) + 50.0)
        prevalence *= self.per_row / prevalence.sum()
        chosen = rng.choice(min(self.codes, 10 * self.confounders), self.confounders, replace=False)
        effects, signs = np.zeros((2, self.codes)), rng.choice([-1, 1], self.confounders)
        effects[:, chosen] = self.strength * rng.uniform(0.5, 1.5, (2, self.confounders)) * signs
        effects[1, chosen[round(self.agreement * self.confounders) :]] *= -1
        return prevalence, *effects

    def truth(self, times):
        return _EFFECT * np.cumsum(_CARRIED ** np.arange(times))

    def rows(self, units, times, seed=0):
        """The table, with the codes' numbers as the list `dx`."""
        rng = np.random.default_rng(seed)
        prevalence, on_treatment, on_outcome = self.effects()
        frailty, age = rng.gamma(4, 1 / 4, units), rng.standard_normal(units)

        def drawn(share):
            owners = np.arange(units).repeat(rng.poisson(share * self.per_row * frailty))
            return owners * self.codes + rng.choice(self.codes, len(owners), p=prevalence / prevalence.sum())

        held, a, y, periods = np.unique(drawn(1.0)), np.zeros(units), np.zeros(units), []
        for time in range(1, times + 1):
            offsets, codes = np.searchsorted(held, np.arange(units + 1) * self.codes), held % self.codes
            x = sparse.csr_array((np.ones(len(held)), codes, offsets), (units, self.codes))
            lab = 0.5 * age + rng.standard_normal(units)
            pull = (x @ on_treatment - prevalence @ on_treatment) * np.where(a == 1, self.on_continuing, 1.0)
            a = 1.0 * (rng.random(units) < expit(self.stickiness * (a - 0.5) * (time > 1) + 0.3 * lab + pull))
            y = (
                _CARRIED * y
                + _EFFECT * a
                + 0.4 * lab
                + 0.3 * age
                + x @ on_outcome
                + rng.standard_normal(units)
            )
            columns = {
                "id": np.arange(units),
                "time": time,
                "age": age,
                "lab": lab,
                "a": a.astype(np.int8),
                "y": y,
            }
            periods.append(pl.DataFrame(columns).with_columns(dx=_lists(offsets, codes)))
            held = np.union1d(held[rng.random(len(held)) < self.persistence], drawn(1 - self.persistence))
        return pl.concat(periods)

    def panel(self, rows, form):
        """A panel with the codes as a "list", as "columns", or with only the "confounders" or "none" of them."""
        if form == "list":
            return lc.Panel(rows, **ROLES, baseline="age", covariates=["lab", "dx"])
        wanted = {"columns": range(self.codes), "confounders": np.flatnonzero(self.effects()[1]), "none": []}[
            form
        ]
        ones = indicators(rows, self.codes).astype(np.int8).tocsc()
        columns = {f"c{code}": ones[:, [code]].toarray()[:, 0] for code in wanted}
        return lc.Panel(
            rows.drop("dx").with_columns(**columns), **ROLES, baseline="age", covariates=["lab", *columns]
        )


MANY = World(20_000, confounders=200, strength=0.15, per_row=30)
"""Many weak confounders, which all bias the estimate the same way."""


def _lists(offsets, codes):
    import pyarrow as pa

    return pl.Series(pa.LargeListArray.from_arrays(offsets, codes.astype(np.int32)))


def indicators(rows, codes):
    """The list `dx` as a sparse matrix."""
    offsets = np.append(0, rows["dx"].list.len().cum_sum().to_numpy()).astype(np.int32)
    found = rows["dx"].explode(empty_as_null=False).to_numpy()
    return sparse.csr_array((np.ones(len(found)), found, offsets), (rows.height, codes))


def with_levels(units, times, levels, seed=0):
    """A panel confounded by a baseline column with this many levels, and the true difference."""
    rng = np.random.default_rng(seed)
    site, effects = rng.integers(levels, size=units), 0.5 * rng.standard_normal(levels)
    a, y, periods = np.zeros(units), np.zeros(units), []
    for time in range(1, times + 1):
        lab = rng.standard_normal(units)
        a = 1 * (rng.random(units) < expit(1.5 * (a - 0.5) * (time > 1) + 0.3 * lab + effects[site]))
        y = _CARRIED * y + _EFFECT * a + 0.4 * lab + effects[site] + rng.standard_normal(units)
        periods.append(
            pl.DataFrame({"id": range(units), "time": time, "site": site, "lab": lab, "a": a, "y": y})
        )
    rows = pl.concat(periods).with_columns(pl.format("site {}", "site").alias("site"))
    return lc.Panel(rows, **ROLES, baseline="site", covariates="lab"), World().truth(times)


@dataclass(frozen=True)
class Claims:
    """A harder world: a rare event, rare starts of treatment, dropout, and lists of every code so far.

    Twenty diseases begin over time, less often under treatment. Each has a sure code and four that only echo it.
    """

    codes: int = 1_000

    def _periods(self, units, times, rng, level=None):
        fixed = np.random.default_rng(0)
        on_treatment, on_outcome = fixed.uniform(0.2, 0.9, (2, 20))
        frailty, held = (
            rng.gamma(4, 1 / 4, units),
            np.zeros((units, self.codes if level is None else 20), bool),
        )
        a, present = np.zeros(units), np.ones(units, bool)
        for time in range(1, times + 1):
            rate = (0.05 if time == 1 else 0.02) * frailty[:, None]
            held[:, :20] |= rng.random((units, 20)) < rate * (1 - 0.5 * a[:, None])
            if level is None:
                held[:, 20:100] |= (rng.random((units, 80)) < 0.6) & np.tile(held[:, :20], 4)
                held[:, 100:] |= rng.random((units, self.codes - 100), np.float32) < rate / 4
            starts = rng.random(units) < expit(-3 + held[:, :20] @ on_treatment)
            a = (
                1.0 * np.where(a == 1, rng.random(units) < 0.9, starts)
                if level is None
                else np.full(units, level)
            )
            y = rng.random(units) < expit(-4.3 - 0.4 * a + held[:, :20] @ on_outcome)
            yield time, held, a, y, present
            lost = rng.random(units) < expit(-3.3 + 0.5 * held[:, :6].sum(axis=1))
            present = present & ~y & ~(lost & (level is None))

    def rows(self, units, times, seed=0):
        def table(time, held, a, y, present):
            ones = sparse.csr_array(held)
            columns = {"id": np.arange(units), "time": time, "a": a, "y": y}
            return pl.DataFrame(columns).with_columns(dx=_lists(ones.indptr, ones.indices)).filter(present)

        return pl.concat(table(*each) for each in self._periods(units, times, np.random.default_rng(seed)))

    @cache  # noqa: B019
    def truth(self, times):
        """The difference in risk, from a million people under each policy."""
        events = (
            [
                np.mean(y & present)
                for *_, y, present in self._periods(10**6, times, np.random.default_rng(1), level)
            ]
            for level in (1, 0)
        )
        return np.subtract(*map(np.cumsum, events))

    def panel(self, rows, form):
        columns = {
            f"c{code}": pl.col("dx").list.contains(code) for code in range(20 * (form == "confounders"))
        }
        covariates = "dx" if form == "list" else list(columns)
        return lc.Panel(rows.with_columns(**columns), **ROLES, outcome_type="survival", covariates=covariates)
