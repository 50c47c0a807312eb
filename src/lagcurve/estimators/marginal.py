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

_TARGET, _MU, _FOLLOWED, _OMEGA = "study.passed on", "study.mu", "study.followed", "study.omega"


def fit_marginal_weights(study: Study) -> None:
    shards, layout, last = study.shards, study.layout, study.survey.horizons[-1]
    for arm in study.arms:
        shards.each(_start, arm, layout)
        for step in range(1, last + 1):
            shards.each(_store_target, layout, step)
            regression = Regression(study.matrix, study.history, _TARGET, (0,), (step,), _FOLLOWED)
            label = {"model": "marginal weight", "policy": arm.policy.name, "step": step}
            study.regress("treatment", regression, _MU, [label])
            wanted, predicted = shards.sum(_totals, layout, step)
            shards.each(_store_omega, arm, layout, step, wanted / predicted if predicted > 0 else 0.0)
        shards.each(_join_steps, arm, layout, last)
        shards.drop(_TARGET, _MU, _FOLLOWED, _OMEGA)


def _start(shard: Shard, arm: Arm, layout: Layout) -> None:
    """Flag the rows whose predecessor has r ≠ 0. Testing ω instead would never let a unit count again."""
    successor, steps = shard.load(NEXT), step_rows(shard, layout)
    ratio = arm.ratio(shard, slice(0, len(successor)))
    followed = np.zeros(len(successor), bool)
    followed[successor[(successor >= 0) & (ratio != 0)]] = True
    shard.save(_FOLLOWED, followed)
    shard.save(f"{_OMEGA}.0", ratio[steps[0]])


def _store_target(shard: Shard, layout: Layout, step: int) -> None:
    shard.save(
        _TARGET, passed_on(shard, layout.span(shard, (step - 1,)), shard.load(f"{_OMEGA}.{step - 1}"))[None]
    )


def _unscaled(shard: Shard, rows: slice) -> Floats:
    return np.asarray(shard.load(_MU)[0].clip(0.0) * shard.load(_FOLLOWED)[rows])


def _totals(shard: Shard, layout: Layout, step: int) -> tuple[float, float]:
    rows = layout.span(shard, (step,))
    weights = layout.weights(shard, rows)
    return float(weights @ shard.load(_TARGET)[0]), float(weights @ _unscaled(shard, rows))


def _store_omega(shard: Shard, arm: Arm, layout: Layout, step: int, factor: float) -> None:
    rows = layout.span(shard, (step,))
    shard.save(f"{_OMEGA}.{step}", factor * _unscaled(shard, rows) * arm.ratio(shard, rows))


def _join_steps(shard: Shard, arm: Arm, layout: Layout, last: int) -> None:
    omega = np.zeros(len(shard.load(NEXT)))
    for step, rows in enumerate(step_rows(shard, layout)[: last + 1]):
        omega[rows] = shard.load(f"{_OMEGA}.{step}")
    shard.save(arm.name("omega"), omega)
