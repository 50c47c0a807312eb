"""Generators for coverage under a continuous shift, competing risks and clusters. Their truths are exact."""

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
