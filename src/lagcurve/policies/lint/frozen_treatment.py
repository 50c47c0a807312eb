"""Warn of a rule that only copies the treatment's lag. The lag is what the policy gave, so treatment never changes."""

import numpy as np
import polars as pl

from lagcurve.arrays import Array
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import Messages
from lagcurve.panel.ingest import read_rows
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema import within
from lagcurve.policies.compile.bind import BoundPolicy
from lagcurve.policies.compile.evaluate import assigned_treatments

_FIRST_LOOK = 2_000
_FEWEST_HELD = 10
"""The fewest changes of treatment that the rule must undo, lest it agree with the lag by chance."""


def warn_of_frozen_treatment(
    shards: Shards, policy: BoundPolicy, facts: PanelMetadata, messages: Messages
) -> None:
    roles = facts.roles
    # Copying the lag at a single time is a true delay. A rule that reads only the natural treatment copies no lag,
    # but any other column may hold one.
    if len(policy.steps) < 2 or not any(
        lag or column not in policy.rules for column, lag in policy.reads.values()
    ):
        return
    lags = sorted({1} | {lag for _, lag in policy.reads.values() if 0 < lag <= policy.steps[-1]})
    pairs = [(column, lag) for column in policy.rules for lag in lags]
    counts = shards.sum(_count, policy, facts, pairs)
    for (column, lag), (departures, held) in zip(pairs, counts, strict=True):
        copied = (column, lag) in policy.reads.values()
        if not departures and held >= (1 if copied else _FEWEST_HELD):
            messages.warn(
                f"Policy {policy.name!r} only copies an earlier {roles.names[column]!r}, which freezes treatment: "
                f"under a policy the past is what the policy gave, not what the unit would have had. Each unit "
                f"keeps the treatment that it has when the copying begins, and no start is merely delayed. For "
                f"that use lc.delay(); to withhold treatment until a fixed time, lc.static(0).at(...)."
            )


def _count(shard: Shard, policy: BoundPolicy, facts: PanelMetadata, pairs: list[tuple[str, int]]) -> Array:
    """Count the rows where the policy's treatment differs from each lag in `pairs`, and where the observed one does.

    The shape is (pairs, 2). Counting may stop early once the policy has differed from every lag.
    """
    rows = read_rows(shard, facts)
    # One departure settles it, and nearly every rule makes one at once.
    counts = _departures(rows.head(_FIRST_LOOK), policy, facts, pairs)
    settled = counts[:, 0].all() or rows.height <= _FIRST_LOOK
    return counts if settled else _departures(rows, policy, facts, pairs)


def _departures(
    rows: pl.DataFrame, policy: BoundPolicy, facts: PanelMetadata, pairs: list[tuple[str, int]]
) -> Array:
    assigned, acting = assigned_treatments(policy, rows, facts), within.step.is_in(policy.steps)
    counts = []
    for column, lag in pairs:
        past = within.lagged(pl.col(column), lag)
        departs, moved = ((value != past) & acting for value in (pl.lit(assigned[column]), pl.col(column)))
        counts.append(rows.select(departs=departs.sum(), moved=moved.sum()).row(0))
    return np.array(counts, np.int64)
