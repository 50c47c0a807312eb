"""The estimator's working order: rows by step, then fold, then unit.

A diagonal is then a run of consecutive rows, and so is each (step, fold) cell of a learner. Polars finds
each row's successor once, and every later shift within a unit is a look-up.
"""

import numpy as np
import polars as pl

from lagcurve.arrays import Array
from lagcurve.engine.shards import Shards
from lagcurve.engine.store import Shard
from lagcurve.estimators.units import KEY, REGISTER, Folds
from lagcurve.kernels.random import Stream, rekey, uniforms
from lagcurve.learners.data import Layout
from lagcurve.panel import flags, within
from lagcurve.panel.design import NOISE
from lagcurve.panel.ingest import ROWS
from lagcurve.panel.roles import PROPENSITY, WEIGHT
from lagcurve.panel.survey import Survey
from lagcurve.policies.codes import treatment_codes

ORDER = "order"
"""For each working row, its position in `ROWS`."""
NEXT = "next"
"""For each working row, the position of its unit's next row, or -1."""
OWNER = "owner"
"""For each working row, the position of its unit's first row, which is also its row in `UNITS`."""
RETURNED = "returned"
"""The rows that may leave, and have a next row."""
RECEIVED = "received"
"""The code of a discrete treatment."""
UNITS = "units"
"""`REGISTER` in working order, with weights of mean 1."""


def arrange(shards: Shards, survey: Survey, folds: Folds) -> Layout:
    weight = survey.profiles.get(WEIGHT)
    weighted = weight is not None and weight.low < weight.high
    layout = Layout("layout", survey.schedule.steps, folds.count, weighted, survey.rows)
    shards.each(_arrange, survey, folds, layout)
    return layout


def rows_with_noise(shard: Shard, seed: int, wanted: bool) -> pl.DataFrame:
    rows = shard.table(ROWS)
    if not wanted:
        return rows
    keys = rekey(shard.table(REGISTER, [KEY])[KEY].to_numpy(), seed, Stream.POLICY)
    steps = rows[within.STEP].to_numpy()
    return rows.with_columns(pl.Series(NOISE, uniforms(keys[_unit_numbers(steps)], steps)))


def _unit_numbers(steps: Array) -> Array:
    return np.cumsum(steps == 0) - 1


def _arrange(shard: Shard, survey: Survey, folds: Folds, layout: Layout) -> None:
    rows, units = shard.table(ROWS), shard.table(REGISTER)
    steps = rows[within.STEP].to_numpy()
    unit = _unit_numbers(steps)
    fold, keys = folds.of(units), rekey(units[KEY].to_numpy(), folds.seed, Stream.SAMPLE)
    unit_order = np.lexsort((keys, fold))
    rank = np.empty(len(keys), np.int32)
    rank[unit_order] = np.arange(len(keys))

    first_rows, lengths = np.flatnonzero(steps == 0)[unit_order], np.bincount(unit)[unit_order]
    order = np.concatenate([first_rows[lengths > step] + step for step in range(layout.strata)]).astype(
        np.int32
    )
    position = np.full(len(order) + 1, -1, np.int32)
    position[order] = np.arange(len(order))
    successor = rows.select(within.following(pl.int_range(pl.len())).fill_null(-1)).to_series().to_numpy()
    counts = np.bincount(steps * layout.folds + fold[unit], minlength=layout.strata * layout.folds)

    unit = unit[order]
    shard.save(ORDER, order)
    shard.save(NEXT, position[successor[order]])
    shard.save(OWNER, rank[unit])
    shard.save(f"{layout.name}.cells", np.concatenate([[0], np.cumsum(counts)]))
    shard.save(f"{layout.name}.key", keys[unit])
    weights = np.ones(len(keys))
    if layout.weighted:
        weights = units[WEIGHT].cast(pl.Float64).to_numpy() / survey.profiles[WEIGHT].mean
        shard.save(f"{layout.name}.weight", weights[unit])
    shard.save_table(UNITS, units.with_columns(pl.Series(WEIGHT, weights))[unit_order])

    for flag in (flags.MEASURED, flags.STAYS, flags.MAY_LEAVE, flags.RETURNS, flags.EVENT, flags.ENDED):
        shard.save(flag, rows[flag].to_numpy()[order])
    shard.save(RETURNED, shard.load(flags.MAY_LEAVE) & shard.load(flags.RETURNS))
    shard.save(flags.RESPONSE, rows[flags.RESPONSE].fill_null(0.0).to_numpy()[order])
    if survey.combinations is not None:
        shard.save(RECEIVED, treatment_codes(rows, survey).astype(np.int8)[order])
    if survey.roles.propensity:
        shard.save(PROPENSITY, rows[PROPENSITY].cast(pl.Float64).to_numpy()[order])
