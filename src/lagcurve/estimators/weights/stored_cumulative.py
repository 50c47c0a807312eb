"""Cumulative weights that are stored, a period and a link at a time, so that each can be adjusted before the next.

With b the weight brought into a period and e the error of its outcome regression, an estimate's bias is
Σ b · e(Zᵈ, H) - Σ ω · e(Z, H). So the goal of ω is b at the policy's treatments, and that of each later link the
link before it.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.actions import AppliedAction
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.weights.balancing_basis import BalancingBasis
from lagcurve.estimators.weights.calibration import Draft, adjust
from lagcurve.estimators.weights.censoring import FlagModel, flag_models
from lagcurve.estimators.weights.cumulative import CumulativeWeights
from lagcurve.estimators.weights.links import SOURCES, Link, Weighted, save_periods
from lagcurve.estimators.weights.marginal import fit_marginal_weights
from lagcurve.kernels.weighted_sums import LARGEST_WEIGHT
from lagcurve.learners.regression.complexity import Complexity
from lagcurve.learners.regression.matrix import Layout
from lagcurve.shard_keys import (
    ENROLLED,
    MARGINAL_WORK,
    PERIOD_WEIGHTS,
    TRIALS,
    marginal_work_name,
    period_weights_name,
    trial_weights_name,
)

_HALF_FORGOTTEN = 300
"""The effective sample at which the weights brought into a period are drawn halfway to their mean."""


@dataclass(frozen=True)
class _Linked(Draft):
    """The weights after one link, of the trials that leave a period in one state of an arm."""

    chain: CumulativeWeights
    layout: Layout
    position: int
    arm: Arm
    period: int
    state: int
    link: Link

    @property
    @abstractmethod
    def is_estimated(self) -> bool:
        """Whether a model has a part in the link, and some estimate uses it. Any other link is left as it is."""

    @property
    def name(self) -> str:
        return period_weights_name(self.chain.flags.owner, self.position, self.period, self.state, self.link)

    def _earlier(self, shard: Shard, period: int, state: int) -> Weighted:
        link = self.chain.stored_as(SOURCES[self.link])
        if self.chain.is_borrowed(link):
            return self.chain.load(shard, self.position, state, link, (period,))[1]
        return Weighted.load(
            shard, period_weights_name(self.chain.flags.owner, self.position, period, state, link)
        )


@dataclass(frozen=True)
class _Treated(_Linked):
    """The weights after the treatment's link, `TREATED` or `AT_HORIZON`: those brought into the period, times r."""

    forgotten: float = 0.0
    """The share, from 0 to 1, by which the weights brought in are shrunk towards their mean."""
    means: tuple[float, ...] = ()
    """The mean of the weights brought in, for each branch."""

    @property
    def is_estimated(self) -> bool:
        scope = self.chain.scope
        used = self.period in scope.leads if self.link is Link.AT_HORIZON else self.period <= scope.leads[-1]
        stands_in = self._is_marginal or self._for_first_visit
        steps = tuple(start + self.period for start in scope.starts)
        return used and (stands_in or any(action.acts_in(steps) for _, action in self._branches()))

    @property
    def _is_marginal(self) -> bool:
        return self.chain.marginal and self.period > 0 and self.link is Link.TREATED

    @property
    def _for_first_visit(self) -> bool:
        return self.chain.first_missed and self.period == 0 and self.link is Link.AT_HORIZON

    def start(self, shard: Shard) -> Weighted:
        parts = []
        for branch, ((rows, weights), ratios) in enumerate(self.factors(shard)):
            if self.forgotten:
                weights = weights + self.forgotten * (self.means[branch] - weights)
            parts.append(Weighted(rows, weights).times(ratios))
        rows, weights = Weighted.total(parts)
        return Weighted(rows, weights.clip(-LARGEST_WEIGHT, LARGEST_WEIGHT))

    def factors(self, shard: Shard) -> Iterator[tuple[Weighted, Floats]]:
        """For each branch that leads to its state: the weights to start from, and those rows' density ratios."""
        for state, action in self._branches():
            brought = self._marginal(shard, state) if self._is_marginal else self._brought(shard, state)
            yield brought, action.ratio(shard, brought.rows)

    def goal(self, shard: Shard) -> Iterator[tuple[Weighted, Array | None]]:
        for state, action in self._branches():
            brought = self._brought(shard, state)
            rows = brought.rows
            applies = action.applies(shard, rows).astype(np.float64)
            if action.acting:
                changed = shard.load(action.name("changed"))[rows].astype(np.float64)
                moved = action.at_policy(shard, rows, np.zeros(len(rows)), changed)
                yield brought.times(moved), shard.load(action.name("treatment"))
                applies -= moved
            yield brought.times(applies), None

    def _branches(self) -> Iterator[tuple[int, AppliedAction]]:
        return ((state, action) for state, action, to in self.arm.branches(self.period) if to == self.state)

    def _brought(self, shard: Shard, state: int) -> Weighted:
        """The weights b that trials in this state bring into the period, before its treatment."""
        if self.period:
            return self._earlier(shard, self.period - 1, state).passed_on(shard)
        trials = shard.load(TRIALS)
        everyone = Weighted(trials, np.ones(len(trials)))
        return (
            everyone.times(self.chain.flags.attends_first.weight(shard)[trials])
            if self._for_first_visit
            else everyone
        )

    def _marginal(self, shard: Shard, state: int) -> Weighted:
        if self.period > self.chain.scope.leads[-1]:
            return Weighted(np.zeros(0, np.int32), np.zeros(0))
        return Weighted.load(
            shard, marginal_work_name(self.chain.flags.owner, self.position, self.period, "weights", state)
        )


@dataclass(frozen=True)
class _Observed(_Linked):
    """The weights after a link for being observed: those of the link before, times flag / probability."""

    model: FlagModel

    @property
    def is_estimated(self) -> bool:
        scope, period = self.chain.scope, self.period
        horizon = {Link.MEASURED: period, Link.ATTENDS_NEXT: period + 1}.get(self.link)
        used = period < scope.leads[-1] if horizon is None else horizon in scope.leads
        return used and not set(self.model.steps).isdisjoint(start + period for start in scope.starts)

    def start(self, shard: Shard) -> Weighted:
        earlier = self._earlier(shard, self.period, self.state)
        return earlier.times(self.model.flag.weight(shard)[earlier.rows])

    def goal(self, shard: Shard) -> Iterator[tuple[Weighted, Array | None]]:
        earlier = self._earlier(shard, self.period, self.state)
        yield earlier.only(self.adjustable(shard, earlier.rows)), None

    def adjustable(self, shard: Shard, rows: Array) -> Flags:
        modelled = np.isin(np.arange(self.layout.strata), self.model.steps)[
            self.layout.strata_of(shard, rows)
        ]
        return (
            modelled if self.model.flag.among is None else modelled & shard.load(self.model.flag.among)[rows]
        )


def store_cumulative_weights(context: EstimationContext) -> None:
    """Store each arm's weights after every link that is not borrowed, under `trial_weights_name`."""
    shards, settings, chain = context.shards, context.settings, CumulativeWeights.of(context)
    basis_on = cache(partial(BalancingBasis.of, context))
    time_zeros, models = shards.sum(_count_time_zeros), flag_models(context)
    links = [link for link in chain.links if not chain.is_borrowed(link)]
    needed: dict[tuple[int, int], Complexity] = {}
    for period in range(chain.scope.periods):
        if chain.marginal and Link.TREATED in links and 0 < period <= chain.scope.leads[-1]:
            fit_marginal_weights(context, period, needed)
        for link in links:
            model = models.get(link)
            drafts = list(_drafts(context, chain, period, link, model))
            adjusted = [each for each in drafts if settings.adjusts_weights and each.is_estimated]
            if plain := [each for each in drafts if not (settings.adjusts_weights and each.is_estimated)]:
                shards.each(_store_starts, plain)
            if not adjusted:
                continue
            columns = context.treatment_and_history if model is None else model.columns
            basis = basis_on(columns) if settings.calibrates else None
            if period and settings.calibrates and settings.method.models_outcome:
                adjusted = _forgetting(shards, adjusted)
            for draft, found in zip(adjusted, adjust(context, adjusted, basis, time_zeros), strict=True):
                label = {"policy": draft.arm.policy.name, "step": period, "link": str(link)}
                context.records.calibration.append(label | found)
    shards.each(_gather_periods, context.arms, chain.flags.owner, links)
    shards.drop(PERIOD_WEIGHTS, MARGINAL_WORK)


def _drafts(
    context: EstimationContext, chain: CumulativeWeights, period: int, link: Link, model: FlagModel | None
) -> Iterator[_Linked]:
    for position, arm in enumerate(context.arms):
        for state in arm.states_by_period[period + 1]:
            place = chain, context.layout, position, arm, period, state, link
            yield _Treated(*place) if model is None else _Observed(*place, model)


def _forgetting(shards: Shards, drafts: list[_Linked]) -> list[_Linked]:
    """The drafts, with the weights brought into a treatment's link shrunk to their mean, more so in a small sample.

    The goal is not shrunk, so calibration restores the part of those weights that the present history explains. The
    rest is noise.
    """
    treated = [each for each in drafts if isinstance(each, _Treated)]
    if not treated:
        return drafts
    result: list[_Linked] = []
    for draft, sums in zip(treated, shards.sum(_sum_factors, treated), strict=True):
        counts, brought, totals, squares = sums.T
        size = totals.sum() ** 2 / max(squares.sum(), 1e-300)
        means = tuple((brought / counts.clip(1e-300)).tolist())
        result.append(replace(draft, forgotten=_HALF_FORGOTTEN / (_HALF_FORGOTTEN + size), means=means))
    return result


def _sum_factors(shard: Shard, drafts: list[_Treated]) -> tuple[Floats, ...]:
    """For each draft and branch: Σ 1, Σ b, Σ b r and Σ (b r)², with survey weights."""

    def sums(layout: Layout, brought: Weighted, ratios: Floats) -> Floats:
        given = layout.weights(shard, brought.rows)
        products = given * brought.weights * ratios
        return np.array([given.sum(), given @ brought.weights, products.sum(), products @ products])

    return tuple(np.array([sums(draft.layout, *each) for each in draft.factors(shard)]) for draft in drafts)


def _count_time_zeros(shard: Shard) -> int:
    return int(np.count_nonzero(shard.load(ENROLLED)))


def _store_starts(shard: Shard, drafts: list[_Linked]) -> None:
    for draft in drafts:
        draft.start(shard).save(shard, draft.name)


def _gather_periods(shard: Shard, arms: list[Arm], owner: int, links: list[Link]) -> None:
    for position, arm in enumerate(arms):
        states = arm.states_by_period[1:]
        for state in set().union(*states):
            for link in links:
                by_period = {
                    period: Weighted.load(shard, period_weights_name(owner, position, period, state, link))
                    for period, possible in enumerate(states)
                    if state in possible
                }
                save_periods(shard, trial_weights_name(owner, position, state, link), by_period)
