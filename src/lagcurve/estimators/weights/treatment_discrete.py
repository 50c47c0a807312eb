"""The density ratio r: how much likelier a row's treatment is under the policy than under the natural course."""

from dataclasses import replace

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.actions import AppliedAction
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.weights.censoring import TIE, quotient
from lagcurve.estimators.weights.floors import level_floors, levels_before
from lagcurve.estimators.weights.overlap import count_chances, record_overlap
from lagcurve.estimators.weights.treatment_continuous import fit_dose_weights
from lagcurve.learners.regression.matrix import Layout
from lagcurve.learners.regression.task import Regression
from lagcurve.panel.schema.roles import PROPENSITY
from lagcurve.policies.kinds import PropensityShift
from lagcurve.shard_keys import LEVEL_PROBABILITY, LEVEL_TARGET, PROPENSITY_UNKNOWN, RECEIVED

_Floors = tuple[Floats, float | None, bool]
"""The floors on estimated propensities (from `level_floors`), any floor on known ones, and whether floors are soft."""


def fit_density_ratios(context: EstimationContext) -> None:
    """Store r for each action that changes some treatment, whether that is discrete or continuous."""
    actions = [action for action in context.actions if action.acting]
    if actions and not context.facts.treatment_is_continuous:
        _from_treatment_model(context, actions)
    else:
        for action in actions:
            fit_dose_weights(context, action)
    context.shards.drop(LEVEL_TARGET, LEVEL_PROBABILITY, PROPENSITY_UNKNOWN)


def _from_treatment_model(context: EstimationContext, actions: list[AppliedAction]) -> None:
    """Store the ratios from one model of g(z | H) for all policies: each level against the rest, scaled to sum to 1."""
    facts = context.facts
    levels, known = facts.combinations.height, facts.roles.propensity is not None
    steps = tuple(step for step in facts.schedule.decisions if step <= facts.horizons[-1])
    modelled = [1] if levels == 2 else list(range(levels))
    outputs = tuple(f"level {level}" for level in modelled)
    unknown = PROPENSITY_UNKNOWN if known else None
    regression = Regression(context.matrix, context.history, LEVEL_TARGET, steps, unknown, True, outputs)
    estimated = context.shards.sum(_store_levels, regression, modelled) > 0
    floors, between_steps = level_floors(context, regression)
    if estimated:
        regression = replace(regression, least_stratum_penalty=between_steps)
        names = [", ".join(map(str, facts.combinations.row(level))) for level in modelled]
        labels = [{"model": "treatment" if levels == 2 else f"treatment {name}"} for name in names]
        context.regress("treatment", regression, LEVEL_PROBABILITY, labels)
    # Known probabilities carry no estimation error, so only a floor that the user set applies to them.
    known_floor = (0.0 if context.settings.min_probability == "auto" else context.floor) if known else None
    floor = floors, known_floor, context.settings.eases_floor("treatment")
    record_overlap(context, context.shards.sum(_store_ratios, actions, regression, levels, estimated, floor))


def _store_levels(shard: Shard, regression: Regression, modelled: list[int]) -> int:
    """Store the targets, and count the rows whose probabilities must be estimated."""
    targets = (1.0 * (shard.load(RECEIVED)[regression.span(shard)] == level) for level in modelled)
    shard.save(LEVEL_TARGET, dict(zip(regression.outputs, targets, strict=True)))
    unknown = regression.layout.in_strata(shard, regression.strata)
    if regression.subset:
        unknown &= np.isnan(shard.load(PROPENSITY))
        shard.save(regression.subset, unknown)
    return int(unknown.sum())


def _store_ratios(
    shard: Shard,
    actions: list[AppliedAction],
    regression: Regression,
    levels: int,
    estimated: bool,
    at_least: _Floors,
) -> Array:
    """Store each action's ratios, and return the histograms of the propensity scores from `count_chances`."""
    layout, (floor, known_floor, eased) = regression.layout, at_least
    decided = layout.span(shard, regression.strata)
    g = shard.load(LEVEL_PROBABILITY) if estimated else np.ones((1, decided.stop - decided.start))
    floors = np.broadcast_to(floor.max(), (levels, g.shape[1]))
    if floor.min() < floor.max():
        floors = floor.T[:, levels_before(shard)[decided]]
    if known_floor is not None:
        known = shard.load(PROPENSITY)[decided]
        g, floors = np.where(np.isnan(known), g, known), np.where(np.isnan(known), floors, known_floor)
    if levels == 2:
        g = np.concatenate([1 - g, g])
    else:
        total = g.sum(axis=0)
        g = np.divide(g, total, out=np.full(g.shape, 1 / levels), where=total > 0)

    for action in actions:
        span = layout.span(shard, action.acting)
        within = slice(span.start - decided.start, span.stop - decided.start)
        if isinstance(kind := action.policy.kind, PropensityShift):
            estimated_here = np.ones(g.shape[1], bool) if known_floor is None else np.isnan(known)
            _store_shifted(shard, action, layout, kind, g[1, within], estimated_here[within])
            continue
        acting = layout.in_strata(shard, action.acting)[span]
        changed = shard.load(action.name("changed"))[span]
        numerator = (shard.load(action.name("sources"))[:, span] * g[:, within]).sum(axis=0) * acting
        received, its_floor = (_of_level(each[:, within], shard.load(RECEIVED)[span]) for each in (g, floors))
        # A row that keeps its treatment stands at least for itself, whatever the floor.
        kept = action.applies(shard, span) & ~changed
        others_join = numerator > received * kept
        codes = shard.load(action.name("code"))[span]
        assigned, least = (_of_level(each[:, within], codes) for each in (g, floors))
        floored = changed & (assigned * (1 - TIE) <= least)
        floored |= others_join & (received * (1 + TIE) < its_floor)
        numerator *= others_join
        ratio = np.maximum(quotient(numerator, received, its_floor, "treatment", eased), kept)
        action.store_ratio(shard, span, ratio, floored)
    return count_chances(shard, regression, g)


def _store_shifted(
    shard: Shard,
    action: AppliedAction,
    layout: Layout,
    kind: PropensityShift,
    propensity: Floats,
    estimated: Flags,
) -> None:
    """Store the arrays of a policy that is defined by the propensity score."""
    span, received = layout.span(shard, action.acting), shard.load(RECEIVED)
    acting = layout.in_strata(shard, action.acting)[span]
    chance, moved = np.zeros(len(received)), np.zeros(len(received), np.float32)
    ratio, chance[span], shifted = kind.reweighted(received[span], propensity, estimated)
    moved[span] = acting * np.abs(shifted - propensity)
    shard.save(action.name("chance"), chance)
    shard.save(action.name("moved"), moved)
    action.store_ratio(shard, span, np.where(acting, ratio, 1.0), np.zeros(len(ratio), bool))


def _of_level(g: Floats, codes: Array) -> Floats:
    """Each row's entry of `g`, which is levels × rows, at the level in `codes`."""
    if not g.strides[0]:
        return g[0]
    # Multiplying by masks avoids unpredictable branches, which take three times as long.
    return g[1] * (codes == 1) + g[0] * (codes != 1) if len(g) == 2 else g[codes, np.arange(len(codes))]
