"""The warnings that follow from the diagnostics, each with the advice that fits its cause."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from lagcurve.errors import Messages, listed
from lagcurve.estimators.methods.registry import METHODS
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.context import Record, Records
from lagcurve.estimators.setup.observation import Batch
from lagcurve.estimators.setup.settings import Settings
from lagcurve.estimators.weights.censoring import TIE
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.policies.kinds import PolicyKind

TINY_SAMPLE = 20
_MANY_FLOORED = 0.1
_LEAST_FLOORED_ROWS = 3
_MANY_OUTSIDE, _MANY_WITHOUT_STARTERS = 0.01, 0.25
_FAR_FROM_ONE = 2.0
"""A mean weight is far from 1 beyond this factor, either way."""
_BEYOND_CHANCE = 3.0
"""A mean weight that is far from 1 must also be this many standard errors away."""
_FAR_APART, _APART_BY_CHANCE = 0.25, 2.0
"""The imbalance that calibration leaves is large beyond this many standard deviations, and standard errors."""
_SMALL_TRAINING_SHARE = 0.25

_CLOSER_POLICY = "A policy closer to the observed treatment needs less weight."
_FEWER_TIMES = (
    "End follow-up earlier, use coarser times, or leave out the kind of unit that is rarely observed."
)


def least_sample(units: int) -> float:
    """An effective sample below this is tiny."""
    return min(TINY_SAMPLE, units / 4)


def mean_weight_is_far_from_1(mean_weight: float, effective_n: float) -> bool:
    """Whether a mean weight is far from 1, and by more than chance."""
    if not effective_n:
        return False
    # On the log scale the standard error of a mean of weights is about 1 / √(effective sample).
    return _distance(mean_weight) > max(math.log(_FAR_FROM_ONE), _BEYOND_CHANCE / math.sqrt(effective_n))


def warn_about_diagnostics(
    records: Records, arms: list[Arm], batches: list[Batch], settings: Settings, messages: Messages
) -> None:
    """Give the learners' warnings, those of each policy's diagnostics, and those on floors and training samples."""
    facts = batches[0].facts
    for record in records.warnings:
        messages.warn(record["text"])
    for arm in arms:
        for text in _of_arm(records, arm, batches, settings):
            messages.warn(text)
    if records.floors:
        messages.note(
            f"A treatment, or being observed, is rare among the rows that could have it, so the floor on its "
            f"probability is lower than {settings.floor(facts.units):.2g}: down to "
            f"{min(record['floor'] for record in records.floors):.2g}."
        )
    share = min((record["share_trained"] for record in records.learners), default=1.0)
    if share < 1:
        messages.note(
            f"To stay within the memory budget some models learnt from a random {100 * share:.2g}% of the units; "
            f"see learners(). The estimates use every row."
        )
    if share < _SMALL_TRAINING_SHARE:
        messages.warn(
            f"Some models learnt from only {100 * share:.2g}% of the units, so their bias may be large beside "
            f'intervals that reflect all units. Raise the memory budget, or use learner="linear".'
        )


def _of_arm(records: Records, arm: Arm, batches: list[Batch], settings: Settings) -> Iterator[str]:
    """One policy's warnings, each kind once, with the figures of the first batch of outcomes that calls for it."""
    name, found = arm.policy.name, []
    for batch in batches:
        whose = name, batch.observation.flags.owner
        diagnostics = [each for each in records.diagnostics if (each["policy"], each["observation"]) == whose]
        own = _Diagnosis(diagnostics, batch.facts, settings, arm.policy.kind, bool(records.floors))
        found.append((own.tiny(), own.floored(), own.mean_weight(), own.imbalance(), own.outside()))
    for texts in zip(*found, strict=True):
        affected = [
            outcome.name
            for batch, text in zip(batches, texts, strict=True)
            if text
            for outcome in batch.outcomes
        ]
        if affected:
            subject = "Policy" if texts[0] else f"For outcome {listed(affected)}, policy"
            yield f"{subject} {name!r} {next(filter(None, texts))}"


@dataclass(frozen=True)
class _Diagnosis:
    """One policy's diagnostics. Each public method returns a warning's text, to follow the policy's name, or None."""

    records: list[Record]
    facts: PanelMetadata
    settings: Settings
    kind: PolicyKind
    any_rare: bool
    """Whether some level of treatment, or being observed, is so rare that its floor was lowered."""

    @property
    def _weighted(self) -> list[Record]:
        return [record for record in self.records if "effective_n" in record]

    def tiny(self) -> str | None:
        least = least_sample(self.facts.units)
        tiny = [record for record in self._weighted if record["effective_n"] < least]
        if not tiny:
            return None
        by_treatment = tiny[0]["decisions"] and tiny[0]["observed_n"] >= least
        if by_treatment and self.any_rare and tiny[0]["decisions"] == 1:
            advice = "Few units take its treatment. Only more of them would help: widen the population, or the period."
        elif by_treatment:
            advice = _CLOSER_POLICY + self._marginal_advice(tiny[-1])
        elif self.facts.scope.sequential and tiny[0]["step"] == 0:
            advice = "Few rows are eligible. Widen the rule, or shorten follow_up so that more have room."
        elif weights := self._uneven_survey_weights(tiny[0]):
            advice = f"A few units hold most of the weight in {weights!r}: check that column, or trim it."
        else:
            advice = f"Few units are still observed there, whatever the policy. {_FEWER_TIMES}"
        return (
            f"has a tiny effective sample {self._when(tiny)}, as low as "
            f"{min(record['effective_n'] for record in tiny):.1f} of {self.facts.units:,} units. "
            f"Estimates and intervals there are unreliable. {advice}"
        )

    def floored(self) -> str | None:
        found = [
            record
            for record in self.records
            if record.get("floored", 0) > _MANY_FLOORED and record["floored_rows"] >= _LEAST_FLOORED_ROWS
        ]
        if not found:
            return None
        worst = max(found, key=lambda record: record["floored"])
        cause, advice = ("are rarely observed, whatever the policy", _FEWER_TIMES)
        if worst["floored_treatment"] >= worst["floored"] / 2:
            cause, advice = "rarely get its treatment", "Choose a policy that spares them, or leave them out."
        effect = (
            "leans on the outcome model"
            if self.settings.method.models_outcome
            else "gives them too little weight"
        )
        times = self.facts.scope.times.gather([record["step"] for record in found])
        floor = (
            "their floor" if self.any_rare else f"the floor of {self.settings.floor(self.facts.units):.2g}"
        )
        return (
            f"has probabilities at {floor} on up to "
            f"{worst['floored']:.0%} of the rows that it can reach, at time {listed(times)}. Such units {cause}, "
            f"so the estimate {effect}; see diagnostics(). {advice}"
        )

    def mean_weight(self) -> str | None:
        found = [
            record
            for record in self._weighted
            if mean_weight_is_far_from_1(record["mean_weight"], record["effective_n"])
        ]
        if not found:
            return None
        worst = max(found, key=lambda record: _distance(record["mean_weight"]))
        by_treatment = (
            worst["decisions"] and _distance(worst["observed_mean"]) < _distance(worst["mean_weight"]) / 2
        )
        model = "treatment" if by_treatment else "missingness"
        if worst["mean_weight"] > 1:
            cause = f"The {model} model gives too little probability to what happened: try another learner for it."
        elif self._cap_advice:
            cause = self._cap_advice
        elif by_treatment:
            cause = (
                f"Some kinds of unit hardly ever follow it, or the treatment model is wrong. {_CLOSER_POLICY}"
                f"{self._marginal_advice(worst)}"
            )
        else:
            cause = f"Some kinds of unit are hardly ever observed, or the missingness model is wrong. {_FEWER_TIMES}"
        return (
            f"has a mean weight far from 1 {self._when(found)}, reaching {worst['mean_weight']:.2g}. The weighted "
            f"units do not stand for everyone, so estimates there may be biased and intervals too narrow. {cause}"
        )

    def imbalance(self) -> str | None:
        least = least_sample(self.facts.units)
        found = [
            record
            for record in self._weighted
            if record["effective_n"] >= least
            and record.get("imbalance", 0)
            > max(_FAR_APART, _APART_BY_CHANCE / math.sqrt(record["effective_n"]))
        ]
        if not found:
            return None
        advice = _CLOSER_POLICY if found[0]["decisions"] else _FEWER_TIMES
        return (
            f"leaves units that calibration cannot make like everyone, {self._when(found)}: they still differ by up to "
            f"{max(record['imbalance'] for record in found):.2g} standard deviations; see balance(). Estimates there "
            f"may be biased. {self._cap_advice or advice}"
        )

    def outside(self) -> str | None:
        continuous = self.facts.treatment_is_continuous
        # Where few start, some of many trials will have no starter by chance, and the others stand in for them.
        by_chance = self.any_rare and self.settings.pool and len(self.facts.scope.starts) > 1
        least = _MANY_OUTSIDE if continuous else _MANY_WITHOUT_STARTERS * by_chance
        shares = {record["step"]: record["outside"] for record in self.records if record["outside"] > least}
        if not shares:
            return None
        times = self.facts.scope.times if self.facts.scope.sequential else self.facts.schedule.times
        where = "outside the range observed" if continuous else "outside the levels observed at that time"
        return (
            f"moves treatment {where} on up to {100 * max(shares.values()):.3g}% of rows, at time "
            f"{listed(times.gather(list(shares)))}. The estimate extrapolates there; "
            f"limit the policy."
        )

    @property
    def _cap_advice(self) -> str:
        """Advice for a fit in which the user's own cap binds."""
        cap = self.settings.cap
        if isinstance(cap, str) or max(record["max_weight"] for record in self._weighted) < cap * (1 - TIE):
            return ""
        return f'Weights have reached max_weight={cap:g}: raise it, or use "auto".'

    def _uneven_survey_weights(self, record: Record) -> str | None:
        """The column of survey weights, if most units are measured, so that only it can explain a tiny sample."""
        measured = self.facts.counts["measured"][record["step"]]
        return self.facts.roles.weights if 2 * measured > self.facts.units else None

    def _marginal_advice(self, record: Record) -> str:
        chosen, suitable = (
            self.settings.method,
            [each.name for each in METHODS if each.is_marginal and each.supports(self.kind)],
        )
        if chosen.is_marginal or record["decisions"] < 2 or not suitable:
            return ""
        method = f' with method="{suitable[0]}"' * (chosen.name not in suitable)
        return (
            f' Products of weights collapse over long follow-up: weighting="marginal"{method} avoids them, by '
            f"assuming that the last `lags` steps are a Markov state."
        )

    def _when(self, found: list[Record]) -> str:
        steps, times = [record["step"] for record in found], self.facts.scope.times
        for_good = len(steps) > 1 and steps == [each for each in self.facts.scope.leads if each >= steps[0]]
        return f"from time {times[steps[0]]} on" if for_good else f"at time {listed(times.gather(steps))}"


def _distance(mean_weight: float) -> float:
    return abs(math.log(max(mean_weight, 1e-300)))
