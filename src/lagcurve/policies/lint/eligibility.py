"""Detect an eligibility rule that selects on treatment through another column.

Whatever the rule reads is adjusted for. If a column holds the present or later treatment, that violates positivity: no
unit with the same value of it has received the treatment that a policy gives instead.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError, Messages, listed
from lagcurve.panel.ingest import read_rows
from lagcurve.panel.lint.leakage import leaking_columns
from lagcurve.panel.lint.row_sample import Sampling, merged
from lagcurve.panel.rows.follow_up import MISSED
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema import within
from lagcurve.panel.schema.within import STEP
from lagcurve.policies.compile.bind import BoundPolicy
from lagcurve.policies.compile.eligibility import WHO, Eligibility
from lagcurve.policies.compile.evaluate import assigned_treatments
from lagcurve.policies.compile.treatment_codes import treatment_codes
from lagcurve.policies.lint.computed_columns import UnitSample, changes_treatment, suspects
from lagcurve.policies.lint.treatment_paths import OWN

_MOST_STEPS = 4
_FEWEST_EXPECTED = 7
_MOST_FLAG_VALUES = 20
_BEFORE, _CODE = "before", "code"
_DECLARE = "If it was settled before the treatment, list it under covariates."


def screen_eligibility(
    shards: Shards,
    eligibility: Eligibility,
    policies: Sequence[BoundPolicy],
    facts: PanelMetadata,
    messages: Messages,
) -> None:
    """Warn of, or refuse, an eligibility rule that reads a column computed from treatment.

    The policies must have been evaluated without error.
    """
    roles, reads = facts.roles, eligibility.reads(facts.roles)
    acting = [policy for policy in policies if policy.steps]
    if not suspects(reads, facts) or not any(changes_treatment(shards, each, facts) for each in acting):
        return
    sample = UnitSample.draw(shards, reads, facts)
    for column, aspect in sample.computed_columns(list(eligibility.inputs.rules.values())).items():
        raise _refusal(column, aspect, facts)
    left = {
        name: read
        for name, read in suspects(reads, facts).items()
        if not sample.follows_from_past_treatment(name)
    }
    columns = list(dict.fromkeys(column for column, _ in left.values()))
    undeclared = [column for column in columns if column in roles.columns("undeclared")]
    if columns and (policy := _unsupported_policy(shards, eligibility, acting, facts)):
        flags = [column for column in undeclared if sample.rows[column].n_unique() <= _MOST_FLAG_VALUES]
        problem = (
            f"{WHO} reads {listed(roles.names[column] for column in flags or columns)}, and no eligible row "
            f"received the treatment that policy {policy.name!r} gives it, though other rows did. The estimate "
            f"would be pure extrapolation. If a column is computed from treatment, {_remedy(facts)}"
        )
        if flags:
            raise LagcurveError(f"{problem} {_DECLARE}")
        messages.warn(f"{problem} Otherwise widen the rule.")
    on_the_row = [column for column in columns if (column, 0) in left.values()]
    for treatment in roles.columns("treatment"):
        is_dose = treatment not in facts.levels
        # The panel has warned of its declared columns.
        candidates = [column for column in on_the_row if is_dose or column in undeclared]
        for column in _giving_away(shards, treatment, candidates, facts):
            if is_dose:
                raise _refusal(column, OWN, facts)
            messages.warn(
                f"{WHO} reads column {roles.names[column]!r}, which gives away the row's own treatment "
                f"{roles.names[treatment]!r}. What the rule reads is adjusted for, so the estimates may be biased. "
                f"If it is computed from treatment, {_remedy(facts)} To leave out whole units, filter the table."
            )


def _refusal(column: str, aspect: str, facts: PanelMetadata) -> LagcurveError:
    roles = facts.roles
    declared = column not in roles.columns("undeclared")
    return LagcurveError(
        f"{WHO} reads column {roles.names[column]!r}, which is computed from {aspect} treatment "
        f"{listed(roles.treatment)}, or fixes it. What the rule reads is adjusted for, and this column gives the "
        f"treatment away, so its effect would be lost. {'Take it out of the panel and' if declared else 'Instead'} "
        f"{_remedy(facts)} To leave out whole units, such as a site, filter the table."
    )


def _remedy(facts: PanelMetadata) -> str:
    name = facts.roles.treatment[0]
    if not facts.binary_treatment:
        return f"write the rule on the treatment itself, or on its past with lc.lag({name!r}) and lc.since."
    return (
        f"write the rule on the treatment itself: (pl.col({name!r}) == 1) & (lc.lag({name!r}) == 0) for those who "
        f"start, or lc.lag({name!r}) == 0 for those who have yet to."
    )


def _giving_away(shards: Shards, treatment: str, columns: list[str], facts: PanelMetadata) -> list[str]:
    """Those of the columns that reveal the row's own treatment, on a sample of rows at the trials' first steps."""
    if not columns:
        return []
    steps = [step for step in facts.scope.starts if step > 0] or [0]
    sampling = Sampling(facts, treatment, tuple(steps[:_MOST_STEPS]), tuple(columns))
    return list(leaking_columns(merged(shards.map(_draw, sampling)), sampling, columns))


def _draw(shard: Shard, sampling: Sampling) -> pl.DataFrame:
    rows, value = read_rows(shard, sampling.facts), pl.col(sampling.treatment)
    changed = rows.select((value != within.lagged(value, 1)).fill_null(False)).to_series()
    return sampling.draw(rows, changed.to_numpy())


def _unsupported_policy(
    shards: Shards, eligibility: Eligibility, policies: list[BoundPolicy], facts: PanelMetadata
) -> BoundPolicy | None:
    """The first policy that lacks support among the eligible rows at time zero, if any.

    On at least half of the eligible rows that it changes, it gives a treatment that only ineligible rows received after
    the same previous treatment. This finds a flag that mixes treatment with other criteria, such as "new user over 50".
    """
    if facts.treatment_is_continuous:
        return None
    cells, size = [STEP, _BEFORE, _CODE], pl.col("len")
    counts = pl.concat(shards.map(_count, eligibility, facts, None)).group_by(*cells, "eligible").sum()
    unseen = (
        counts.with_columns(share=size / size.sum().over(STEP, _BEFORE))
        .join(counts.filter("eligible"), on=[_BEFORE, _CODE], how="anti")
        .select(*cells, "share")
    )
    for policy in policies if unseen.height else ():
        if policy.shifts_propensity or (policy.leads is not None and 0 not in policy.leads):
            continue
        moved = pl.concat(shards.map(_count, eligibility, facts, policy)).filter("eligible")
        unsupported = moved.join(unseen, on=cells, how="left").filter(
            pl.struct(_BEFORE, _CODE).is_in(unseen.select(pl.struct(_BEFORE, _CODE)).to_series().implode())
        )
        expected = (unsupported["len"] * unsupported["share"]).sum()
        if expected >= _FEWEST_EXPECTED and 2 * unsupported["len"].sum() >= moved["len"].sum():
            return policy
    return None


def _count(
    shard: Shard, eligibility: Eligibility, facts: PanelMetadata, policy: BoundPolicy | None
) -> pl.DataFrame:
    """Count the rows at the trials' first steps, by eligibility, previous treatment and the treatment received.

    With a policy, only those that it changes, and by the treatment that it gives.
    """
    rows = read_rows(shard, facts)
    received = rows.select(facts.roles.columns("treatment"))
    holds = np.stack([each.fill_null(False).to_numpy() for each in eligibility.evaluate(rows, facts)])
    codes = pl.Series(_CODE, treatment_codes(received, facts), pl.Int64)
    table = rows.select(STEP, codes, within.lagged(pl.lit(codes), 1).fill_null(-1).alias(_BEFORE))
    kept = rows.select(within.step.is_in(facts.scope.starts) & ~pl.col(MISSED)).to_series()
    if policy is not None:
        given = treatment_codes(received.with_columns(assigned_treatments(policy, rows, facts)), facts)
        table, kept = table.with_columns(pl.Series(_CODE, given, pl.Int64)), kept & (codes != given)
    # A row that would be eligible with another natural treatment stands in for the eligible ones.
    table = table.with_columns(
        eligible=pl.Series(np.logical_or.reduce(holds) if policy is None else holds[0])
    )
    return table.filter(kept).group_by(pl.all()).len().cast({"len": pl.Int64})
