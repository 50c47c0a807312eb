"""An arm is a policy applied to the rows: its treatments are stored, and it is known where it acts."""

from dataclasses import dataclass

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.store import Shard
from lagcurve.errors import Remarks
from lagcurve.estimators.arrange import ORDER, RECEIVED, rows_with_noise
from lagcurve.estimators.settings import Settings
from lagcurve.learners.data import Layout
from lagcurve.panel.design import NOISE, Design
from lagcurve.panel.rules import Breach, Inspection, report
from lagcurve.panel.survey import Survey
from lagcurve.panel.within import STEP
from lagcurve.policies.binding import BoundPolicy
from lagcurve.policies.evaluation import assign


@dataclass(frozen=True)
class Arm:
    """Stored under its name, if it ever acts: `treatment` (design columns) and `changed`; for discrete
    treatment also `code` and `sources`. Its study adds `ratio`, `floored` and perhaps `omega`."""

    index: int
    policy: BoundPolicy
    acting: tuple[int, ...]
    """The steps at which it changes some value of treatment. At the others r = 1 exactly."""
    changed: Floats
    """By step, the share of rows whose treatment it changes."""
    outside: Floats
    """By step, the share of rows that it sends beyond the observed doses, or to a level unseen at that step."""

    def name(self, array: str) -> str:
        return f"arm.{self.index}.{array}"

    def ratio(self, shard: Shard, rows: slice) -> Floats:
        return shard.load(self.name("ratio"))[rows] if self.acting else np.ones(rows.stop - rows.start)


def apply_policies(
    shards: Shards,
    policies: list[BoundPolicy],
    survey: Survey,
    layout: Layout,
    settings: Settings,
    remarks: Remarks,
) -> list[Arm]:
    breaches: list[Breach] = []
    levels = 0 if survey.combinations is None else survey.combinations.height
    counts, received = np.zeros((len(policies), layout.strata, 3 + levels)), np.zeros((layout.strata, levels))
    for found, *sums in shards.map(_apply, policies, survey, layout, settings.seed, settings.uses_weights):
        breaches += found
        counts += sums[0]
        received += sums[1]
    report(breaches, survey.roles, remarks)

    at_risk = survey.counts["at_risk"].to_numpy().clip(1)
    arms = []
    for index, (policy, count) in enumerate(zip(policies, counts, strict=True)):
        outside = count[:, 2] + (count[:, 3:] * (received == 0)).sum(axis=1)
        acting = tuple(np.flatnonzero(count[:, 0]).tolist())
        arms.append(
            Arm(
                index,
                policy,
                acting,
                policy.chance * count[:, 1] / at_risk,
                policy.chance * outside / at_risk,
            )
        )
    return arms


def _apply(
    shard: Shard, policies: list[BoundPolicy], survey: Survey, layout: Layout, seed: int, needs_ratio: bool
) -> tuple[list[Breach], Floats, Floats]:
    """Also count by step the rows that each policy acts on, changes, moves outside and gives each level."""
    rows = rows_with_noise(shard, seed, any((NOISE, 0) in policy.extra_history for policy in policies))
    order, steps = shard.load(ORDER), rows[STEP].to_numpy()
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    design = Design(survey, frozenset())
    natural = design.treatment_matrix(rows)[order]
    levels = 0 if survey.combinations is None else survey.combinations.height

    def by_step_and_level(at: Array, codes: Array) -> Array:
        known = codes >= 0
        return np.bincount(at[known] * levels + codes[known], minlength=layout.strata * levels).reshape(
            -1, levels
        )

    inspection = Inspection()
    counts, received = np.zeros((len(policies), layout.strata, 3 + levels)), np.zeros((layout.strata, levels))
    if levels:
        received += by_step_and_level(steps[order], shard.load(RECEIVED))
    for index, policy in enumerate(policies):
        if not policy.steps:
            continue
        assignment = assign(policy, rows, survey, needs_ratio, inspection)
        if assignment is None:
            break
        places, at = position[assignment.rows], steps[assignment.rows]
        for column, flags in enumerate((assignment.acts, assignment.changed, assignment.outside)):
            counts[index, :, column] = np.bincount(at[flags], minlength=layout.strata)
        stored = {"treatment": natural.copy(), "changed": np.zeros(len(order), bool)}
        stored["treatment"][places] = design.treatment_matrix(assignment.treatments)
        stored["changed"][places] = assignment.changed
        if assignment.codes is not None:
            counts[index, :, 3:] = by_step_and_level(at, assignment.codes)
            stored |= {"code": shard.load(RECEIVED).copy(), "sources": np.zeros((levels, len(order)), bool)}
            stored["code"][places] = assignment.codes
            stored["sources"][:, places] = assignment.sources
        for array, values in stored.items():
            shard.save(f"arm.{index}.{array}", values)
    return inspection.breaches, counts, received
