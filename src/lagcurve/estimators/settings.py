"""The arguments of `estimate` that decide what is estimated."""

import math
from dataclasses import dataclass
from numbers import Real

from lagcurve.errors import LagcurveError, require_choice, require_count, require_flag
from lagcurve.learners.choice import Choice
from lagcurve.panel.survey import Survey

_HIGHEST_AUTO_FLOOR = 0.1
_MOST_FOLDS = 100


@dataclass(frozen=True)
class Settings:
    method: str
    pool: bool
    learners: dict[str, Choice]
    folds: int | str
    seed: int
    constrain: bool
    min_probability: float | str
    weighting: str
    check_markov: bool

    def __post_init__(self) -> None:
        require_choice("method", self.method, ("sdr", "gcomp", "tmle", "ipw"))
        require_choice("weighting", self.weighting, ("product", "marginal"))
        for flag in ("pool", "constrain", "check_markov"):
            require_flag(flag, getattr(self, flag))
        require_count("seed", self.seed, 0)
        if not isinstance(self.folds, str):
            require_count("folds", self.folds, 1, ", or a column's name")
            require_few_folds(self.folds)
        floor = self.min_probability
        if floor != "auto" and not (isinstance(floor, Real) and 0 <= float(floor) < 1):
            raise LagcurveError(f'min_probability={floor!r} must be "auto", or a number from 0 to below 1.')
        if self.weighting == "marginal" and self.method in ("gcomp", "ipw"):
            why = "uses no weights" if self.method == "gcomp" else "would have no valid standard error"
            raise LagcurveError(
                f'weighting="marginal" is not supported with method="{self.method}", which {why}. '
                f'Use method="sdr" or "tmle".'
            )
        if self.weighting == "marginal":
            self.learners["treatment"].require_regressors(
                "marginal weights are regressions of earlier weights"
            )

    @property
    def uses_weights(self) -> bool:
        return self.method != "gcomp"

    def floor(self, units: int) -> float:
        """The smallest probability allowed in a denominator."""
        if isinstance(self.min_probability, str):
            return min(5 / (math.sqrt(units) * math.log(max(units, 2))), _HIGHEST_AUTO_FLOOR)
        return float(self.min_probability)

    def check_learners(self, survey: Survey) -> None:
        if self.method != "ipw":
            if not survey.bounded:
                self.learners["outcome"].require_regressors(f"outcome {survey.roles.outcome!r} is continuous")
            if survey.horizons[-1] > 0:
                self.learners["outcome"].require_regressors(
                    "it is also fitted to the predictions for later times"
                )
        if survey.roles.weights:
            incomplete = survey.steps_with("unmeasured") or survey.steps_with("lost_measured")
            used = {
                "outcome": self.method != "ipw",
                "treatment": self.uses_weights,
                "missingness": self.uses_weights and bool(incomplete),
            }
            for kind, choice in self.learners.items():
                if used[kind]:
                    choice.require_weights(survey.roles.weights)


def require_few_folds(count: int) -> None:
    if count > _MOST_FOLDS:
        raise LagcurveError(
            f"There would be {count:,} folds or more, and the limit is {_MOST_FOLDS}. Use 5 or 10."
        )
