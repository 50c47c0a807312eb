"""The table that outlasts a run: a row per tally, with its influence value for each outcome, policy and period."""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from lagcurve.arrays import Flags
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.earlier_outcomes import earlier_outcome
from lagcurve.estimators.setup.observation import Batch
from lagcurve.estimators.setup.tallies import tallied
from lagcurve.estimators.setup.time_zeros import time_zeros
from lagcurve.shard_keys import ENROLLED, TALLIES, TRIALS

STARTS = "starts"
"""Under `eligible`, the column for the tally's number of time zeros, K. Its values are then sums over them, N,
and an estimate is ΣN / ΣK. Without the column K is 1."""
_OF_OUTCOME = re.compile(r"^outcome_\d+_")
_BY_PERIOD = re.compile(r"(value|change|weight|starts)_")


def starts_column(lead: int) -> str:
    """The column for K where it depends on the period: under `starts="all"`, and for a placebo's negative lead."""
    return f"{STARTS}_{lead}"


def value_column(policy: int, lead: int) -> str:
    return f"value_{policy}_{lead}"


def weight_column(policy: int, lead: int) -> str:
    return f"weight_{policy}_{lead}"


def change_column(policy: int, lead: int) -> str:
    return f"change_{policy}_{lead}"


def of_outcome(column: str, outcome: int) -> str:
    """The name that one of the primary outcome's columns has for the outcome with this index."""
    return f"outcome_{outcome}_{column}" if outcome else column


def without_outcome(column: str) -> str:
    return _OF_OUTCOME.sub("", column)


def kind_of(column: str) -> str | None:
    """For a column by period, whether it is a "value", "change", "weight" or "starts", of whichever outcome."""
    found = _BY_PERIOD.match(without_outcome(column))
    return found[1] if found else None


def of_repeat(column: str, repeat: int) -> str:
    """The name of one repeat's own copy of a column of influence values. Other columns are shared, and keep theirs."""
    return f"{column}_repeat_{repeat}" if kind_of(column) in ("value", "change") else column


def assemble(
    shard: Shard, batches: list[Batch], columns: dict[str, tuple[str, int] | None], name: str
) -> None:
    """Store the table under `name`. `columns` maps each column to a stored array and a row of it, or to None for 0."""
    table = shard.table(TALLIES)
    counts = (
        [pl.Series(STARTS, tallied(shard, shard.load(ENROLLED)))] if batches[0].facts.scope.sequential else []
    )
    for batch in batches:
        for lead, trials in _time_zeros(shard, batch):
            own = pl.Series(tallied(shard, trials))
            counts += [own.alias(of_outcome(starts_column(lead), each.index)) for each in batch.outcomes]
    values = (shard.load(at[0])[at[1]] if at else np.zeros(table.height) for at in columns.values())
    shard.save_table(name, table.hstack([*counts, *map(pl.Series, columns, values)]))


def _time_zeros(shard: Shard, batch: Batch) -> Iterator[tuple[int, Flags]]:
    """Each lead that has its own set of time zeros, with their mask over `TRIALS`."""
    facts, scope = batch.facts, batch.facts.scope
    for lead in scope.reported if scope.measured is not None else ():
        yield lead, time_zeros(shard, scope, lead)
    for lead in scope.placebos:
        earlier = earlier_outcome(shard, facts.roles, batch.outcomes[0], lead)[shard.load(TRIALS)]
        yield lead, shard.load(ENROLLED) & ~np.isnan(earlier)
