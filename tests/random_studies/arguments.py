"""How each argument of `Panel` and `estimate` is drawn. An entry sees the cohort, and the arguments above it."""

from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import lagcurve as lc
from random_studies.cohorts import BASELINE, BINARY, CONTROLS, COVARIATES, DOSES, SEVERAL, WIDE
from random_studies.policies import draw_eligibility, draw_policies

WIDE_SHARE = 0.1
_LOGISTIC = make_pipeline(StandardScaler(), LogisticRegression(solver="newton-cholesky", tol=1e-10))


def _one_of(*options):
    return lambda dice, study: dice.pick(*options)


def _sometimes(value, probability):
    return lambda dice, study: value if dice.chance(probability) else None


def _perhaps_wide(role, draw):
    def with_wide(dice, study):
        plain = draw(dice, study)
        if not dice.chance(WIDE_SHARE):
            return plain
        return [*([plain] if isinstance(plain, str) else plain), *dice.some(WIDE[role], 0.7, least=1)]

    return with_wide


def _outcome_type(dice, study):
    kinds = {
        "survival": ["survival", "survival", "event"],
        "binary": ["binary", "continuous", "auto", "event", "total"],
        "rare": ["binary", "auto", "event", "total"],
        "count": ["continuous", "auto", "event", "event", "total", "total"],
    }
    return dice.pick(*kinds.get(study.cohort.outcome, ["continuous", "auto", "auto", "total"]))


def _secondary(dice, study):
    types = {
        "fall": dice.pick("event", "total"),
        "cost": "total",
        "mood": dice.pick("auto", "continuous"),
        "never": dice.pick("event", "binary"),
    }
    if dice.chance(0.6):
        return ()
    return "never" if dice.chance(0.1) else {name: types[name] for name in dice.some(list(types), least=1)}


def _negative_controls(dice, study):
    if not dice.chance(0.1):
        return ()
    counts = dict.fromkeys(CONTROLS[: dice.pick(1, 5, 5)], dice.pick("event", "total", "auto", "continuous"))
    return counts | dice.pick({}, {"rash": "binary"})


def _treatment_type(dice, study):
    if study.cohort.treatment in (*DOSES, "binary and dose"):
        return dice.pick("auto", "continuous")
    return dice.pick("auto", "auto", "discrete", *["continuous"] * (study.cohort.treatment == "levels"))


def _treatment_times(dice, study):
    held = len(study.cohort.decisions) < study.cohort.steps
    return study.decision_times if dice.chance(0.7 if held else 0.1) else None


def _gaps(dice, study):
    strict = dice.chance(0.03 if study.cohort.gaps else 0.7)
    return "error" if strict else dice.pick("censor", "carry")


def _entry(dice, study):
    strict = dice.chance(0.03 if study.cohort.late_share else 0.85)
    return "error" if strict else dice.pick("drop", "align", "keep", "keep")


def _follow_up(dice, study):
    if not dice.chance(0.2 if study.estimate["eligible"] is None else 0.97):
        return None
    return dice.pick(*range(1, len(study.outcome_times) + 1 + dice.chance(0.05)))


def _times(dice, study):
    periods = study.estimate["follow_up"]
    times = (
        study.outcome_times[:periods] if study.estimate["eligible"] is None else range(1, (periods or 1) + 1)
    )
    return dice.some(times, least=1) if dice.chance(0.2) else None


def _placebo(dice, study):
    """Seldom more periods than the last time zero has before it, as that is refused."""
    if not (study.sequential or dice.chance(0.01)):
        return 0
    follow_up = 1 if study.given("starts") == "all" else study.given("follow_up") or 1
    count = dice.pick(0, 1, 2, 3)
    return count if dice.chance(0.05) else min(count, max(study.cohort.steps - follow_up - 1, 0))


def _modifiers(dice, study):
    if not dice.chance(0.5 if study.sequential else 0.1):
        return None
    timed = study.sequential and study.given("time") is not None
    return dice.pick("m", ["m", "w"], *[["l", lc.lag("m", 2)], ["time"]] * timed)


def _learner(dice, study):
    """The slow learners serve one kind of model at a time."""
    kind, linear = (
        dice.pick("outcome", "treatment", "missingness"),
        {"outcome": "linear", "treatment": "linear"},
    )
    rare = dice.pick("lightgbm", "lightgbm", "forest", _LOGISTIC, KNeighborsRegressor(1))
    return dice.pick(
        *["auto"] * 5,
        *["linear"] * 5,
        *["smooth"] * 2,
        ["linear", "smooth"],
        dice.pick(Ridge(), ["linear", Ridge(30.0)]),
        *[linear | {kind: rare}] * 2,
    )


PANEL = {
    "data": _one_of("polars", "polars", "lazy", "pandas", "arrow", "parquet"),
    "id": _one_of("id"),
    "time": lambda dice, study: None if study.cohort.steps == 1 and dice.chance(0.6) else "time",
    "treatment": lambda dice, study: ["a", "b"] if study.cohort.treatment in SEVERAL else "a",
    "outcome": _one_of("y"),
    "outcome_timing": lambda dice, study: "before" if dice.chance(0.3) else "after",
    "baseline": _perhaps_wide(
        "baseline",
        lambda dice, study: dice.pick("w", ["w", "site"], dice.some(BASELINE), dice.some(BASELINE)),
    ),
    "lags": _one_of(1, 1, 1, 0, 0, 2, "all"),
    "summaries": _one_of("auto", "auto", True, False),
    "outcome_type": _outcome_type,
    "secondary": _secondary,
    "negative_controls": _negative_controls,
    "covariates": _perhaps_wide(
        "covariates",
        lambda dice, study: dice.pick(
            "l", ["l", "m", *list(study.further)[:1]], dice.some(COVARIATES), dice.some(COVARIATES)
        ),
    ),
    "treatment_type": _treatment_type,
    "competing": lambda dice, study: "rival" if dice.chance(0.4) else None,
    "censored": _sometimes("lost", 0.25),
    "cluster": _sometimes("clinic", 0.3),
    "weights": _sometimes("weight", 0.5),
    "propensity": lambda dice, study: (
        "chance" if dice.chance(0.2 if study.cohort.treatment in BINARY else 0.01) else None
    ),
    "gaps": _gaps,
    "entry": _entry,
    "treatment_times": _treatment_times,
}
"""The argument `data` is drawn as the container that holds the cohort's rows."""

ESTIMATE = {
    "eligible": draw_eligibility,
    "follow_up": _follow_up,
    "policies": draw_policies,
    "times": _times,
    "starts": lambda dice, study: "all" if dice.chance(0.45 if study.sequential else 0.01) else "complete",
    "placebo": _placebo,
    "modifiers": _modifiers,
    "method": _one_of("sdr", "sdr", "gcomp", "tmle", "tmle", "ipw"),
    "weighting": _one_of("product", "product", "marginal"),
    "pool": _one_of(True, True, False),
    "folds": _one_of(1, 2, 2, 3, 5, "part", "part", "part"),
    "repeats": _one_of(1, 1, 2, 2, 3),
    "seed": _one_of(0, 1, 2**40),
    "constrain": _one_of(True, True, False),
    "min_probability": _one_of("auto", "auto", 0, 0.05),
    "calibrate": _one_of("auto", "auto", "auto", True, True, False),
    "max_weight": _one_of("auto", "auto", "auto", None, 4),
    "check_markov": _one_of(False, False, True),
    "sensitivity": _one_of(False, True),
    "learner": _learner,
    "engine": lambda dice, study: dice.pick(None, lc.Local(threads=1), lc.Local(threads=2)),
    "progress": _one_of("auto", True, False),
}
DIAGNOSTIC = ("check_markov", "sensitivity", "progress")
"""The arguments of `estimate` that must change no estimate."""
