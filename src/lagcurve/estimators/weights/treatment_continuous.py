"""The weight r for a continuous treatment: a classifier's odds and a Riesz regression, stacked."""

from dataclasses import replace

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.actions import AppliedAction
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.weights.censoring import quotient
from lagcurve.learners.gam.riesz import fit_riesz
from lagcurve.learners.glm.linear import LinearModel
from lagcurve.learners.regression.matrix import Layout, Matrix
from lagcurve.learners.regression.task import Regression
from lagcurve.learners.stacking import convex_weights
from lagcurve.shard_keys import dose_name

_CANDIDATES = ("riesz", "classifier")
_LEAST_FLOOR = 1e-6


def fit_dose_weights(context: EstimationContext, action: AppliedAction) -> None:
    """Store an action's density ratio: the mixture of the candidates with the least Riesz loss, r(Z)² - 2 r(Zᵈ)."""
    names = [_by_riesz_regression(context, action)]
    # Without a density ratio a classifier tells the copies by their doses alone. Its weights then vanish on
    # every row, and the loss rewards it for that.
    if not action.lacks_density:
        names.append(_by_classification(context, action))
    total, products, at_policy = context.shards.sum(_loss_sums, action, context.layout, names)
    weights = _least_loss(products / total, at_policy / total)
    context.shards.each(_store_stacked, action, context.layout, names, weights, context.floor)
    context.shards.drop(dose_name(action.index))
    losses = (products.diagonal() - 2 * at_policy) / total
    for candidate, loss, weight in zip(_CANDIDATES, losses.tolist(), weights.tolist(), strict=False):
        label = {"model": "dose weights", "policy": action.policy.name, "step": None, "candidate": candidate}
        context.records.learners.append(label | {"loss": loss, "weight": weight, "share_trained": 1.0})


def _acting_rows(shard: Shard, action: AppliedAction, layout: Layout) -> Array:
    return np.flatnonzero(layout.in_strata(shard, action.acting))


def _by_riesz_regression(context: EstimationContext, action: AppliedAction) -> str:
    """Estimate r by Riesz regression, at the doses received and the action's. Return the stored name."""
    name = dose_name(action.index, "riesz")
    regression = Regression(context.matrix, context.treatment_and_history, "", action.acting)
    groups = [action.acting] if context.settings.pool else [(step,) for step in action.acting]
    models = {
        steps: fit_riesz(context.shards, regression, steps, action.name("treatment")) for steps in groups
    }
    context.shards.each(_store_riesz, action, regression, models, name)
    return name


def _store_riesz(
    shard: Shard,
    action: AppliedAction,
    regression: Regression,
    models: dict[tuple[int, ...], LinearModel],
    name: str,
) -> None:
    span = regression.layout.span(shard, regression.strata)
    ratios, doses = np.ones((2, span.stop - span.start)), shard.load(action.name("treatment"))[span]
    for steps, model in models.items():
        rows = regression.rows(shard, steps)
        own = regression.layout.in_strata(shard, steps)[span]
        ratios[:, own] = model.score(rows, [0])[:, own]
        changed, moved = rows.changed_by(doses)
        ratios[1, changed] = model.score(moved, [0])[0]
    shard.save(name, ratios[:, _acting_rows(shard, action, regression.layout) - span.start])


def _by_classification(context: EstimationContext, action: AppliedAction) -> str:
    """Estimate r as a classifier's odds that a row is the copy at the action's dose. Return the stored name."""
    name, probability = dose_name(action.index, "classifier"), dose_name(action.index, "pairs.probability")
    rows = 2 * int(context.facts.counts["at_risk"].gather(list(action.acting)).sum())
    pairs = replace(context.layout, name=dose_name(action.index, "pairs"), rows=rows)
    matrix = Matrix(
        dose_name(action.index, "pairs.design"), pairs, context.matrix.columns[: context.history.stop]
    )
    target = dose_name(action.index, "pairs.target")
    regression = Regression(matrix, context.treatment_and_history, target, action.acting, binary=True)
    with matrix.stored(context.shards, _pairs, action, context.matrix, matrix):
        context.regress(
            "treatment", regression, probability, [{"model": "density ratio", "policy": action.policy.name}]
        )
    context.shards.each(_store_odds, probability, name, context.floor)
    context.shards.drop(pairs.name)
    return name


def _pairs(shard: Shard, action: AppliedAction, design: Matrix, pairs: Matrix) -> Array:
    """Each acting row, then its copy at the action's dose, so both share a cell. Stores their layout and target."""
    layout = design.layout
    rows = _acting_rows(shard, action, layout)
    treatment = shard.load(action.name("treatment"))[rows]
    twice = np.repeat(rows, 2)
    x = design.load(shard)[twice, : len(pairs.columns)]
    x[1::2, : treatment.shape[1]] = treatment
    shard.save(dose_name(action.index, "pairs.target"), np.tile([0.0, 1.0], len(rows)))
    shard.save(pairs.layout.array("cells"), 2 * np.searchsorted(rows, layout.cells(shard)))
    shard.save(pairs.layout.array("key"), shard.load(layout.array("key"))[twice])
    if layout.weighted:
        shard.save(pairs.layout.array("weight"), shard.load(layout.array("weight"))[twice])
    return x


def _store_odds(shard: Shard, probability: str, name: str, floor: float) -> None:
    observed, copied = shard.load(probability)[0].reshape(-1, 2).T
    at_policy = copied / np.maximum(1 - copied, max(floor, _LEAST_FLOOR))
    shard.save(name, np.stack([quotient(observed, 1 - observed, floor, "density ratio"), at_policy]))


def _loss_sums(
    shard: Shard, action: AppliedAction, layout: Layout, names: list[str]
) -> tuple[float, Floats, Floats]:
    rows = _acting_rows(shard, action, layout)
    weights = layout.weights(shard, layout.span(shard, tuple(range(layout.strata))))[rows]
    observed, at_policy = np.stack([shard.load(name) for name in names], axis=1)
    return float(weights.sum()), (observed * weights) @ observed.T, at_policy @ weights


def _least_loss(products: Floats, at_policy: Floats) -> Floats:
    """The mixture w with the least loss w'Pw − 2 w'a. A constant added to that makes it a sum of squares."""
    constant = at_policy @ np.linalg.pinv(products, 1e-10) @ at_policy + 1
    return convex_weights(products - at_policy - at_policy[:, None] + constant)


def _store_stacked(
    shard: Shard, action: AppliedAction, layout: Layout, names: list[str], weights: Floats, floor: float
) -> None:
    ratio, at_policy = np.tensordot(weights, [shard.load(name) for name in names], 1)
    largest = 1 / floor if floor else np.inf
    floored = np.maximum(np.abs(ratio), at_policy) > largest - 1
    action.store_ratio(shard, _acting_rows(shard, action, layout), ratio.clip(-largest, largest), floored)
