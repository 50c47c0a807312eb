"""The density ratio r: how much likelier a row's treatment is under the policy than it was."""

from dataclasses import replace

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.engine.store import Shard
from lagcurve.estimators.arms import Arm
from lagcurve.estimators.arrange import RECEIVED
from lagcurve.estimators.observation import in_steps, quotient
from lagcurve.estimators.study import Study
from lagcurve.learners.data import Layout, Matrix, Regression
from lagcurve.panel.roles import PROPENSITY

_TARGET, _PROBABILITY, _UNKNOWN = "study.level", "study.level probability", "study.propensity unknown"


def fit_density_ratios(study: Study) -> None:
    arms = [arm for arm in study.arms if arm.acting]
    if arms and study.survey.combinations is not None:
        _from_treatment_model(study, arms)
    else:
        for arm in arms:
            _by_classification(study, arm)
    study.shards.drop(_TARGET, _PROBABILITY, _UNKNOWN)


def _from_treatment_model(study: Study, arms: list[Arm]) -> None:
    """One model of g(z | H) serves every policy: each level against the rest, scaled to sum to 1."""
    survey = study.survey
    assert survey.combinations is not None
    levels, known = survey.combinations.height, survey.roles.propensity is not None
    steps = tuple(step for step in survey.schedule.decisions if step <= survey.horizons[-1])
    modelled = [1] if levels == 2 else list(range(levels))
    estimated = study.shards.sum(_store_levels, study.layout, steps, modelled, known) > 0
    if estimated:
        outputs = tuple(range(len(modelled)))
        regression = Regression(
            study.matrix, study.history, _TARGET, outputs, steps, _UNKNOWN if known else None, True
        )
        names = [", ".join(map(str, survey.combinations.row(level))) for level in modelled]
        labels = [{"model": "treatment" if levels == 2 else f"treatment {name}"} for name in names]
        study.regress("treatment", regression, _PROBABILITY, labels)
    # Known probabilities carry no estimation error, so only a floor that the user set applies to them.
    known_floor = (0.0 if study.settings.min_probability == "auto" else study.floor) if known else None
    study.shards.each(
        _store_discrete_ratios, arms, study.layout, steps, levels, estimated, study.floor, known_floor
    )


def _store_levels(
    shard: Shard, layout: Layout, steps: tuple[int, ...], modelled: list[int], known: bool
) -> int:
    """Store the targets, and count the rows whose probabilities must be estimated."""
    received = shard.load(RECEIVED)[layout.span(shard, steps)]
    shard.save(_TARGET, (received == np.array(modelled)[:, None]).astype(np.float64))
    unknown = in_steps(shard, layout, steps)
    if known:
        unknown &= np.isnan(shard.load(PROPENSITY))
        shard.save(_UNKNOWN, unknown)
    return int(unknown.sum())


def _store_discrete_ratios(
    shard: Shard,
    arms: list[Arm],
    layout: Layout,
    steps: tuple[int, ...],
    levels: int,
    estimated: bool,
    floor: float,
    known_floor: float | None,
) -> None:
    decided = layout.span(shard, steps)
    g = shard.load(_PROBABILITY) if estimated else np.ones((1, decided.stop - decided.start))
    floors = np.full(g.shape[1], floor)
    if known_floor is not None:
        known = shard.load(PROPENSITY)[decided]
        g, floors = np.where(np.isnan(known), g, known), np.where(np.isnan(known), floor, known_floor)
    if levels == 2:
        g = np.concatenate([1 - g, g])
    else:
        total = g.sum(axis=0)
        g = np.divide(g, total, out=np.full(g.shape, 1 / levels), where=total > 0)

    for arm in arms:
        span = layout.span(shard, arm.acting)
        within = slice(span.start - decided.start, span.stop - decided.start)
        acting, changed = in_steps(shard, layout, arm.acting)[span], shard.load(arm.name("changed"))[span]
        numerator = (shard.load(arm.name("sources"))[:, span] * g[:, within]).sum(axis=0) * acting
        received = _of_level(g[:, within], shard.load(RECEIVED)[span])
        # A row that keeps its treatment stands at least for itself, whatever the floor.
        others_join = numerator > received * ~changed
        ratio = np.maximum(quotient(numerator * others_join, received, floors[within], "treatment"), ~changed)
        at_policy = _of_level(g[:, within], shard.load(arm.name("code"))[span])
        floored = (others_join & (received < floors[within])) | (changed & (at_policy <= floors[within]))
        _store_ratio(shard, arm, span, ratio, floored)


def _of_level(g: Floats, codes: Array) -> Floats:
    return np.where(codes == 1, g[1], g[0]) if len(g) == 2 else g[codes, np.arange(len(codes))]


def _store_ratio(shard: Shard, arm: Arm, rows: slice | Array, ratio: Floats, floored: Array) -> None:
    size, chance = len(shard.load(arm.name("changed"))), arm.policy.chance
    ratios, flags = np.ones(size), np.zeros(size, bool)
    ratios[rows], flags[rows] = 1 - chance + chance * ratio, floored
    shard.save(arm.name("ratio"), ratios)
    shard.save(arm.name("floored"), flags)


def _by_classification(study: Study, arm: Arm) -> None:
    """Tell each row from its copy at the policy's treatment; the odds of being a copy are r."""
    rows = 2 * int(study.survey.counts["at_risk"].gather(list(arm.acting)).sum())
    pairs = replace(study.layout, name=f"study.pairs.{arm.index}", rows=rows)
    matrix = Matrix(f"{pairs.name}.design", pairs, study.matrix.scales[study.treatment_and_history])
    study.shards.each(_store_pairs, arm, study.matrix, matrix)
    regression = Regression(
        matrix, study.treatment_and_history, f"{pairs.name}.target", (0,), arm.acting, binary=True
    )
    study.regress(
        "treatment",
        regression,
        f"{pairs.name}.probability",
        [{"model": "density ratio", "policy": arm.policy.name}],
    )
    study.shards.each(_store_odds, arm, study.layout, pairs, study.floor)
    study.shards.drop(pairs.name)


def _store_pairs(shard: Shard, arm: Arm, design: Matrix, pairs: Matrix) -> None:
    """A row and its copy are neighbours, and so share a cell."""
    layout = design.layout
    rows = np.flatnonzero(in_steps(shard, layout, arm.acting))
    treatment = shard.load(arm.name("treatment"))[rows]
    twice = np.repeat(rows, 2)
    x = shard.load(design.name)[twice, : len(pairs.scales)]
    x[1::2, : treatment.shape[1]] = treatment
    shard.save(pairs.name, x)
    shard.save(f"{pairs.layout.name}.target", np.tile([0.0, 1.0], len(rows))[None])
    shard.save(f"{pairs.layout.name}.cells", 2 * np.searchsorted(rows, layout.cells(shard)))
    for array in ("key", "weight") if layout.weighted else ("key",):
        shard.save(f"{pairs.layout.name}.{array}", shard.load(f"{layout.name}.{array}")[twice])


def _store_odds(shard: Shard, arm: Arm, layout: Layout, pairs: Layout, floor: float) -> None:
    observed, copied = shard.load(f"{pairs.name}.probability")[0].reshape(-1, 2).T
    ratio = quotient(observed, 1 - observed, floor, "density ratio")
    floored = 1 - np.maximum(observed, copied) < floor
    _store_ratio(shard, arm, np.flatnonzero(in_steps(shard, layout, arm.acting)), ratio, floored)
