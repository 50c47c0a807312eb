"""Methods that regress the predictions mᵈ, and add residuals weighted forwards from time zero.

Their influence value is φ = mᵈ + Σₖ ωₖ · residualₖ, over the periods k since time zero.
"""

from functools import lru_cache
from itertools import product

import numpy as np

from lagcurve.arrays import Array, Floats, places_among
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.methods.loop import Fitted, SequentialRegression
from lagcurve.estimators.recursion.diagonal import Diagonal, Slot
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.setup.observation import Flag
from lagcurve.estimators.setup.tallies import tallies_of
from lagcurve.estimators.setup.time_zeros import weight_of_time_zeros
from lagcurve.estimators.weights.links import Link, Weighted
from lagcurve.kernels.weighted_sums import add_weighted_residuals
from lagcurve.shard_keys import TALLY_WEIGHTS

MARGINAL_ASSUMPTION = (
    "Marginal weights lean hard on the Markov order: if it is too low they are biased, even when "
    "the treatment model is right."
)


class ForwardWeighted(SequentialRegression):
    """Sequential regression with stored cumulative weights, which are products or marginal."""

    stores_weights = True

    def correction(self, shard: Shard, diagonal: Diagonal, m: Fitted) -> Floats:
        """Each tally's weighted residuals, summed over this diagonal and those nearer to the horizon.

        A row's residual counts towards every period of the curve that lies `lead` after one of the row's own. The
        stored sums are curves × those periods of the row × tallies, so the curve's period `lead` is complete here.
        """
        tallies, span = len(shard.load(TALLY_WEIGHTS)), diagonal.span(shard)
        arms = diagonal.onward[-1].arm + 1
        sums = np.zeros((diagonal.responses.count * arms, diagonal.periods[-1] + 1, tallies))
        if diagonal.lead:
            sums += shard.load(diagonal.previous("residuals"))[:, 1:]

        @lru_cache(maxsize=1)
        def entries(slot: Slot, flag: Flag) -> tuple[Array, Weighted, Array, Array]:
            periods, weighted = weighted_rows(shard, diagonal, slot, flag)
            cells = periods.astype(np.int64) * tallies + tallies_of(shard, weighted.rows, periods)
            return periods, weighted, places_among(span, weighted.rows), cells

        def add(slot: Slot, flag: Flag, target: Floats, fitted: Floats) -> None:
            periods, weighted, places, cells = entries(_for_any_outcome(slot), flag)
            weights = while_at_risk(shard, diagonal, slot, periods, *weighted)
            add_weighted_residuals(
                sums[slot.outcome * arms + slot.arm].ravel(), weights, target[places], fitted[places], cells
            )

        observed = {transition.onward: each.observed for transition, each in m.items()}
        for slot in sorted(observed, key=_for_any_outcome):
            add(
                slot, diagonal.seen, shard.load(diagonal.target, diagonal.target_column(slot)), observed[slot]
            )
        for slot in sorted(diagonal.onward, key=_for_any_outcome) if diagonal.has_leavers else ():
            following, q = (
                shard.load(name, slot.column) for name in (diagonal.name("next"), diagonal.target)
            )
            add(slot, diagonal.returning, following, q)
        shard.save(diagonal.name("residuals"), sums)
        return sums[:, 0]


def _for_any_outcome(slot: Slot) -> Slot:
    """The same slot for the batch's first outcome. Slots that differ only by outcome have the same weights."""
    return slot._replace(outcome=0)


def record_corrections(context: EstimationContext, diagonal: Diagonal) -> None:
    """Record the mean of the weighted residuals, for the period of the curve that is complete on this diagonal."""
    sums, time_zeros = context.shards.sum(_sum_corrections, diagonal)
    for (outcome, arm), total in zip(
        product(context.batch.outcomes, context.arms), sums.tolist(), strict=True
    ):
        label = {"outcome": outcome.index, "policy": arm.policy.name, "step": diagonal.lead}
        context.records.corrections.append(label | {"correction": total / time_zeros})


def _sum_corrections(shard: Shard, diagonal: Diagonal) -> tuple[Floats, float]:
    sums = shard.load(diagonal.name("residuals"))[:, 0] @ shard.load(TALLY_WEIGHTS)
    return sums, float(weight_of_time_zeros(shard, diagonal.chain.scope)[diagonal.lead])


def weighted_rows(shard: Shard, diagonal: Diagonal, onward: Slot, flag: Flag) -> tuple[Array, Weighted]:
    """The diagonal's rows with their cumulative weights after this flag's link, for the trials in an onward slot.

    A row appears once for each trial that it lies in, and the first array has its period in that trial.
    """
    wanted = diagonal.periods if onward.period is None else (onward.period - 1,)
    periods, (rows, weights) = diagonal.chain.load(shard, onward.arm, onward.state, Link(flag.label), wanted)
    held = diagonal.holds(shard, rows)
    return periods[held], Weighted(rows[held], weights[held])


def while_at_risk(
    shard: Shard, diagonal: Diagonal, slot: Slot, periods: Array, rows: Array, weights: Floats
) -> Floats:
    """The weights of `weighted_rows`, with 0 once the trial has had the slot's outcome, if that is an event."""
    if not diagonal.responses.are_events:
        return weights
    return weights * (diagonal.responses.event_free(shard, slot.outcome)[rows] >= periods)
