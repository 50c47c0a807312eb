"""What every method of estimation has: its weights, its estimator, its need for memory and what it supports."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.weights.censoring import fit_observation_weights
from lagcurve.estimators.weights.missed_first_visit import fit_first_visit
from lagcurve.estimators.weights.stored_cumulative import store_cumulative_weights
from lagcurve.estimators.weights.treatment_discrete import fit_density_ratios
from lagcurve.policies.kinds import PolicyKind, PropensityShift


@dataclass(frozen=True)
class Method(ABC):
    """A way to estimate the curves. It holds no state, and is known by `estimate`'s `method` and `weighting`."""

    name: ClassVar[str]
    weighting: ClassVar[str] = "product"
    title: ClassVar[str]
    """How a fit's summary names it."""
    assumptions: ClassVar[tuple[str, ...]] = ()
    """What a fit's summary lists beyond the assumptions of every method."""
    uses_weights: ClassVar[bool] = True
    """Whether it fits weight models. Without them it has no influence values, and so no intervals."""
    models_outcome: ClassVar[bool] = True
    stores_weights: ClassVar[bool] = False
    """Whether it needs the cumulative weights in the shards even if they are not adjusted."""
    why_not_marginal: ClassVar[str] = "has no such form"
    """The reason that the error gives, if marginal weights are asked for and no method of this name has them."""

    @property
    def is_marginal(self) -> bool:
        return self.weighting == "marginal"

    def supports(self, kind: PolicyKind) -> bool:
        """Whether it can estimate a kind of policy. One that shifts the propensity needs an extra influence term."""
        return not isinstance(kind, PropensityShift)

    def for_adjusted_weights(self) -> "Method":
        """The form that it takes when the cumulative weights are capped or calibrated."""
        return self

    def row_bytes(self, states: int, trial_states: int) -> int:
        """The bytes of memory that it needs for each row, given the number of states of all the policies.

        `trial_states` counts a state once for each trial in which a row can have it.
        """
        return 40 * states

    def fit_observation_weights(self, context: EstimationContext) -> None:
        if self.uses_weights:
            fit_observation_weights(context)
            fit_first_visit(context)

    def fit_treatment_weights(self, context: EstimationContext) -> None:
        """Store the density ratios, which all outcomes share, and the cumulative weights if those are kept."""
        if self.uses_weights and not context.batch.index:
            fit_density_ratios(context)
        if context.settings.stores_weights:
            store_cumulative_weights(context)

    def count_stages(self, context: EstimationContext) -> int:
        """How many stages `estimate` has, for the progress bar."""
        return 1

    @abstractmethod
    def estimate(self, context: EstimationContext) -> None:
        """Store each period's influence values, as curves × tallies, under `context.values_name`."""
