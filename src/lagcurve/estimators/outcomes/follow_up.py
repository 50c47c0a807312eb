"""Counts by period, for each outcome, of the trials at risk and of what becomes of them."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import polars as pl

from lagcurve.arrays import Array
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.observation import Batch, ObservationFlags, Responses
from lagcurve.estimators.setup.time_zeros import time_zeros, trial_rows
from lagcurve.kernels.at_risk_counts import count_kinds
from lagcurve.panel.rows import indicators
from lagcurve.panel.schema.scope import Scope
from lagcurve.shard_keys import ENROLLED

_COUNTS = ("time_zeros", "at_risk", "measured", "lost", "events", "competing")
_COUNTED = np.column_stack([np.ones(16, np.int64), np.arange(16)[:, None] >> np.arange(4) & 1])
"""For each of the 16 values of `Fates.kinds`, a 1 for being at risk and then its four bits."""


@dataclass(frozen=True)
class Fates:
    """What becomes of each working row, for one outcome."""

    kinds: Array
    """A bit each for being measured, being lost afterwards, having the event, and having a competing one."""
    event_free: Array | None
    """For an event, how many rows just before are known to have none."""

    @classmethod
    def of(cls, shard: Shard, flags: ObservationFlags, responses: Responses, position: int) -> "Fates":
        lost = ~(shard.load(flags.stays.column) & shard.load(flags.returns.column))
        events, ended = responses.load(shard, position) == 1, shard.load(indicators.ENDED)
        if responses.are_events:
            lost, ended = lost & ~events, ended & ~events
        elif not responses.batch:
            ended = ended & ~shard.load(indicators.EVENT)
        bits = (each.view(np.uint8) for each in (shard.load(flags.measured.column), lost, events, ended))
        kinds = reduce(np.add, (each * np.uint8(2**place) for place, each in enumerate(bits)))
        return cls(kinds, responses.event_free(shard, position) if responses.are_events else None)

    def counted(self, rows: Array, groups: Array, period: int) -> Array:
        """The counts of a period's rows, as `groups` (0 to 3) × (at risk, measured, lost, event, competing event)."""
        return count_kinds(rows, groups, self.kinds, self.event_free, period) @ _COUNTED


def follow_up_tables(shards: Shards, batch: Batch) -> list[pl.DataFrame]:
    """For each of a batch's outcomes, the table of `Panel.summary`, but by period since time zero."""
    facts, scope = batch.facts, batch.facts.scope
    if not (batch.index or scope.sequential or batch.responses.are_events):
        return [facts.follow_up()]
    has_competing = facts.roles.competing or (facts.roles.survival and batch.index)
    unused = ["time_zeros"] * (scope.measured is None) + ["competing"] * (not has_competing)
    events = pl.col("events") if facts.bounded else pl.lit(None, pl.Int64)
    return [
        pl.DataFrame(counts, _COUNTS, orient="row")
        .select(scope.times.alias("time"), pl.all())
        .with_columns(events=events)
        .drop(unused)
        for counts in shards.sum(_count, scope, batch.observation.flags, batch.responses)
    ]


def _count(shard: Shard, scope: Scope, flags: ObservationFlags, responses: Responses) -> Array:
    counts = np.zeros((responses.count, scope.periods, len(_COUNTS)), np.int64)
    fates = [Fates.of(shard, flags, responses, position) for position in range(responses.count)]
    for lead, (trials, rows) in enumerate(trial_rows(shard, scope.periods)):
        enrolled = shard.load(ENROLLED)[trials].view(np.uint8)
        counts[:, lead, 0] = np.count_nonzero(time_zeros(shard, scope, lead))
        counts[:, lead, 1:] = [each.counted(rows, enrolled, lead)[1] for each in fates]
    return counts
