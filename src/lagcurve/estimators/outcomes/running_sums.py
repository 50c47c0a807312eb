"""The curve of an event or a total: the running sum of what each period adds.

A period's own mean is estimated like any outcome's, with 0 after a competing event and, for an event, after the first.
"""

from dataclasses import dataclass, replace

import numpy as np

from lagcurve.arrays import Array
from lagcurve.engine.storage.store import Shard, View
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.setup.tallies import tallied
from lagcurve.estimators.setup.time_zeros import have_room, survey_weights
from lagcurve.panel.schema.scope import Scope
from lagcurve.shard_keys import (
    ORDER,
    TALLY_OF_ROW,
    TALLY_OF_TRIAL,
    TALLY_WEIGHTS,
    TRIALS,
    increments_name,
    values_name,
)

_OF_TALLIES = (TALLY_WEIGHTS, TALLY_OF_TRIAL, TALLY_OF_ROW)


@dataclass(frozen=True)
class _TrialsApart(View):
    """A shard in which each trial is a tally of its own."""

    owner: int

    def _stored(self, name: str) -> str:
        return increments_name(self.owner, name) if name in _OF_TALLIES else name


def estimate_running_sums(context: EstimationContext) -> None:
    """Estimate what each period adds, and store the running sums of those influence values."""
    scope, batch, by_period = context.facts.scope, context.batch.index, context
    if scope.measured is not None:
        # The sum up to a period is over the trials that have room for that one, so they cannot be tallied yet.
        apart = replace(
            context.shards, items=tuple(_TrialsApart(each, batch) for each in context.shards.items)
        )
        context.shards.each(_store_tallies_of_trials, batch)
        by_period = replace(context, shards=apart)
    context.settings.estimator.estimate(by_period)
    context.stage("Running sums", lambda own: own.shards.each(_store_sums, scope, context.index, batch))
    context.shards.drop(increments_name(batch))


def _store_tallies_of_trials(shard: Shard, batch: int) -> None:
    trials, own = shard.load(TRIALS), _TrialsApart(shard, batch)
    numbers, of_row = np.arange(len(trials), dtype=np.int32), np.zeros_like(shard.load(TALLY_OF_ROW))
    of_row[shard.load(ORDER)[trials]] = numbers
    own.save(TALLY_WEIGHTS, survey_weights(shard))
    own.save(TALLY_OF_TRIAL, numbers)
    own.save(TALLY_OF_ROW, of_row)


def _store_sums(shard: Shard, scope: Scope, context: int, batch: int) -> None:
    total: Array = np.zeros(1)
    for lead in scope.leads:
        total = values = total + shard.load(increments_name(batch, lead))
        if scope.measured is not None:
            room = have_room(shard, scope, lead)
            values = np.stack([tallied(shard, each[room], room) for each in total])
        shard.save(values_name(context, batch, lead), values)
