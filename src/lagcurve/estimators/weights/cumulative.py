"""Follow every trial forward from its time zero, with the weight that the policy gives it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.applied_rules import AppliedRule
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.setup.time_zeros import trial_rows
from lagcurve.estimators.weights.censoring import FIRST, A, C, D, Flag, M
from lagcurve.estimators.weights.forward import LARGEST_WEIGHT, Visits
from lagcurve.panel.rows import indicators
from lagcurve.shard_keys import ENROLLED, NEXT, OWNER, TRIALS, UNIT_WEIGHTS


@dataclass(frozen=True)
class Branch:
    """One way through a period. Arrays run over the period's rows."""

    move: AppliedRule | None
    """None where nothing is done."""
    reachable: Flags
    """Whether the policy could have given the earlier treatments and be about to make this move."""
    arriving: Floats
    """What the row stands for, before its own treatment."""
    ratio: Floats
    follows: Flags
    """Whether it could have given this row's treatment as well."""


@dataclass(frozen=True)
class Period:
    lead: int
    trials: Array
    """The positions in `TRIALS` of those that still have a row."""
    rows: Array
    branches: list[Branch]
    weights: Floats
    """W, for all of `TRIALS`. Those ended by an event keep that of their last row, and its outcome."""
    outcomes: Floats


@dataclass(frozen=True)
class Walk:
    periods: int
    visits: Visits
    weighted: bool
    """Without weight models, every weight is 1."""
    marginal: bool
    discrete: bool
    forgives: bool
    """Whether a unit that left the policy counts again a step later. Products of weights never forgive."""

    @classmethod
    def of(cls, context: EstimationContext) -> "Walk":
        facts, weighted, marginal = (
            context.facts,
            context.settings.uses_weights,
            context.settings.weighting == "marginal",
        )
        forgives = marginal or not (weighted or facts.scope.sequential)
        return cls(
            facts.scope.periods,
            Visits.of(context),
            weighted,
            marginal,
            not facts.treatment_is_continuous,
            forgives,
        )

    def follow(self, shard: Shard, arm: Arm | None) -> Iterator[Period]:
        """Without an arm nothing is done, which shows what dropout and missingness cost by themselves."""
        enrolled, response, ended = (
            shard.load(ENROLLED),
            shard.load(indicators.RESPONSE),
            shard.load(indicators.ENDED),
        )
        first = enrolled if arm is None else np.ones(len(enrolled), bool)
        # By state: who can be in it, their weight, and their weight if this period is the last.
        reach, arriving, attending = {0: first}, {0: 1.0 * first}, {0: 1.0 * first}
        if self.weighted and self.visits.first_missed:
            attending[0] *= FIRST.weight(shard)[shard.load(TRIALS)]
        frozen, outcomes = np.zeros(len(enrolled)), np.zeros(len(enrolled))
        for lead, (trials, rows) in enumerate(trial_rows(shard, self.periods)):
            branches, at_horizon = [], np.zeros(len(rows))
            onward: dict[int, Flags] = {}
            omegas: dict[int, Floats] = {}
            for state in reach:
                for move, following in [(None, 0)] if arm is None else arm.branches(state):
                    ratio = move.ratio(shard, rows) if move and self.weighted else np.ones(len(rows))
                    stored = move is not None and self.marginal
                    omega = (
                        shard.load(move.name("omega"))[rows] if move and stored else arriving[state] * ratio
                    )
                    at_horizon += attending[state] * ratio if self.visits.any_missed else omega
                    omegas[following] = omegas.get(following, 0.0) + omega
                    forgiven = self.forgives and (arm is None or len(arm.states) == 1)
                    follows = self._possible(shard, move, rows) & (reach[state] | forgiven)
                    branches.append(Branch(move, reach[state], arriving[state], ratio, follows))
                    onward[following] = onward.get(following, False) | follows
            weights = frozen.copy()
            weights[trials], outcomes[trials] = at_horizon * self._weight(shard, M, rows), response[rows]
            yield Period(lead, trials, rows, branches, weights, outcomes)

            stays, goes_on = self._weight(shard, C, rows), shard.load(NEXT)[rows] >= 0
            last = np.flatnonzero(ended[rows])
            frozen[trials[last]] = sum(omega[last] for omega in omegas.values()) * stays[last]
            reach = {state: each[goes_on] for state, each in onward.items()}
            arriving = attending = _passed_on(omegas, stays * self._weight(shard, D, rows), goes_on)
            if self.visits.any_missed:
                attending = _passed_on(omegas, stays * self._weight(shard, A, rows), goes_on)

    def _weight(self, shard: Shard, flag: Flag, rows: Array) -> Floats:
        return flag.weight(shard)[rows] if self.weighted else np.ones(len(rows))

    def _possible(self, shard: Shard, move: AppliedRule | None, rows: Array) -> Flags:
        """Whether the move could have given the row's treatment. Any dose is taken to be such."""
        if move is not None and move.acting and self.discrete:
            return shard.load(move.name("possible"))[rows]
        return move.applies(shard, rows) if move is not None else np.ones(len(rows), bool)


def _passed_on(omegas: dict[int, Floats], weights: Floats, goes_on: Flags) -> dict[int, Floats]:
    return {state: np.minimum((omega * weights)[goes_on], LARGEST_WEIGHT) for state, omega in omegas.items()}


def survey_weights(shard: Shard) -> Floats:
    """Of each of `TRIALS`."""
    return shard.load(UNIT_WEIGHTS)[shard.load(OWNER)[shard.load(TRIALS)]]
