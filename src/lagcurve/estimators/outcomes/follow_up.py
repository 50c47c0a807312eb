"""Counts by period, for each outcome, of the trials at risk and of what becomes of them."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from lagcurve.arrays import Array, Flags
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.observation import Batch, ObservationFlags, Responses
from lagcurve.estimators.setup.time_zeros import time_zeros, trial_rows
from lagcurve.panel.rows import indicators
from lagcurve.panel.schema.scope import Scope
from lagcurve.shard_keys import ENROLLED

_COUNTS = ("time_zeros", "at_risk", "measured", "lost", "events", "competing")


@dataclass(frozen=True)
class Fates:
    """Which working rows are measured, are lost afterwards, have the event, and have a competing one."""

    measured: Flags
    lost: Flags
    events: Flags
    competing: Flags

    @classmethod
    def of(cls, shard: Shard, flags: ObservationFlags, responses: Responses, position: int) -> "Fates":
        lost = ~(shard.load(flags.stays.column) & shard.load(flags.returns.column))
        events, ended = responses.load(shard, position) == 1, shard.load(indicators.ENDED)
        if responses.are_events:
            lost, ended = lost & ~events, ended & ~events
        elif not responses.batch:
            ended = ended & ~shard.load(indicators.EVENT)
        return cls(shard.load(flags.measured.column), lost, events, ended)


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
    for lead, (trials, every) in enumerate(trial_rows(shard, scope.periods)):
        every, starts = every[shard.load(ENROLLED)[trials]], np.count_nonzero(time_zeros(shard, scope, lead))
        for position, own in enumerate(fates):
            rows = every[responses.at_risk(shard, position, every, lead)] if responses.are_events else every
            fated = (np.count_nonzero(each[rows]) for each in vars(own).values())
            counts[position, lead] = np.array([starts, len(rows), *fated])
    return counts
