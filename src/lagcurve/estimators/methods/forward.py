"""Methods that regress plain predictions, and add the residuals under cumulative weights.

Their influence value is φ = mᵈ + Σₖ ωₖ · residualₖ, over the periods k since time zero.
"""

import numpy as np

from lagcurve.arrays import Array, Floats, frozen, places_among
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.methods.loop import Fitted, SequentialRegression
from lagcurve.estimators.recursion.diagonal import Diagonal, Slot
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.setup.tallies import tallies_of
from lagcurve.estimators.setup.time_zeros import weight_of_time_zeros
from lagcurve.estimators.weights.censoring import Flag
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
        stored sums are arms × those periods of the row × tallies, so the curve's period `lead` is complete here.
        """
        tallies, span = len(shard.load(TALLY_WEIGHTS)), diagonal.span(shard)
        sums = np.zeros((diagonal.onward[-1].arm + 1, diagonal.periods[-1] + 1, tallies))
        if diagonal.lead:
            sums += shard.load(diagonal.previous("residuals"))[:, 1:]

        def add(slot: Slot, flag: Flag, target: Floats, fitted: Floats) -> None:
            periods, (rows, weights) = weighted_rows(shard, diagonal, slot, flag)
            places, cells = (
                places_among(span, rows),
                periods.astype(np.int64) * tallies + tallies_of(shard, rows, periods),
            )
            weights, target, fitted = map(frozen, (weights, target[places], fitted[places]))
            add_weighted_residuals(sums[slot.arm].ravel(), weights, target, fitted, cells)

        for slot, fitted in {transition.onward: each.observed for transition, each in m.items()}.items():
            add(slot, diagonal.seen, shard.load(diagonal.target, diagonal.target_column(slot)), fitted)
        for slot in diagonal.onward if diagonal.has_leavers else ():
            following, q = (
                shard.load(name, slot.column) for name in (diagonal.name("next"), diagonal.target)
            )
            add(slot, diagonal.returning, following, q)
        shard.save(diagonal.name("residuals"), sums)
        return sums[:, 0]


def record_corrections(context: EstimationContext, diagonal: Diagonal) -> None:
    """Record the mean of the weighted residuals, for the period of the curve that is complete on this diagonal."""
    sums, time_zeros = context.shards.sum(_sum_corrections, diagonal)
    for arm, total in zip(context.arms, sums.tolist(), strict=True):
        label = {"policy": arm.policy.name, "step": diagonal.lead}
        context.records.corrections.append(label | {"correction": total / time_zeros})


def _sum_corrections(shard: Shard, diagonal: Diagonal) -> tuple[Floats, float]:
    sums = shard.load(diagonal.name("residuals"))[:, 0] @ shard.load(TALLY_WEIGHTS)
    return sums, float(weight_of_time_zeros(shard, diagonal.chain.scope)[diagonal.lead])


def weighted_rows(shard: Shard, diagonal: Diagonal, onward: Slot, flag: Flag) -> tuple[Array, Weighted]:
    """The rows that count for an onward slot and have this flag, once for each trial: their periods and weights."""
    wanted = diagonal.periods if onward.period is None else (onward.period - 1,)
    periods, (rows, weights) = diagonal.chain.load(shard, onward.arm, onward.state, Link(flag.label), wanted)
    held = diagonal.holds(shard, rows)
    return periods[held], Weighted(rows[held], weights[held])
