"""Cohorts with outcomes that do not end follow-up: one with recurrent events, and one with many outcomes."""

import numpy as np
from scipy.special import expit, ndtr

from lagcurve.datasets.simulation import long_table

ROLES = {"id": "id", "time": "time", "treatment": "a", "outcome_timing": "after", "competing": "died"}
ROLES |= {"baseline": ["age"], "covariates": ["marker"]}
OUTCOMES = ("admissions", "falls", "cost")


def _first_state(rng, n):
    unit = {"age": rng.standard_normal(n), "frailty": rng.gamma(2, 0.5, n), "marker": rng.standard_normal(n)}
    return unit | {"a": np.zeros(n, int), "admissions": np.zeros(n)}


def _before_treatment(rng, row):
    marker = (
        0.7 * row["marker"] - 0.4 * row["a"] + 0.2 * row["age"] + 0.7 * rng.standard_normal(len(row["a"]))
    )
    return row | {"marker": marker, "before": row["a"]}


def _treatment(rng, row, hidden=0.0):
    score = np.where(row["before"], 2.0, -1.5) + 0.5 * row["marker"] + 0.2 * row["age"] + hidden
    return 1 * (rng.random(len(score)) < expit(score + 0.5 * (row["admissions"] > 0)))


def _after_treatment(rng, row, treated):
    """The period's outcomes and deaths. A frailty that nothing records makes the events cluster within people."""
    marker, age, n = row["marker"], row["age"], len(treated)
    admissions = rng.poisson(row["frailty"] * np.exp(-2.1 + 0.4 * marker + 0.2 * age - 0.5 * treated))
    return row | {
        "a": treated,
        "admissions": admissions,
        "falls": rng.poisson(row["frailty"] * np.exp(-2.6 + 0.3 * marker + 0.4 * age + 0.3 * treated)),
        "cost": 1000 * rng.gamma(2 * admissions, 0.5)
        + rng.gamma(1, 100 * np.exp(0.3 * marker))
        + 50 * treated,
        "died": rng.random(n)
        < expit(-3.8 + 0.5 * marker + 0.3 * age - 0.4 * treated + 0.8 * (admissions > 0)),
    }


def _dropout(rng, row):
    score = -3.0 + 0.6 * row["marker"] - 0.4 * row["a"] + 0.7 * (row["admissions"] > 0)
    return rng.random(len(score)) < expit(score)


def _periods(rng, n, times):
    row, present = _first_state(rng, n), np.ones(n, bool)
    for _ in range(times):
        row = _before_treatment(rng, row)
        row = _after_treatment(rng, row, _treatment(rng, row))
        yield row | {"present": present}
        present = present & ~row["died"] & ~_dropout(rng, row)


def recurrent_table(n, times, seed):
    """Admissions affect treatment, dropout and death. Falls are unknown on some rows, more often at a high marker."""
    rng = np.random.default_rng(seed)

    def observed(row):
        unknown = (rng.random(n) < expit(-3 + 0.5 * row["marker"])) & ~row["died"]
        return row | {"falls": np.where(unknown, np.nan, row["falls"])}

    return long_table(map(observed, _periods(rng, n, times))).drop("frailty", "before")


def recurrent_truth(treated, times, follow_up, n=1_000_000):
    """For each outcome and type, the curve under a sustained treatment, from every row that was untreated before."""
    rng, sums, starts = np.random.default_rng(2**40), np.zeros((2, len(OUTCOMES), follow_up)), 0
    for period, _ in zip(
        _periods(np.random.default_rng(2**41), n, times), range(times - follow_up + 1), strict=False
    ):
        chosen = period["present"] & (period["before"] == 0)
        row, alive, so_far = {name: each[chosen] for name, each in period.items()}, True, 0.0
        for lead in range(follow_up):
            row = _before_treatment(rng, row) if lead else row
            row = _after_treatment(rng, row, np.full(chosen.sum(), treated))
            so_far, alive = so_far + alive * np.array([row[name] for name in OUTCOMES]), alive & ~row["died"]
            sums[..., lead] += (so_far > 0).sum(axis=1), so_far.sum(axis=1)
        starts += chosen.sum()
    kinds = zip(("event", "total"), sums / starts, strict=True)
    return {
        (name, kind): curve for kind, curves in kinds for name, curve in zip(OUTCOMES, curves, strict=True)
    }


def null_outcomes_table(n, times, outcomes, seed, confounding=0.0, rates=(0.02, 0.1), shared=0.0):
    """Events `e0`, `e1`, ... that treatment does not affect, with rates spread evenly on the log scale.

    A hidden trait raises treatment by `confounding` log odds, and each event by a log odds of its own, drawn afresh
    in each data set. A share `shared` of each event's latent variance is common to all of them on that row.
    """
    rng = np.random.default_rng(seed)
    trait, loadings = rng.standard_normal(n), rng.normal(0.5, 0.15, (outcomes, 1))
    bases = np.log(np.geomspace(*rates[::-1], outcomes))[:, None]

    def periods():
        row, present = _first_state(rng, n), np.ones(n, bool)
        for _ in range(times):
            # Treatment moves no marker and no death here, so it reaches the events by no path.
            row = _before_treatment(rng, row | {"a": 0 * row["a"]}) | {"before": row["a"]}
            row = row | {"a": _treatment(rng, row, confounding * trait + 0.8 * (1 - row["before"]))}
            latent = shared**0.5 * rng.standard_normal(n) + (1 - shared) ** 0.5 * rng.standard_normal(
                (outcomes, n)
            )
            risks = expit(bases + 0.3 * row["marker"] + 0.2 * row["age"] + loadings * trait)
            died = rng.random(n) < _death(row)
            events = {f"e{index}": 1 * each for index, each in enumerate(ndtr(latent) < risks)}
            yield (
                {name: row[name] for name in ("age", "marker", "a")}
                | events
                | {"trait": trait, "died": died, "present": present}
            )
            present = present & ~died & ~_dropout(rng, row)

    return long_table(periods())


def _death(row):
    return expit(-4 + 0.3 * row["age"])


def risk_with_effect(row, treated, loading):
    """A further event for `null_outcomes_table`, whose odds treatment lowers by two fifths."""
    return expit(
        -2.6 + 0.3 * row["marker"] + 0.2 * row["age"] + loading * row["trait"] + np.log(0.6) * treated
    )


def risks_with_effect(loading, periods, n=200_000):
    """Its true risk over the first periods, if all are treated and if none is."""
    rng = np.random.default_rng(2**40)
    row, free, risks = _first_state(rng, n) | {"trait": rng.standard_normal(n)}, 1.0, 0.0
    for _ in range(periods):
        row = _before_treatment(rng, row)
        hazards = risk_with_effect(row, np.array([[1], [0]]), loading)
        risks, free = risks + (free * hazards).mean(axis=1), free * (1 - hazards) * (1 - _death(row))
    return risks
