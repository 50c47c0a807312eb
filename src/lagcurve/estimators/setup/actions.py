"""A policy's actions, applied to the rows: the treatments that each gives are stored, and it is known where it acts."""

from dataclasses import dataclass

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
from lagcurve.panel.rows.row_checks import FailedCheck, Inspection, report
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
        """m^d where the action is taken, and 0 elsewhere. `replaced` is m at its treatments, unless it is idle."""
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
    """Evaluate each action, which comes with the policy that takes it on every row."""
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
    shard.save(
        action_name(index, "outside"), unseen[_steps(shard, layout), shard.load(action_name(index, "code"))]
    )


def _apply(
    shard: Shard, actions: list[tuple[BoundPolicy, Action]], facts: PanelMetadata, layout: Layout
) -> tuple[list[FailedCheck], Floats, Floats]:
    """Store each action's arrays. Count by step the rows that it acts on, moves outside and flattens, and those
    to which it gives each level; and the rows that received each level."""
    rows, order, steps = read_rows(shard, facts), shard.load(ORDER), _steps(shard, layout)
    position = np.empty(rows.height, order.dtype)
    position[order] = np.arange(len(order))
    design = Design(facts, frozenset())
    natural = design.treatment_matrix(rows)[order]
    levels = facts.combinations.height

    def by_step_and_level(codes: Array) -> Array:
        cells = (steps * levels + codes)[codes >= 0]
        return np.bincount(cells, minlength=layout.strata * levels).reshape(-1, levels)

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
            places = position[assignment.rows]
            stored |= {"treatment": natural.copy(), "changed": np.zeros(len(order), bool)}
            stored["treatment"][places] = design.treatment_matrix(assignment.treatments)
            stored["changed"][places] = assignment.changed
            acts = assignment.changed
            if levels:
                acts = _add_levels(stored, assignment, places, allowed, shard.load(RECEIVED), policy)
                counts[index, :, 3:] = by_step_and_level(stored["code"])
            else:
                stored["outside"] = np.zeros(len(order), bool)
                stored["outside"][places] = assignment.outside
            for column, flags in enumerate((acts, assignment.outside, assignment.flat)):
                counts[index, :, column] = np.bincount(steps[places[flags]], minlength=layout.strata)
        for array, values in stored.items():
            shard.save(action_name(index, array), values)
    return inspection.failures, counts, received


def _add_levels(
    stored: dict[ActionArray, Array],
    assignment: Assignment,
    places: Array,
    allowed: Flags | None,
    received: Array,
    policy: BoundPolicy,
) -> Flags:
    """Add the arrays of a discrete treatment, and say on which of the places some natural level is changed."""
    assert assignment.sources is not None and assignment.alters is not None
    sources, alters = assignment.sources, assignment.alters
    stored["code"], possible = received.copy(), np.ones(len(received), bool)
    stored["code"][places] = assignment.codes
    if allowed is not None:
        applies = stored["applies"]
        sources, alters, possible = sources & allowed[:, places], alters & allowed[:, places], applies.copy()
        stored["changed"] &= applies
        stored["code"][~applies] = received[~applies]
    stored["sources"] = np.zeros((len(sources), len(received)), bool)
    stored["sources"][:, places] = sources
    possible[places] = sources.any(axis=0) | (possible[places] & policy.kind.is_stochastic)
    stored["possible"] = possible
    return np.asarray(alters.any(axis=0))


def _holds(shard: Shard, condition: Condition, facts: PanelMetadata) -> Flags:
    """Levels × rows: whether the condition would hold, were that level the natural treatment."""
    if condition is Condition.ELIGIBLE:
        return shard.load(ELIGIBLE_IF)
    is_one, successor = facts.combinations.to_series().to_numpy() == 1, shard.load(NEXT)
    could_start = np.ones(len(successor), bool)
    could_start[successor[(successor >= 0) & is_one[shard.load(RECEIVED)]]] = False
    return (is_one[:, None] & could_start) == (condition is Condition.STARTS)
