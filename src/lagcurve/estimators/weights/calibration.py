"""Cap weights, and then calibrate them to balance the functions f that may make up an outcome regression's error.

This is Deville and Särndal's linear calibration, with a ridge penalty Λ. With u the freedom of each weight to move:

    β = (Σ u f f' + s Λ)⁻¹ (goal - Σ ω f),    s = Σ u² / Σ u,    and ω becomes ω + u f'β.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.context import EstimationContext, Record
from lagcurve.estimators.weights.balancing_basis import BalancingBasis
from lagcurve.estimators.weights.links import Weighted
from lagcurve.learners.glm.gram import Grams
from lagcurve.learners.regression.matrix import Layout
from lagcurve.shard_keys import draft_name

_LEAST_CAP = 3.0
"""The automatic cap is at least this many times the typical weight, which is large where few follow a policy."""
_MOST_FREEDOM = 2.0
"""A weight is as free to move as it is large, up to this many times the typical one. What the cap took from a heavy
unit would otherwise go straight back to it."""
_MOST_ROUNDS = 20
_AT_THE_CAP = 1 - 1e-9
"""A weight that equals a strict cap stays there, on whichever side of it rounding left it."""


def automatic_cap(count: float) -> float:
    """√n ln n / 30, the cap on n weights of mean 1. As n grows it binds ever less, yet each weight's share falls."""
    return math.sqrt(count) * math.log(max(count, 2)) / 30


class Draft(ABC):
    """Weights that are yet to be capped and calibrated."""

    @property
    @abstractmethod
    def name(self) -> str:
        """Where the finished weights are stored."""

    @abstractmethod
    def start(self, shard: Shard) -> Weighted:
        """The weights before any cap or calibration."""

    @abstractmethod
    def goal(self, shard: Shard) -> Iterator[tuple[Weighted, Array | None]]:
        """The population to calibrate to, in parts: weighted rows, with new treatments or None for their own."""

    def adjustable(self, shard: Shard, rows: Array) -> Flags:
        """The rows whose weights may change. The others stand for themselves alone."""
        return np.ones(len(rows), bool)


@dataclass(frozen=True)
class _Round:
    """One round of a draft's adjustment. Only a strict cap, which also binds the calibrated weights, needs more."""

    draft: Draft
    layout: Layout
    cap: float
    is_strict: bool
    typical: float
    number: int = 0
    tilt: Floats | None = None
    """β, once it is known, unless no weight can move."""

    def weights(self, shard: Shard) -> tuple[Weighted, Floats]:
        """The weights that it starts from, capped, and the freedom of each."""
        rows, weights = Weighted.load(shard, draft_name(self.draft.name, self.number))
        free = self.draft.adjustable(shard, rows)
        weights = np.where(free, weights.clip(-self.cap, self.cap), weights)
        if self.is_strict:
            free = free & (np.abs(weights) < _AT_THE_CAP * self.cap)
        return Weighted(rows, weights), np.minimum(np.abs(weights), _MOST_FREEDOM * self.typical) * free

    def tilted(self, shard: Shard, basis: BalancingBasis | None) -> Weighted:
        """The capped weights after this round's calibration, ω + u f'β."""
        (rows, weights), freedom = self.weights(shard)
        if basis is not None and self.tilt is not None:
            weights = weights + freedom * basis.scores(shard, rows, self.tilt)
        return Weighted(rows, weights)


def adjust(
    context: EstimationContext, drafts: Sequence[Draft], basis: BalancingBasis | None, time_zeros: int
) -> list[Record]:
    """Store each draft's weights, capped and, given a basis, calibrated.

    For each it returns the sum that the weights should have ("goal") and, after calibration, the largest "gap" that
    is left in the sum of a standardised column.
    """
    shards, layout, cap = context.shards, context.layout, context.settings.cap
    goals, counts = shards.sum(_store_starts, drafts, layout).T
    rounds = []
    for draft, goal, count in zip(drafts, goals.tolist(), counts.tolist(), strict=True):
        typical = abs(goal) / count if count else 0.0
        # Where many comparators stand for a few time zeros, the cap falls with their typical weight.
        automatic = max(
            min(automatic_cap(time_zeros), typical * automatic_cap(count)), _LEAST_CAP * typical, 1.0
        )
        own = (automatic, False) if isinstance(cap, str) else (cap, cap < math.inf)
        rounds.append(_Round(draft, layout, *own, typical))
    records: list[Record] = [{"goal": goal} for goal in goals.tolist()]
    if basis is not None:
        _calibrate(shards, rounds, basis, records)
    shards.each(_store_finished, rounds, basis)
    shards.drop(*(draft_name(draft.name) for draft in drafts))
    return records


def _calibrate(shards: Shards, rounds: list[_Round], basis: BalancingBasis, records: list[Record]) -> None:
    """Solve for β, updating `rounds` and `records` in place.

    Weights that calibration takes beyond a strict cap are fixed at it, and the others are calibrated again.
    """
    unfinished = list(range(len(rounds)))
    while unfinished:
        sums = shards.sum(_sum_up, [rounds[index] for index in unfinished], basis)
        for index, (grams, gap, squares) in zip(unfinished, sums, strict=True):
            last = rounds[index].number == _MOST_ROUNDS
            tilt, records[index]["gap"] = basis.solve(None if last else grams, gap, squares)
            rounds[index] = replace(rounds[index], tilt=tilt)
        strict = [index for index in unfinished if rounds[index].is_strict and rounds[index].tilt is not None]
        beyond = shards.sum(_store_next_starts, [rounds[index] for index in strict], basis) if strict else ()
        unfinished = [index for index, count in zip(strict, beyond, strict=True) if count]
        for index in unfinished:
            rounds[index] = replace(rounds[index], number=rounds[index].number + 1, tilt=None)


def _store_starts(shard: Shard, drafts: Sequence[Draft], layout: Layout) -> Floats:
    """Store each draft's first weights. Return drafts × 2: the goal's sum, and the number of adjustable weights."""
    totals = np.zeros((len(drafts), 2))
    for draft, total in zip(drafts, totals, strict=True):
        start = draft.start(shard)
        start.save(shard, draft_name(draft.name, 0))
        given = layout.weights(shard, start.rows) * draft.adjustable(shard, start.rows)
        total[0] = sum(part.weights @ layout.weights(shard, part.rows) for part, _ in draft.goal(shard))
        total[1] = given.sum()
    return totals


def _sum_up(
    shard: Shard, rounds: list[_Round], basis: BalancingBasis
) -> tuple[tuple[Grams, Floats, float], ...]:
    """For each round: Σ u f f', the gap that is to be closed, and Σ u²."""
    result = []
    for each in rounds:
        (rows, weights), freedom = each.weights(shard)
        observed, gaps = [Weighted(rows, -weights).only(each.draft.adjustable(shard, rows))], []
        for part, treatments in each.draft.goal(shard):
            if treatments is None:
                observed.append(part)
            else:
                gaps.append(basis.sums(shard, part, treatments))
        gap = np.sum([basis.sums(shard, Weighted.total(observed)), *gaps], axis=0)
        squares = float(np.square(freedom * each.layout.weights(shard, rows)).sum())
        result.append((basis.grams(shard, Weighted(rows, freedom).only(freedom > 0)), gap, squares))
    return tuple(result)


def _store_next_starts(shard: Shard, rounds: list[_Round], basis: BalancingBasis) -> Array:
    """Store each round's result for the next, and count its weights beyond the cap."""
    counts = []
    for each in rounds:
        tilted = each.tilted(shard, basis)
        tilted.save(shard, draft_name(each.draft.name, each.number + 1))
        counts.append(np.count_nonzero(np.abs(tilted.weights) > each.cap))
    return np.array(counts)


def _store_finished(shard: Shard, rounds: list[_Round], basis: BalancingBasis | None) -> None:
    for each in rounds:
        each.tilted(shard, basis).save(shard, each.draft.name)
