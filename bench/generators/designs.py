"""Generators of a continuous shift, survival, competing risks and clusters, with their true curves."""

from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit

import lagcurve as lc
from lagcurve.datasets.simulation import long_table, simulation


def continuous_shift(n, seed):
    """A confounded dose that feeds back on its confounder, raised by 0.3 at each of three times."""
    rng = np.random.default_rng(seed)

    def periods():
        dose = np.zeros(n)
        for _ in range(3):
            covariate = 0.5 * dose + rng.standard_normal(n)
            dose = 0.5 * covariate + rng.standard_normal(n)
            yield {"l": covariate, "a": dose, "y": dose + covariate + rng.standard_normal(n)}

    truth, dose = [], 0.0
    for _ in range(3):
        covariate = 0.5 * dose
        dose = 0.5 * covariate + 0.3
        truth.append(dose + covariate)
    return simulation(long_table(periods()), lc.shift(0.3), truth, covariates="l")


def competing_risks(n, seed):
    """Survival with a competing event. Frail units have more of both events, less treatment and more censoring."""
    rng = np.random.default_rng(seed)

    def hazards(frailty, treated):
        return 0.7 * expit(-1.8 + 0.7 * frailty - 0.5 * treated), 0.3 * expit(-1.5 + 0.5 * frailty)

    def periods():
        frailty, present = rng.standard_normal(n), np.ones(n, bool)
        for _ in range(4):
            treated, draw = rng.binomial(1, expit(1.2 - 0.5 * frailty)), rng.random(n)
            event, rival = hazards(frailty, treated)
            event, rival = draw < event, draw > 1 - rival
            yield {"w": frailty, "a": treated, "y": event, "rival": rival, "present": present}
            present = present & ~event & ~rival & (rng.random(n) > expit(-2.3 + 0.7 * frailty))

    nodes, weights = hermegauss(60)
    event, rival = hazards(nodes, 1)
    truth = np.cumsum([np.average(event * (1 - event - rival) ** step, weights=weights) for step in range(4)])
    roles = {"baseline": "w", "outcome_type": "survival", "competing": "rival"}
    return simulation(long_table(periods()), lc.static(1), truth, **roles)


def censored_survival(n, seed, competing=False):
    """Survival over six periods under "always treat". A marker drives treatment, the event and censoring.

    Treatment lowers the next marker. A censored unit's last outcome is null. The truth is simulated, to within 0.0005.
    """
    table = long_table(_survival_periods(n, np.random.default_rng(seed), competing, always=False))
    roles = {"baseline": "w", "covariates": "l", "outcome_type": "survival"}
    table, roles = (table, roles | {"competing": "rival"}) if competing else (table.drop("rival"), roles)
    return simulation(table, lc.static(1), _survival_truth(competing), **roles)


def _survival_periods(n, rng, competing, always):
    w, marker, treated, present = rng.standard_normal(n), np.zeros(n), np.zeros(n), np.ones(n, bool)
    for _ in range(6):
        marker = 0.5 * marker - 0.3 * treated + 0.3 * w + rng.standard_normal(n)
        treated = 1 * (always | (rng.random(n) < expit(0.5 + 0.6 * marker + 1.0 * treated)))
        lost = (not always) & (rng.random(n) < expit(-3.2 + 0.4 * marker))
        rival = competing & (rng.random(n) < expit(-3.2 + 0.4 * w))
        event = ~rival & (rng.random(n) < expit(-2.4 + 0.6 * marker + 0.3 * w - 0.5 * treated))
        endings = {name: np.where(lost, np.nan, each) for name, each in (("y", event), ("rival", rival))}
        yield {"w": w, "l": marker, "a": treated, **endings, "present": present}
        present = present & ~lost & ~event & ~rival


@cache
def _survival_truth(competing):
    periods = _survival_periods(4_000_000, np.random.default_rng(10**6), competing, always=True)
    return np.cumsum([np.mean(period["y"] * period["present"]) for period in periods])


def clusters(n, seed):
    """Units in 50 clusters, whose effect on the outcome is as large as the units' own noise."""
    rng = np.random.default_rng(seed)

    def periods():
        cluster, treated = np.arange(n) % 50, np.zeros(n)
        effect = rng.standard_normal(50)[cluster]
        for _ in range(3):
            covariate = -0.4 * treated + rng.standard_normal(n)
            treated = rng.binomial(1, expit(0.8 + 0.6 * covariate))
            outcome = treated + covariate + effect + rng.standard_normal(n)
            yield {"cluster": cluster, "l": covariate, "a": treated, "y": outcome}

    return simulation(long_table(periods()), lc.static(1), [1, 0.6, 0.6], covariates="l", cluster="cluster")
