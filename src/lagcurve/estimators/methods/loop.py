"""The diagonal loop: the sequential regression that g-computation, SDR and TMLE share."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.methods.base import Method
from lagcurve.estimators.recursion import bookkeeping
from lagcurve.estimators.recursion.diagonal import Diagonal, Slot, Transition, diagonals
from lagcurve.estimators.recursion.isotonic import Adjustment, Clip
from lagcurve.estimators.recursion.outcome_regression import (
    OutcomeRegression,
    Predictions,
    regress_next,
    regress_targets,
)
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.setup.tallies import tallied
from lagcurve.estimators.weights.missed_first_visit import first_visit_missed, restore_first_visit
from lagcurve.kernels.weighted_sums import add_weighted_residuals
from lagcurve.shard_keys import TRIALS, DiagonalTable, first_visit_name

Fitted = dict[Transition, Predictions]
"""The predictions of m on one shard, for the transitions that needed it."""


class SequentialRegression(Method):
    """A method that regresses backwards from the outcomes. Without overrides it is g-computation."""

    def count_stages(self, context: EstimationContext) -> int:
        return context.facts.scope.leads[-1] + 1

    def estimate(self, context: EstimationContext) -> None:
        for diagonal in self.diagonals(context):
            fit = partial(self.fit_diagonal, diagonal=diagonal, into=context.values_name(diagonal.lead))
            context.stage(f"Diagonal {diagonal.lead + 1}", fit)
            self.drop_intermediates(context, diagonal)

    def drop_intermediates(self, context: EstimationContext, diagonal: Diagonal) -> None:
        """Drop the tables that a diagonal was computed from. Call it only once the diagonal's stage is journalled."""
        spent: tuple[DiagonalTable, ...] = ("next", "target", "m")
        for track in self.tracks(diagonal):
            context.shards.drop(track.previous(), *map(track.name, spent))

    def fit_diagonal(self, context: EstimationContext, diagonal: Diagonal, into: str) -> None:
        """Fit and store one diagonal. If it completes a period, store that period's influence values under `into`."""
        shards = context.shards

        # next = Y on diagonal 0, and after that the previous diagonal on the unit's next row, for each state
        shards.each(_store_next, self.tracks(diagonal))

        # target = q + D / g_D · (next - q), where q regresses next on (Z, H, Y) among those who returned
        if diagonal.has_leavers:
            q = regress_next(context, diagonal)
            q = replace(q, adjustments=dict(zip(q.outputs, self.adjust_q(shards, q, diagonal), strict=True)))
            shards.each(_store_target, self.tracks(diagonal), q)
            shards.drop(diagonal.name("q"))

        # m regresses the target on (Z, H) among the rows seen, and is then constrained, clipped or targeted
        m = None
        if slots := self.slots_to_fit(diagonal):
            m = regress_targets(context, diagonal, slots)
            m = replace(m, adjustments=dict(zip(m.outputs, self.adjust_m(shards, m, diagonal), strict=True)))

        # φ = m^d + w · (target - m), summed over a state's actions. Over a unit's time zeros it is the influence value.
        if diagonal.lead == 0 and first_visit_missed(context):
            shards.each(_store_values, self, diagonal, m, first_visit_name(context.batch.index, "values"))
            restore_first_visit(context, list(self.tracks(diagonal))[-1].name("value"), diagonal.at_time_zero)
        else:
            shards.each(_store_values, self, diagonal, m, into)

    def diagonals(self, context: EstimationContext) -> list[Diagonal]:
        return diagonals(context, context.facts, context.batch.responses)

    def tracks(self, diagonal: Diagonal) -> dict[Diagonal, "SequentialRegression"]:
        """The sets of tables that a diagonal's regressions feed, each with the method that fills it.

        The regressions are fitted to the first, and the influence values come from the last.
        """
        return {diagonal: self}

    def slots_to_fit(self, diagonal: Diagonal) -> list[Slot]:
        """The onward slots whose targets need the regression m."""
        return diagonal.onward

    def adjust_q(self, shards: Shards, q: OutcomeRegression, diagonal: Diagonal) -> list[Adjustment]:
        """For each of q's slots, the map that its predictions pass through."""
        return [Clip(*diagonal.bounds[slot.outcome]) for slot in q.outputs]

    def adjust_m(self, shards: Shards, m: OutcomeRegression, diagonal: Diagonal) -> list[Adjustment]:
        """For each of m's slots, the map that its predictions pass through."""
        return [Clip(*diagonal.bounds[slot.outcome]) for slot in m.outputs]

    def target(self, shard: Shard, diagonal: Diagonal, q: Floats, following: Floats) -> Floats:
        """What m is fitted to where some units leave, from q and the value on the next row."""
        return q

    def value(self, shard: Shard, diagonal: Diagonal, transition: Transition, m: Fitted) -> Floats:
        """One transition's share of its slot's value, which the next diagonal regresses."""
        if transition in m:
            return m[transition].at_policy
        target = shard.load(diagonal.target, diagonal.target_column(transition.onward))
        return transition.action.at_policy(shard, diagonal.span(shard), target, None)

    def correction(self, shard: Shard, diagonal: Diagonal, m: Fitted) -> Floats | float:
        """The term added to each tally's sum over its time zeros, to make the influence value: curves × tallies."""
        return 0.0

    def store_tracks(
        self,
        shard: Shard,
        diagonal: Diagonal,
        shares: Callable[[Diagonal, "SequentialRegression"], Iterable[Floats]],
        m: Fitted,
        into: str,
    ) -> None:
        """Store each track's "value" from its transitions' shares, and the influence values if a period ends here."""
        for track, method in self.tracks(diagonal).items():
            values: dict[str, Floats] = {}
            for (slot, _, _), share in zip(track.transitions, shares(track, method), strict=True):
                values[slot.column] = values[slot.column] + share if slot.column in values else share
            shard.save(track.name("value"), values)
        correction = method.correction(shard, track, m)
        if diagonal.periods[0] == 0:
            by_curve = bookkeeping.at_time_zeros(shard, track).collect(engine="in-memory")
            among = diagonal.holds(shard, shard.load(TRIALS))
            shard.save(
                into, np.stack([tallied(shard, each.to_numpy(), among) for each in by_curve]) + correction
            )


def censoring_corrected(shard: Shard, diagonal: Diagonal, q: Floats, following: Floats) -> Floats:
    """q + D / g_D · (next - q), which is exactly the next value where nobody leaves."""
    corrected, returning = q.copy(), diagonal.limited(diagonal.returning.weight(shard)[diagonal.span(shard)])
    add_weighted_residuals(corrected, returning, following, q, None)
    return corrected


def _store_next(shard: Shard, tracks: Iterable[Diagonal]) -> None:
    for track in tracks:
        shard.save(track.name("next"), bookkeeping.next_values(shard, track).collect(engine="in-memory"))


def _store_target(shard: Shard, tracks: dict[Diagonal, SequentialRegression], q: OutcomeRegression) -> None:
    for track, method in tracks.items():
        may_leave, targets = shard.load(str(track.returning.among))[track.span(shard)], {}
        for slot in track.onward:
            following = shard.load(track.name("next"), slot.column)
            expected = np.where(may_leave, q.adjusted(shard, slot), following)
            targets[slot.column] = method.target(shard, track, expected, following)
        shard.save(track.target, targets)


def _store_values(
    shard: Shard, method: SequentialRegression, diagonal: Diagonal, m: OutcomeRegression | None, into: str
) -> None:
    fitted = {} if m is None else m.predictions(shard, diagonal)

    def shares(track: Diagonal, own: SequentialRegression) -> Iterable[Floats]:
        return (own.value(shard, track, transition, fitted) for transition in track.transitions)

    method.store_tracks(shard, diagonal, shares, fitted, into)
