"""The sums and counts behind balance and the numbers at risk, from one pass along a shard's trials."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.outcomes.follow_up import Fates
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.observation import Responses
from lagcurve.estimators.setup.time_zeros import survey_weights
from lagcurve.estimators.weights.cumulative import CumulativeWeights, Period
from lagcurve.kernels.gram import standardised_rows
from lagcurve.learners.regression.matrix import Matrix
from lagcurve.learners.sparse.matrix import SparseMatrix
from lagcurve.shard_keys import ENROLLED

COUNTS = ("at_risk", "following", "lost", "events", "competing", "comparators", "comparator_events")
"""The columns of `at_risk()`. Comparators follow the policy from a row that its own treatment made ineligible."""
_BLOCK_VALUES = 200_000
EVERYONE, UNWEIGHTED, ADJUSTED, WEIGHTED, DOSES = range(5)
"""The rows of an arm's sums. From `DOSES` on there is one for each column of the treatment."""


@dataclass(frozen=True)
class Plan:
    """What is summed, for which arms."""

    arms: list[Arm]
    cumulative: CumulativeWeights
    responses: Responses
    matrix: Matrix
    history: range
    wide: SparseMatrix | None
    """A wide panel's sparse matrix, to sum its columns in place of the history's."""
    adjusted: bool
    """Whether the weights are capped or calibrated."""
    acting: Array
    """Whether each arm acts in each period: periods × arms."""

    def weights_every_row(self, arm: Arm) -> bool:
        """Whether every row has some weight, so that there are no followers to compare with the rest."""
        return not self.cumulative.discrete or arm.policy.kind.is_stochastic

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of one period's sums, which are of the treatment's columns, the history's, and 1."""
        doses = self.history.start * any(map(self.weights_every_row, self.arms))
        width = len(self.history) if self.wide is None else len(self.wide)
        return len(self.arms), DOSES + doses, self.history.start + width + 1

    def sums(self, shard: Shard, rows: Array, weights: Floats, powers: tuple[int, ...] = (1,)) -> Floats:
        """The weighted sums over `rows` of each standardised column, and last of 1.

        The result has a row for each row of `weights`, for one of the `powers` after another.
        """
        design, doses, used = self.matrix.load(shard), self.history.start, np.flatnonzero(weights.any(axis=0))
        width = self.history.stop if self.wide is None else doses
        sums, size = np.zeros((len(powers), len(weights), width + 1)), max(_BLOCK_VALUES // width, 1)
        for start in range(0, len(used), size):
            block = used[start : start + size]
            x = standardised_rows(
                design, rows[block], self.matrix.centres[:width], self.matrix.scales[:width]
            )
            for power, total in zip(powers, sums, strict=True):
                total += (weights if len(block) == len(rows) else weights.take(block, axis=1)) @ (
                    x if power == 1 else np.square(x, out=x)
                )
        dense = sums.reshape(-1, width + 1)
        if self.wide is None:
            return dense
        screened = np.zeros((len(powers), len(self.wide), len(weights)))
        for part, own in self.wide.blocks(shard, rows[used]):
            for power, total in zip(powers, screened, strict=True):
                own.add_sums(weights.T[used[part]], total, power)
        return np.hstack([dense[:, :doses], np.hstack(list(screened)).T, dense[:, doses:]])


def sum_up(shard: Shard, plan: Plan, first: int = 0) -> tuple[Array, Floats, Floats, Floats]:
    """One shard's counts and sums. `first` is the position of the plan's first arm among those of its context.

    They are the `COUNTS` (periods × arms × outcomes × counts), the weighted sums (periods × `plan.shape`), the sums of
    Zᵈ - Z (periods × arms × treatment columns), and the time zeros' sums and sums of squares (periods × 2 × columns).
    """
    periods, (arms, _, width) = plan.cumulative.scope.periods, plan.shape
    counts, sums = (
        np.zeros((periods, arms, plan.responses.count, len(COUNTS)), np.int64),
        np.zeros((periods, *plan.shape)),
    )
    changes, moments = np.zeros((periods, arms, plan.history.start)), np.zeros((periods, 2, width))
    given, enrolled, responses = survey_weights(shard), shard.load(ENROLLED), plan.responses
    fates = [Fates.of(shard, plan.cumulative.flags, responses, each) for each in range(responses.count)]
    for position, arm in enumerate(plan.arms):
        for period in plan.cumulative.follow(shard, first + position, arm):
            lead, rows, counted = period.lead, period.rows, enrolled[period.trials]
            counts[lead, position] = list(_counts(period, counted, fates))
            if not plan.acting[lead, position]:
                continue
            weights = _weights(shard, period, plan.adjusted) * given[period.trials]
            if plan.weights_every_row(arm):
                changes[lead, position] = _change(shard, plan, period, given[period.trials])
            if position == plan.acting[lead].argmax():
                plain = (given[period.trials] * counted)[None]
                moments[lead] = plan.sums(shard, rows, plain, (1, 2))
            if plan.weights_every_row(arm):
                matrix, own = plan.matrix, slice(plan.history.start)
                doses = (matrix.load(shard)[rows, own] - matrix.centres[own]) / matrix.scales[own]
                weights = np.vstack([weights, doses.T * weights[EVERYONE]])
            sums[lead, position, : len(weights)] = plan.sums(shard, rows, weights)
    return counts, sums, changes, moments


def _counts(period: Period, enrolled: Flags, fates: list[Fates]) -> Iterator[Array]:
    """For each outcome, a value for each of `COUNTS`. `enrolled` runs over the period's rows."""
    follows = np.logical_or.reduce([branch.follows for branch in period.branches])
    groups = enrolled.view(np.uint8) + 2 * follows.view(np.uint8)
    for each in fates:
        _, strayed, comparators, following = each.counted(period.rows, groups, period.lead)
        at_risk, _, lost, events, competing = following
        yield np.array(
            [strayed[0] + at_risk, at_risk, lost, events, competing, comparators[0], comparators[3]]
        )


def _weights(shard: Shard, period: Period, adjusted: bool) -> Floats:
    """Four weights for each of a period's rows, from the weight b that it brings in.

    `EVERYONE` is b, `UNWEIGHTED` is b where r is not 0, `WEIGHTED` is b · r, and `ADJUSTED` is that after any cap and
    calibration.
    """
    weights = np.zeros((DOSES, len(period.rows)))
    for branch in period.branches:
        weights[EVERYONE] += branch.arriving * branch.action.applies(shard, period.rows)
        weights[WEIGHTED] += branch.arriving * branch.ratio
        weights[UNWEIGHTED] += branch.arriving * (branch.ratio != 0)
    weights[ADJUSTED] = period.cumulative.sum(axis=0) if adjusted else weights[WEIGHTED]
    return weights


def _change(shard: Shard, plan: Plan, period: Period, given: Floats) -> Floats:
    """The weighted sum of Z^d - Z, with Z scaled."""
    doses, rows = plan.history.start, period.rows
    natural, total = plan.matrix.load(shard)[rows, :doses].T.astype(np.float64), np.zeros(doses)
    for branch in period.branches:
        if (action := branch.action).acting:
            moved = shard.load(action.name("treatment"))[rows].T - natural
            total += action.at_policy(shard, rows, np.zeros(moved.shape), moved) @ (branch.arriving * given)
    return total / plan.matrix.scales[:doses]
