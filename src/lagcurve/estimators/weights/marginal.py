"""Marginal weights: the product of past weights, replaced by its expectation given the Markov state.

The idea is Kallus and Uehara's double reinforcement learning (arXiv 1909.05850).
"""

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.applied_rules import AppliedRule
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.weights.forward import passed_on, step_rows
from lagcurve.learners.regression.task import Layout, Regression
from lagcurve.shard_keys import MARGINAL, NEXT, marginal_name


def fit_marginal_weights(context: EstimationContext) -> None:
    shards, layout, last = context.shards, context.layout, context.facts.horizons[-1]
    for move in context.moves:
        shards.each(_start, move, layout)
        for step in range(1, last + 1):
            shards.each(_store_target, move, layout, step)
            target, followed = (
                marginal_name(move.index, "target", step),
                marginal_name(move.index, "followed"),
            )
            regression = Regression(context.matrix, context.history, target, (0,), (step,), followed)
            label = {"model": "marginal weight", "policy": move.policy.name, "step": step}
            context.regress("treatment", regression, marginal_name(move.index, "mu", step), [label])
            wanted, predicted = shards.sum(_totals, move, layout, step)
            shards.each(_store_omega, move, layout, step, wanted / predicted if predicted > 0 else 0.0)
        shards.each(_join_steps, move, layout, last)
        shards.drop(MARGINAL)


def _start(shard: Shard, move: AppliedRule, layout: Layout) -> None:
    """Flag the rows whose predecessor has r ≠ 0. Testing ω instead would never let a unit count again."""
    successor = shard.load(NEXT)
    ratio = move.ratio(shard, slice(0, len(successor)))
    followed = np.zeros(len(successor), bool)
    followed[successor[(successor >= 0) & (ratio != 0)]] = True
    shard.save(marginal_name(move.index, "followed"), followed)
    shard.save(marginal_name(move.index, "omega"), ratio[layout.span(shard, (0,))])


def _store_target(shard: Shard, move: AppliedRule, layout: Layout, step: int) -> None:
    previous = shard.load(marginal_name(move.index, "omega", step - 1))
    shard.save(
        marginal_name(move.index, "target", step),
        passed_on(shard, layout.span(shard, (step - 1,)), previous)[None],
    )


def _unscaled(shard: Shard, move: AppliedRule, step: int, rows: slice) -> Floats:
    return (
        shard.load(marginal_name(move.index, "mu", step))[0].clip(0.0)
        * shard.load(marginal_name(move.index, "followed"))[rows]
    )


def _totals(shard: Shard, move: AppliedRule, layout: Layout, step: int) -> tuple[float, float]:
    rows = layout.span(shard, (step,))
    weights, target = layout.weights(shard, rows), shard.load(marginal_name(move.index, "target", step))[0]
    return float(weights @ target), float(weights @ _unscaled(shard, move, step, rows))


def _store_omega(shard: Shard, move: AppliedRule, layout: Layout, step: int, factor: float) -> None:
    rows = layout.span(shard, (step,))
    shard.save(
        marginal_name(move.index, "omega", step),
        factor * _unscaled(shard, move, step, rows) * move.ratio(shard, rows),
    )


def _join_steps(shard: Shard, move: AppliedRule, layout: Layout, last: int) -> None:
    omega = np.zeros(len(shard.load(NEXT)))
    for step, rows in enumerate(step_rows(shard, layout)[: last + 1]):
        omega[rows] = shard.load(marginal_name(move.index, "omega", step))
    shard.save(move.name("omega"), omega)
