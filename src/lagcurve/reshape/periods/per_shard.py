"""What `to_periods` does in each shard."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from lagcurve.engine.storage.store import Shard
from lagcurve.reshape.periods import age, boundaries, episodes, events
from lagcurve.reshape.periods.episodes import BEGINS
from lagcurve.reshape.periods.follow_up import SEEN, FollowUp
from lagcurve.reshape.periods.grid import (
    CLOSES,
    EXIT,
    FROM,
    NUMBER,
    OPENS,
    ORIGIN,
    UNIT,
    Grid,
    in_order,
    unit,
)
from lagcurve.reshape.periods.index_date import Index
from lagcurve.reshape.periods.joins.base import JoinedInstants, JoinedRecords
from lagcurve.reshape.periods.joins.codes import JoinedCodes
from lagcurve.reshape.periods.joins.counts import JoinedEvents
from lagcurve.reshape.periods.joins.placement import placed
from lagcurve.reshape.periods.joins.readings import JoinedReadings
from lagcurve.reshape.periods.joins.spells import JoinedSpells
from lagcurve.reshape.periods.lint.uncut_starts import Misplacement, UncutStarts
from lagcurve.reshape.periods.short_periods import (
    EVENT,
    LOST,
    TREATED,
    FollowUpLimits,
    TimeAtRisk,
    half_seen,
    record_ends,
)
from lagcurve.reshape.periods.unit_times import UnitTimes
from lagcurve.reshape.records.rejected_rows import RowCounts
from lagcurve.reshape.records.tables import AGE, BORN, ID, START, TIME, Table, output_columns
from lagcurve.shard_keys import INDEX_DATES, INPUT, PERIODS

_Source = FollowUp | JoinedRecords
"""A table that gives columns to the periods."""
_JOINS: dict[str, Callable[[pl.DataFrame, Table, Grid, RowCounts], JoinedRecords]] = {
    "spells": JoinedSpells,
    "codes": JoinedCodes,
    **dict.fromkeys(("readings", "outcome readings"), JoinedReadings),
    **dict.fromkeys(("counts", "outcomes", "totals"), JoinedEvents),
}


class ShardReport(NamedTuple):
    """What a shard reports of the periods that it has made. Each field adds up over shards."""

    follow_up: RowCounts
    """The main table's units and rows that are left out."""
    records: RowCounts
    """The events and joined records that are left out or doubtful."""
    uncut: UncutStarts
    time_at_risk: TimeAtRisk
    copies: Counter[str]
    """For each working column of readings, the number of periods that repeat the reading of the period before."""
    too_old: int
    """The number of periods whose age is above `age.OLDEST`."""


@dataclass(frozen=True)
class PeriodBuilder:
    """The two passes of `to_periods` over a shard: `check_follow_up`, and then `expand` to make the periods."""

    units: Table
    joined: tuple[Table, ...]
    grid: Grid
    competing: tuple[str, ...]
    """The competing outcomes, of which only the first in a period counts."""
    treatments: tuple[str, ...]
    """The working columns whose starts cut the periods."""
    index: Index | None

    @property
    def outputs(self) -> dict[str, str]:
        """The user's name for each working column of the periods, after the id and the time."""
        own = self.units.outputs | ({AGE: AGE} if BORN in self.units.schema else {})
        return own | {key: name for table in self.joined for key, name in table.outputs.items()}

    @property
    def outcomes(self) -> list[str]:
        """The working columns that say whether an event happened within the period."""
        return [column for table in (self.units, *self.joined) for column in table.events]

    @property
    def totals(self) -> list[str]:
        """The working columns that count or sum the events within the period."""
        return list(output_columns(self.joined, "totals"))

    def check_follow_up(self, shard: Shard) -> tuple[RowCounts, FollowUpLimits, Counter[int]]:
        """Count the shard's overlapping rows and overlong follow-up, and find how far its follow-up reaches.

        With an index, it also saves the index dates, and counts the units at each step of attrition.
        """
        follow_up, faults, steps = (
            FollowUp(shard.table(INPUT), self.units, self.grid),
            RowCounts(),
            Counter[int](),
        )
        follow_up.count_overlaps(faults)
        if self.index is not None:
            dates, steps = self.index.dates(shard, follow_up)
            shard.save_table(INDEX_DATES, dates)
            follow_up = FollowUp(shard.table(INPUT), self.units, self.grid, dates)
        follow_up.count_overlong(faults)
        return faults, FollowUpLimits.of(follow_up), steps

    def expand(self, shard: Shard, follow_up_limits: FollowUpLimits) -> ShardReport:
        """Make and save the shard's periods, with their covariates, treatments and outcomes."""
        dates = None if self.index is None else shard.table(INDEX_DATES)
        follow_up, counts = FollowUp(shard.table(INPUT), self.units, self.grid, dates), RowCounts()
        ending = {column: events.row_events(follow_up, column, counts) for column in self.units.events}
        joined = self._joined(shard, follow_up, dates, counts)
        sources: list[_Source] = [follow_up, *joined]
        event_tables = [(self.units, key, rows) for key, rows in ending.items()]
        event_tables += [(each.table, key, each.records) for each in joined for key in each.table.events]
        all_events = _merged_records([rows for *_, rows in event_tables])
        treated = {key: each for each in sources for key in self.treatments if key in each.table.outputs}
        spells = [each.episodes(key) for key, each in treated.items()]

        periods = self._periods(follow_up, spells, all_events)
        opens, closes = (UnitTimes.of(periods, each) for each in (OPENS, CLOSES))
        treatments = [each.values(opens, [key])[0] for key, each in treated.items()]
        decided = UnitTimes(
            periods[UNIT], episodes.decision_times(periods, list(zip(treatments, spells, strict=True)))
        )
        columns = [*treatments, *follow_up.values(opens, [ID])]
        for each in sources:
            if isinstance(each, JoinedInstants) and each.table.is_outcome and each.table.values:
                columns += each.values_within(opens, closes)
            elif covariates := [key for key in each.table.values if key not in treated]:
                columns += each.values(decided, covariates)
        if BORN in self.units.schema:
            columns.append(
                age.ages(follow_up.values(opens, [BORN])[0], opens.ticks, self.grid.clock).alias(AGE)
            )
        firsts = [
            events.first_in_period(periods, rows, table, key, counts) for table, key, rows in event_tables
        ]
        by_key = {each.name: each for each in columns}
        ended = _merged_records([rows.filter(pl.col(FROM) == pl.col(EXIT)) for rows in ending.values()])[UNIT]
        periods = self._with_outcomes(
            periods.hstack([*firsts, *map(by_key.pop, self.totals)]), ended, treatments
        )

        for each in joined:
            if each.table.kind == "totals":
                events.count_outside_totals(periods, each.records, each.table, counts)

        self._save(shard, periods, by_key)
        left_out = RowCounts()
        follow_up.count_time_left_out(periods, left_out)
        return ShardReport(
            left_out,
            counts,
            UncutStarts() if self.treatments else _uncut(periods, follow_up, joined, all_events),
            record_ends(shard, periods, follow_up, follow_up_limits),
            sum((each.copies for each in joined), Counter()),
            int((by_key[AGE] > age.OLDEST).sum()) if AGE in by_key else 0,
        )

    def _joined(
        self, shard: Shard, follow_up: FollowUp, dates: pl.DataFrame | None, counts: RowCounts
    ) -> list[JoinedRecords]:
        """Each join's records, in the order of `joined`.

        Treatments that are rounded to the start of their day are placed first, since a record that precedes such a
        start must still do so after its own rounding.
        """

        def joined(tables: list[Table], starts: list[pl.DataFrame]) -> dict[Table, JoinedRecords]:
            records = placed(shard, tables, follow_up, counts, starts)
            return {table: _JOINS[table.kind](records[table], table, self.grid, counts) for table in tables}

        found = joined(list(filter(self.grid.rounds_back, self.joined)), [])
        starts = [each.episodes(key) for table, each in found.items() for key in table.outputs]
        if self.index is not None and dates is not None and self.grid.rounds_back(self.index.table):
            starts.append(dates)
        found |= joined([table for table in self.joined if table not in found], starts)
        return [found[table] for table in self.joined]

    def _periods(
        self, follow_up: FollowUp, spells: list[pl.DataFrame], outcomes: pl.DataFrame
    ) -> pl.DataFrame:
        """The shard's periods, cut where the treatment episodes in `spells` start. `outcomes` are all events' times."""
        anchors = boundaries.grid_anchors(follow_up.units)
        if spells:
            starts = pl.concat(
                rows.select(UNIT, FROM, pl.col(BEGINS).alias(boundaries.TIME)) for rows in spells
            )
            anchors = boundaries.cut_anchors(
                follow_up.units, starts.drop_nulls().sort(UNIT, FROM), outcomes, self.grid
            )
        return follow_up.seen(boundaries.periods_between(anchors, self.grid))

    def _with_outcomes(
        self, periods: pl.DataFrame, ended: pl.Series, treatments: list[pl.Series]
    ) -> pl.DataFrame:
        """Turn the time of each outcome's first event in a period into 1, 0 or null; add `LOST`, `EVENT`, `TREATED`.

        The units in `ended` left follow-up with an event, and so were not lost. A total is known only if all of the
        period was seen, since a part of it would be too small.
        """
        ends_here = unit.is_in(ended.implode()) & (pl.col(EXIT) <= pl.col(CLOSES))

        def outcome(column: str) -> pl.Expr:
            deciding = self.competing if column in self.competing else [column]
            known = pl.any_horizontal(half_seen(self.grid), ends_here, pl.col(deciding).is_not_null())
            return pl.when(known).then(events.happened(column, self.competing).cast(pl.Int8)).alias(column)

        cut_short = (pl.col(EXIT) + self.grid.clock.slack < pl.col(CLOSES)) & ~ends_here
        on = [~episodes.untreated(pl.lit(each), each.dtype).fill_null(True) for each in treatments]
        whole = (pl.col(SEEN) + self.grid.clock.slack >= pl.col(CLOSES) - pl.col(OPENS)) | ends_here
        return periods.with_columns(
            *map(outcome, self.outcomes),
            *(pl.when(whole).then(column) for column in self.totals),
            (cut_short & bool(self.outcomes)).alias(LOST),
            pl.any_horizontal(False, *(pl.col(each).is_not_null() for each in self.outcomes)).alias(EVENT),
            pl.any_horizontal(False, *on).alias(TREATED),
        )

    def _save(self, shard: Shard, periods: pl.DataFrame, columns: dict[str, pl.Series]) -> None:
        """Save the periods as `PERIODS`, under the user's names. `columns` has all but the outcomes and totals."""
        columns = columns | periods[[*self.outcomes, *self.totals]].to_dict()
        ids, time = columns[ID].cast(self.units.schema[ID]), self.times(periods[NUMBER])
        named = [ids.alias(self.units.names[ID]), time.alias(TIME)]
        named += [columns[key].alias(name) for key, name in self.outputs.items()]
        shard.save_table(PERIODS, pl.DataFrame(named))

    def times(self, numbers: pl.Series) -> pl.Series:
        """The `time` of the periods with these numbers: the number itself, or on a shared grid the period's start."""
        clock, given = self.grid.clock, self.units.schema[START]
        if self.grid.origin is None:
            return numbers
        distinct = numbers.unique().sort()
        time = clock.time(clock.boundary(pl.col(ORIGIN), pl.col(NUMBER) - 1))
        if given.is_temporal():
            time = time.cast(given)
        elif given.is_integer() and isinstance(clock.every.count, int):
            time = time.cast(pl.Int64)
        labels = pl.DataFrame({NUMBER: distinct}).with_columns(self.grid.origin.alias(ORIGIN)).select(time)
        return labels.to_series().gather(distinct.search_sorted(numbers))


def _merged_records(records: list[pl.DataFrame]) -> pl.DataFrame:
    """The units and ticks of several tables' records, sorted."""
    none = pl.DataFrame(schema={UNIT: pl.get_index_type(), FROM: pl.Int64})
    return in_order(pl.concat([none, *(rows[[UNIT, FROM]] for rows in records)]))


def _uncut(
    periods: pl.DataFrame, follow_up: FollowUp, joined: list[JoinedRecords], outcomes: pl.DataFrame
) -> UncutStarts:
    """Count what is misplaced by starts between boundaries, for each column that could be the treatment."""
    sources: list[_Source] = [each for each in joined if each.table.kind in ("spells", "counts")]
    if follow_up.has_start_stop_rows:
        sources.append(follow_up)
    if not sources:
        return UncutStarts()
    covariates = [each for each in joined if each.table.kind in ("readings", "counts", "codes")]
    check = Misplacement(periods, follow_up, _merged_records([each.records for each in covariates]), outcomes)
    found = {}
    for source in sources:
        table, own = source.table, next((each.times for each in covariates if each is source), None)
        for key in table.values:
            if not table.schema.get(key, pl.Int8()).is_nested():
                found[table.outputs[key]] = check.count(source.episodes(key), table, own)
    return UncutStarts(found)
