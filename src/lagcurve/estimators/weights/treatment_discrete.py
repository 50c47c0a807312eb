"""The density ratio r: how much likelier a row's treatment is under the policy than it was."""

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.applied_rules import AppliedRule
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.weights.censoring import quotient
from lagcurve.estimators.weights.treatment_continuous import fit_dose_weights
from lagcurve.learners.regression.task import Layout, Regression
from lagcurve.panel.schema.roles import PROPENSITY
from lagcurve.shard_keys import LEVEL_PROBABILITY, LEVEL_TARGET, PROPENSITY_UNKNOWN, RECEIVED


def fit_density_ratios(context: EstimationContext) -> None:
    moves = [move for move in context.moves if move.acting]
    if moves and not context.facts.treatment_is_continuous:
        _from_treatment_model(context, moves)
    else:
        for move in moves:
            fit_dose_weights(context, move)
    context.shards.drop(LEVEL_TARGET, LEVEL_PROBABILITY, PROPENSITY_UNKNOWN)


def _from_treatment_model(context: EstimationContext, moves: list[AppliedRule]) -> None:
    """One model of g(z | H) serves every policy: each level against the rest, scaled to sum to 1."""
    facts = context.facts
    levels, known = facts.combinations.height, facts.roles.propensity is not None
    steps = tuple(step for step in facts.schedule.decisions if step <= facts.horizons[-1])
    modelled = [1] if levels == 2 else list(range(levels))
    estimated = context.shards.sum(_store_levels, context.layout, steps, modelled, known) > 0
    if estimated:
        outputs = tuple(range(len(modelled)))
        regression = Regression(
            context.matrix,
            context.history,
            LEVEL_TARGET,
            outputs,
            steps,
            PROPENSITY_UNKNOWN if known else None,
            True,
        )
        names = [", ".join(map(str, facts.combinations.row(level))) for level in modelled]
        labels = [{"model": "treatment" if levels == 2 else f"treatment {name}"} for name in names]
        context.regress("treatment", regression, LEVEL_PROBABILITY, labels)
    # Known probabilities carry no estimation error, so only a floor that the user set applies to them.
    known_floor = (0.0 if context.settings.min_probability == "auto" else context.floor) if known else None
    eased = context.settings.eases_floor("treatment")
    context.shards.each(
        _store_discrete_ratios,
        moves,
        context.layout,
        steps,
        levels,
        estimated,
        context.floor,
        known_floor,
        eased,
    )


def _store_levels(
    shard: Shard, layout: Layout, steps: tuple[int, ...], modelled: list[int], known: bool
) -> int:
    """Store the targets, and count the rows whose probabilities must be estimated."""
    received = shard.load(RECEIVED)[layout.span(shard, steps)]
    shard.save(LEVEL_TARGET, (received == np.array(modelled)[:, None]).astype(np.float64))
    unknown = layout.in_strata(shard, steps)
    if known:
        unknown &= np.isnan(shard.load(PROPENSITY))
        shard.save(PROPENSITY_UNKNOWN, unknown)
    return int(unknown.sum())


def _store_discrete_ratios(
    shard: Shard,
    moves: list[AppliedRule],
    layout: Layout,
    steps: tuple[int, ...],
    levels: int,
    estimated: bool,
    floor: float,
    known_floor: float | None,
    eased: bool,
) -> None:
    decided = layout.span(shard, steps)
    g = shard.load(LEVEL_PROBABILITY) if estimated else np.ones((1, decided.stop - decided.start))
    floors = np.full(g.shape[1], floor)
    if known_floor is not None:
        known = shard.load(PROPENSITY)[decided]
        g, floors = np.where(np.isnan(known), g, known), np.where(np.isnan(known), floor, known_floor)
    if levels == 2:
        g = np.concatenate([1 - g, g])
    else:
        total = g.sum(axis=0)
        g = np.divide(g, total, out=np.full(g.shape, 1 / levels), where=total > 0)

    for move in moves:
        span = layout.span(shard, move.acting)
        within = slice(span.start - decided.start, span.stop - decided.start)
        if move.policy.odds_ratio is not None:
            estimated_here = np.ones(g.shape[1], bool) if known_floor is None else np.isnan(known)
            _store_odds_ratio(shard, move, layout, g[1, within], estimated_here[within])
            continue
        acting, changed = layout.in_strata(shard, move.acting)[span], shard.load(move.name("changed"))[span]
        numerator = (shard.load(move.name("sources"))[:, span] * g[:, within]).sum(axis=0) * acting
        received = _of_level(g[:, within], shard.load(RECEIVED)[span])
        # A row that keeps its treatment stands at least for itself, whatever the floor.
        kept = move.applies(shard, span) & ~changed
        others_join = numerator > received * kept
        ratio = quotient(numerator * others_join, received, floors[within], "treatment", eased)
        ratio = np.maximum(ratio, kept)
        at_policy = _of_level(g[:, within], shard.load(move.name("code"))[span])
        floored = (others_join & (received < floors[within])) | (changed & (at_policy <= floors[within]))
        move.store_ratio(shard, span, ratio, floored)


def _store_odds_ratio(
    shard: Shard, move: AppliedRule, layout: Layout, chance: Floats, estimated: Flags
) -> None:
    """Kennedy's intervention. m^d is m + pull · (m at the other level - m), with his term for estimating `chance`."""
    odds, span = move.policy.odds_ratio, layout.span(shard, move.acting)
    assert odds is not None
    treated, acting = shard.load(RECEIVED)[span], layout.in_strata(shard, move.acting)[span]
    scale = odds * chance + 1 - chance
    pull = np.zeros(len(shard.load(RECEIVED)))
    pull[span] = np.where(treated, 1 - chance, odds * chance) / scale
    pull[span] -= estimated * odds * np.abs(treated - chance) / scale**2
    shard.save(move.name("pull"), pull)
    moved = np.zeros(len(pull), np.float32)
    moved[span] = acting * np.abs(odds * chance / scale - chance)
    shard.save(move.name("moved"), moved)
    ratio = np.where(acting, np.where(treated, odds, 1.0) / scale, 1.0)
    move.store_ratio(shard, span, ratio, np.zeros(len(ratio), bool))


def _of_level(g: Floats, codes: Array) -> Floats:
    return np.where(codes == 1, g[1], g[0]) if len(g) == 2 else g[codes, np.arange(len(codes))]
