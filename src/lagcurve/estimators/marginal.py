"""Marginal weights: the product of past weights, replaced by its expectation given the Markov state.

The idea is Kallus and Uehara's double reinforcement learning (arXiv 1909.05850).
"""

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.engine.store import Shard
from lagcurve.estimators.arm_set import ArmSet
from lagcurve.estimators.forward import passed_on, step_rows
from lagcurve.estimators.moves import Move
from lagcurve.learners.data import Layout, Regression
from lagcurve.stored import MARGINAL, NEXT, marginal_name


def fit_marginal_weights(arm_set: ArmSet) -> None:
    shards, layout, last = arm_set.shards, arm_set.layout, arm_set.facts.horizons[-1]
    for move in arm_set.moves:
        shards.each(_start, move, layout)
        for step in range(1, last + 1):
            shards.each(_store_target, move, layout, step)
            target, followed = (
                marginal_name(move.index, "target", step),
                marginal_name(move.index, "followed"),
            )
            regression = Regression(arm_set.matrix, arm_set.history, target, (0,), (step,), followed)
            label = {"model": "marginal weight", "policy": move.policy.name, "step": step}
            arm_set.regress("treatment", regression, marginal_name(move.index, "mu", step), [label])
            wanted, predicted = shards.sum(_totals, move, layout, step)
            shards.each(_store_omega, move, layout, step, wanted / predicted if predicted > 0 else 0.0)
        shards.each(_join_steps, move, layout, last)
        shards.drop(MARGINAL)


def _start(shard: Shard, move: Move, layout: Layout) -> None:
    """Flag the rows whose predecessor has r ≠ 0. Testing ω instead would never let a unit count again."""
    successor = shard.load(NEXT)
    ratio = move.ratio(shard, slice(0, len(successor)))
    followed = np.zeros(len(successor), bool)
    followed[successor[(successor >= 0) & (ratio != 0)]] = True
    shard.save(marginal_name(move.index, "followed"), followed)
    shard.save(marginal_name(move.index, "omega"), ratio[layout.span(shard, (0,))])


def _store_target(shard: Shard, move: Move, layout: Layout, step: int) -> None:
    previous = shard.load(marginal_name(move.index, "omega", step - 1))
    shard.save(
        marginal_name(move.index, "target", step),
        passed_on(shard, layout.span(shard, (step - 1,)), previous)[None],
    )


def _unscaled(shard: Shard, move: Move, step: int, rows: slice) -> Floats:
    return (
        shard.load(marginal_name(move.index, "mu", step))[0].clip(0.0)
        * shard.load(marginal_name(move.index, "followed"))[rows]
    )


def _totals(shard: Shard, move: Move, layout: Layout, step: int) -> tuple[float, float]:
    rows = layout.span(shard, (step,))
    weights, target = layout.weights(shard, rows), shard.load(marginal_name(move.index, "target", step))[0]
    return float(weights @ target), float(weights @ _unscaled(shard, move, step, rows))


def _store_omega(shard: Shard, move: Move, layout: Layout, step: int, factor: float) -> None:
    rows = layout.span(shard, (step,))
    shard.save(
        marginal_name(move.index, "omega", step),
        factor * _unscaled(shard, move, step, rows) * move.ratio(shard, rows),
    )


def _join_steps(shard: Shard, move: Move, layout: Layout, last: int) -> None:
    omega = np.zeros(len(shard.load(NEXT)))
    for step, rows in enumerate(step_rows(shard, layout)[: last + 1]):
        omega[rows] = shard.load(marginal_name(move.index, "omega", step))
    shard.save(move.name("omega"), omega)
