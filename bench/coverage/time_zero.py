"""Coverage of subgroups at time zero, hazard ratios, rates, all starts and placebos; and the power of a placebo."""

from functools import cache

import numpy as np
import polars as pl
from scipy.optimize import brentq
from scipy.special import expit

import lagcurve as lc
from bench.generators.trial_cohort import POLICIES, ROLES, UNTREATED, Cohort, untreated
from bench.harness.questions import run_designs
from lagcurve.datasets.simulation import long_table

COHORT, FOLLOW_UP, ARMS = Cohort(times=8), 4, ("sustained", "never")
PLAIN_ROLES = {name: ROLES[name] for name in ("id", "time", "treatment", "outcome", "outcome_timing")}


@cache
def risks(follow_up=FOLLOW_UP, high=None):
    def eligible(period):
        return untreated(period) & (True if high is None else (period["marker"] > 0) == high)

    return np.array([COHORT.truth(POLICIES[name][1], follow_up, eligible, n=1_000_000) for name in ARMS])


def hazard_ratio_and_rate(curves):
    events = np.diff(curves, prepend=0)
    at_risk = 1 - curves + events / 2

    def score(ratio):
        return (events[0] - events.sum(axis=0) * ratio * at_risk[0] / (ratio * at_risk[0] + at_risk[1])).sum()

    return brentq(score, 0.01, 100), events[0].sum() / at_risk[0].sum()


def trials(seed, **options):
    """Sequential trials with informative dropout, in which `noise` modifies nothing."""
    rows = COHORT.table(3000, seed)
    rows = rows.with_columns(noise=np.random.default_rng([seed, 1]).integers(3, size=rows.height))
    panel, policies = lc.Panel(rows, **ROLES), {name: POLICIES[name][0] for name in ARMS}
    options |= {"eligible": UNTREATED, "follow_up": FOLLOW_UP}
    fit = lc.estimate(panel, policies, modifiers=["marker", "noise"], **options)
    every = lc.estimate(panel, policies, starts="all", **options)
    ratio, rate = hazard_ratio_and_rate(risks())
    differences = [np.subtract(*risks(high=high)) for high in (False, True)]
    by_marker, last = (
        fit.contrast(*ARMS, by="marker > 0"),
        [risks(each + 1)[:, -1] for each in range(FOLLOW_UP)],
    )
    answers = {
        "risk differences by the marker at time zero": (by_marker, np.concatenate(differences)),
        "hazard ratio": (fit.hazard_ratio(*ARMS), [ratio]),
        "hazard ratios by that marker": (
            fit.hazard_ratio(*ARMS, by="marker > 0"),
            [hazard_ratio_and_rate(risks(high=high))[0] for high in (False, True)],
        ),
        "rate": (fit.rates().head(1), [rate]),
        'risk differences with starts="all"': (every.contrast(*ARMS), np.subtract(*np.transpose(last))),
    }
    tests = {
        "interaction, by three levels of noise": fit.contrast(*ARMS, by="noise"),
        "interaction, by the marker": by_marker,
    }
    return answers, {name: table["interaction_p_value"][-1] for name, table in tests.items()}


def micro_randomised(seed, **options):
    """100 people over 30 decisions. A prompt adds 0.2 + 0.3 × the context, which earlier prompts have moved."""
    rng, n = np.random.default_rng(seed), 100

    def periods():
        context, treated, own = np.zeros(n), np.zeros(n), rng.standard_normal(n)
        for _ in range(30):
            context = 0.5 * context - 0.3 * treated + rng.standard_normal(n)
            treated = rng.binomial(1, chance := np.where(context > 0, 0.6, 0.3))
            outcome = own + np.sin(context) + treated * (0.2 + 0.3 * context) + rng.standard_normal(n)
            yield {
                "context": context,
                "chance": chance,
                "a": treated,
                "y": outcome,
                "present": np.ones(n, bool),
            }

    panel = lc.Panel(long_table(periods()), covariates="context", propensity="chance", **PLAIN_ROLES)
    policies = {"prompt": lc.static(1).during(1, 1), "none": lc.static(0).during(1, 1)}
    fit = lc.estimate(panel, policies, eligible=True, follow_up=1, modifiers="context", **options)
    return {"slope on context, micro-randomised": (fit.regress(["context"], reference="none")[1], [0.3])}, {}


def adoptions(seed, n, hidden):
    """Units over 8 periods. Adoption follows the last outcome and, by `hidden`, an unseen lasting trait."""
    rng = np.random.default_rng(seed)

    def periods():
        trait, outcome, treated = rng.standard_normal(n), rng.standard_normal(n), np.zeros(n, bool)
        for period in range(8):
            covariate = rng.standard_normal(n)
            chance = expit(-2.5 + 0.5 * outcome + 0.4 * covariate + hidden * trait)
            treated = treated | ((rng.random(n) < chance) & (period > 0))
            outcome = (
                0.5 * outcome + 0.4 * covariate + 0.3 * treated + hidden * trait + rng.standard_normal(n)
            )
            yield {"x": covariate, "a": 1 * treated, "y": outcome, "present": np.ones(n, bool)}

    return lc.Panel(long_table(periods()), covariates="x", summaries=False, **PLAIN_ROLES)


def event_study(seed, **options):
    policies = {"adopted": lc.natural(), "not": lc.static(0)}
    options |= {
        "eligible": (pl.col("a") == 1) & (lc.lag("a") == 0),
        "follow_up": 3,
        "starts": "all",
        "placebo": 4,
    }
    worlds = {
        "without hidden confounding": (1000, 0.0),
        "with a hidden lasting confounder": (1000, 0.6),
        "with that confounder and 5,000 units": (5000, 0.6),
    }
    fits = {name: lc.estimate(adoptions(seed, *world), policies, **options) for name, world in worlds.items()}
    placebos = {name: fit.placebo(*policies).filter(~pl.col("adjusted_for")) for name, fit in fits.items()}
    (null, confounded, _), effects = worlds, 0.3 * np.cumsum(0.5 ** np.arange(3))
    answers = {f"placebos, {null}": (placebos[null], np.zeros(3))}
    answers |= {
        f"effects on adopters, {name}": (fits[name].contrast(*policies), effects)
        for name in (null, confounded)
    }
    return answers, {f"any placebo, {name}": table["band_p_value"].min() for name, table in placebos.items()}


if __name__ == "__main__":
    run_designs("time-zero", (trials, micro_randomised, event_study), __doc__)
