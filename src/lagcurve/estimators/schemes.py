"""What sets the methods apart within the diagonal loop."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.store import Shard
from lagcurve.estimators.adjust import Adjustment, Clip, isotonic, unchanged
from lagcurve.estimators.arms import Arm
from lagcurve.estimators.diagonal import Diagonal
from lagcurve.estimators.observation import D
from lagcurve.estimators.study import Study
from lagcurve.estimators.tilt import tilts
from lagcurve.kernels.phi import pseudo_outcome
from lagcurve.learners.crossfit import Model


@dataclass(frozen=True)
class Predictions:
    observed: Floats
    """m"""
    at_policy: Floats
    """m^d"""


@dataclass(frozen=True)
class Scheme:
    """G-computation: the plain recursion, which the other methods refine."""

    arms: list[Arm]
    outcome_range: tuple[float, float]
    constrain: bool

    def arms_to_fit(self, diagonal: Diagonal) -> list[int]:
        return list(range(len(self.arms)))

    def adjust_q(self, shards: Shards, q: Model, diagonal: Diagonal) -> list[Adjustment]:
        return [Clip(*self.outcome_range)] * len(self.arms)

    def adjust_m(self, shards: Shards, m: Model, diagonal: Diagonal) -> list[Adjustment]:
        return [Clip(*self.outcome_range)] * len(self.arms)

    def target(self, shard: Shard, diagonal: Diagonal, q: Floats, following: Floats) -> Floats:
        return q

    def update(self, shard: Shard, diagonal: Diagonal, m: dict[int, Predictions]) -> Floats:
        """Store `value`, which the next diagonal regresses, and return the influence values."""
        values = np.stack([predictions.at_policy for predictions in m.values()])
        shard.save(diagonal.name("value"), values)
        return values


def _with_leavers_restored(shard: Shard, diagonal: Diagonal, q: Floats, following: Floats) -> Floats:
    """q + D / g_D · (next - q), grouped so that it is exactly `next` where nobody leaves."""
    return following + (1 - D.weight(shard)[diagonal.span(shard)]) * (q - following)


class Constrained(Scheme):
    """The isotonic step of SDR, with either weighting."""

    def adjust_q(self, shards: Shards, q: Model, diagonal: Diagonal) -> list[Adjustment]:
        return [Clip(*self.outcome_range) if self.constrain else unchanged] * len(self.arms)

    def adjust_m(self, shards: Shards, m: Model, diagonal: Diagonal) -> list[Adjustment]:
        return isotonic(shards, m) if self.constrain and diagonal.lead else [unchanged] * len(self.arms)


class SequentiallyRobust(Constrained):
    """SDR: each diagonal regresses the doubly robust φ of the one before."""

    def arms_to_fit(self, diagonal: Diagonal) -> list[int]:
        """Where every row is seen and the policy does not act, φ is the target whatever m is."""
        steps = set(diagonal.steps)
        return [
            index
            for index, arm in enumerate(self.arms)
            if not (diagonal.all_seen and steps.isdisjoint(arm.acting))
        ]

    def target(self, shard: Shard, diagonal: Diagonal, q: Floats, following: Floats) -> Floats:
        return _with_leavers_restored(shard, diagonal, q, following)

    def update(self, shard: Shard, diagonal: Diagonal, m: dict[int, Predictions]) -> Floats:
        span, targets = diagonal.span(shard), shard.load(diagonal.target)
        seen = diagonal.seen.weight(shard)[span]
        phi = np.empty((len(self.arms), len(seen)))
        for index, arm in enumerate(self.arms):
            target = targets[diagonal.output(index)]
            if index in m:
                target = pseudo_outcome(
                    m[index].at_policy, m[index].observed, target, arm.ratio(shard, span), seen
                )
            phi[index] = target
        shard.save(diagonal.name("value"), phi)
        return phi


class Forward(Scheme):
    """Plain targets, with residuals summed beside them under the forward weights ω."""

    def weights(self, shard: Shard, diagonal: Diagonal, returning: bool = False) -> Floats:
        span = diagonal.span(shard)
        seen = diagonal.seen.weight(shard)[span] * (D.weight(shard)[span] if returning else 1.0)
        return np.stack([shard.load(arm.name("omega"))[span] * seen for arm in self.arms])

    def update(self, shard: Shard, diagonal: Diagonal, m: dict[int, Predictions]) -> Floats:
        targets = shard.load(diagonal.target)
        if diagonal.has_leavers:
            targets = _with_leavers_restored(shard, diagonal, targets, shard.load(diagonal.name("next")))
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

    def adjust_q(self, shards: Shards, q: Model, diagonal: Diagonal) -> list[Adjustment]:
        weights = partial(self.weights, diagonal=diagonal, returning=True)
        return tilts(shards, q, list(range(len(self.arms))), weights, self.outcome_range)

    def adjust_m(self, shards: Shards, m: Model, diagonal: Diagonal) -> list[Adjustment]:
        outputs = [diagonal.output(index) for index in range(len(self.arms))]
        return tilts(shards, m, outputs, partial(self.weights, diagonal=diagonal), self.outcome_range)


def scheme_for(study: Study) -> Scheme:
    settings = study.settings
    sdr = MarginallyRobust if settings.weighting == "marginal" else SequentiallyRobust
    scheme = {"gcomp": Scheme, "sdr": sdr, "tmle": Targeted}[settings.method]
    return scheme(study.arms, study.survey.outcome_range, settings.constrain and study.survey.bounded)
