"""What sets the methods apart within the diagonal loop."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import starmap

import numpy as np

from lagcurve.arrays import Floats, frozen, row_count
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.recursion.diagonal import Diagonal, Transition
from lagcurve.estimators.recursion.isotonic import Adjustment, Clip, isotonic, unchanged
from lagcurve.estimators.recursion.outcome_regression import Predictions
from lagcurve.estimators.recursion.tmle_fluctuation import tilts
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.weights.forward import Visits
from lagcurve.kernels.pseudo_outcome import pseudo_outcome, restored
from lagcurve.learners.crossfit import CrossFit


@dataclass(frozen=True)
class Scheme:
    """G-computation: the plain recursion, which the other methods refine."""

    arms: list[Arm]
    outcome_range: tuple[float, float]
    constrain: bool
    visits: Visits

    def targets_to_fit(self, diagonal: Diagonal) -> list[int]:
        return list(range(len(diagonal.onward)))

    def adjust_q(self, shards: Shards, q: CrossFit, diagonal: Diagonal) -> list[Adjustment]:
        return [Clip(*self.outcome_range)] * len(diagonal.onward)

    def adjust_m(self, shards: Shards, m: CrossFit, diagonal: Diagonal) -> list[Adjustment]:
        return [Clip(*self.outcome_range)] * len(diagonal.onward)

    def target(self, shard: Shard, diagonal: Diagonal, q: Floats, following: Floats) -> Floats:
        return q

    def update(self, shard: Shard, diagonal: Diagonal, m: dict[int, Predictions]) -> Floats:
        """Store `value`, which the next diagonal regresses, and return what counts at a time zero."""
        return stored_by_state(shard, diagonal, (predictions.at_policy for predictions in m.values()))


def stored_by_state(shard: Shard, diagonal: Diagonal, transitions: Iterable[Floats]) -> Floats:
    values, begun = np.empty((len(diagonal.slots), row_count(diagonal.span(shard)))), set()
    for transition, share in zip(diagonal.transitions, transitions, strict=True):
        if transition.value in begun:
            values[transition.value] += share
        else:
            values[transition.value] = share
        begun.add(transition.value)
    shard.save(diagonal.name("value"), values)
    return values


def _with_leavers_restored(shard: Shard, diagonal: Diagonal, q: Floats, following: Floats) -> Floats:
    return restored(frozen(q), following, frozen(diagonal.returning.weight(shard)[diagonal.span(shard)]))


class Constrained(Scheme):
    """The isotonic step of SDR, with either weighting."""

    def adjust_q(self, shards: Shards, q: CrossFit, diagonal: Diagonal) -> list[Adjustment]:
        return [Clip(*self.outcome_range) if self.constrain else unchanged] * len(diagonal.onward)

    def adjust_m(self, shards: Shards, m: CrossFit, diagonal: Diagonal) -> list[Adjustment]:
        return isotonic(shards, m) if self.constrain and diagonal.lead else [unchanged] * len(diagonal.onward)


class SequentiallyRobust(Constrained):
    """SDR: each diagonal regresses the doubly robust φ of the one before."""

    def targets_to_fit(self, diagonal: Diagonal) -> list[int]:
        """Where every row is seen and the move does not act, φ is the target whatever m is."""
        needy = (
            transition
            for transition in diagonal.transitions
            if not diagonal.all_seen or transition.move.acts_in(diagonal.steps)
        )
        return sorted({transition.target for transition in needy})

    def target(self, shard: Shard, diagonal: Diagonal, q: Floats, following: Floats) -> Floats:
        return _with_leavers_restored(shard, diagonal, q, following)

    def update(self, shard: Shard, diagonal: Diagonal, m: dict[int, Predictions]) -> Floats:
        span, targets = diagonal.span(shard), shard.load(diagonal.target)
        seen = diagonal.seen.weight(shard)[span]

        def phi(index: int, transition: Transition) -> Floats:
            target = targets[diagonal.output(transition.target)]
            if index not in m:
                return transition.move.at_policy(shard, span, target, None)
            ratio = transition.move.ratio(shard, span)
            return pseudo_outcome(*map(frozen, (m[index].at_policy, m[index].observed, target, ratio, seen)))

        return stored_by_state(shard, diagonal, starmap(phi, enumerate(diagonal.transitions)))


class Forward(Scheme):
    """Plain targets, with residuals summed beside them under the forward weights ω. Each arm has one state."""

    def weights(self, shard: Shard, diagonal: Diagonal, returning: bool = False) -> Floats:
        span = diagonal.span(shard)
        seen = diagonal.seen.weight(shard)[span]
        if returning:
            seen = seen * diagonal.returning.weight(shard)[span]
        omegas = [
            shard.load(arm.move.name("omega")) if diagonal.lead else self.visits.at_horizon(shard, arm.move)
            for arm in self.arms
        ]
        return np.stack([omega[span] * seen for omega in omegas])

    def update(self, shard: Shard, diagonal: Diagonal, m: dict[int, Predictions]) -> Floats:
        targets = shard.load(diagonal.target)
        if diagonal.has_leavers:
            pairs = zip(targets, shard.load(diagonal.name("next")), strict=True)
            targets = np.stack([_with_leavers_restored(shard, diagonal, *pair) for pair in pairs])
        residuals = self.weights(shard, diagonal) * (
            targets - np.stack([each.observed for each in m.values()])
        )
        if diagonal.lead:
            residuals += diagonal.from_next_row(shard, "residuals", after_event=0.0)
        shard.save(diagonal.name("residuals"), residuals)
        return super().update(shard, diagonal, m) + residuals


class MarginallyRobust(Forward, Constrained):
    """SDR with marginal weights."""


class Targeted(Forward):
    """TMLE: q and m are tilted until their weighted residuals vanish."""

    def adjust_q(self, shards: Shards, q: CrossFit, diagonal: Diagonal) -> list[Adjustment]:
        weights = partial(self.weights, diagonal=diagonal, returning=True)
        return tilts(shards, q, list(range(len(self.arms))), weights, self.outcome_range)

    def adjust_m(self, shards: Shards, m: CrossFit, diagonal: Diagonal) -> list[Adjustment]:
        outputs = [diagonal.output(index) for index in range(len(self.arms))]
        return tilts(shards, m, outputs, partial(self.weights, diagonal=diagonal), self.outcome_range)


def scheme_for(context: EstimationContext) -> Scheme:
    settings = context.settings
    sdr = MarginallyRobust if settings.weighting == "marginal" else SequentiallyRobust
    scheme = {"gcomp": Scheme, "sdr": sdr, "tmle": Targeted}[settings.method]
    constrain = settings.constrain and context.facts.bounded
    return scheme(context.arms, context.facts.outcome_range, constrain, Visits.of(context))
