"""The generators on which the defaults are chosen, kept apart from those that the docs report on."""

from functools import cache

import numpy as np
from scipy.special import expit

import lagcurve as lc
from lagcurve.datasets.simulation import long_table, simulation

_UNITS_FOR_THE_TRUTH = 4_000_000


def _hidden_doses(n, rng, strength, intervene):
    """A dose of 0 to 4 and a rare outcome, hidden with a probability of about `strength`."""
    covariate, dose = rng.integers(0, 3, n), np.zeros(n, int)
    for step in range(4):
        if step:
            covariate = rng.binomial(1, expit(0.2 - 0.5 * covariate + 0.4 * dose))
        score = (
            -1.2 + 0.8 * covariate * (step == 0) + 0.7 * np.cos(dose + covariate) - 0.8 * (step == 3) * dose
        )
        dose = rng.binomial(4, expit(score))
        dose -= intervene & (dose >= 2)
        risk = expit(-1.9 + 1.6 * (dose + covariate == 0) + 0.2 * np.sin(2 * dose + covariate))
        outcome = 1.0 * rng.binomial(1, risk)
        outcome[rng.random(n) < strength * np.where(covariate == 1, 1.1, 0.7)] = np.nan
        yield {"l": covariate, "a": dose, "y": outcome, "risk": risk}


def _fixed_confounders(n, rng, strength, intervene):
    """A panel in which baseline columns decide treatment, so the same units are rarely treated at every time."""
    w, x = rng.standard_normal((2, n))
    for _ in range(4):
        covariate = rng.standard_normal(n)
        treated = rng.binomial(1, expit(0.1 + strength * (w + 0.7 * x + 0.2 * covariate))) | intervene
        risk = expit(-2.6 + 0.8 * w + 0.2 * covariate + treated * (0.9 * x - 0.2))
        yield {"w": w, "x": x, "l": covariate, "a": treated, "y": rng.binomial(1, risk), "risk": risk}


def _drifting_confounder(n, rng, strength, intervene):
    """A covariate that responds to treatment decides it, and the rarely treated have the highest risk."""
    w, covariate, treated = rng.standard_normal(n), np.zeros(n), np.zeros(n, int)
    for _ in range(4):
        covariate = 0.5 * covariate - 0.2 * treated + 0.5 * w + 0.6 * rng.standard_normal(n)
        treated = rng.binomial(1, expit(0.8 + strength * (covariate + 0.3 * w) + 0.5 * treated)) | intervene
        risk = expit(-1.2 - 0.7 * covariate + 0.4 * w + treated * (0.4 * covariate - 0.5))
        yield {"w": w, "l": covariate, "a": treated, "y": rng.binomial(1, risk), "risk": risk}


_KINDS = {
    "doses": (_hidden_doses, lc.shift(-1, lower=1), []),
    "fixed": (_fixed_confounders, lc.static(1), ["w", "x"]),
    "drifting": (_drifting_confounder, lc.static(1), ["w"]),
}


@cache
def _truth(kind):
    periods = _KINDS[kind][0](_UNITS_FOR_THE_TRUTH, np.random.default_rng(0), 0.0, intervene=True)
    return [period["risk"].mean() for period in periods]


def tuning(kind, strength, n, seed):
    periods, policy, baseline = _KINDS[kind]
    data = long_table(periods(n, np.random.default_rng(10_000 + seed), strength, intervene=False))
    return simulation(data.drop("risk"), policy, _truth(kind), baseline=baseline, covariates="l")
