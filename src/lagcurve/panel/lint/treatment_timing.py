"""A treatment that was decided less often than its recorded changes suggest."""

import math
from collections import Counter
from typing import NamedTuple

import polars as pl

from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import counted, listed, shown
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema import within
from lagcurve.panel.schema.roles import ID, TIME
from lagcurve.panel.schema.within import STEP, UNIT
from lagcurve.panel.validation.value_rules import number
from lagcurve.shard_keys import ROWS

_ROUNDING = 1e-6
"""The relative change in a dose that storing it in single precision can make."""
_FEW_UNITS = 0.05
_FEWEST_UNITS = 10
_FEWEST_ROWS = 50


def changed(schema: pl.Schema, treatments: list[str]) -> pl.Expr:
    """Whether a row's treatment differs from the row before by more than rounding."""
    tests = []
    for column in treatments:
        value, before = pl.col(column), pl.col(column).shift(1)
        if schema[column].is_float():
            tests.append((value - before).abs() > _ROUNDING * value.abs())
        else:
            tests.append(value != before)
    return (pl.any_horizontal(tests) & ~within.is_first).fill_null(False)


def warnings_about_decisions(shards: Shards, facts: PanelMetadata) -> list[str]:
    if facts.roles.treatment_times is not None or len(facts.schedule.decisions) < 2:
        return []
    warning = _nearly_constant(shards, facts) or _held_between_decisions(facts)
    return [warning] if warning else []


def _few(units: int) -> float:
    """How many of these units count as only a few."""
    return max(min(math.sqrt(units), _FEW_UNITS * units), float(units >= _FEWEST_UNITS))


def _nearly_constant(shards: Shards, facts: PanelMetadata) -> str | None:
    """A warning if treatment changes in so few units that the changes may be errors in the data."""
    roles, changes = facts.roles, int(facts.counts["changes"].sum())
    # A stray cell makes two changes, there and back.
    if changes > 2 * _few(facts.units):
        return None
    found = list(shards.map(_switchers, facts))
    units, followed = (sum(each.units for each in found), sum(each.followed for each in found))
    usual = sum((each.usual for each in found), Counter[object]())
    # A rare treatment changes in few units too, but then few units have it from the start.
    if units > _few(followed - max(usual.values(), default=0)):
        return None
    if examples := [each.example for each in found if each.example]:
        unit, time = min(examples)
        how = f"in only {units:,} of {counted(facts.units, 'unit')}, such as {roles.id} {shown(unit)} at "
        how += f"{roles.time} {shown(time)}"
    elif roles.outcome_first and facts.units >= _FEWEST_UNITS:
        how = (
            "only on rows that no outcome follows" + ", or by rounding errors" * facts.treatment_is_continuous
        )
    elif facts.treatment_is_continuous:
        how = "only by rounding errors"
    else:
        return None
    return (
        f"Treatment {listed(roles.treatment)} changes {how}. That makes it count as decided anew at every time, "
        f"so a shift is applied again and again, and weights multiply. If it was decided once, correct those "
        f"cells or give treatment_times=[{_written(facts, [0])}]; if not, list every time there."
    )


class _Switchers(NamedTuple):
    """A shard's counts of the units that switch treatment, and of those that could."""

    units: int
    """The number of units whose treatment changes."""
    followed: int
    """The number of units with a second row, in which treatment could change."""
    usual: Counter[object]
    """The number of units with a second row that start on each common treatment."""
    example: tuple[object, ...]
    """The unit and time of the first change."""


def _switchers(shard: Shard, facts: PanelMetadata) -> _Switchers:
    treatments = facts.roles.columns("treatment")
    rows = shard.table(ROWS, [UNIT, ID, TIME, STEP, *treatments])
    changes = rows.filter(changed(rows.schema, treatments))
    starts = rows.filter(within.is_first & ~within.is_last)
    # Of the values of a dose, only none and the lowest can be counted on to be common.
    common = [
        (number(column) == 0) | (number(column) == facts.profiles[column].low)
        for column in treatments
        if column not in facts.levels
    ]
    tally = (starts.filter(common) if common else starts).group_by(treatments).len().rows()
    usual = Counter[object]({row[:-1]: row[-1] for row in tally})
    example = changes.select(ID, TIME).row(0) if changes.height else ()
    return _Switchers(changes[UNIT].n_unique(), starts.height, usual, example)


def _held_between_decisions(facts: PanelMetadata) -> str | None:
    """A warning if most units change a dose at some times and next to none at others.

    A discrete treatment may well behave so, and gets none.
    """
    if facts.levels:
        return None
    could_change = pl.col("at_risk") - pl.col("entered")
    later = list(enumerate(facts.counts.select(could_change, "changes").rows()))[1:]
    held = [step for step, (rows, changes) in later if rows >= _FEWEST_ROWS and changes <= _few(rows) / 5]
    if not held or not any(changes > rows / 2 for _, (rows, changes) in later):
        return None
    decided = [step for step in facts.schedule.decisions if step not in held]
    return (
        f"Treatment {listed(facts.roles.treatment)} stays as it was in nearly every unit at {facts.roles.time} "
        f"{listed(facts.schedule.times.gather(held))}, but counts as decided anew there, so a shift is applied "
        f"again. If it is only carried forward, give treatment_times=[{_written(facts, decided)}]; if not, list "
        f"every time there."
    )


def _written(facts: PanelMetadata, steps: list[int]) -> str:
    """The times of these steps, as the user would write them in `treatment_times`."""
    times = facts.schedule.times.gather(steps)
    return listed(map(str, times) if times.dtype.is_temporal() else times, 20)
