"""The sequentially doubly robust estimator (SDR), with products of weights or marginal ones."""

from dataclasses import replace

from lagcurve.arrays import Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.methods.forward import MARGINAL_ASSUMPTION, ForwardWeighted, record_corrections
from lagcurve.estimators.methods.loop import Fitted, SequentialRegression, censoring_corrected
from lagcurve.estimators.recursion.diagonal import OUTCOME_CURVE, Diagonal, Slot, Transition
from lagcurve.estimators.recursion.isotonic import Adjustment, isotonic, unchanged
from lagcurve.estimators.recursion.outcome_regression import OutcomeRegression
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.kernels.weighted_sums import add_weighted_residuals
from lagcurve.policies.kinds import PolicyKind


class _Constrained(SequentialRegression):
    """SDR with either weighting. A bounded outcome's q is clipped, and its m passes through an isotonic step."""

    name, title = "sdr", "sequentially doubly robust estimator (SDR)"

    def fit_diagonal(self, context: EstimationContext, diagonal: Diagonal, into: str) -> None:
        super().fit_diagonal(context, diagonal=diagonal, into=into)
        if context.settings.calibrates and diagonal.curve == OUTCOME_CURVE and diagonal.periods[0] == 0:
            record_corrections(context, list(self.tracks(diagonal))[-1])

    def adjust_q(self, shards: Shards, q: OutcomeRegression, diagonal: Diagonal) -> list[Adjustment]:
        return super().adjust_q(shards, q, diagonal) if diagonal.constrained else [unchanged] * len(q.outputs)

    def adjust_m(self, shards: Shards, m: OutcomeRegression, diagonal: Diagonal) -> list[Adjustment]:
        if diagonal.constrained and diagonal.lead:
            return isotonic(shards, m.model)
        return [unchanged] * len(m.outputs)


class SDR(_Constrained):
    """Each diagonal regresses the doubly robust φ of the one before.

    φ on a row holds the weighted residuals of all later ones, so their products of weights build up backwards.
    """

    def supports(self, kind: PolicyKind) -> bool:
        return True

    def for_adjusted_weights(self) -> "SDR":
        return AdjustedSDR()

    def slots_to_fit(self, diagonal: Diagonal) -> list[Slot]:
        """The onward slots that need m. Where every row is seen and no action acts, φ is the target whatever m is."""
        needy = (
            each
            for each in diagonal.transitions
            if not diagonal.all_seen or each.action.acts_in(diagonal.steps)
        )
        return sorted({transition.onward for transition in needy})

    def target(self, shard: Shard, diagonal: Diagonal, q: Floats, following: Floats) -> Floats:
        return censoring_corrected(shard, diagonal, q, following)

    def value(self, shard: Shard, diagonal: Diagonal, transition: Transition, m: Fitted) -> Floats:
        if transition not in m:
            return super().value(shard, diagonal, transition, m)
        span, (_, action, onward) = diagonal.span(shard), transition
        target = shard.load(diagonal.target, diagonal.target_column(onward))
        phi = m[transition].at_policy.copy()
        weights = action.ratio(shard, span)
        if not diagonal.all_seen:
            weights = weights * diagonal.seen.weight(shard)[span]
        add_weighted_residuals(phi, diagonal.limited(weights), target, m[transition].observed, None)
        return phi


class AdjustedSDR(SDR):
    """SDR with capped or calibrated weights, which cannot be built up backwards.

    The regressions are SDR's own, but for a limit on the weights in their targets. A second track holds their
    plain predictions, whose residuals get the weights.
    """

    def row_bytes(self, states: int, trial_states: int) -> int:
        return 2 * super().row_bytes(states, trial_states) + 8 * trial_states

    def tracks(self, diagonal: Diagonal) -> dict[Diagonal, SequentialRegression]:
        return {diagonal: self, replace(diagonal, curve=f"plain {diagonal.curve}"): _Residuals()}


class _Residuals(ForwardWeighted, _Constrained):
    """Plain predictions, and their residuals under the stored weights."""


class MarginalSDR(_Residuals):
    """SDR with marginal weights, which cannot be built up backwards."""

    weighting, assumptions = "marginal", (MARGINAL_ASSUMPTION,)
