"""The estimator's working order: rows by step, then fold, then unit.

A diagonal is then a run of consecutive rows, and so is each (step, fold) cell of a learner. Each
row's successor is found once, and every later shift within a unit is a look-up. Steps that the curve does not need
are left out.
"""

from itertools import pairwise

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
    """Store the working order, and the flags, outcome and treatment in that order. Return the learners' layout."""
    weight = facts.profiles.get(WEIGHT)
    weighted = weight is not None and weight.low < weight.high
    layout = Layout(LAYOUT, facts.steps, folds.count, weighted, facts.rows)
    shards.each(_arrange, facts, folds, layout)
    return layout


def _arrange(shard: Shard, facts: PanelMetadata, folds: Folds, layout: Layout) -> None:
    rows, units = shard.table(ROWS), shard.table(REGISTER)
    steps, ages = rows[within.STEP].to_numpy(), rows[within.AGE].to_numpy()
    firsts = np.flatnonzero(ages == 0)
    fold, keys = folds.of(units), rekey(units[KEY].to_numpy(), folds.seed, Stream.SAMPLE)
    unit_order = np.argsort(keys)
    unit_order = unit_order[np.argsort(fold[unit_order].astype(np.int16), kind="stable")]
    fold, keys = fold[unit_order], keys[unit_order]

    lengths = np.diff(firsts, append=len(ages))[unit_order]
    entries = steps[firsts[unit_order]]
    at_step_0, exits = firsts[unit_order] - entries, entries + lengths
    present = [np.flatnonzero((entries <= step) & (step < exits)) for step in range(layout.strata)]
    owner, starts = np.concatenate(present), np.cumsum([0, *map(len, present)])
    order = np.concatenate([at_step_0[own] + step for step, own in enumerate(present)])
    successor, fold_starts = np.full(len(order), -1, np.int32), np.searchsorted(fold, np.arange(layout.folds))
    for step, (own, later) in enumerate(pairwise(present)):
        successors = starts[step + 1] + np.flatnonzero(entries[later] <= step)
        successor[starts[step] : starts[step + 1]][exits[own] > step + 1] = successors
    cells = [start + np.searchsorted(own, fold_starts) for start, own in zip(starts, present, strict=False)]

    shard.save(ORDER, order.astype(np.int32))
    shard.save(NEXT, successor)
    shard.save(OWNER, owner.astype(np.int32))
    shard.save(AGE, ages.astype(np.int16)[order])
    shard.save(layout.array("cells"), np.concatenate([*cells, starts[-1:]]))
    shard.save(layout.array("key"), keys[owner])
    weights = np.ones(len(keys))
    if layout.weighted:
        weights = units[WEIGHT].cast(pl.Float64).to_numpy() / facts.profiles[WEIGHT].mean
        shard.save(layout.array("weight"), weights[unit_order][owner])
    shard.save(UNIT_WEIGHTS, weights[unit_order])
    shard.save_table(UNITS, units.with_columns(pl.Series(WEIGHT, weights))[unit_order])

    for flag in _FLAGS:
        varies = rows[flag].any() and not rows[flag].all()
        shard.save(flag, rows[flag].to_numpy()[order] if varies else np.full(len(order), rows[flag].any()))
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
