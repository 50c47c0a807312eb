"""A class for each kind of policy: its rules, its states, its density ratio, its value and its description."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import polars as pl

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.errors import LagcurveError, listed, suggestion
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.roles import Roles
from lagcurve.policies.rule_inputs import RuleInputs, read_rules
from lagcurve.policies.rules import policy_label
from lagcurve.policies.state_machine import MEMORYLESS, NATURAL, Action, Condition, PolicyAutomaton, State
from lagcurve.policies.transcript import value_text


@dataclass(frozen=True, eq=False)
class PolicyKind(ABC):
    """How a policy sets treatment. By default it applies its `rules` on every row, and remembers nothing.

    Wherever a method takes `name`, that is the user's name for the policy, for messages.
    """

    argument: Any = None
    """What the user gave: a number, a level or a rule, or a dict of them by treatment column."""

    name: ClassVar[str]
    """The kind's name in descriptions. It is part of the fingerprint in saved fits, so it must not change."""
    assumption: ClassVar[str | None] = None
    """What the estimate assumes beyond the usual, as the rest of a sentence that starts with the policy."""
    treatment_lags: ClassVar[int] = 0
    """How many earlier treatments its states depend on. They join the history."""
    why_no_at_or_during: ClassVar[str] = "it remembers what it did in every period."
    """The end of the message with which a kind with memory refuses `at` or `during`. {} is the method's name."""

    @abstractmethod
    def rules(self, name: str, roles: Roles, schema: pl.Schema) -> RuleInputs:
        """An expression for each treatment column that it sets, and what those read."""

    def automaton(self, periods: int) -> PolicyAutomaton:
        """The policy's states and actions, for a follow-up of `periods` periods."""
        return MEMORYLESS

    def ratio(self, natural: Floats, ruled: Floats) -> Floats:
        """The policy's density ratio by row, from that of leaving treatment alone and that of applying the rules."""
        return ruled if self.chance == 1 else (1 - self.chance) * natural + self.chance * ruled

    def value(self, natural: Floats, ruled: Floats, chance: float | Floats) -> Floats:
        """A regression's prediction under the policy, mᵈ, by row.

        It mixes the predictions at the `natural` treatment and at the rules' treatment, with weight `chance` on the
        latter.
        """
        return ruled if np.isscalar(chance) and chance == 1 else natural + chance * (ruled - natural)

    def describe(self, write: Callable[[Any], str]) -> str:
        """The call that makes the policy. `write` gives the text of a value or a rule."""
        return f"{self.name}({self._written(write)})"

    def identity(self, name: str, inputs: RuleInputs, roles: Roles) -> list[object] | None:
        """What tells this policy from others of its kind, for its fingerprint; or None if a rule has no transcript.

        It lists the argument and the lower and upper limits of a dose, as text that does not depend on their spelling.
        """
        return _plain(self.argument, None, None)

    def require_suitable(self, name: str, facts: PanelMetadata) -> None:  # noqa: B027
        """Refuse the policy if it cannot be applied to the panel's treatment."""

    @property
    def chance(self) -> float:
        """The probability that the rules are applied on a row."""
        return 1.0

    @property
    def is_stochastic(self) -> bool:
        """Whether every row has some chance of keeping its natural treatment, so that no density ratio is 0."""
        return self.chance < 1

    @property
    def is_natural(self) -> bool:
        """Whether its argument makes it the natural course."""
        return False

    @property
    def has_memory(self) -> bool:
        return len(self.automaton(2).states) > 1

    def _written(self, write: Callable[[Any], str]) -> str:
        if isinstance(self.argument, dict):
            return "{" + ", ".join(f"{name!r}: {write(each)}" for name, each in self.argument.items()) + "}"
        return write(self.argument)

    def _by_column(self, name: str, roles: Roles, may_set_all: bool = False) -> dict[str, Any]:
        """The argument for each treatment column that is set. With `may_set_all`, one value may serve several."""
        if isinstance(self.argument, dict):
            for column in self.argument:
                if column not in roles.treatment:
                    raise LagcurveError(
                        f"Policy {name!r} sets {column!r}, which is not a treatment. "
                        f"{suggestion(str(column), roles.treatment)}"
                    )
            return self.argument
        if len(roles.treatment) > 1 and not may_set_all:
            raise LagcurveError(
                f"Policy {name!r} does not say which of the treatments {listed(roles.treatment)} it sets. "
                f"Pass a dict by column, as in lc.{self.name}({{{roles.treatment[0]!r}: ...}})."
            )
        return dict.fromkeys(roles.treatment, self.argument)


class Natural(PolicyKind):
    name, is_natural = "natural", True

    def rules(self, name: str, roles: Roles, schema: pl.Schema) -> RuleInputs:
        return RuleInputs()

    def describe(self, write: Callable[[Any], str]) -> str:
        return "natural()"


class Static(PolicyKind):
    name = "static"

    def rules(self, name: str, roles: Roles, schema: pl.Schema) -> RuleInputs:
        levels = self._by_column(name, roles, may_set_all=True)
        return RuleInputs({column: pl.lit(level) for column, level in levels.items()})

    def identity(self, name: str, inputs: RuleInputs, roles: Roles) -> list[object]:
        return _plain(self._by_column(name, roles, may_set_all=True), None, None)


class Dynamic(PolicyKind):
    """The user's own rule."""

    name = "policy"

    def rules(self, name: str, roles: Roles, schema: pl.Schema) -> RuleInputs:
        return read_rules(policy_label(name), self._by_column(name, roles), roles, schema)

    def identity(self, name: str, inputs: RuleInputs, roles: Roles) -> list[object] | None:
        return None if inputs.fingerprint is None else [inputs.fingerprint, *_plain(None, None)]


@dataclass(frozen=True, eq=False)
class DoseChange(PolicyKind):
    """A modified treatment policy that moves each dose, unless that would take it outside the limits."""

    lower: float | None = None
    upper: float | None = None

    @abstractmethod
    def moved(self, dose: pl.Expr, by: float) -> pl.Expr: ...

    def rules(self, name: str, roles: Roles, schema: pl.Schema) -> RuleInputs:
        inputs = RuleInputs()
        lower, upper = (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )
        for index, (column, by) in enumerate(self._by_column(name, roles).items()):
            if not schema[column].is_numeric():
                raise LagcurveError(
                    f"Policy {name!r} needs a number to {self.name}, but treatment {column!r} has type "
                    f"{schema[column]}. Use lc.static or lc.policy."
                )
            inputs.reads[stand_in := f"treatment {index}"] = (column, 0)
            moved = self.moved(dose := pl.col(stand_in).cast(pl.Float64), by)
            # In floating point 0.2 + 0.1 exceeds 0.3, and a dose that lands on a limit is within it.
            slack = (1e-7 if schema[column] == pl.Float32 else 1e-12) * (dose.abs() + moved.abs())
            within = pl.when(moved + slack >= lower, moved - slack <= upper)
            inputs.rules[column] = within.then(moved).otherwise(dose)
        return inputs

    def identity(self, name: str, inputs: RuleInputs, roles: Roles) -> list[object]:
        return _plain(self._by_column(name, roles), self.lower, self.upper)

    def _written(self, write: Callable[[Any], str]) -> str:
        limits = (("lower", self.lower), ("upper", self.upper))
        return super()._written(write) + "".join(f", {name}={at}" for name, at in limits if at is not None)


class Shift(DoseChange):
    name = "shift"

    def moved(self, dose: pl.Expr, by: float) -> pl.Expr:
        return dose + by


class Scale(DoseChange):
    name = "scale"

    def moved(self, dose: pl.Expr, by: float) -> pl.Expr:
        return dose * by


class Incremental(PolicyKind):
    """An incremental propensity score intervention, by some ratio, on a binary treatment."""

    @property
    def is_natural(self) -> bool:
        return bool(self.argument == 1)

    def require_suitable(self, name: str, facts: PanelMetadata) -> None:
        _require_binary(name, facts, "an ipsi", "lc.uniform()")


class RiskRatio(Incremental):
    """Sets treatment on a random share of the rows: to 1 if the ratio exceeds 1, and otherwise to 0."""

    name = "ipsi"

    def rules(self, name: str, roles: Roles, schema: pl.Schema) -> RuleInputs:
        return RuleInputs({roles.treatment[0]: pl.lit(int(self.argument > 1))})

    @property
    def chance(self) -> float:
        return 1 - min(self.argument, 1 / self.argument)


class PropensityShift(Incremental):
    """A policy that is defined by the propensity score. Its rule gives the other level of treatment."""

    is_stochastic = True
    assumption = (
        "is defined by the chance of treatment. It needs no positivity for treatment, but it "
        "is not doubly robust: the treatment model must be right."
    )

    def rules(self, name: str, roles: Roles, schema: pl.Schema) -> RuleInputs:
        other_level, treatment = 1 - pl.col("treatment").cast(pl.Float64), roles.treatment[0]
        return RuleInputs({treatment: other_level}, {"treatment": (treatment, 0)})

    @abstractmethod
    def reweighted(
        self, treated: Array, propensity: Floats, estimated: Flags
    ) -> tuple[Floats, Floats, Floats]:
        """For each row: the density ratio, the `chance` that `value` takes, and P(treatment = 1) under the policy.

        `estimated` marks the rows whose `propensity` was fitted, and not known.
        """


class OddsRatio(PropensityShift):
    """Kennedy's intervention (arXiv 1704.00211), with his term for the error of an estimated propensity."""

    name = "odds"

    def describe(self, write: Callable[[Any], str]) -> str:
        return f"ipsi(odds_ratio={write(self.argument)})"

    def reweighted(
        self, treated: Array, propensity: Floats, estimated: Flags
    ) -> tuple[Floats, Floats, Floats]:
        odds = self.argument
        scale = odds * propensity + 1 - propensity
        other_level = np.where(treated, 1 - propensity, odds * propensity) / scale
        correction = estimated * odds * np.abs(treated - propensity) / scale**2
        return np.where(treated, odds, 1.0) / scale, other_level - correction, odds * propensity / scale


class Delay(PolicyKind):
    """Withholds the first natural start of treatment, and gives it `argument` periods later."""

    name = "delay"
    assumption = (
        "depends on when treatment would have started, so later natural treatments must be unconfounded too."
    )
    # It takes the previous treatment to tell a start from a continuation.
    treatment_lags = 1
    why_no_at_or_during = (
        "it must watch every period for the start. To withhold treatment for a fixed time, use "
        "lc.static(0).{}(...)."
    )

    @property
    def is_natural(self) -> bool:
        return bool(self.argument == 0)

    def rules(self, name: str, roles: Roles, schema: pl.Schema) -> RuleInputs:
        return RuleInputs({roles.treatment[0]: pl.lit(0)})

    def automaton(self, periods: int) -> PolicyAutomaton:
        delay = min(self.argument, periods)
        wait, catch = Action((Condition.DOES_NOT_START,), acts=False), Action((Condition.STARTS,))
        states = [State("before a start", ((wait, 0), (catch, 1)))]
        for since in range(1, delay + 1):
            action = Action(level=1) if since == delay else Action()
            states.append(State(f"{since} after a start", ((action, since + 1),)))
        return PolicyAutomaton((*states, State("after the delay", ((NATURAL, len(states)),))))

    def require_suitable(self, name: str, facts: PanelMetadata) -> None:
        _require_binary(name, facts, "a delay", "lc.since()")
        if len(facts.schedule.decisions) < facts.schedule.steps:
            raise LagcurveError(
                f"Policy {name!r} is a delay, which needs {listed(facts.roles.treatment)} to be decided at every "
                f"time, but it is {when_decided(facts)}. Nothing in the data shows what a later start would do."
            )


def when_decided(facts: PanelMetadata) -> str:
    """For a message: the only times at which treatment is decided, and why."""
    why = "by treatment_times" if facts.roles.treatment_times else "since it never changes within a unit"
    return f"decided only at {listed(facts.schedule.times.gather(list(facts.schedule.decisions)))}, {why}"


def _require_binary(name: str, facts: PanelMetadata, what: str, otherwise: str) -> None:
    if not facts.binary_treatment:
        raise LagcurveError(
            f"Policy {name!r} is {what}, which needs one binary treatment coded 0/1 or as booleans, and "
            f"{listed(facts.roles.treatment)} is not. Recode it, or write a rule with lc.policy and {otherwise}."
        )


def _plain(*values: Any) -> list[object]:
    """Values as text that does not tell 1 from 1.0. A dict becomes its sorted pairs."""
    return [
        sorted(zip(each, _plain(*each.values()), strict=True))
        if isinstance(each, dict)
        else value_text(each, exact_type=False)
        for each in values
    ]
