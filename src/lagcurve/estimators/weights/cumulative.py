"""Cumulative weights: follow every trial from its time zero, with the weight that a policy gives it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lagcurve.arrays import Array, Flags, Floats, ones
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.actions import AppliedAction
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.setup.observation import Flag, ObservationFlags
from lagcurve.estimators.setup.time_zeros import have_room, trial_rows
from lagcurve.estimators.weights.links import SOURCES, Link, Weighted, load_periods
from lagcurve.estimators.weights.missed_first_visit import first_visit_missed
from lagcurve.kernels.weighted_sums import cumulative_weights
from lagcurve.panel.rows import indicators
from lagcurve.panel.schema.scope import Scope
from lagcurve.shard_keys import ENROLLED, NEXT, TRIALS, trial_weights_name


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
    weights: Floats
    """The outcome's weight W, for all of `TRIALS`. A trial that an event has ended keeps its last W, and one without
    room for the period has 0."""


@dataclass(frozen=True)
class CumulativeWeights:
    """The weights of a context's trials. They come a period at a time, so that no trial needs a copy of its rows."""

    scope: Scope
    flags: ObservationFlags
    links: tuple[Link, ...]
    """`TREATED`, and the other links at which some row loses its weight, or could."""
    first_missed: bool
    """Whether some unit misses the visit that is its time zero."""
    weighted: bool
    """Whether the method has weight models. Without them every weight is 1."""
    marginal: bool
    stored: bool
    """Whether they are other than the models' plain products, and so must be read from the shards."""
    discrete: bool
    resets_adherence: bool
    """Whether a unit that left the policy counts again a step later, as it never does under products of weights."""

    @classmethod
    def of(cls, context: EstimationContext) -> "CumulativeWeights":
        facts, method = context.facts, context.settings.method
        losses = {
            Link.AT_HORIZON: "missed",
            Link.MEASURED: "unmeasured",
            Link.STAYS: "lost_unmeasured",
            Link.RETURNS: "lost_measured",
            Link.ATTENDS_NEXT: "missed",
        }
        return cls(
            facts.scope,
            context.flags,
            (Link.TREATED, *(link for link, count in losses.items() if facts.steps_with(count))),
            first_visit_missed(context),
            method.uses_weights,
            method.is_marginal,
            method.is_marginal or context.settings.adjusts_weights,
            not facts.treatment_is_continuous,
            method.is_marginal or not (method.uses_weights or facts.scope.sequential),
        )

    @property
    def any_missed(self) -> bool:
        """Whether some visit is missed."""
        return Link.AT_HORIZON in self.links

    def is_borrowed(self, link: Link) -> bool:
        """Whether a link's stored weights are those of the primary outcome."""
        return self.flags.borrows_dropout and link in (Link.TREATED, Link.STAYS, Link.RETURNS)

    def stored_as(self, link: Link) -> Link:
        """The link whose stored weights serve for this one: itself or, if it changes nothing, an earlier one."""
        if link in self.links:
            return link
        return Link.TREATED if link is Link.AT_HORIZON else self.stored_as(SOURCES[link])

    def load(
        self, shard: Shard, arm: int, state: int, link: Link, periods: tuple[int, ...]
    ) -> tuple[Array, Weighted]:
        """The stored weights of some periods, for the arm at this position in its context, with each one's period."""
        link = self.stored_as(link)
        owner = 0 if self.is_borrowed(link) else self.flags.owner
        return load_periods(shard, trial_weights_name(owner, arm, state, link), periods)

    def of_observation(self, shard: Shard) -> Iterator[Period]:
        """Follow the trials with treatment left alone, which shows what dropout and missingness cost by themselves."""
        natural = Arm.natural(self.scope.periods)
        return replace(self, stored=False).follow(shard, -1, natural, shard.load(ENROLLED))

    def follow(self, shard: Shard, position: int, arm: Arm, first: Flags | None = None) -> Iterator[Period]:
        """Each period of the trials under the arm at this `position` in its context.

        `first` is a mask over `TRIALS` of those that start with a weight of 1. By default all do.
        """
        flags, ended = self.flags, shard.load(indicators.ENDED)
        reach = {0: np.ones(len(shard.load(TRIALS)), bool) if first is None else first}
        arriving = attending = reach[0][None].astype(np.float64)
        if self.first_missed:
            attending = arriving * self._weight(shard, flags.attends_first, shard.load(TRIALS))
        resets = self.resets_adherence and len(arm.states) == 1
        of_ended = np.zeros(len(reach[0]))
        for lead, (trials, rows) in enumerate(trial_rows(shard, self.scope.periods)):
            ratios, goes_on = self._ratios(shard, arm, lead, rows), shard.load(NEXT)[rows] >= 0
            if self.stored:
                cumulative, measured, passed_on = (
                    self._read(shard, position, arm, lead, rows, link)
                    for link in (Link.TREATED, Link.MEASURED, Link.RETURNS)
                )
                measured, passed_on = measured.sum(axis=0), passed_on[:, goes_on]
            else:
                cumulative, passed_on = self._carried(shard, arm, lead, rows, arriving, ratios)
                at_horizon = cumulative
                if self.any_missed:
                    at_horizon = self._carried(shard, arm, lead, rows, attending, ratios)[0]
                    attending = self._carried(shard, arm, lead, rows, arriving, ratios, flags.attends_next)[1]
                measured = at_horizon.sum(axis=0) * self._weight(shard, flags.measured, rows)

            branches, onward = [], dict[int, Flags]()
            for (state, action, following), ratio in zip(arm.branches(lead), ratios, strict=True):
                follows = self._possible(shard, action, rows) & (reach[state] | resets)
                own = arriving[arm.states_by_period[lead].index(state)]
                branches.append(Branch(action, reach[state], own, ratio, follows))
                onward[following] = onward.get(following, False) | follows
            weights = of_ended.copy()
            weights[trials] = measured
            if self.scope.measured is not None:
                weights *= have_room(shard, self.scope, lead)
            yield Period(lead, trials, rows, branches, cumulative, weights)

            last = np.flatnonzero(ended[rows])
            if self.stored:
                stayed = (
                    self._read(shard, position, arm, lead, rows, Link.STAYS)[:, last].sum(axis=0)
                    if len(last)
                    else 0.0
                )
            else:
                stayed = cumulative[:, last].sum(axis=0) * self._weight(shard, flags.stays, rows[last])
            of_ended[trials[last]] = stayed
            arriving, reach = passed_on, {state: each[goes_on] for state, each in onward.items()}

    def _read(self, shard: Shard, position: int, arm: Arm, period: int, rows: Array, link: Link) -> Floats:
        """A link's stored weights on a period's rows, by the state that follows."""
        states = arm.states_by_period[period + 1]
        return np.stack(
            [self.load(shard, position, state, link, (period,))[1].among(rows) for state in states]
        )

    def _ratios(self, shard: Shard, arm: Arm, period: int, rows: Array) -> Floats:
        """The density ratios of a period's rows, for each of the arm's branches."""
        actions = (action for _, action, _ in arm.branches(period))
        return np.stack(
            [action.ratio(shard, rows) if self.weighted else ones(len(rows)) for action in actions]
        )

    def _carried(
        self,
        shard: Shard,
        arm: Arm,
        period: int,
        rows: Array,
        arriving: Floats,
        ratios: Floats,
        returning: Flag | None = None,
    ) -> tuple[Floats, Floats]:
        """ω on a period's rows, and the weight that it brings to their successors, each by the state that follows."""
        before, after = arm.states_by_period[period : period + 2]
        branches = np.array([(before.index(state), after.index(to)) for state, _, to in arm.branches(period)])
        staying = self._weight(shard, self.flags.stays, rows) * self._weight(
            shard, returning or self.flags.returns, rows
        )
        return cumulative_weights(arriving, ratios, branches, staying, shard.load(NEXT)[rows] >= 0)

    def _weight(self, shard: Shard, flag: Flag, rows: Array) -> Floats:
        return flag.weight(shard)[rows] if self.weighted else ones(len(rows))

    def _possible(self, shard: Shard, action: AppliedAction, rows: Array) -> Flags:
        """Whether the action could have given each row's treatment. Any dose is taken to be such."""
        if action.acting and self.discrete:
            return shard.load(action.name("possible"))[rows]
        return action.applies(shard, rows)
