"""A random study: a cohort with a value for every argument, as a pure function of a seed."""

import inspect
from dataclasses import dataclass, field, replace

import polars as pl

import lagcurve as lc
from random_studies import refusals
from random_studies.arguments import ESTIMATE, PANEL
from random_studies.cohorts import WIDE, Cohort
from random_studies.dice import Dice

DEFAULTS = {
    name: parameter.default
    for function in (lc.Panel, lc.estimate)
    for name, parameter in inspect.signature(function).parameters.items()
}
_MOST_ATTEMPTS = 20


@dataclass(frozen=True)
class Study:
    cohort: Cohort
    panel: dict = field(default_factory=dict)
    estimate: dict = field(default_factory=dict)

    @classmethod
    def draw(cls, seed, heedless_share=0.08):
        """All but the heedless studies avoid arguments that are certain to be refused together."""
        study, heedless = cls(Cohort.draw(seed)), Dice(seed, "heedless").chance(heedless_share)
        for name, draw in (PANEL | ESTIMATE).items():
            dice, before = Dice(seed, name), study
            for _ in range(_MOST_ATTEMPTS):
                study = before.giving(**{name: draw(dice, before)})
                if refusals.due(study) == refusals.due(before) or (heedless and dice.chance(0.5)):
                    break
        return study

    def giving(self, **arguments):
        panel = {name: value for name, value in arguments.items() if name in PANEL}
        estimate = {name: value for name, value in arguments.items() if name not in PANEL}
        return replace(self, panel=self.panel | panel, estimate=self.estimate | estimate)

    def given(self, name):
        return (DEFAULTS | self.panel | self.estimate)[name]

    def __str__(self):
        arguments = (self.panel | self.estimate).items()
        unusual = [f"{name}={value!r}" for name, value in arguments if repr(value) != repr(DEFAULTS[name])]
        return f"{self.cohort}\n{', '.join(unusual)}\neligible: {self.given('eligible')}"

    @property
    def method(self):
        return self.given("method")

    @property
    def marginal(self):
        return self.given("weighting") == "marginal"

    @property
    def survival(self):
        return self.given("outcome_type") == "survival"

    @property
    def further(self):
        """The type of each further outcome, as it is declared."""
        default, found = "event" if self.survival else self.given("outcome_type"), {}
        for given in map(self.given, ("secondary", "negative_controls")):
            found |= {given: default} if isinstance(given, str) else dict(given)
        return found

    @property
    def outcome_first(self):
        return self.given("outcome_timing") == "before"

    @property
    def sequential(self):
        return self.given("eligible") is not None

    @property
    def selects_on_treatment(self):
        rule = self.given("eligible")
        return isinstance(rule, pl.Expr) and "a" in rule.meta.root_names()

    @property
    def policies(self):
        given = self.estimate.get("policies", {})
        return list(given.values()) if isinstance(given, dict) else [given]

    @property
    def policy_kinds(self):
        return {policy._kind.name for policy in self.policies}

    def learners(self, kind=None):
        """Names and estimators, for one kind of model or for all."""
        chosen = self.given("learner")
        if isinstance(chosen, dict):
            return [learner for each, learner in chosen.items() if kind in (None, each)]
        return chosen if isinstance(chosen, list) else [chosen]

    def estimators(self, kind=None):
        return [learner for learner in self.learners(kind) if not isinstance(learner, str)]

    @property
    def times(self):
        """As `at` and `times` name them."""
        if self.given("entry") == "align":
            return list(range(self.cohort.steps))
        return [1] if self.given("time") is None else self.cohort.times

    @property
    def outcome_times(self):
        return self.times[self.outcome_first :] or self.times

    @property
    def decision_times(self):
        steps = self.cohort.steps - self.outcome_first
        return [self.times[step] for step in self.cohort.decisions if step < steps] or self.times[:1]

    @property
    def draws_by_id(self):
        """Whether folds, a rule's uniform numbers or a forest's resamples are drawn from the units' ids."""
        random_folds = self.given("folds") not in (1, "part") and not self.given("cluster")
        wide = {*self.given("baseline"), *self.given("covariates")} & {*WIDE["baseline"], *WIDE["covariates"]}
        # Even without cross-fitting the screen has folds.
        random_folds |= bool(wide) and self.given("folds") == 1
        rules = f"{self.policies} {self.given('eligible')}"
        return random_folds or "uniform()" in rules or "forest" in self.learners()

    @property
    def signs_survive_relabelling(self):
        """The bootstrap's signs are drawn from the id of a unit's cluster, or else from its own."""
        return self.draws_by_id or bool(self.given("cluster"))
