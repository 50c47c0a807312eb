"""Tallies: the sums over trials that a fit keeps. Each is a row of its influence table.

A unit has one tally or, with modifiers, one for each set of values that they take at its time zeros.
"""

import numpy as np
import polars as pl

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.folds import GROUP, KEY
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema import within
from lagcurve.panel.schema.roles import ID, WEIGHT
from lagcurve.policies.compile.bind import Reads
from lagcurve.shard_keys import (
    ORDER,
    OWNER,
    ROWS,
    TALLIES,
    TALLY_OF_ROW,
    TALLY_OF_TRIAL,
    TALLY_WEIGHTS,
    TRIALS,
    UNITS,
)

HAS_TRIALS = "has trials"
"""With modifiers, the column that is false on the one empty tally of a unit without a trial."""
_OWNER, _TALLY, _TRIAL = "owner", "tally", "trial"


def modifier_column(index: int) -> str:
    return f"modifier_{index}"


def store_tallies(shard: Shard, facts: PanelMetadata, modifiers: Reads) -> None:
    """Store the table `TALLIES`, in the order of the units, and each trial's place in it."""
    trials, order = shard.load(TRIALS), shard.load(ORDER)
    places = shard.load(OWNER)[trials]
    table = shard.table(UNITS, [ID, GROUP, WEIGHT, *facts.kept_baseline, *[KEY] * bool(modifiers)])
    if modifiers:
        values = (
            within.lagged(pl.col(column), lag).alias(modifier_column(index))
            for index, (column, lag) in enumerate(modifiers.values())
        )
        table, places = _split(table, shard.table(ROWS).select(values)[order[trials]], places)
    of_row = np.zeros(order.max(initial=0) + 1, np.int32)
    of_row[order[trials]] = places
    shard.save_table(TALLIES, table)
    shard.save(TALLY_WEIGHTS, table[WEIGHT].to_numpy())
    shard.save(TALLY_OF_TRIAL, places.astype(np.int32))
    shard.save(TALLY_OF_ROW, of_row)


def _split(units: pl.DataFrame, values: pl.DataFrame, owners: Array) -> tuple[pl.DataFrame, Array]:
    """Repeat each unit's row for every set of modifier `values` among its trials. Also return each trial's position."""
    trials = values.with_columns(pl.Series(_OWNER, owners, pl.Int64)).with_row_index(_TRIAL)
    first = trials.select(pl.col(_TRIAL).min().over(_OWNER, *values.columns)).to_series()
    tallies = (
        pl.DataFrame({_OWNER: pl.int_range(units.height, eager=True)})
        .join(trials.filter(pl.col(_TRIAL) == first), _OWNER, "left")
        .sort(_OWNER, _TRIAL)
        .with_row_index(_TALLY)
    )
    places = first.to_frame().join(tallies, _TRIAL, "left", maintain_order="left")[_TALLY]
    kept = tallies.select(*values.columns, pl.col(_TRIAL).is_not_null().alias(HAS_TRIALS))
    return units[tallies[_OWNER]].hstack(kept), places.to_numpy()


def tallied(shard: Shard, values: Array, among: Flags | slice | None = None) -> Floats:
    """Sum `values` within each tally. They run over `TRIALS`, or over those of them that `among` selects."""
    tallies = shard.load(TALLY_OF_TRIAL)[slice(None) if among is None else among]
    return np.bincount(tallies, values, len(shard.load(TALLY_WEIGHTS))).astype(np.float64, copy=False)


def tallies_of(shard: Shard, rows: Array, periods: Array) -> Array:
    """The tally of the trial whose time zero lies `periods` rows before each of these working rows."""
    return shard.load(TALLY_OF_ROW)[shard.load(ORDER)[rows] - periods]
