"""The columns that rules read but the table lacks: the draw of `uniform`, and one for each `since` and `within`."""

from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.engine.unit_keys import stable_keys
from lagcurve.expressions.checks import rule_errors_explained
from lagcurve.kernels.random import Stream, rekey, uniforms
from lagcurve.panel.features.design_matrix import NOISE
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema import within
from lagcurve.panel.schema.roles import ID, Roles
from lagcurve.policies.compile.bind import internal_reads
from lagcurve.policies.compile.evaluate import inputs_of
from lagcurve.policies.rule_inputs import RuleInputs
from lagcurve.shard_keys import DERIVED, ROWS


def with_derived_columns(
    shards: Shards, inputs_by_owner: Mapping[str, RuleInputs], facts: PanelMetadata, seed: int
) -> PanelMetadata:
    """Store the derived columns on each shard, and return `facts` with a note of whether there are any.

    The keys of `inputs_by_owner` name the rules in messages, as "Policy 'always'" does.
    """
    needing = {who: each for who, each in inputs_by_owner.items() if each.recalls or each.draws}
    if needing:
        shards.each(_add, needing, facts.roles, seed)
    return replace(facts, has_derived=bool(needing))


def _add(shard: Shard, inputs_by_owner: Mapping[str, RuleInputs], roles: Roles, seed: int) -> None:
    rows = shard.table(ROWS)
    own = rows.width
    if any(inputs.draws for inputs in inputs_by_owner.values()):
        keys = rekey(stable_keys(rows[ID]), seed, Stream.POLICY)
        rows = rows.with_columns(pl.Series(NOISE, uniforms(keys, rows[within.STEP].to_numpy())))
    for who, inputs in inputs_by_owner.items():
        for column, recall in inputs.recalls.items():
            reads, condition = internal_reads(recall, roles), recall.condition
            with rule_errors_explained(who):
                holds = (inputs_of(reads, rows) if reads else rows).with_columns(condition.alias(column))[
                    column
                ]
            steps = within.since_first(pl.col(column))
            if recall.steps is not None:
                # A count of the rows left, since the next row's value would not follow from a mere yes or no.
                steps = within.rows_still_within(pl.col(column), recall.steps)
            # The history must not give away the row's own treatment, so that row is left to the rule.
            elif any(lag == 0 and name in roles.columns("treatment") for name, lag in reads.values()):
                steps = pl.when(steps > 0).then(steps)
            rows = rows.with_columns(holds).with_columns(steps.alias(column))
    shard.save_table(DERIVED, rows[:, own:])
