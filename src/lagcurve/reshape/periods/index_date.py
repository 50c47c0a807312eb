"""The new-user design: each unit's index date, and how many units are left out at each step on the way to it."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError
from lagcurve.reshape.inputs.time_units import Span
from lagcurve.reshape.periods.follow_up import INDEX_LEVEL, INDEXED, FollowUp
from lagcurve.reshape.periods.grid import FROM, TO, UNIT, is_last, running_max, same_unit, unit
from lagcurve.reshape.periods.joins.placement import placed
from lagcurve.reshape.periods.joins.spells import with_ends
from lagcurve.reshape.periods.unit_times import UnitTimes
from lagcurve.reshape.records.rejected_rows import RowCounts
from lagcurve.reshape.records.tables import ID, LEVEL, START, Table
from lagcurve.shard_keys import joined_table

_STEP = "step"
"""A record's step of attrition: the first criterion that it fails, or `_INDEXED`. A unit has its records' highest."""
_NO_RECORD, _OUTSIDE, _TOO_SOON, _NOT_NEW, _SEVERAL_LEVELS, _INDEXED = range(6)


@dataclass(frozen=True)
class Index:
    """The records that can be a unit's index date, and the washout that must precede it."""

    table: Table
    name: str
    washout: Span | None

    @staticmethod
    def of(table: Table, washout: Span | None) -> "Index":
        (name,) = table.outputs.values()
        return Index(replace(table, early=True), name, washout if washout and washout.count else None)

    def dates(self, shard: Shard, follow_up: FollowUp) -> tuple[pl.DataFrame, Counter[int]]:
        """The shard's index dates, as `FollowUp` takes them, and the number of units at each step of attrition."""
        table, grid = self.table, follow_up.grid
        records = placed(shard, [table], follow_up, RowCounts())[table]
        stretches, time, latest = _continuous(follow_up), grid.time(table, START), records[FROM]
        if dated := table.schema[START] == pl.Date != grid.clock.form:
            latest = records.select(
                grid.clock.ticks(grid.time(replace(table, early=False), START))
            ).to_series()
        around = stretches.select(
            pl.all().gather(UnitTimes(records[UNIT], latest).row_in_force(UnitTimes.of(stretches)))
        )
        if dated:
            # A record of the day on which follow-up starts lies within it, however late that is.
            records, time = (
                records.with_columns(pl.max_horizontal(FROM, around[FROM])),
                grid.clock.time(pl.col(FROM)),
            )
        at = UnitTimes.of(records)
        step: Any = pl.when((at.ticks >= around[TO]).fill_null(True)).then(_OUTSIDE)
        if self.washout is not None:
            opens = at.earlier(self.washout, grid.clock).ticks
            step = step.when(opens < around[FROM]).then(_TOO_SOON)
            step = step.when(self._used_until(records, at, follow_up) > opens).then(_NOT_NEW)
        level = pl.col(LEVEL) if LEVEL in table.columns else pl.lit(None)
        first = (
            records.lazy()
            .with_columns(step.otherwise(_INDEXED).alias(_STEP), level.alias(INDEX_LEVEL))
            .filter(pl.col(_STEP) == pl.col(_STEP).max().over(UNIT))
            .filter(pl.col(FROM) == pl.col(FROM).min().over(UNIT))
            .group_by(UNIT, maintain_order=True)
            .agg(pl.first(ID, START, FROM, INDEX_LEVEL, _STEP), levels=pl.col(INDEX_LEVEL).n_unique())
            .with_columns(pl.col(_STEP) - ((pl.col(_STEP) == _INDEXED) & (pl.col("levels") > 1)))
            .collect(engine="in-memory")
        )
        steps = Counter(dict(first[_STEP].value_counts().rows()))
        with_records = shard.table(joined_table(table.stored_in)).filter(table.wanted)[ID]
        others = follow_up.known.filter(~unit.is_in(first[UNIT].implode()))[ID].is_in(with_records.implode())
        steps.update({_OUTSIDE: int(others.sum()), _NO_RECORD: int((~others).sum())})
        dates = first.filter(pl.col(_STEP) == _INDEXED)
        return dates.select(ID, UNIT, START, FROM, INDEX_LEVEL, time.alias(INDEXED)), steps

    def _used_until(self, records: pl.DataFrame, at: UnitTimes, follow_up: FollowUp) -> pl.Series:
        """For each record, the latest ticks at which an earlier record of its unit lies or ends, or null."""
        if self.table.kind == "spells":
            records = with_ends(records, self.table, follow_up.grid)
        reach = records.select(running_max(pl.col(TO if TO in records.columns else FROM))).to_series()
        return reach.gather(at.just_before.row_in_force(at))

    def attrition(self, steps: Counter[int]) -> dict[str, int]:
        """The number of units in the data, left out at each step, and remaining. Refuses if none remains."""
        reasons = {
            _NO_RECORD: f"no record of {self.name!r}",
            _OUTSIDE: "none within follow-up",
            _TOO_SOON: f"none with {self.washout} of follow-up before it",
            _NOT_NEW: f"none with {self.washout} free of it",
            _SEVERAL_LEVELS: "several levels on the index date",
        }
        unused = [_TOO_SOON, _NOT_NEW] * (self.washout is None) + [_SEVERAL_LEVELS] * (
            LEVEL not in self.table.columns
        )
        left_out = {f"Left out, {text}": steps[step] for step, text in reasons.items() if step not in unused}
        counts = (
            {"Units in the data": steps.total()} | left_out | {"Units with an index date": steps[_INDEXED]}
        )
        if not steps[_INDEXED]:
            raise LagcurveError(
                f"No unit has an index date. {_described(counts)} Check the index's records, and the washout."
            )
        return counts


def attrition_warnings(attrition: dict[str, int]) -> list[str]:
    if not attrition or max(counts := list(attrition.values())) == counts[-1]:
        return []
    return [f"Units without an index date are left out. {_described(attrition)}"]


def _described(attrition: dict[str, int]) -> str:
    return " ".join(f"{stage}: {count:,}." for stage, count in attrition.items() if count)


def _continuous(follow_up: FollowUp) -> pl.DataFrame:
    """Each unit's stretches of follow-up without a gap, up to the end of the study."""
    begins = ~same_unit | (pl.col(FROM) > pl.col(TO).shift(1))
    return follow_up.spans.select(
        pl.col(UNIT, FROM).filter(begins),
        follow_up.grid.clipped(pl.col(TO).filter(is_last | begins.shift(-1))),
    )
