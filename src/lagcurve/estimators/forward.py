"""Forward weights ω: what a row stands for, given the treatments up to and including its own."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.engine.store import Shard
from lagcurve.estimators.arms import Arm
from lagcurve.estimators.arrange import NEXT, OWNER
from lagcurve.estimators.observation import C, D, M
from lagcurve.learners.data import Layout
from lagcurve.panel import flags

_LARGEST_WEIGHT = 1e100
"""Products stop here, so that their squares stay finite. The diagnostics warn long before."""


def step_rows(shard: Shard, layout: Layout) -> list[slice]:
    starts = layout.starts(shard).tolist()
    return [slice(start, stop) for start, stop in pairwise(starts)]


def passed_on(shard: Shard, rows: slice, omega: Floats) -> Floats:
    """ω · C / g_C · D / g_D of one step's rows, on the rows of the next: the order of units is the same."""
    weights = omega * C.weight(shard)[rows] * D.weight(shard)[rows]
    return np.minimum(weights[shard.load(NEXT)[rows] >= 0], _LARGEST_WEIGHT)


def store_products(shard: Shard, arms: list[Arm], layout: Layout) -> None:
    for arm in arms:
        shard.save(arm.name("omega"), products(shard, arm, layout))


def products(shard: Shard, arm: Arm, layout: Layout) -> Floats:
    steps = step_rows(shard, layout)
    omega = arm.ratio(shard, slice(0, steps[-1].stop)).copy()
    for rows, following in pairwise(steps):
        omega[following] *= passed_on(shard, rows, omega[rows])
    return omega


@dataclass(frozen=True)
class Horizon:
    """Each unit's weight W and outcome at one step. Units ended by an event keep those of their last row."""

    step: int
    weights: Floats
    outcomes: Floats


def horizons(shard: Shard, omega: Floats, layout: Layout) -> Iterator[Horizon]:
    steps = step_rows(shard, layout)
    owner, response, ended = shard.load(OWNER), shard.load(flags.RESPONSE), shard.load(flags.ENDED)
    measured, stays = M.weight(shard), C.weight(shard)
    frozen, outcomes = np.zeros(steps[0].stop), np.zeros(steps[0].stop)
    for step, rows in enumerate(steps):
        weights = frozen.copy()
        weights[owner[rows]], outcomes[owner[rows]] = omega[rows] * measured[rows], response[rows]
        yield Horizon(step, weights, outcomes)
        last = rows.start + np.flatnonzero(ended[rows])
        frozen[owner[last]] = omega[last] * stays[last]
