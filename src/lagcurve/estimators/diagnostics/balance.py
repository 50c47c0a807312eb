"""Covariate balance and numbers at risk: who still follows each policy, and whether weights make them like everyone."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.outcomes.follow_up import Fates
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.setup.observation import Responses
from lagcurve.estimators.setup.time_zeros import survey_weights
from lagcurve.estimators.weights.cumulative import CumulativeWeights, Period
from lagcurve.estimators.wide.wide_design import WideDesign
from lagcurve.kernels.gram import standardised_rows
from lagcurve.learners.regression.matrix import Matrix
from lagcurve.learners.sparse.matrix import SparseMatrix
from lagcurve.shard_keys import ENROLLED

_COUNTS = ("at_risk", "following", "lost", "events", "competing", "comparators", "comparator_events")
"""The columns of `at_risk()`. Comparators follow the policy from a row that its own treatment made ineligible."""
_BLOCK_VALUES = 200_000
_WORST = 30
"""About so many of the screened columns are reported for each period."""
_CONSTANT = 1e-10
"""A column is constant in a period if its variance is below this share of its mean square about the overall mean."""
_UNSEEN = 1e-4
"""The share of a policy's change that rounding may leave in directions in which the treatment does not vary."""
_EVERYONE, _UNWEIGHTED, _ADJUSTED, _WEIGHTED, _DOSES = range(5)
"""The rows of an arm's sums. From `_DOSES` on there is one for each column of the treatment."""


@dataclass(frozen=True)
class _Plan:
    arms: list[Arm]
    cumulative: CumulativeWeights
    responses: Responses
    matrix: Matrix
    history: range
    wide: SparseMatrix | None
    """The matrix whose columns take the history's place, if it is their turn."""
    adjusted: bool
    """Whether the weights are capped or calibrated."""
    acting: Array
    """Whether each arm acts in each period: periods × arms."""

    def ignores_no_row(self, arm: Arm) -> bool:
        """Whether every row has some weight, so that there are no followers to compare with the rest."""
        return not self.cumulative.discrete or arm.policy.kind.is_stochastic

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of one period's sums, which are of the treatment's columns, the history's, and 1."""
        doses = self.history.start * any(map(self.ignores_no_row, self.arms))
        width = len(self.history) if self.wide is None else len(self.wide)
        return len(self.arms), _DOSES + doses, self.history.start + width + 1

    def sums(self, shard: Shard, rows: Array, weights: Floats, powers: tuple[int, ...] = (1,)) -> Floats:
        """For each of the `powers` and each row of `weights`, the sum over these rows of each standardised column."""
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
        sums = sums.reshape(-1, width + 1)
        if self.wide is None:
            return sums
        screened = np.zeros((len(powers), len(self.wide), len(weights)))
        for part, own in self.wide.blocks(shard, rows[used]):
            for power, total in zip(powers, screened, strict=True):
                own.add_sums(weights.T[used[part]], total, power)
        return np.hstack([sums[:, :doses], np.hstack(list(screened)).T, sums[:, doses:]])


def record_balance(context: EstimationContext, wide: WideDesign | None) -> None:
    """Record each outcome's numbers at risk, and with the primary's the balance, which serves all."""
    scope, cumulative = context.facts.scope, replace(CumulativeWeights.of(context), resets_adherence=False)
    leads = range(scope.periods)
    acting = np.array([[arm.acts_in_period(lead, scope.starts) for arm in context.arms] for lead in leads])
    plan = _Plan(
        context.arms,
        cumulative,
        context.batch.responses,
        context.matrix,
        context.history,
        None,
        context.settings.adjusts_weights,
        acting & (cumulative.weighted and not context.batch.index),
    )
    counts, *sums = context.shards.sum(_sum_up, plan)
    names = np.array(context.matrix.names[plan.history.start : plan.history.stop], object)
    differences = _differences(plan, *sums)
    # A kept column is blank on some folds' rows, so its balance comes with that of all the screened ones.
    is_own = ~np.isin(np.arange(plan.history.start, plan.history.stop), context.design.kept_columns)
    worst = {} if wide is None else _worst_screened(context, plan, wide)
    for position, arm in enumerate(context.arms):
        for lead in leads:
            label = {"policy": arm.policy.name, "step": lead}
            for outcome, own in zip(context.batch.outcomes, counts[lead, position].tolist(), strict=True):
                context.records.at_risk.append(
                    label | {"outcome": outcome.index} | dict(zip(_COUNTS, own, strict=True))
                )
            if plan.acting[lead, position]:
                varies, gaps = differences[lead, position]
                shown, gaps = names[varies & is_own].tolist(), gaps[:, varies & is_own]
                if (lead, position) in worst:
                    further, their_gaps = worst[lead, position]
                    shown, gaps = shown + further, np.hstack([gaps, their_gaps])
                columns = dict(zip(("before", "after", "uncalibrated"), gaps.tolist(), strict=True))
                context.records.balance.append(label | {"column": shown} | columns)


def _differences(
    plan: _Plan, sums: Floats, changes: Floats, moments: Floats
) -> dict[tuple[int, int], tuple[Flags, Floats]]:
    """For each period and arm that acts in it: which columns vary, and their three gaps in standard deviations."""
    found = {}
    for lead, position in np.argwhere(plan.acting).tolist():
        deviations = _deviations(moments[lead])[plan.history.start : -1]
        gaps = _gaps(plan, plan.arms[position], sums[lead, position], changes[lead, position])
        found[lead, position] = deviations > 0, gaps / np.where(deviations > 0, deviations, 1.0)
    return found


def _worst_screened(
    context: EstimationContext, plan: _Plan, wide: WideDesign
) -> dict[tuple[int, int], tuple[list[str], Floats]]:
    """For each period and arm, the names and gaps of the screened columns that any of the arms balances worst."""
    known = {each.name for each in replace(context.design, reduced=()).features}
    screened = [each for each in np.flatnonzero(wide.screened) if wide.names[each] not in known]
    by_lead: dict[int, dict[int, Array]] = {}
    varying: dict[int, Flags] = {}
    # An arm at a time, since a shard's sums have a number for every code in every period.
    for position in np.flatnonzero(plan.acting.any(axis=0)).tolist():
        alone = replace(plan, arms=[plan.arms[position]], wide=wide.matrix, acting=plan.acting[:, [position]])
        for (lead, _), (varies, gaps) in _differences(
            alone, *context.shards.sum(_sum_up, alone, position)[1:]
        ).items():
            varying[lead] = varies[screened]
            by_lead.setdefault(lead, {})[position] = gaps[:, screened].astype(np.float32)
    found: dict[tuple[int, int], tuple[list[str], Floats]] = {}
    for lead, by_arm in by_lead.items():
        before, after, _ = np.nan_to_num(np.stack(list(by_arm.values()), axis=1))
        sizes = np.round(np.vstack([np.abs(after), np.abs(before).max(axis=0), np.ptp(after, axis=0)]), 5)
        ranked = np.argsort(-np.where(varying[lead], sizes, -1.0), axis=1, kind="stable")
        ranked = ranked[: None if len(after) > 1 else -1, : -(-_WORST // len(sizes))]
        chosen = [each for each in dict.fromkeys(ranked.ravel().tolist()) if varying[lead][each]]
        names = [wide.names[screened[each]] for each in chosen]
        found |= {
            (lead, position): (names, gaps[:, chosen].astype(np.float64)) for position, gaps in by_arm.items()
        }
    return found


def _deviations(moments: Floats) -> Floats:
    means, squares = moments / (moments[0, -1] or 1.0)
    variances = squares - means**2
    return np.sqrt(np.where(variances > _CONSTANT * squares, variances, 0.0))


def _gaps(plan: _Plan, arm: Arm, sums: Floats, change: Floats) -> Floats:
    """The history's means less everyone's: unweighted, weighted, and without calibration. NaN if no row has weight."""
    totals = sums[:_DOSES, -1:]
    means = np.divide(sums[:_DOSES], totals, out=np.full(sums[:_DOSES].shape, np.nan), where=totals > 0)
    gaps = means[[_UNWEIGHTED, _ADJUSTED, _WEIGHTED]] - means[_EVERYONE]
    if plan.ignores_no_row(arm) and (total := totals[_EVERYONE, 0]) > 0:
        # What goes with so much more treatment, by least squares. For "treat all" that is the gap of the treated.
        gaps[0] = _going_with(change / total, sums[_DOSES:] / total, means[_EVERYONE])
    return gaps[:, plan.history.start : -1]


def _going_with(change: Floats, products: Floats, means: Floats) -> Floats:
    """Each column's slopes on the treatment's, times their `change`. NaN if the treatment does not vary that way."""
    doses = len(change)
    covariances = products - np.outer(means[:doses], means)
    variances, directions = np.linalg.eigh(covariances[:, :doses])
    varies, along = variances > _CONSTANT * products.trace(), change @ directions
    if np.linalg.norm(along[~varies]) > _UNSEEN * np.linalg.norm(change):
        return np.full(len(means), np.nan)
    return along[varies] / variances[varies] @ directions[:, varies].T @ covariances


def _sum_up(shard: Shard, plan: _Plan, first: int = 0) -> tuple[Array, Floats, Floats, Floats]:
    """`first` is the position of the plan's first arm among those of its context."""
    periods, (arms, _, width) = plan.cumulative.scope.periods, plan.shape
    counts, sums = (
        np.zeros((periods, arms, plan.responses.count, len(_COUNTS)), np.int64),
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
            if plan.ignores_no_row(arm):
                changes[lead, position] = _change(shard, plan, period, given[period.trials])
            if position == plan.acting[lead].argmax():
                plain = (given[period.trials] * counted)[None]
                moments[lead] = plan.sums(shard, rows, plain, (1, 2))
            if plan.ignores_no_row(arm):
                own = slice(plan.history.start)
                doses = (plan.matrix.load(shard)[rows, own] - plan.matrix.centres[own]) / plan.matrix.scales[
                    own
                ]
                weights = np.vstack([weights, doses.T * weights[_EVERYONE]])
            sums[lead, position, : len(weights)] = plan.sums(shard, rows, weights)
    return counts, sums, changes, moments


def _counts(period: Period, enrolled: Flags, fates: list[Fates]) -> Iterator[Array]:
    """For each outcome, a value for each of `_COUNTS`. `enrolled` runs over the period's rows."""
    follows = np.logical_or.reduce([branch.follows for branch in period.branches])
    groups = enrolled.view(np.uint8) + 2 * follows.view(np.uint8)
    for each in fates:
        _, strayed, comparators, following = each.counted(period.rows, groups, period.lead)
        at_risk, _, lost, events, competing = following
        yield np.array(
            [strayed[0] + at_risk, at_risk, lost, events, competing, comparators[0], comparators[3]]
        )


def _weights(shard: Shard, period: Period, adjusted: bool) -> Floats:
    """Each row's weight on arrival: by itself, where r is not 0, as it is `adjusted` if it is, and times r."""
    weights = np.zeros((_DOSES, len(period.rows)))
    for branch in period.branches:
        weights[_EVERYONE] += branch.arriving * branch.action.applies(shard, period.rows)
        weights[_WEIGHTED] += branch.arriving * branch.ratio
        weights[_UNWEIGHTED] += branch.arriving * (branch.ratio != 0)
    weights[_ADJUSTED] = period.cumulative.sum(axis=0) if adjusted else weights[_WEIGHTED]
    return weights


def _change(shard: Shard, plan: _Plan, period: Period, given: Floats) -> Floats:
    """The weighted sum of Z^d - Z, with Z scaled."""
    doses, rows = plan.history.start, period.rows
    natural, total = plan.matrix.load(shard)[rows, :doses].T.astype(np.float64), np.zeros(doses)
    for branch in period.branches:
        if (action := branch.action).acting:
            moved = shard.load(action.name("treatment"))[rows].T - natural
            total += action.at_policy(shard, rows, np.zeros(moved.shape), moved) @ (branch.arriving * given)
    return total / plan.matrix.scales[:doses]
