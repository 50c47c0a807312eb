"""The arguments of `estimate` that decide what is estimated."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

from lagcurve.errors import LagcurveError, is_one_of, require_choice, require_count, require_flag
from lagcurve.learners.registry import LearnerChoice
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.outcomes import BOUNDED, type_name

if TYPE_CHECKING:
    from lagcurve.estimators.methods.base import Method

_HIGHEST_AUTO_FLOOR = 0.1
_MOST_FOLDS = _MOST_REPEATS = 100


@dataclass(frozen=True)
class Settings:
    learners: dict[str, LearnerChoice]
    method: "Method"
    pool: bool = True
    folds: int | str = 5
    seed: int = 0
    constrain: bool = True
    min_probability: float | str = "auto"
    check_markov: bool = False
    follow_up: int | None = None
    times: tuple[Any, ...] | None = None
    repeats: int = 1
    sensitivity: bool = False
    calibrate: bool | str = "auto"
    max_weight: float | str | None = "auto"
    starts: str = "complete"
    placebo: int = 0

    def __post_init__(self) -> None:
        for flag in ("pool", "constrain", "check_markov", "sensitivity"):
            require_flag(flag, getattr(self, flag))
        require_count("seed", self.seed, 0)
        if not isinstance(self.folds, str):
            require_count("folds", self.folds, 1, ", or a column's name")
            require_few_folds(self.folds)
        self._require_repeatable()
        if self.sensitivity and not self.method.uses_weights:
            raise LagcurveError(
                'sensitivity=True needs influence values, which g-computation does not have. Use method="sdr".'
            )
        self._require_event_study()
        if self.follow_up is not None:
            require_count("follow_up", self.follow_up, 1, ": the number of periods")
        if self.times == ():
            raise LagcurveError("times is empty. List the times of the curve that you want, or leave it out.")
        floor = self.min_probability
        if not is_one_of(floor, ["auto"]) and not (isinstance(floor, Real) and 0 <= float(floor) < 1):
            raise LagcurveError(f'min_probability={floor!r} must be "auto", or a number from 0 to below 1.')
        self._require_adjustable()
        if self.method.is_marginal:
            self.learners["treatment"].require_regressors(
                "marginal weights are regressions of earlier weights"
            )

    def _require_event_study(self) -> None:
        require_choice("starts", self.starts, ("complete", "all"))
        require_count("placebo", self.placebo, 0, ": the number of periods before time zero")
        if self.placebo and not self.method.uses_weights:
            raise LagcurveError(
                'placebo needs a standard error, which g-computation does not have. Use method="sdr".'
            )
        if self.sensitivity and self.starts == "all":
            raise LagcurveError(
                'sensitivity=True adds up the bias over the periods of one population, and with starts="all" each '
                'period has another. Use starts="complete", with follow_up ending at the period of interest.'
            )

    def _require_adjustable(self) -> None:
        cap = self.max_weight
        if not is_one_of(self.calibrate, ("auto", True, False)):
            raise LagcurveError(f'calibrate={self.calibrate!r} must be "auto", True or False.')
        is_number = isinstance(cap, Real) and not isinstance(cap, bool)
        if not (cap is None or is_one_of(cap, ["auto"]) or (isinstance(cap, Real) and float(cap) > 1)):
            raise LagcurveError(
                f'max_weight={cap!r} must be "auto", None for no cap, or a number above 1, since weights have a '
                f"mean of 1."
            )
        if not self.method.uses_weights and (self.calibrates or is_number):
            given = f"max_weight={cap!r}" if is_number else "calibrate=True"
            raise LagcurveError(
                f'{given} needs weights, which g-computation does not have. Leave it out, or use method="sdr".'
            )

    def _require_repeatable(self) -> None:
        require_count("repeats", self.repeats, 1)
        if self.repeats > _MOST_REPEATS:
            raise LagcurveError(
                f"repeats={self.repeats:,} is beyond the limit of {_MOST_REPEATS}. 10 is plenty."
            )
        if self.repeats > 1 and (isinstance(self.folds, str) or self.folds == 1):
            raise LagcurveError(
                f"repeats={self.repeats} draws new folds each time, but folds={self.folds!r} gives the same folds "
                f"every time. Use folds=5, or leave repeats out."
            )

    @property
    def calibrates(self) -> bool:
        if self.calibrate == "auto":
            return self.method.uses_weights and all(choice.uses_basis for choice in self.learners.values())
        return bool(self.calibrate)

    @property
    def cap(self) -> float | str:
        """The cap on a cumulative weight: a number, infinity for none, or "auto" to choose it from the weights.

        `max_weight="auto"` gives a cap only if the weights are calibrated.
        """
        if self.max_weight == "auto" and self.calibrates:
            return "auto"
        return math.inf if self.max_weight in ("auto", None) else float(self.max_weight)

    @property
    def adjusts_weights(self) -> bool:
        return self.calibrates or self.cap != math.inf

    @property
    def stores_weights(self) -> bool:
        """Whether the cumulative weights are kept in the shards, for the method's sake or to be adjusted."""
        return self.method.stores_weights or self.adjusts_weights

    @property
    def estimator(self) -> "Method":
        """The method, in the form that suits these weights."""
        return self.method.for_adjusted_weights() if self.adjusts_weights else self.method

    @property
    def searches_shapes(self) -> bool:
        """Whether to search for thresholds and interactions. A basis used only for Riesz regression gets none."""
        return self.calibrates or any(choice.uses_basis for choice in self.learners.values())

    def uses_basis(self, facts: PanelMetadata) -> bool:
        """Whether some model, or calibration, is built on the smooth basis."""
        return self.searches_shapes or (facts.treatment_is_continuous and self.method.uses_weights)

    def eases_floor(self, kind: str) -> bool:
        """Whether this kind of model gets a soft floor, since the smooth model fits very small, noisy probabilities."""
        return self.min_probability == "auto" and self.learners[kind].uses_basis

    def floor(self, units: int) -> float:
        """The smallest probability allowed in a denominator."""
        if isinstance(self.min_probability, str):
            return min(5 / (math.sqrt(units) * math.log(max(units, 2))), _HIGHEST_AUTO_FLOOR)
        return float(self.min_probability)

    def check_learners(self, facts: PanelMetadata) -> None:
        """Refuse a learner that can only classify where a regression is needed, or cannot take the survey weights."""
        for outcome in facts.outcomes:
            if (self.method.models_outcome or self.placebo) and outcome.type not in BOUNDED:
                self.learners["outcome"].require_regressors(
                    f"outcome {outcome.name!r} is {type_name(outcome.type)}"
                )
        if facts.scope.leads[-1] > 0 and (self.method.models_outcome or self.sensitivity):
            self.learners["outcome"].require_regressors(
                "it is also fitted to the predictions for later times"
            )
        if facts.roles.weights:
            incomplete = bool(facts.steps_with("unmeasured") or facts.steps_with("lost_measured"))
            incomplete = incomplete or any(facts.profiles[each.column].nulls for each in facts.outcomes[1:])
            used = {
                "outcome": self.method.models_outcome
                or self.sensitivity
                or self.check_markov
                or self.placebo > 0,
                "treatment": self.method.uses_weights or self.check_markov,
                "missingness": self.method.uses_weights and incomplete,
            }
            for kind, choice in self.learners.items():
                if used[kind]:
                    choice.require_weights(facts.roles.weights)


def require_few_folds(count: int) -> None:
    if count > _MOST_FOLDS:
        raise LagcurveError(
            f"There would be {count:,} folds or more, and the limit is {_MOST_FOLDS}. Use 5 or 10."
        )
