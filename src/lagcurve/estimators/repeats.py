"""Repeated cross-fitting: each repeat is a whole run on other folds, and their influence values are averaged."""

from dataclasses import dataclass, replace
from statistics import fmean

import numpy as np
import polars as pl

from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard, View, matches
from lagcurve.estimators.influence_table import kind_of, of_repeat
from lagcurve.estimators.setup.context import Record, Records
from lagcurve.panel.schema.roles import ID
from lagcurve.shard_keys import CODES, INFLUENCE, REPEAT_TABLES, ROWS, repeat_scope, repeat_table


def seed_of(seed: int, repeat: int) -> int:
    """A repeat's seed. The first is the user's; counting on from it would let neighbouring seeds share repeats."""
    return int(np.random.SeedSequence([seed, repeat]).generate_state(1)[0]) if repeat else seed


@dataclass(frozen=True)
class _RepeatShard(View):
    """A shard in which all but the canonical rows belongs to one repeat."""

    repeat: int

    def _stored(self, name: str) -> str:
        return name if matches(name, (ROWS, CODES, REPEAT_TABLES)) else f"{repeat_scope(self.repeat)}.{name}"


def shards_of(shards: Shards, repeat: int) -> Shards:
    return replace(shards, items=tuple(_RepeatShard(shard, repeat) for shard in shards.items))


def pool_values(shard: Shard, repeats: int) -> None:
    """Store `INFLUENCE`: the mean over the repeats of each value and weight, beside each repeat's own values.

    The tables are sorted by id first, since each is in the order of its own folds.
    """
    pooled = shard.table(repeat_table(0)).sort(ID, maintain_order=True)
    values = [name for name in pooled.columns if of_repeat(name, 0) != name]
    weights = [name for name in pooled.columns if kind_of(name) == "weight"]
    totals = {name: np.zeros(pooled.height) for name in [*values, *weights]}
    own = []
    for repeat in range(repeats):
        table = shard.table(repeat_table(repeat), [ID, *totals]).sort(ID, maintain_order=True)
        own += [table[name].alias(of_repeat(name, repeat)) for name in values]
        for name, total in totals.items():
            total += table[name].to_numpy()
    means = [pl.Series(name, total / repeats, pooled.schema[name]) for name, total in totals.items()]
    shard.save_table(INFLUENCE, pooled.with_columns(means).hstack(own))


def pool_records(each: list[Records]) -> Records:
    """All the repeats' records as one. Diagnostics are averaged here, since the warnings rest on them."""
    if len(each) == 1:
        return each[0]
    pooled = Records()
    for number, records in enumerate(each, 1):
        learners = [record | {"repeat": number} for record in records.learners]
        pooled.extend(replace(records, learners=learners, diagnostics=[]))
    pooled.diagnostics.extend(map(_mean, zip(*(records.diagnostics for records in each), strict=True)))
    return pooled


def _mean(records: tuple[Record, ...]) -> Record:
    return {
        name: fmean(each[name] for each in records if name in each) if isinstance(value, float) else value
        for name, value in records[0].items()
    }
