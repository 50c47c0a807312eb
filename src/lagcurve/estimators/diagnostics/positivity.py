"""How far each estimate leans on a few units or on extrapolation."""

import numpy as np

from lagcurve.arrays import Flags, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.context import EstimationContext, Record
from lagcurve.estimators.setup.settings import Settings
from lagcurve.estimators.setup.time_zeros import by_unit
from lagcurve.estimators.weights.censoring import FIRST, A, C, D, M
from lagcurve.estimators.weights.cumulative import Period, Walk, survey_weights
from lagcurve.estimators.weights.forward import Visits
from lagcurve.kernels.cell_sums import squared_totals
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.shard_keys import ENROLLED, NEXT, OWNER, TRIALS, weights_name

_SUMS = (
    "total",
    "squares",
    "changed",
    "at_risk",
    "reachable",
    "outside",
    "rarely_treated",
    "following",
    "rarely_seen",
)
_LARGEST_KEPT = 1e30
"""Kept weights have single precision."""


def keeps_weights(facts: PanelMetadata, settings: Settings) -> bool:
    """Whether limits will need each arm's effective sample, or its clusters, in any subgroup."""
    return settings.uses_weights and (facts.bounded or facts.roles.cluster is not None)


def record_diagnostics(context: EstimationContext) -> None:
    """Beside the table's columns, a record holds what `warnings` needs to tell the causes apart."""
    facts, scope, walk = context.facts, context.facts.scope, Walk.of(context)
    kept = scope.leads if keeps_weights(facts, context.settings) else ()
    sums, largest = np.zeros((len(context.arms) + 1, scope.periods, len(_SUMS))), np.zeros(1)
    enrolled = 0.0
    for part, most, weight in context.shards.map(_sum_up, context.arms, walk, facts, context.index, kept):
        sums, largest, enrolled = sums + part, np.maximum(largest, most), enrolled + weight
    totals, squares = sums[..., 0], sums[..., 1]
    sizes = np.divide(totals**2, squares, out=np.zeros(totals.shape), where=squares > 0)
    for position, arm in enumerate(context.arms):
        decisions = 0
        for lead in range(scope.periods):
            of = dict(zip(_SUMS, sums[position, lead].tolist(), strict=True))
            reachable, chance = max(of["reachable"], 1), arm.policy.chance
            decisions += arm.acts_in_period(lead, scope.starts)
            record: Record = {"policy": arm.policy.name, "step": lead, "at_risk": int(of["at_risk"])}
            record["changed"] = of["changed"] / max(of["at_risk"], 1)
            record["outside"] = chance * of["outside"] / reachable
            if walk.weighted and lead <= scope.leads[-1]:
                treated, seen = (
                    min(of["rarely_treated"] / reachable, 1),
                    of["rarely_seen"] / max(of["following"], 1),
                )
                record |= {"floored": treated + (1 - treated) * seen, "floored_treatment": treated}
                record |= {"floored_rows": of["rarely_treated"] + of["rarely_seen"]}
            if walk.weighted and lead in scope.leads:
                record |= {"effective_n": float(sizes[position, lead]), "observed_n": float(sizes[-1, lead])}
                record |= {
                    "mean_weight": of["total"] / enrolled,
                    "max_weight": float(largest[position, lead]),
                }
                record |= {"observed_mean": float(totals[-1, lead]) / enrolled, "decisions": decisions}
            context.records.diagnostics.append(record)


def _sum_up(
    shard: Shard, arms: list[Arm], walk: Walk, facts: PanelMetadata, context: int, kept: tuple[int, ...]
) -> tuple[Floats, Floats, float]:
    given, enrolled, pools = survey_weights(shard), shard.load(ENROLLED), _Pools(shard, facts)
    rarely_seen = _rarely_seen(shard, walk.visits) if walk.weighted else np.zeros(len(shard.load(NEXT)), bool)
    sums, largest = (
        np.zeros((len(arms) + 1, walk.periods, len(_SUMS))),
        np.zeros((len(arms) + 1, walk.periods)),
    )
    weights_at: dict[int, list[Floats]] = {lead: [] for lead in kept}
    for position, arm in enumerate([*arms, None]):
        for period in walk.follow(shard, arm):
            weights, lead = given * period.weights, period.lead
            sums[position, lead, :2] = weights.sum(), pools.squares(weights, lead)
            if arm is None:
                continue
            sums[position, lead, 2:] = _counts(
                shard, period, enrolled[period.trials], rarely_seen, walk.weighted
            )
            largest[position, lead] = period.weights.max(initial=0.0)
            if lead in kept:
                of_units = by_unit(shard, period.weights).clip(-_LARGEST_KEPT, _LARGEST_KEPT)
                weights_at[lead].append(of_units.astype(np.float32))
    for lead, by_arm in weights_at.items():
        shard.save(weights_name(context, lead), np.stack(by_arm))
    return sums, largest, float(given @ enrolled)


class _Pools:
    """The trials that share their outcomes, and so count as one in the effective sample.

    They are all of a unit's; but an event is in only as many trials as there have been periods.
    """

    def __init__(self, shard: Shard, facts: PanelMetadata) -> None:
        self.several, self.survival = len(facts.scope.starts) > 1, facts.roles.survival
        if self.several:
            owners = shard.load(OWNER)[shard.load(TRIALS)]
            self.order = np.argsort(owners, kind="stable")
            firsts = np.flatnonzero(np.diff(owners[self.order], prepend=-1))
            ranks = np.arange(len(owners)) - np.repeat(firsts, np.diff(firsts, append=len(owners)))
            self.ranks, self.every_rank = ranks, np.arange(ranks.max(initial=0) + 1)

    def squares(self, weights: Floats, lead: int) -> float:
        if self.several:
            opens = self.every_rank % (lead + 1) == 0 if self.survival else self.every_rank == 0
            return squared_totals(weights, self.order, self.ranks, opens)
        return float(weights @ weights)


def _counts(shard: Shard, period: Period, enrolled: Flags, rarely_seen: Flags, weighted: bool) -> list[float]:
    rows = period.rows
    reachable, outside, rarely_treated, following = np.zeros((4, len(rows)), bool)
    changed = np.zeros(len(rows))
    for branch in period.branches:
        move = branch.move
        assert move is not None
        reachable |= branch.reachable
        following |= branch.reachable & (branch.ratio != 0)
        if move.acting:
            # Where the state is the same for all, the move is made on every row, however it got there.
            changed = np.maximum(
                changed, move.changes(shard, rows) * (branch.reachable | (len(period.branches) == 1))
            )
        if move.acting and weighted:
            rarely_treated |= branch.reachable & shard.load(move.name("floored"))[rows]
        if move.extrapolates:
            outside |= branch.reachable & shard.load(move.name("outside"))[rows]
    if period.lead == 0:
        reachable &= enrolled
    counted = (enrolled, reachable, outside, rarely_treated, following, following & rarely_seen[rows])
    return [float(changed @ enrolled), *(float(np.count_nonzero(each)) for each in counted)]


def _rarely_seen(shard: Shard, visits: Visits) -> Flags:
    floored = M.floored(shard) | C.floored(shard) | D.floored(shard)
    if visits.any_missed:
        # A visit that is rarely attended harms the estimate at its own time, which is the next row's.
        successor = shard.load(NEXT)[A.floored(shard)]
        floored[successor[successor >= 0]] = True
    return floored | FIRST.floored(shard) if visits.first_missed else floored
