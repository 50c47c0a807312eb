"""The table that outlasts a run: a row per unit, with its influence value for each policy and horizon."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.folds import GROUP
from lagcurve.estimators.setup.time_zeros import by_unit
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.roles import ID, WEIGHT
from lagcurve.shard_keys import ENROLLED, UNITS, change_name, values_name, weights_name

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


@dataclass(frozen=True)
class Stored:
    """Which influence values one context has left in the shards."""

    context: int
    arms: list[int]
    changing: tuple[int, ...] | None
    """The periods that have a `change_name`, or None without sensitivity analysis."""


def assemble(
    shard: Shard, facts: PanelMetadata, contexts: list[Stored], with_weights: bool, name: str
) -> None:
    table = shard.table(UNITS, [ID, GROUP, WEIGHT, *facts.roles.columns("baseline")])
    if facts.scope.sequential:
        table = table.with_columns(pl.Series(STARTS, by_unit(shard, shard.load(ENROLLED))))
    for stored, column in [(values_name, value_column), *[(weights_name, weight_column)] * with_weights]:
        columns = {
            (arm, horizon): pl.Series(column(arm, horizon), values.copy())
            for each in contexts
            for horizon in facts.scope.leads
            for arm, values in zip(each.arms, shard.load(stored(each.context, horizon)), strict=True)
        }
        table = table.with_columns(columns[key] for key in sorted(columns))
    changes = (column for each in contexts for column in _changes(shard, each, facts, table.height))
    shard.save_table(name, table.with_columns(changes))


def _changes(shard: Shard, stored: Stored, facts: PanelMetadata, units: int) -> Iterator[pl.Series]:
    if stored.changing is None:
        return
    for lead in range(facts.scope.leads[-1] + 1):
        changes = np.zeros((len(stored.arms), units))
        if lead in stored.changing:
            changes = shard.load(change_name(stored.context, lead))
        for arm, values in zip(stored.arms, changes, strict=True):
            yield pl.Series(change_column(arm, lead), values.copy())
