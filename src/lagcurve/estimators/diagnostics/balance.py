"""Covariate balance and numbers at risk: who still follows each policy, and whether weights make them like everyone."""

from dataclasses import replace

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.estimators.diagnostics.balance_sums import (
    ADJUSTED,
    COUNTS,
    DOSES,
    EVERYONE,
    UNWEIGHTED,
    WEIGHTED,
    Plan,
    sum_up,
)
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.weights.cumulative import CumulativeWeights
from lagcurve.estimators.wide.wide_design import WideDesign

_WORST = 30
"""About so many of the screened columns are reported for each period."""
_CONSTANT = 1e-10
"""A column is constant in a period if its variance is below this share of its mean square about the overall mean."""
_UNSEEN = 1e-4
"""The share of a policy's change that rounding may leave in directions in which the treatment does not vary."""


def record_balance(context: EstimationContext, wide: WideDesign | None) -> None:
    """Record each outcome's numbers at risk, and with the primary's the balance, which serves all."""
    scope, cumulative = context.facts.scope, replace(CumulativeWeights.of(context), resets_adherence=False)
    leads = range(scope.periods)
    acting = np.array([[arm.acts_in_period(lead, scope.starts) for arm in context.arms] for lead in leads])
    plan = Plan(
        context.arms,
        cumulative,
        context.batch.responses,
        context.matrix,
        context.history,
        None,
        context.settings.adjusts_weights,
        acting & (cumulative.weighted and not context.batch.index),
    )
    counts, *sums = context.shards.sum(sum_up, plan)
    names = np.array(context.matrix.names[plan.history.start : plan.history.stop], object)
    differences = _differences(plan, *sums)
    worst = {} if wide is None else _worst_screened(context, plan, wide)
    for position, arm in enumerate(context.arms):
        for lead in leads:
            label = {"policy": arm.policy.name, "step": lead}
            for outcome, own in zip(context.batch.outcomes, counts[lead, position].tolist(), strict=True):
                context.records.at_risk.append(
                    label | {"outcome": outcome.index} | dict(zip(COUNTS, own, strict=True))
                )
            if plan.acting[lead, position]:
                varies, gaps = differences[lead, position]
                shown, gaps = names[varies].tolist(), gaps[:, varies]
                if (lead, position) in worst:
                    further, their_gaps = worst[lead, position]
                    shown, gaps = shown + further, np.hstack([gaps, their_gaps])
                columns = dict(zip(("before", "after", "uncalibrated"), gaps.tolist(), strict=True))
                context.records.balance.append(label | {"column": shown} | columns)


def _differences(
    plan: Plan, sums: Floats, changes: Floats, moments: Floats
) -> dict[tuple[int, int], tuple[Flags, Floats]]:
    """For each period and arm that acts in it: which columns vary, and their `_gaps` in standard deviations."""
    found = {}
    for lead, position in np.argwhere(plan.acting).tolist():
        deviations = _deviations(moments[lead])[plan.history.start : -1]
        gaps = _gaps(plan, plan.arms[position], sums[lead, position], changes[lead, position])
        found[lead, position] = deviations > 0, gaps / np.where(deviations > 0, deviations, 1.0)
    return found


def _worst_screened(
    context: EstimationContext, plan: Plan, wide: WideDesign
) -> dict[tuple[int, int], tuple[list[str], Floats]]:
    """For each period and arm, the names and gaps of the screened columns that any of the arms balances worst."""
    known = {each.name for each in context.design.features}
    screened = [each for each in np.flatnonzero(wide.screened) if wide.names[each] not in known]
    by_lead: dict[int, dict[int, Array]] = {}
    varying: dict[int, Flags] = {}
    # An arm at a time, since a shard's sums have a number for every code in every period.
    for position in np.flatnonzero(plan.acting.any(axis=0)).tolist():
        alone = replace(plan, arms=[plan.arms[position]], wide=wide.matrix, acting=plan.acting[:, [position]])
        for (lead, _), (varies, gaps) in _differences(
            alone, *context.shards.sum(sum_up, alone, position)[1:]
        ).items():
            varying[lead] = varies[screened]
            by_lead.setdefault(lead, {})[position] = gaps[:, screened].astype(np.float32)
    found: dict[tuple[int, int], tuple[list[str], Floats]] = {}
    for lead, by_arm in by_lead.items():
        before, after, _ = np.nan_to_num(np.stack(list(by_arm.values()), axis=1))
        sizes = np.round(np.vstack([np.abs(after), np.abs(before).max(axis=0), np.ptp(after, axis=0)]), 5)
        sizes = np.where(varying[lead], sizes if len(after) > 1 else sizes[:-1], -1.0)
        ranked = np.argsort(-sizes, axis=1, kind="stable")[:, : -(-_WORST // len(sizes))]
        chosen = [each for each in dict.fromkeys(ranked.ravel().tolist()) if varying[lead][each]]
        names = [wide.names[screened[each]] for each in chosen]
        found |= {
            (lead, position): (names, gaps[:, chosen].astype(np.float64)) for position, gaps in by_arm.items()
        }
    return found


def _deviations(moments: Floats) -> Floats:
    """Each column's standard deviation (0 if constant), from its sum and sum of squares. The last column is all 1."""
    means, squares = moments / (moments[0, -1] or 1.0)
    variances = squares - means**2
    return np.sqrt(np.where(variances > _CONSTANT * squares, variances, 0.0))


def _gaps(plan: Plan, arm: Arm, sums: Floats, change: Floats) -> Floats:
    """The history's means less everyone's, as 3 × columns: unweighted, weighted, and weighted without adjustment.

    They are NaN if no row has weight.
    """
    totals = sums[:DOSES, -1:]
    means = np.divide(sums[:DOSES], totals, out=np.full(sums[:DOSES].shape, np.nan), where=totals > 0)
    gaps = means[[UNWEIGHTED, ADJUSTED, WEIGHTED]] - means[EVERYONE]
    if plan.weights_every_row(arm) and (total := totals[EVERYONE, 0]) > 0:
        # With no followers to compare, regress on the treatment. For "treat all" that gives the treated's gap.
        gaps[0] = _predicted_shift(change / total, sums[DOSES:] / total, means[EVERYONE])
    return gaps[:, plan.history.start : -1]


def _predicted_shift(change: Floats, products: Floats, means: Floats) -> Floats:
    """The shift in each column's mean that least squares predicts from a `change` in the treatment's columns.

    It is NaN if the treatment does not vary in that direction.
    """
    doses = len(change)
    covariances = products - np.outer(means[:doses], means)
    variances, directions = np.linalg.eigh(covariances[:, :doses])
    varies, along = variances > _CONSTANT * products.trace(), change @ directions
    if np.linalg.norm(along[~varies]) > _UNSEEN * np.linalg.norm(change):
        return np.full(len(means), np.nan)
    return along[varies] / variances[varies] @ directions[:, varies].T @ covariances
