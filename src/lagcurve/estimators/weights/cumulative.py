"""Cumulative weights: follow every trial from its time zero, with the weight that a policy gives it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lagcurve.arrays import Array, Flags, Floats, frozen, ones
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.actions import AppliedAction
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.setup.time_zeros import trial_rows
from lagcurve.estimators.weights.censoring import FIRST, A, C, D, Flag, M
from lagcurve.estimators.weights.missed_first_visit import first_visit_missed
from lagcurve.kernels.weighted_sums import cumulative_weights
from lagcurve.panel.rows import indicators
from lagcurve.panel.schema.scope import Scope
from lagcurve.shard_keys import ENROLLED, NEXT, TRIALS, marginal_name, trial_weights_name


@dataclass(frozen=True)
class Branch:
    """One way through a period: an action from one state of a policy. Arrays run over the period's rows."""

    action: AppliedAction
    reachable: Flags
    """Whether the policy could have given the earlier treatments and be about to take this action."""
    arriving: Floats
    """The weight that the row brings into the period, before its own treatment."""
    ratio: Floats
    follows: Flags
    """Whether the policy could have given this row's treatment as well."""


@dataclass(frozen=True)
class Period:
    """One period since time zero, of all a shard's trials under one policy."""

    lead: int
    trials: Array
    """The positions in `TRIALS` of the trials that still have a row."""
    rows: Array
    branches: list[Branch]
    cumulative: Floats
    """ω, up to and including the row's treatment: the states that follow × rows."""
    at_horizon: Floats
    """ω where this period's outcome is the one asked for, so that those who attend stand for those who do not."""
    weights: Floats
    """The outcome's weight W, for all of `TRIALS`. A trial that an event has ended keeps its last W and outcome."""
    outcomes: Floats


@dataclass(frozen=True)
class CumulativeWeights:
    """The weights of a context's trials. They come a period at a time, so that no trial needs a copy of its rows."""

    scope: Scope
    any_missed: bool
    """Whether some visit is missed."""
    first_missed: bool
    weighted: bool
    """Without weight models, every weight is 1."""
    marginal: bool
    discrete: bool
    resets_adherence: bool
    """Whether a unit that left the policy counts again a step later, as it never does under products of weights."""

    @classmethod
    def of(cls, context: EstimationContext) -> "CumulativeWeights":
        facts, method = context.facts, context.settings.method
        missed = bool(facts.steps_with("missed")), first_visit_missed(context)
        resets = method.is_marginal or not (method.uses_weights or facts.scope.sequential)
        discrete = not facts.treatment_is_continuous
        return cls(facts.scope, *missed, method.uses_weights, method.is_marginal, discrete, resets)

    def of_observation(self, shard: Shard) -> Iterator[Period]:
        """Follow the trials with treatment left alone, which shows what dropout and missingness cost by themselves."""
        natural = Arm.natural(self.scope.periods)
        return replace(self, marginal=False).follow(shard, natural, shard.load(ENROLLED))

    def follow(self, shard: Shard, arm: Arm, first: Flags | None = None) -> Iterator[Period]:
        """Each period of the trials under an arm: all of `TRIALS`, or those flagged as `first`."""
        response, ended = shard.load(indicators.RESPONSE), shard.load(indicators.ENDED)
        reach = {0: np.ones(len(shard.load(TRIALS)), bool) if first is None else first}
        arriving = attending = reach[0][None].astype(np.float64)
        if self.first_missed:
            attending = arriving * self._weight(shard, FIRST, shard.load(TRIALS))
        resets = self.resets_adherence and len(arm.states) == 1
        of_ended, outcomes = np.zeros((2, len(reach[0])))
        for lead, (trials, rows) in enumerate(trial_rows(shard, self.scope.periods)):
            ratios, brought = self.ratios(shard, arm, lead, rows), arriving
            if self.marginal and lead:
                fitted = lead <= self.scope.leads[-1]
                brought = shard.load(marginal_name(arm.index, lead)) if fitted else 0 * arriving
            cumulative, passed_on = self.carried(shard, arm, lead, rows, brought, ratios)
            at_horizon = cumulative
            if self.any_missed:
                at_horizon = self.carried(shard, arm, lead, rows, attending, ratios)[0]
                attending = self.carried(shard, arm, lead, rows, brought, ratios, A)[1]

            branches, onward = [], dict[int, Flags]()
            for (state, action, following), ratio in zip(arm.branches(lead), ratios, strict=True):
                follows = self._possible(shard, action, rows) & (reach[state] | resets)
                own = arriving[arm.states_by_period[lead].index(state)]
                branches.append(Branch(action, reach[state], own, ratio, follows))
                onward[following] = onward.get(following, False) | follows
            weights = of_ended.copy()
            weights[trials] = at_horizon.sum(axis=0) * self._weight(shard, M, rows)
            outcomes[trials] = response[rows]
            yield Period(lead, trials, rows, branches, cumulative, at_horizon, weights, outcomes)

            last, goes_on = np.flatnonzero(ended[rows]), shard.load(NEXT)[rows] >= 0
            of_ended[trials[last]] = cumulative[:, last].sum(axis=0) * self._weight(shard, C, rows[last])
            arriving, reach = passed_on, {state: each[goes_on] for state, each in onward.items()}

    def ratios(self, shard: Shard, arm: Arm, period: int, rows: Array) -> Floats:
        """The density ratios of a period's rows, for each of the arm's branches."""
        actions = (action for _, action, _ in arm.branches(period))
        return np.stack(
            [action.ratio(shard, rows) if self.weighted else ones(len(rows)) for action in actions]
        )

    def carried(
        self,
        shard: Shard,
        arm: Arm,
        period: int,
        rows: Array,
        arriving: Floats,
        ratios: Floats,
        returning: Flag = D,
    ) -> tuple[Floats, Floats]:
        """ω on a period's rows, and the weight that it brings to their successors, each by the state that follows."""
        before, after = arm.states_by_period[period : period + 2]
        branches = np.array([(before.index(state), after.index(to)) for state, _, to in arm.branches(period)])
        staying = self._weight(shard, C, rows) * self._weight(shard, returning, rows)
        return cumulative_weights(frozen(arriving), ratios, branches, staying, shard.load(NEXT)[rows] >= 0)

    def _weight(self, shard: Shard, flag: Flag, rows: Array) -> Floats:
        return flag.weight(shard)[rows] if self.weighted else ones(len(rows))

    def _possible(self, shard: Shard, action: AppliedAction, rows: Array) -> Flags:
        """Whether the action could have given each row's treatment. Any dose is taken to be such."""
        if action.acting and self.discrete:
            return shard.load(action.name("possible"))[rows]
        return action.applies(shard, rows)


def store_trial_weights(shard: Shard, arms: list[Arm], weights: CumulativeWeights) -> None:
    """Store each ω that is not 0, in a table for each arm and state that follows: see `trial_weights_name`."""
    for position, arm in enumerate(arms):
        parts: dict[int, list[list[Array]]] = {}
        for period in weights.follow(shard, arm):
            states = arm.states_by_period[period.lead + 1]
            for state, *both in zip(states, period.cumulative, period.at_horizon, strict=True):
                kept = np.flatnonzero(np.logical_or(*both))
                places = np.full(len(kept), period.lead, np.int32), period.rows[kept].astype(np.int32)
                own = (each[kept] for each in (both if weights.any_missed else both[:1]))
                parts.setdefault(state, []).append([*places, *own])
        for state, by_period in parts.items():
            periods, rows, *both = map(np.concatenate, zip(*by_period, strict=True))
            table = {"period": periods, "row": rows, "weight": both[0], "at_horizon": both[-1]}
            shard.save(trial_weights_name(position, state), table)
