"""The weight r for a continuous treatment: a classifier's odds and a Riesz regression, stacked."""

from dataclasses import replace

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.applied_rules import AppliedRule
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.weights.censoring import quotient
from lagcurve.learners.gam.riesz import fit_riesz
from lagcurve.learners.glm.linear import LinearModel
from lagcurve.learners.regression.task import Layout, Matrix, Regression
from lagcurve.learners.stacking import convex_weights
from lagcurve.shard_keys import dose_name

_CANDIDATES = ("riesz", "classifier")
_LEAST_FLOOR = 1e-6


def fit_dose_weights(context: EstimationContext, move: AppliedRule) -> None:
    names = [_by_riesz_regression(context, move)]
    # Without a density ratio a classifier tells the copies by their doses alone. Its weights then vanish on
    # every row, and the loss rewards it for that.
    if not move.lacks_density:
        names.append(_by_classification(context, move))
    total, products, at_policy = context.shards.sum(_loss_sums, move, context.layout, names)
    weights = _least_loss(products / total, at_policy / total)
    context.shards.each(_store_stacked, move, context.layout, names, weights, context.floor)
    context.shards.drop(dose_name(move.index))
    losses = (products.diagonal() - 2 * at_policy) / total
    for candidate, loss, weight in zip(_CANDIDATES, losses.tolist(), weights.tolist(), strict=False):
        label = {"model": "dose weights", "policy": move.policy.name, "step": None, "candidate": candidate}
        context.records.learners.append(label | {"loss": loss, "weight": weight, "share_trained": 1.0})


def _acting_rows(shard: Shard, move: AppliedRule, layout: Layout) -> Array:
    return np.flatnonzero(layout.in_strata(shard, move.acting))


def _by_riesz_regression(context: EstimationContext, move: AppliedRule) -> str:
    name = dose_name(move.index, "riesz")
    regression = Regression(context.matrix, context.treatment_and_history, "", (), move.acting)
    groups = [move.acting] if context.settings.pool else [(step,) for step in move.acting]
    models = {steps: fit_riesz(context.shards, regression, steps, move.name("treatment")) for steps in groups}
    context.shards.each(_store_riesz, move, regression, models, name)
    return name


def _store_riesz(
    shard: Shard,
    move: AppliedRule,
    regression: Regression,
    models: dict[tuple[int, ...], LinearModel],
    name: str,
) -> None:
    span = regression.layout.span(shard, regression.strata)
    ratios, doses = np.ones((2, span.stop - span.start)), shard.load(move.name("treatment"))[span]
    for steps, model in models.items():
        rows = regression.rows(shard, steps)
        own = regression.layout.in_strata(shard, steps)[span]
        ratios[:, own] = model.score(rows, [0])[:, own]
        changed, moved = rows.changed_by(doses)
        ratios[1, changed] = model.score(moved, [0])[0]
    shard.save(name, ratios[:, _acting_rows(shard, move, regression.layout) - span.start])


def _by_classification(context: EstimationContext, move: AppliedRule) -> str:
    """Tell each row from its copy at the policy's treatment; the odds of being a copy are r."""
    name, probability = dose_name(move.index, "classifier"), dose_name(move.index, "pairs.probability")
    rows = 2 * int(context.facts.counts["at_risk"].gather(list(move.acting)).sum())
    pairs = replace(context.layout, name=dose_name(move.index, "pairs"), rows=rows)
    # Caches know a matrix by its name, and every repeat has the same moves.
    design = f"{dose_name(move.index, 'pairs.design')}.{context.index}"
    matrix = Matrix(design, pairs, context.matrix.columns[: context.history.stop])
    context.shards.each(_store_pairs, move, context.matrix, matrix)
    regression = Regression(
        matrix,
        context.treatment_and_history,
        dose_name(move.index, "pairs.target"),
        (0,),
        move.acting,
        binary=True,
    )
    label = {"model": "density ratio", "policy": move.policy.name}
    context.regress("treatment", regression, probability, [label])
    context.shards.each(_store_odds, probability, name, context.floor)
    context.shards.drop(pairs.name)
    return name


def _store_pairs(shard: Shard, move: AppliedRule, design: Matrix, pairs: Matrix) -> None:
    """A row and its copy are neighbours, and so share a cell."""
    layout = design.layout
    rows = _acting_rows(shard, move, layout)
    treatment = shard.load(move.name("treatment"))[rows]
    twice = np.repeat(rows, 2)
    x = shard.load(design.name)[twice, : len(pairs.columns)]
    x[1::2, : treatment.shape[1]] = treatment
    shard.save(pairs.name, x)
    shard.save(dose_name(move.index, "pairs.target"), np.tile([0.0, 1.0], len(rows))[None])
    shard.save(pairs.layout.array("cells"), 2 * np.searchsorted(rows, layout.cells(shard)))
    shard.save(pairs.layout.array("key"), shard.load(layout.array("key"))[twice])
    if layout.weighted:
        shard.save(pairs.layout.array("weight"), shard.load(layout.array("weight"))[twice])


def _store_odds(shard: Shard, probability: str, name: str, floor: float) -> None:
    observed, copied = shard.load(probability)[0].reshape(-1, 2).T
    at_policy = copied / np.maximum(1 - copied, max(floor, _LEAST_FLOOR))
    shard.save(name, np.stack([quotient(observed, 1 - observed, floor, "density ratio"), at_policy]))


def _loss_sums(
    shard: Shard, move: AppliedRule, layout: Layout, names: list[str]
) -> tuple[float, Floats, Floats]:
    rows = _acting_rows(shard, move, layout)
    weights = layout.weights(shard, layout.span(shard, tuple(range(layout.strata))))[rows]
    observed, at_policy = np.stack([shard.load(name) for name in names], axis=1)
    return float(weights.sum()), (observed * weights) @ observed.T, at_policy @ weights


def _least_loss(products: Floats, at_policy: Floats) -> Floats:
    """The loss of a mixture w is w'Pw − 2 w'a. A constant added to it makes it a sum of squares."""
    constant = at_policy @ np.linalg.pinv(products, 1e-10) @ at_policy + 1
    return convex_weights(products - at_policy - at_policy[:, None] + constant)


def _store_stacked(
    shard: Shard, move: AppliedRule, layout: Layout, names: list[str], weights: Floats, floor: float
) -> None:
    ratio, at_policy = np.tensordot(weights, [shard.load(name) for name in names], 1)
    largest = 1 / floor if floor else np.inf
    floored = np.maximum(np.abs(ratio), at_policy) > largest - 1
    move.store_ratio(shard, _acting_rows(shard, move, layout), ratio.clip(-largest, largest), floored)
