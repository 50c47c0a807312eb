"""Marginal weights: the product of past weights, replaced by its expectation given the Markov state.

The idea is Kallus and Uehara's double reinforcement learning (arXiv 1909.05850).
"""

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.engine.store import Shard
from lagcurve.estimators.arms import Arm
from lagcurve.estimators.arrange import NEXT
from lagcurve.estimators.forward import passed_on, step_rows
from lagcurve.estimators.study import Study
from lagcurve.learners.data import Layout, Regression


def fit_marginal_weights(study: Study) -> None:
    shards, layout, last = study.shards, study.layout, study.survey.horizons[-1]
    for arm in study.arms:
        shards.each(_start, arm, layout)
        for step in range(1, last + 1):
            shards.each(_store_target, arm, layout, step)
            target, followed = _name(arm, "target", step), _name(arm, "followed")
            regression = Regression(study.matrix, study.history, target, (0,), (step,), followed)
            label = {"model": "marginal weight", "policy": arm.policy.name, "step": step}
            study.regress("treatment", regression, _name(arm, "mu", step), [label])
            wanted, predicted = shards.sum(_totals, arm, layout, step)
            shards.each(_store_omega, arm, layout, step, wanted / predicted if predicted > 0 else 0.0)
        shards.each(_join_steps, arm, layout, last)
        shards.drop("study.marginal")


def _name(arm: Arm, array: str, step: int = 0) -> str:
    return f"study.marginal.{arm.index}.{array}.{step}"


def _start(shard: Shard, arm: Arm, layout: Layout) -> None:
    """Flag the rows whose predecessor has r ≠ 0. Testing ω instead would never let a unit count again."""
    successor = shard.load(NEXT)
    ratio = arm.ratio(shard, slice(0, len(successor)))
    followed = np.zeros(len(successor), bool)
    followed[successor[(successor >= 0) & (ratio != 0)]] = True
    shard.save(_name(arm, "followed"), followed)
    shard.save(_name(arm, "omega"), ratio[layout.span(shard, (0,))])


def _store_target(shard: Shard, arm: Arm, layout: Layout, step: int) -> None:
    previous = shard.load(_name(arm, "omega", step - 1))
    shard.save(_name(arm, "target", step), passed_on(shard, layout.span(shard, (step - 1,)), previous)[None])


def _unscaled(shard: Shard, arm: Arm, step: int, rows: slice) -> Floats:
    return shard.load(_name(arm, "mu", step))[0].clip(0.0) * shard.load(_name(arm, "followed"))[rows]


def _totals(shard: Shard, arm: Arm, layout: Layout, step: int) -> tuple[float, float]:
    rows = layout.span(shard, (step,))
    weights, target = layout.weights(shard, rows), shard.load(_name(arm, "target", step))[0]
    return float(weights @ target), float(weights @ _unscaled(shard, arm, step, rows))


def _store_omega(shard: Shard, arm: Arm, layout: Layout, step: int, factor: float) -> None:
    rows = layout.span(shard, (step,))
    shard.save(_name(arm, "omega", step), factor * _unscaled(shard, arm, step, rows) * arm.ratio(shard, rows))


def _join_steps(shard: Shard, arm: Arm, layout: Layout, last: int) -> None:
    omega = np.zeros(len(shard.load(NEXT)))
    for step, rows in enumerate(step_rows(shard, layout)[: last + 1]):
        omega[rows] = shard.load(_name(arm, "omega", step))
    shard.save(arm.name("omega"), omega)
