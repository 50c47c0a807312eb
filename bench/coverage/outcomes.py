"""Events and totals in sequential trials, p-values adjusted over outcomes, and calibration by negative controls."""

from functools import cache

import numpy as np
import polars as pl

import lagcurve as lc
from bench.generators.recurrent_cohort import (
    ROLES,
    null_outcomes_table,
    recurrent_table,
    recurrent_truth,
    risk_with_effect,
    risks_with_effect,
)
from bench.harness.questions import run_designs

ARMS = {"sustained": lc.static(1), "never": lc.static(0)}
UNTREATED = lc.lag("a").fill_null(0) == 0
TIMES, FOLLOW_UP = 8, 4


@cache
def truths():
    return [recurrent_truth(treated, TIMES, FOLLOW_UP) for treated in (1, 0)]


def _recurrent(seed, label, primaries, **options):
    rows, answers = recurrent_table(3000, TIMES, seed), {}
    for kind in primaries:
        secondary = {"falls": "event", "cost": "total"} if kind == "event" else {}
        panel = lc.Panel(rows, outcome="admissions", outcome_type=kind, secondary=secondary, **ROLES)
        fit = lc.estimate(panel, ARMS, eligible=UNTREATED, follow_up=FOLLOW_UP, seed=seed, **options)
        for name, own in ({"admissions": kind} | secondary).items():
            one, (treated, untreated) = fit.outcome(name), (each[name, own] for each in truths())
            answers[f"{label}{name} ({own}), curves"] = one.curves(), np.concatenate([treated, untreated])
            answers[f"{label}{name} ({own}), difference"] = one.contrast(*ARMS), treated - untreated
    return answers


def trials(seed, **options):
    return _recurrent(seed, "", ("event", "total"), **options), {}


def other_methods(seed, **options):
    answers = {}
    for label, method in {
        "tmle": {"method": "tmle"},
        "ipw": {"method": "ipw"},
        "marginal": {"weighting": "marginal"},
    }.items():
        found = _recurrent(seed, f"{label}: ", ("event",), learner="linear", **method, **options)
        answers |= {name: each for name, each in found.items() if name.endswith("curves")}
    return answers, {}


def _null_outcomes(rows, seed, secondary, **options):
    names = [name for name in rows.columns if name[0] == "e"]
    # The outcomes of interest are spread over the range of rates, as the controls are.
    chosen = names if secondary is None else [names[place] for place in secondary]
    controls = [name for name in names if name not in chosen]
    roles = {
        "outcome": chosen[0],
        "secondary": chosen[1:],
        "negative_controls": controls,
        "outcome_type": "event",
    }
    trials = {"eligible": UNTREATED, "follow_up": 3, "learner": "linear", "seed": seed}
    return lc.estimate(lc.Panel(rows, **roles, **ROLES), ARMS, **trials, **options)


def family(seed, **options):
    """Twenty outcomes without an effect, half of whose latent variance is shared."""
    fit = _null_outcomes(null_outcomes_table(2000, 5, 20, seed, shared=0.5), seed, None, **options)
    tables = {scale: fit.outcomes(*ARMS, scale=scale) for scale in ("difference", "ratio")}
    tests = {f"any of 20, adjusted, {scale}": table["joint_p_value"].min() for scale, table in tables.items()}
    plain = tables["difference"]["p_value"].min()
    tests |= {"any of 20, Bonferroni": 20 * plain, "any of 20, not adjusted": plain}
    return {"20 outcomes without an effect": (tables["difference"], np.zeros(20))}, tests


def _plain_and_calibrated(label, table, truth):
    calibrated = table.with_columns(conf_low=pl.col("calibrated_low"), conf_high=pl.col("calibrated_high"))
    return {f"{label}, plain": (table, truth), f"{label}, calibrated": (calibrated, truth)}


def controls(seed, **options):
    """Three outcomes and 30 negative controls, with and without a hidden confounder that they all share."""
    answers = {}
    for world, confounding in (("confounded", 0.8), ("not confounded", 0.0)):
        rows = null_outcomes_table(4000, 5, 33, seed, confounding, shared=0.1)
        fit = _null_outcomes(rows, seed, (16, 4, 28), **options)
        for scale, null in (("difference", 0.0), ("ratio", 1.0)):
            table = fit.outcomes(*ARMS, scale=scale).head(3)
            answers |= _plain_and_calibrated(f"{world}, {scale}", table, np.full(3, null))
    return answers, {}


def controls_beside_an_effect(seed, **options):
    """An outcome that treatment does affect, from first rows, with 30 controls or with only 5."""
    rng, rows = np.random.default_rng([seed, 1]), null_outcomes_table(6000, 3, 30, seed, 0.8, shared=0.1)
    loading, columns = rng.normal(0.5, 0.15), {each.name: each.to_numpy() for each in rows}
    rows = rows.with_columns(y=rng.random(rows.height) < risk_with_effect(columns, columns["a"], loading))
    (treated, untreated), answers = risks_with_effect(loading, 3), {}
    for spacing in (1, 6):
        names = [f"e{index}" for index in range(0, 30, spacing)]
        panel = lc.Panel(rows, outcome="y", outcome_type="event", negative_controls=names, **ROLES)
        fit = lc.estimate(panel, ARMS, learner="linear", seed=seed, **options)
        for scale, truth in (("difference", treated - untreated), ("ratio", treated / untreated)):
            table = fit.outcomes(*ARMS, scale=scale).head(1)
            answers |= _plain_and_calibrated(f"an effect, {len(names)} controls, {scale}", table, [truth])
    return answers, {}


if __name__ == "__main__":
    run_designs("outcomes", (trials, other_methods, family, controls, controls_beside_an_effect), __doc__)
