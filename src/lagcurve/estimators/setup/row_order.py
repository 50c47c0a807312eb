"""The estimator's working order: rows by step, then fold, then unit.

A diagonal is then a run of consecutive rows, and so is each (step, fold) cell of a learner. Polars finds
each row's successor once, and every later shift within a unit is a look-up. Steps that the curve does not need
are left out.
"""

import numpy as np
import polars as pl

from lagcurve.arrays import Array
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.folds import KEY, Folds
from lagcurve.kernels.random import Stream, rekey
from lagcurve.learners.regression.matrix import Layout
from lagcurve.panel.rows import indicators
from lagcurve.panel.rows.follow_up import MISSED
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema import within
from lagcurve.panel.schema.roles import PROPENSITY, WEIGHT
from lagcurve.policies.compile.treatment_codes import treatment_codes
from lagcurve.shard_keys import (
    AGE,
    ATTENDED,
    ATTENDED_NEXT,
    ATTENDS_NEXT,
    EVENT_LINK,
    LAYOUT,
    LINKS,
    MAY_MISS,
    NEXT,
    ORDER,
    OWNER,
    RECEIVED,
    REGISTER,
    RETURNED,
    ROWS,
    UNIT_WEIGHTS,
    UNITS,
)

_FLAGS = (
    indicators.MEASURED,
    indicators.STAYS,
    indicators.MAY_LEAVE,
    indicators.RETURNS,
    indicators.EVENT,
    indicators.ENDED,
)


def arrange(shards: Shards, facts: PanelMetadata, folds: Folds) -> Layout:
    weight = facts.profiles.get(WEIGHT)
    weighted = weight is not None and weight.low < weight.high
    layout = Layout(LAYOUT, facts.steps, folds.count, weighted, facts.rows)
    shards.each(_arrange, facts, folds, layout)
    return layout


def _arrange(shard: Shard, facts: PanelMetadata, folds: Folds, layout: Layout) -> None:
    rows, units = shard.table(ROWS), shard.table(REGISTER)
    steps, ages = rows[within.STEP].to_numpy(), rows[within.AGE].to_numpy()
    unit = np.cumsum(ages == 0) - 1
    fold, keys = folds.of(units), rekey(units[KEY].to_numpy(), folds.seed, Stream.SAMPLE)
    unit_order = np.lexsort((keys, fold))
    rank = np.empty(len(keys), np.int32)
    rank[unit_order] = np.arange(len(keys))

    first_rows, lengths = np.flatnonzero(ages == 0)[unit_order], np.bincount(unit)[unit_order]
    entries = steps[first_rows]
    order = np.concatenate(
        [
            (first_rows - entries)[(entries <= step) & (step < entries + lengths)] + step
            for step in range(layout.strata)
        ]
    ).astype(np.int32)
    position = np.full(len(steps) + 1, -1, np.int32)
    position[order] = np.arange(len(order))
    successor = rows.select(within.following(pl.int_range(pl.len())).fill_null(-1)).to_series().to_numpy()
    unit = unit[order]
    counts = np.bincount(steps[order] * layout.folds + fold[unit], minlength=layout.strata * layout.folds)

    shard.save(ORDER, order)
    shard.save(NEXT, position[successor[order]])
    shard.save(OWNER, rank[unit])
    shard.save(AGE, ages[order].astype(np.int16))
    shard.save(layout.array("cells"), np.concatenate([[0], np.cumsum(counts)]))
    shard.save(layout.array("key"), keys[unit])
    weights = np.ones(len(keys))
    if layout.weighted:
        weights = units[WEIGHT].cast(pl.Float64).to_numpy() / facts.profiles[WEIGHT].mean
        shard.save(layout.array("weight"), weights[unit])
    shard.save(UNIT_WEIGHTS, weights[unit_order])
    shard.save_table(UNITS, units.with_columns(pl.Series(WEIGHT, weights))[unit_order])

    for flag in _FLAGS:
        shard.save(flag, rows[flag].to_numpy()[order])
    shard.save(LINKS, np.where(shard.load(indicators.EVENT), EVENT_LINK, shard.load(NEXT)))
    shard.save(RETURNED, shard.load(indicators.MAY_LEAVE) & shard.load(indicators.RETURNS))
    if facts.steps_with("missed"):
        _store_attendance(shard, ~rows[MISSED].to_numpy()[order])
    shard.save(indicators.RESPONSE, rows[indicators.RESPONSE].fill_null(0.0).to_numpy()[order])
    if not facts.treatment_is_continuous:
        shard.save(RECEIVED, treatment_codes(rows, facts).astype(np.int8)[order])
    if facts.roles.propensity:
        shard.save(PROPENSITY, rows[PROPENSITY].cast(pl.Float64).to_numpy()[order])


def _store_attendance(shard: Shard, attended: Array) -> None:
    successor, may_miss = shard.load(NEXT), shard.load(indicators.STAYS) & ~shard.load(indicators.ENDED)
    comes = (successor >= 0) & attended[successor]
    shard.save(ATTENDED, attended)
    shard.save(MAY_MISS, may_miss)
    shard.save(ATTENDS_NEXT, comes | ~may_miss)
    shard.save(ATTENDED_NEXT, comes)
