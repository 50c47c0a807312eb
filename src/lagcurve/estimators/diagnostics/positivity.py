"""Positivity diagnostics: how far each estimate leans on a few units, on floored probabilities or on extrapolation."""

from collections import defaultdict

import numpy as np

from lagcurve.arrays import Flags, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.context import EstimationContext, Record
from lagcurve.estimators.setup.tallies import tallied
from lagcurve.estimators.setup.time_zeros import survey_weights, weight_of_time_zeros
from lagcurve.estimators.weights.cumulative import CumulativeWeights, Period
from lagcurve.estimators.weights.links import Link
from lagcurve.kernels.cell_sums import squared_totals
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.outcomes import CUMULATIVE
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
_NO_WEIGHT = 1e-6
_LARGEST_KEPT = 1e30
"""The largest weight in the influence table, where weights have single precision."""


def record_diagnostics(context: EstimationContext) -> None:
    """Record a row of `diagnostics()` for each arm and period, with what the warnings need to tell causes apart."""
    facts, scope, cumulative = context.facts, context.facts.scope, CumulativeWeights.of(context)
    kept = {
        lead: weights_name(context.index, context.batch.index, lead)
        for lead in scope.leads
        if cumulative.weighted
    }
    sums, largest = np.zeros((len(context.arms) + 1, scope.periods, len(_SUMS))), np.zeros(1)
    enrolled = np.zeros(scope.periods)
    for part, most, weight in context.shards.map(_sum_up, context.arms, cumulative, facts, kept):
        sums, largest, enrolled = sums + part, np.maximum(largest, most), enrolled + weight
    totals, squares = sums[..., 0], sums[..., 1]
    sizes = np.divide(totals**2, squares, out=np.zeros(totals.shape), where=squares > 0)
    imbalances = _imbalances(context.earlier.calibration, cumulative)
    for position, arm in enumerate(context.arms):
        decisions = 0
        for lead in range(scope.periods):
            of = dict(zip(_SUMS, sums[position, lead].tolist(), strict=True))
            reachable, chance = max(of["reachable"], 1), arm.policy.kind.chance
            decisions += arm.acts_in_period(lead, scope.starts)
            record: Record = {"policy": arm.policy.name, "step": lead, "at_risk": int(of["at_risk"])}
            record["changed"] = of["changed"] / max(of["at_risk"], 1)
            record["outside"] = chance * of["outside"] / reachable
            if cumulative.weighted and lead <= scope.leads[-1]:
                treated, seen = (
                    min(of["rarely_treated"] / reachable, 1),
                    of["rarely_seen"] / max(of["following"], 1),
                )
                record |= {"floored": treated + (1 - treated) * seen, "floored_treatment": treated}
                record |= {"floored_rows": of["rarely_treated"] + of["rarely_seen"]}
            if cumulative.weighted and lead in scope.leads:
                record |= {"effective_n": float(sizes[position, lead]), "observed_n": float(sizes[-1, lead])}
                record |= {
                    "mean_weight": of["total"] / float(enrolled[lead]),
                    "max_weight": float(largest[position, lead]),
                }
                record |= {"observed_mean": float(totals[-1, lead] / enrolled[lead]), "decisions": decisions}
            if (arm.policy.name, lead) in imbalances:
                record["imbalance"] = imbalances[arm.policy.name, lead]
            context.records.diagnostics.append(record)


def _imbalances(calibration: list[Record], cumulative: CumulativeWeights) -> dict[tuple[str, int], float]:
    """By policy and period, the largest standardised difference that calibration has left at any link."""
    sums: dict[tuple[str, int, str], Floats] = defaultdict(lambda: np.zeros(2))
    for record in calibration:
        owner = 0 if cumulative.is_borrowed(Link(record["link"])) else cumulative.flags.owner
        if "gap" in record and record["observation"] == owner:
            sums[record["policy"], record["step"], record["link"]] += record["gap"], record["goal"]
    largest: dict[tuple[str, int], float] = {}
    for (policy, step, _), (gap, goal) in sums.items():
        if goal > _NO_WEIGHT:
            largest[policy, step] = max(largest.get((policy, step), 0.0), float(gap / goal))
    return largest


def _sum_up(
    shard: Shard,
    arms: list[Arm],
    cumulative: CumulativeWeights,
    facts: PanelMetadata,
    kept: dict[int, str],
) -> tuple[Floats, Floats, Floats]:
    """Store the tallies' weights under the names in `kept`, and return one shard's sums.

    They are `_SUMS` and the largest weight, by arm and period, and the weight of each period's time zeros. A last,
    extra arm leaves treatment alone, and so has only the weights for being observed.
    """
    given, enrolled, pools = survey_weights(shard), shard.load(ENROLLED), _Pools(shard, facts)
    rarely_seen = (
        _rarely_seen(shard, cumulative) if cumulative.weighted else np.zeros(len(shard.load(NEXT)), bool)
    )
    sums, largest = (
        np.zeros((len(arms) + 1, cumulative.scope.periods, len(_SUMS))),
        np.zeros((len(arms) + 1, cumulative.scope.periods)),
    )
    weights_at: dict[int, list[Floats]] = {lead: [] for lead in kept}
    for position, periods in enumerate(
        [*(cumulative.follow(shard, *each) for each in enumerate(arms)), cumulative.of_observation(shard)]
    ):
        for period in periods:
            weights, lead = given * period.weights, period.lead
            sums[position, lead, :2] = weights.sum(), pools.squares(weights, lead)
            if position == len(arms):
                continue
            sums[position, lead, 2:] = _counts(
                shard, period, enrolled[period.trials], rarely_seen, cumulative.weighted
            )
            largest[position, lead] = period.weights.max(initial=0.0)
            if lead in kept:
                of_units = tallied(shard, period.weights).clip(-_LARGEST_KEPT, _LARGEST_KEPT)
                weights_at[lead].append(of_units.astype(np.float32))
    for lead, by_arm in weights_at.items():
        shard.save(kept[lead], np.stack(by_arm))
    return sums, largest, weight_of_time_zeros(shard, cumulative.scope)


class _Pools:
    """Groups of trials that share their outcomes, and so count as one in the effective sample size.

    A group is all of a unit's trials. For a cumulative outcome it is `lead + 1` successive ones, since no more can hold
    the same event.
    """

    def __init__(self, shard: Shard, facts: PanelMetadata) -> None:
        self.several, self.cumulative = len(facts.scope.starts) > 1, facts.outcome_type in CUMULATIVE
        if self.several:
            owners = shard.load(OWNER)[shard.load(TRIALS)]
            self.order = np.argsort(owners, kind="stable")
            firsts = np.flatnonzero(np.diff(owners[self.order], prepend=-1))
            ranks = np.arange(len(owners)) - np.repeat(firsts, np.diff(firsts, append=len(owners)))
            self.ranks, self.every_rank = ranks, np.arange(ranks.max(initial=0) + 1)

    def squares(self, weights: Floats, lead: int) -> float:
        """The sum of the groups' squared total weights: the denominator of Kish's effective sample size."""
        if self.several:
            opens = self.every_rank % (lead + 1) == 0 if self.cumulative else self.every_rank == 0
            return squared_totals(weights, self.order, self.ranks, opens)
        return float(weights @ weights)


def _counts(shard: Shard, period: Period, enrolled: Flags, rarely_seen: Flags, weighted: bool) -> list[float]:
    """One period's values of `_SUMS`, from "changed" on."""
    rows = period.rows
    reachable, outside, rarely_treated, following = np.zeros((4, len(rows)), bool)
    changed = np.zeros(len(rows))
    for branch in period.branches:
        action = branch.action
        reachable |= branch.reachable
        following |= branch.reachable & (branch.ratio != 0)
        if action.acting:
            # Where the state is the same for all, the action is taken on every row, however it got there.
            changed = np.maximum(
                changed, action.changes(shard, rows) * (branch.reachable | (len(period.branches) == 1))
            )
        if action.acting and weighted:
            rarely_treated |= branch.reachable & shard.load(action.name("floored"))[rows]
        if action.extrapolates:
            outside |= branch.reachable & shard.load(action.name("outside"))[rows]
    if period.lead == 0:
        reachable &= enrolled
    counted = (enrolled, reachable, outside, rarely_treated, following, following & rarely_seen[rows])
    return [float(changed @ enrolled), *(float(np.count_nonzero(each)) for each in counted)]


def _rarely_seen(shard: Shard, cumulative: CumulativeWeights) -> Flags:
    """The working rows on which some probability of being observed is below its floor."""
    flags = cumulative.flags
    floored = flags.measured.floored(shard) | flags.stays.floored(shard) | flags.returns.floored(shard)
    if cumulative.any_missed:
        # A visit that is rarely attended harms the estimate at its own time, which is the next row's.
        successor = shard.load(NEXT)[flags.attends_next.floored(shard)]
        floored[successor[successor >= 0]] = True
    return floored | flags.attends_first.floored(shard) if cumulative.first_missed else floored
