"""Forward weights ω: what a row stands for, given the treatments up to and including its own.

They are stored for TMLE and marginal weighting, which start at the first rows and take policies without memory.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.applied_rules import AppliedRule
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.weights.censoring import FIRST, A, C, D, Flag
from lagcurve.estimators.weights.missed_first_visit import first_visit_missed
from lagcurve.learners.regression.task import Layout
from lagcurve.shard_keys import NEXT

LARGEST_WEIGHT = 1e100
"""Products stop here, so that their squares stay finite. The diagnostics warn long before."""


def step_rows(shard: Shard, layout: Layout) -> list[slice]:
    starts = layout.starts(shard).tolist()
    return [slice(start, stop) for start, stop in pairwise(starts)]


def passed_on(shard: Shard, rows: slice, omega: Floats, returning: Flag = D) -> Floats:
    """ω · C / g_C · D / g_D of one step's rows, on the rows of the next: the order of units is the same."""
    weights = omega * C.weight(shard)[rows] * returning.weight(shard)[rows]
    return np.minimum(weights[shard.load(NEXT)[rows] >= 0], LARGEST_WEIGHT)


def store_products(shard: Shard, moves: list[AppliedRule], layout: Layout) -> None:
    steps = step_rows(shard, layout)
    for move in moves:
        omega = move.ratio(shard, slice(0, steps[-1].stop)).copy()
        for rows, following in pairwise(steps):
            omega[following] *= passed_on(shard, rows, omega[rows])
        shard.save(move.name("omega"), omega)


@dataclass(frozen=True)
class Visits:
    """Leads the weights ω to the outcomes. At a horizon, those who attend stand for those who do not."""

    layout: Layout
    any_missed: bool
    first_missed: bool

    @classmethod
    def of(cls, context: EstimationContext) -> "Visits":
        return cls(context.layout, bool(context.facts.steps_with("missed")), first_visit_missed(context))

    def at_horizon(self, shard: Shard, move: AppliedRule) -> Floats:
        """The stored ω, with A in place of D on the step that leads to each row."""
        omega = shard.load(move.name("omega"))
        if not self.any_missed:
            return omega
        steps = step_rows(shard, self.layout)
        weights = move.ratio(shard, slice(0, steps[-1].stop)).copy()
        if self.first_missed:
            weights[steps[0]] *= FIRST.weight(shard)[steps[0]]
        for rows, following in pairwise(steps):
            weights[following] *= passed_on(shard, rows, omega[rows], A)
        return weights
