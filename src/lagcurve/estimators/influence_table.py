"""The table that outlasts a run: a row per tally, with its influence value for each policy and horizon."""

import numpy as np
import polars as pl

from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.earlier_outcomes import earlier_outcome
from lagcurve.estimators.setup.tallies import tallied
from lagcurve.estimators.setup.time_zeros import time_zeros
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.shard_keys import ENROLLED, TALLIES, TRIALS

STARTS = "starts"
"""Under `eligible`, the column for the tally's number of time zeros, K. Its values are then sums over them, N,
and an estimate is ΣN / ΣK. Without the column K is 1."""


def starts_column(lead: int) -> str:
    """The column for K where it depends on the period: under `starts="all"`, and for a placebo's negative lead."""
    return f"{STARTS}_{lead}"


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
    """Store the table. Each of `columns` is one arm's row of a stored array or, given None, all 0."""
    scope, enrolled = facts.scope, shard.load(ENROLLED)
    counted = {STARTS: enrolled} if scope.sequential else {}
    if scope.measured is not None:
        counted |= {starts_column(lead): time_zeros(shard, scope, lead) for lead in scope.leads}
    for lead in scope.placebos:
        counted[starts_column(lead)] = enrolled & ~np.isnan(
            earlier_outcome(shard, facts.roles, lead)[shard.load(TRIALS)]
        )
    table = shard.table(TALLIES).with_columns(
        pl.Series(column, tallied(shard, each)) for column, each in counted.items()
    )
    values = (shard.load(at[0])[at[1]].copy() if at else np.zeros(table.height) for at in columns.values())
    shard.save_table(name, table.with_columns(map(pl.Series, columns, values)))
