"""The refusals that the manual lists, and when each is due. Both are keyed by words of the message."""

import re
from pathlib import Path

from sklearn.base import is_classifier
from sklearn.neighbors import KNeighborsRegressor

from random_studies.cohorts import BINARY, DOSES, SEVERAL

CUMULATIVE = ("survival", "event", "total")
MANUAL = Path(__file__).parents[2] / "docs/reference/combinations.md"


def in_the_manual():
    """The second column of its tables."""
    return re.findall(r"^\|[^|]+\| `([^`]+)` \|[^|]+\|$", MANUAL.read_text("utf-8"), re.MULTILINE)


def _not_built(study):
    return "odds" in study.policy_kinds and (study.marginal or study.method != "sdr")


def _has_classifier(study, kind):
    return any(map(is_classifier, study.estimators(kind)))


def _takes_no_weights(study):
    return any(isinstance(each, KNeighborsRegressor) for each in study.estimators())


def _not_binary(study):
    return study.cohort.treatment not in BINARY


def _small(study):
    """So few units reach some time that chance can leave out a level, a fold or a visit."""
    return study.cohort.units * (1 - study.cohort.late_share) <= 40


def _decided_seldom(study):
    return len(study.cohort.decisions) < study.cohort.steps or _small(study)


ALWAYS = {
    "but no time column is given": lambda study: study.outcome_first and study.given("time") is None,
    "has one time only": lambda study: study.outcome_first and study.cohort.steps == 1,
    'needs outcome_type="survival"': lambda study: (
        study.given("competing") and study.given("outcome_type") not in CUMULATIVE
    ),
    "and so has no value once": lambda study: (
        (study.survival or study.given("competing")) and not set(study.further.values()) <= set(CUMULATIVE)
    ),
    'entry="keep" needs eligible=': lambda study: (
        study.given("entry") == "keep" and "eligible" in study.estimate and not study.sequential
    ),
    "eligible needs follow_up": lambda study: study.sequential and study.estimate.get("follow_up", 1) is None,
    "needs time zeros beyond the first row": lambda study: (
        not study.sequential and (study.given("placebo") or study.given("starts") == "all")
    ),
    "nobody at risk has had the event": lambda study: study.given("placebo") and study.survival,
    "placebo needs a standard error": lambda study: study.given("placebo") and study.method == "gcomp",
    "adds up the bias over the periods of one population": lambda study: (
        study.given("sensitivity") and study.given("starts") == "all"
    ),
    "forget what a trial was like": lambda study: study.given("modifiers") and study.marginal,
    "is not built for": _not_built,
    "draws treatment afresh by an odds ratio": lambda study: (
        study.selects_on_treatment and "odds" in study.policy_kinds
    ),
    'weighting="marginal" is not supported with': lambda study: (
        study.marginal and study.method in ("gcomp", "ipw")
    ),
    "gives the same folds every time": lambda study: (
        study.given("repeats") > 1 and study.given("folds") in (1, "part")
    ),
    "compares predictions out of fold": lambda study: (
        study.given("check_markov") and study.given("folds") == 1
    ),
    "sensitivity=True needs influence values": lambda study: (
        study.given("sensitivity") and study.method == "gcomp"
    ),
    "needs weights, which g-computation does not have": lambda study: (
        study.method == "gcomp" and (study.given("calibrate") is True or study.given("max_weight") == 4)
    ),
    "needs one numeric or binary treatment": lambda study: (
        study.given("sensitivity") and study.cohort.treatment in ("text", *SEVERAL)
    ),
}
"""Studies that meet one of these conditions must be refused."""

SOMETIMES = {
    "is a classifier, but it would meet fractional targets": lambda study: (
        _has_classifier(study, "outcome")
        or (_has_classifier(study, "treatment") and (study.marginal or study.given("check_markov")))
    ),
    "cannot take the survey weights": lambda study: study.given("weights") and _takes_no_weights(study),
    "gives probability 0 to something that happened": lambda study: study.given("min_probability") == 0,
    "which needs one binary treatment": _not_binary,
    "Recode it, or leave the probabilities to be estimated": lambda study: (
        study.given("propensity") and _not_binary(study)
    ),
    "which needs a discrete one": lambda study: (
        study.selects_on_treatment
        and (
            study.cohort.treatment in (*DOSES, "binary and dose")
            or study.given("treatment_type") == "continuous"
        )
    ),
    "to be decided at every time": lambda study: "delay" in study.policy_kinds and _decided_seldom(study),
    "Change the policy's times, or treatment_times": _decided_seldom,
    "so it was decided at each unit's entry": lambda study: (
        study.given("entry") == "keep" and _decided_seldom(study)
    ),
    "Units enter late": lambda study: study.given("entry") == "error" and study.cohort.late_share,
    "Follow-up has gaps": lambda study: study.given("gaps") == "error" and study.cohort.gaps,
    "is longer than the panel": lambda study: (
        study.given("follow_up") > len(study.outcome_times) or _small(study)
    ),
    "No row is eligible": lambda study: study.sequential and _small(study),
    "No eligible row is an attended visit": lambda study: study.sequential and _decided_seldom(study),
    "No eligible row has room": lambda study: study.sequential and study.given("follow_up") > 1,
    "is more periods than any time zero has": lambda study: study.given("placebo"),
    "is unknown from the start": lambda study: (
        "event" in (study.given("outcome_type"), *study.further.values()) and not study.sequential
    ),
    "missed their first visit": lambda study: study.given("modifiers") and not study.sequential,
    "that nobody received": _small,
    "which is not a time of": _small,
    "No outcome is measured": _small,
    "too few for": _small,
    "gives every unit the same fold": _small,
}
"""The data decide whether these are refused. A study that does not meet the condition must not be."""


def due(study):
    """The refusals that a study's arguments make certain, of those drawn so far."""
    return [words for words, holds in ALWAYS.items() if holds(study)]


def explained(study, message):
    """The words under which the manual lists this refusal, if the study meets their condition."""
    conditions = ALWAYS | SOMETIMES
    return next((words for words in in_the_manual() if words in message and conditions[words](study)), None)
