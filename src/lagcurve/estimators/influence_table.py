"""The table that outlasts a run: a row per unit, with its influence value for each policy and horizon."""

import numpy as np
import polars as pl

from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.folds import GROUP
from lagcurve.estimators.setup.time_zeros import by_unit
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.roles import ID, WEIGHT
from lagcurve.shard_keys import ENROLLED, UNITS

STARTS = "starts"
"""Under `eligible`, the column for the unit's number of time zeros, K. Its values are then sums over them, N,
and an estimate is ΣN / ΣK. Without the column K is 1."""


def value_column(policy: int, horizon: int) -> str:
    return f"value_{policy}_{horizon}"


def weight_column(policy: int, horizon: int) -> str:
    return f"weight_{policy}_{horizon}"


def change_column(policy: int, lead: int) -> str:
    return f"change_{policy}_{lead}"


def is_weight_column(column: str) -> bool:
    return column.startswith("weight_")


def of_repeat(column: str, repeat: int) -> str:
    """Where one repeat's own values are, for a column of influence values. Other columns are shared."""
    return f"{column}_repeat_{repeat}" if column.startswith(("value_", "change_")) else column


def assemble(
    shard: Shard, facts: PanelMetadata, columns: dict[str, tuple[str, int] | None], name: str
) -> None:
    """Store the units' table. Each of `columns` is one arm's row of a stored array or, given None, all 0."""
    table = shard.table(UNITS, [ID, GROUP, WEIGHT, *facts.roles.columns("baseline")])
    if facts.scope.sequential:
        table = table.with_columns(pl.Series(STARTS, by_unit(shard, shard.load(ENROLLED))))
    values = (shard.load(at[0])[at[1]].copy() if at else np.zeros(table.height) for at in columns.values())
    shard.save_table(name, table.with_columns(map(pl.Series, columns, values)))
