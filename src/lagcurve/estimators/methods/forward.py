"""Methods that regress plain predictions, and add the residuals under cumulative weights.

Their influence value is φ = mᵈ + Σₖ ωₖ · residualₖ, over the periods k since time zero.
"""

import numpy as np

from lagcurve.arrays import Array, Floats, frozen, places_among, rows_of_runs
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.methods.loop import Fitted, SequentialRegression, censoring_corrected
from lagcurve.estimators.recursion.diagonal import Diagonal, Slot
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.weights.cumulative import CumulativeWeights, store_trial_weights
from lagcurve.estimators.weights.marginal import fit_marginal_weights
from lagcurve.kernels.weighted_sums import add_weighted_residuals
from lagcurve.shard_keys import OWNER, UNIT_WEIGHTS, trial_weights_name

MARGINAL_ASSUMPTION = (
    "Marginal weights lean hard on the Markov order: if it is too low they are biased, even when "
    "the treatment model is right."
)


class ForwardWeighted(SequentialRegression):
    """Sequential regression with stored cumulative weights, which are products or marginal."""

    def row_bytes(self, states: int, trial_states: int) -> int:
        return 40 * states + (24 + 8 * self.is_marginal) * trial_states

    def fit_treatment_weights(self, context: EstimationContext) -> None:
        super().fit_treatment_weights(context)
        if self.is_marginal:
            fit_marginal_weights(context)
        context.shards.each(store_trial_weights, context.arms, CumulativeWeights.of(context))

    def correction(self, shard: Shard, diagonal: Diagonal, m: Fitted) -> Floats:
        """Each unit's weighted residuals, summed over this diagonal and those nearer to the horizon.

        A row's residual counts towards every period of the curve that lies `lead` after one of the row's own. The
        stored sums are arms × those periods of the row × units, so the curve's period `lead` is complete here.
        """
        units, owner = len(shard.load(UNIT_WEIGHTS)), shard.load(OWNER)
        sums = np.zeros((diagonal.onward[-1].arm + 1, diagonal.periods[-1] + 1, units))
        if diagonal.lead:
            sums += shard.load(diagonal.previous("residuals"))[:, 1:]
        for slot, fitted in {transition.onward: each.observed for transition, each in m.items()}.items():
            target = shard.load(diagonal.target, diagonal.target_column(slot))
            if diagonal.has_leavers:
                following = shard.load(diagonal.name("next"), slot.column)
                target = censoring_corrected(shard, diagonal, target, following)
            periods, rows, weights = weighted_rows(shard, diagonal, slot)
            places = places_among(diagonal.span(shard), rows)
            cells = periods.astype(np.int64) * units + owner[rows]
            weights, target, fitted = map(frozen, (weights, target[places], fitted[places]))
            add_weighted_residuals(sums[slot.arm].ravel(), weights, target, fitted, cells)
        shard.save(diagonal.name("residuals"), sums)
        return sums[:, 0]


def weighted_rows(shard: Shard, diagonal: Diagonal, onward: Slot) -> tuple[Array, Array, Floats]:
    """The period, working row and weight ω · seen of each row that counts for an onward slot, once for each trial."""
    name = trial_weights_name(onward.arm, onward.state)
    periods = shard.load(name, "period")
    wanted = diagonal.periods if onward.period is None else (onward.period - 1,)
    chosen = rows_of_runs(np.searchsorted(periods, np.arange(wanted[-1] + 2, dtype=periods.dtype)), wanted)
    rows = shard.load(name, "row")[chosen]
    weights = shard.load(name, "weight" if diagonal.lead else "at_horizon")
    return periods[chosen], rows, weights[chosen] * diagonal.seen.weight(shard)[rows]
