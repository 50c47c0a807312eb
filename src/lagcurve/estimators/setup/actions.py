"""Evaluate each action of a policy on the rows: store the treatments that it gives, and find when it acts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from lagcurve.arrays import Array, Flags, Floats, row_count
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import Messages
from lagcurve.estimators.setup.dose_support import lacks_support
from lagcurve.learners.regression.matrix import Layout
from lagcurve.panel.features.design_matrix import Design
from lagcurve.panel.ingest import read_rows
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.validation.row_checks import FailedCheck, Inspection, report
from lagcurve.policies.compile.bind import BoundPolicy
from lagcurve.policies.compile.evaluate import Assignment, assign
from lagcurve.policies.state_machine import Action, Condition
from lagcurve.shard_keys import ELIGIBLE_IF, NEXT, ORDER, RECEIVED, ActionArray, action_name


@dataclass(frozen=True, eq=False)
class AppliedAction:
    """One action of a policy on a panel. Its arrays lie in the shards, under `name`."""

    index: int
    policy: BoundPolicy
    """The policy that would take this action on every row."""
    conditional: bool = False
    """Whether it is taken only on some natural treatments."""
    acting: tuple[int, ...] = ()
    """The steps at which it changes some value of treatment. At the others r = 1 wherever it applies."""
    extrapolates: bool = False
    """Whether it sends rows beyond the doses seen, or to a level unseen at that step."""
    lacks_density: bool = False
    """Whether it gives doses that have no density ratio: one value for a whole range, or values between
    those at which the recorded doses heap."""

    def name(self, array: ActionArray) -> str:
        return action_name(self.index, array)

    def acts_in(self, steps: tuple[int, ...]) -> bool:
        return not set(self.acting).isdisjoint(steps)

    def applies(self, shard: Shard, rows: slice | Array) -> Flags:
        """Whether it is taken on the treatment that the row received."""
        if self.conditional:
            return shard.load(self.name("applies"))[rows]
        return np.ones(row_count(rows), bool)

    def ratio(self, shard: Shard, rows: slice | Array) -> Floats:
        """The density ratio r, which is 0 where the action could not have given the treatment received."""
        if self.acting:
            return shard.load(self.name("ratio"))[rows]
        return self.applies(shard, rows).astype(np.float64)

    def changes(self, shard: Shard, rows: Array) -> Array:
        """The chance that it changes a row's treatment. For an odds ratio, the least that would achieve it."""
        if self.policy.shifts_propensity:
            return shard.load(self.name("moved"))[rows]
        return shard.load(self.name("changed"))[rows] * self.policy.kind.chance

    def at_policy(
        self, shard: Shard, rows: slice | Array, observed: Floats, replaced: Floats | None
    ) -> Floats:
        """A regression's value at the policy, mᵈ, on the rows where the action is taken, and 0 elsewhere.

        `observed` is its value at the treatments received, and `replaced` that at the action's, or None if it changes
        none.
        """
        if replaced is None:
            replaced = observed
        else:
            kind = self.policy.kind
            chance = shard.load(self.name("chance"))[rows] if self.policy.shifts_propensity else kind.chance
            replaced = kind.value(observed, replaced, chance)
        return replaced * shard.load(self.name("applies"))[rows] if self.conditional else replaced

    def store_ratio(self, shard: Shard, rows: slice | Array, ratio: Floats, floored: Array) -> None:
        """Store r, from the `ratio` that always applying the rules would have on these rows."""
        ratios = self.applies(shard, slice(0, len(shard.load(NEXT)))).astype(np.float64)
        flags = np.zeros(len(ratios), bool)
        ratios[rows], flags[rows] = self.policy.kind.ratio(ratios[rows], ratio), floored
        shard.save(self.name("ratio"), ratios)
        shard.save(self.name("floored"), flags)


def apply_actions(
    shards: Shards,
    actions: list[tuple[BoundPolicy, Action]],
    facts: PanelMetadata,
    layout: Layout,
    messages: Messages,
) -> list[AppliedAction]:
    """Evaluate each action and store its arrays. It comes paired with the policy that would take it on every row."""
    failures, counts, received = shards.sum(_apply, actions, facts, layout)
    report(failures, facts.roles, messages)
    applied = []
    for index, ((policy, action), count) in enumerate(zip(actions, counts, strict=True)):
        acting = tuple(np.flatnonzero(count[:, 0]).tolist())
        unseen = (count[:, 3:] > 0) & (received == 0) & (not policy.shifts_propensity)
        if unseen.any():
            shards.each(_store_unseen, index, unseen, layout)
        lacks_density = bool(acting and facts.treatment_is_continuous) and (
            bool(count[:, 2].any()) or lacks_support(shards, action_name(index, "treatment"), layout, acting)
        )
        extrapolates = bool(unseen.any() or count[:, 1].any())
        applied.append(
            AppliedAction(index, policy, bool(action.conditions), acting, extrapolates, lacks_density)
        )
    return applied


def _steps(shard: Shard, layout: Layout) -> Array:
    return np.repeat(np.arange(layout.strata), np.diff(layout.starts(shard)))


def _store_unseen(shard: Shard, index: int, unseen: Flags, layout: Layout) -> None:
    """Flag the rows that an action sends to a level which nobody received at that step. `unseen` is steps × levels."""
    shard.save(
        action_name(index, "outside"), unseen[_steps(shard, layout), shard.load(action_name(index, "code"))]
    )


def _apply(
    shard: Shard, actions: list[tuple[BoundPolicy, Action]], facts: PanelMetadata, layout: Layout
) -> tuple[list[FailedCheck], Floats, Floats]:
    """Store each action's arrays, and return the failed checks with two tables of row counts.

    The first is actions × steps × (3 + levels): the rows that the action changes, moves beyond the doses seen, and
    moves to the same dose as their neighbours, then those to which it gives each level. The second is steps × levels:
    the rows that received each level.
    """
    rows, order = read_rows(shard, facts), shard.load(ORDER).astype(np.intp)
    steps = [slice(*bounds) for bounds in pairwise(layout.starts(shard).tolist())]
    design = Design(facts, frozenset())
    natural = design.treatment_matrix(rows).take(order, axis=0)
    levels = facts.combinations.height

    def by_step(flags: Array) -> list[int]:
        return [int(np.count_nonzero(flags[step])) for step in steps]

    def by_step_and_level(codes: Array) -> Array:
        return np.transpose([by_step(codes == level) for level in range(levels)])

    counts, received = np.zeros((len(actions), layout.strata, 3 + levels)), np.zeros((layout.strata, levels))
    if levels:
        received += by_step_and_level(shard.load(RECEIVED))
    else:
        shard.save(RECEIVED, natural)
    inspection = Inspection()
    assignments: dict[int | None, Assignment | None] = {}
    for index, (policy, action) in enumerate(actions):
        allowed, stored = None, dict[ActionArray, Array]()
        if index and policy.name != actions[index - 1][0].name:
            assignments.clear()
        if action.conditions:
            allowed = np.logical_and.reduce([_holds(shard, each, facts) for each in action.conditions])
            stored["applies"] = allowed[shard.load(RECEIVED), np.arange(len(order))]
        if policy.steps:
            if action.level not in assignments:
                assignments[action.level] = assign(policy, rows, facts, inspection)
            if (assignment := assignments[action.level]) is None:
                break
            spread = partial(
                _spread, *_places(assignment, order, layout.in_strata(shard, policy.steps), rows.height)
            )
            none = np.zeros(len(order), bool)
            stored["treatment"] = spread(design.treatment_matrix(assignment.treatments), natural)
            stored["changed"] = acts = spread(assignment.changed, none)
            outside = flat = none
            if levels:
                acts = _add_levels(stored, assignment, spread, allowed, shard.load(RECEIVED), policy)
                counts[index, :, 3:] = by_step_and_level(stored["code"])
            else:
                outside, flat = spread(assignment.outside, none), spread(assignment.flat, none)
                stored["outside"] = outside
            counts[index, :, :3] = np.transpose(list(map(by_step, (acts, outside, flat))))
        for array, values in stored.items():
            shard.save(action_name(index, array), values)
    return inspection.failures, counts, received


def _places(assignment: Assignment, order: Array, acting: Flags, count: int) -> tuple[Flags | None, Array]:
    """The working rows that an assignment covers (None for all), and the position of each in its arrays."""
    if len(assignment.rows) == count:
        return None, order
    position = np.empty(count, np.intp)
    position[assignment.rows] = np.arange(len(assignment.rows))
    return acting, position[order[acting]]


def _spread(acting: Flags | None, places: Array, values: Array, otherwise: Array) -> Array:
    """An assignment's values in working order, and on any other rows those of `otherwise`."""
    if acting is None:
        return values.take(places, axis=0).astype(otherwise.dtype, copy=False)
    result = otherwise.copy()
    result[acting] = values.take(places, axis=0)
    return result


def _add_levels(
    stored: dict[ActionArray, Array],
    assignment: Assignment,
    spread: Callable[[Array, Array], Array],
    allowed: Flags | None,
    received: Array,
    policy: BoundPolicy,
) -> Flags:
    """Add a discrete treatment's arrays to `stored`, and flag the rows on which some natural level would be changed."""
    assert assignment.codes is not None and assignment.sources is not None and assignment.alters is not None
    none, applies = np.zeros(len(received), bool), stored.get("applies", np.ones(len(received), bool))
    sources, alters = (
        np.stack([spread(level, none) for level in each]) for each in (assignment.sources, assignment.alters)
    )
    stored["code"] = spread(assignment.codes, received)
    if allowed is not None:
        sources, alters = sources & allowed, alters & allowed
        stored["changed"] &= applies
        stored["code"][~applies] = received[~applies]
    idle = ~spread(np.ones(len(assignment.rows), bool), none)
    stored["sources"] = sources
    stored["possible"] = np.logical_or.reduce([*sources, applies & (idle | policy.kind.is_stochastic)])
    return np.asarray(alters.any(axis=0))


def _holds(shard: Shard, condition: Condition, facts: PanelMetadata) -> Flags:
    """Levels × rows: whether the condition would hold, were that level the natural treatment."""
    if condition is Condition.ELIGIBLE:
        return shard.load(ELIGIBLE_IF)
    is_one, successor = facts.combinations.to_series().to_numpy() == 1, shard.load(NEXT)
    could_start = np.ones(len(successor), bool)
    could_start[successor[(successor >= 0) & is_one[shard.load(RECEIVED)]]] = False
    return (is_one[:, None] & could_start) == (condition is Condition.STARTS)
