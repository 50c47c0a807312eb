"""What `to_periods` does in each shard."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from lagcurve.engine.storage.store import Shard
from lagcurve.reshape.periods import boundaries, episodes, events
from lagcurve.reshape.periods.episodes import DECIDED
from lagcurve.reshape.periods.follow_up import FollowUp
from lagcurve.reshape.periods.grid import CLOSES, EXIT, FROM, NUMBER, OPENS, ORIGIN, UNIT, Grid, unit
from lagcurve.reshape.periods.joins import JoinedRecords
from lagcurve.reshape.periods.lint.uncut_starts import UncutStarts, count_misplaced
from lagcurve.reshape.periods.short_periods import (
    EVENT,
    LOST,
    TREATED,
    Horizon,
    TimeAtRisk,
    half_seen,
    record_ends,
)
from lagcurve.reshape.records.rejected_rows import RowCounts
from lagcurve.reshape.records.tables import ID, START, TIME, Table
from lagcurve.shard_keys import INPUT, PERIODS, joined_table

_Source = FollowUp | JoinedRecords
"""A table that gives columns to the periods."""


class ShardReport(NamedTuple):
    """What a shard reports of the periods that it has made. Each field adds up over shards."""

    follow_up: RowCounts
    records: RowCounts
    uncut: UncutStarts
    time_at_risk: TimeAtRisk
    copies: Counter[str]
    """For each working column of readings, the number of periods that repeat the reading of the period before."""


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

    @property
    def outputs(self) -> dict[str, str]:
        """The user's name for each working column of the periods, after the id and the time."""
        return {key: name for table in (self.units, *self.joined) for key, name in table.outputs.items()}

    @property
    def outcomes(self) -> list[str]:
        """The working columns that say whether an event happened within the period."""
        return [column for table in (self.units, *self.joined) for column in table.events]

    def check_follow_up(self, shard: Shard) -> tuple[RowCounts, Horizon]:
        """Count the shard's overlapping rows and overlong follow-up, and find how far its follow-up reaches."""
        follow_up = FollowUp(shard.table(INPUT), self.units, self.grid)
        return follow_up.faults(), Horizon.of(follow_up)

    def expand(self, shard: Shard, horizon: Horizon) -> ShardReport:
        """Make and save the shard's periods, with their covariates, treatments and outcomes."""
        follow_up, counts = FollowUp(shard.table(INPUT), self.units, self.grid), RowCounts()
        ending = {column: events.row_events(follow_up, column, counts) for column in self.units.events}
        joined = [
            JoinedRecords(shard.table(joined_table(index)), table, follow_up, counts)
            for index, table in enumerate(self.joined)
        ]
        sources: list[_Source] = [follow_up, *joined]
        event_tables = [(self.units, key, rows) for key, rows in ending.items()]
        event_tables += [(each.table, key, each.records) for each in joined for key in each.table.events]
        all_events = _merged_records([rows for *_, rows in event_tables])
        treated = {key: each for each in sources for key in self.treatments if key in each.table.outputs}
        spells = {key: each.episodes(key) for key, each in treated.items()}

        periods = self._periods(follow_up, [(treated[key].table, spells[key]) for key in spells], all_events)
        treatments = [each.values(periods, [key], OPENS)[0] for key, each in treated.items()]
        decided = episodes.decision_times(periods, list(zip(treatments, spells.values(), strict=True)))
        periods = periods.with_columns(decided)
        columns = list(treatments)
        for each in sources:
            at = CLOSES if each.table.kind == "outcome readings" else DECIDED
            columns += each.values(periods, [key for key in each.table.values if key not in treated], at)
        firsts = [
            events.first_in_period(periods, rows, table, key, counts) for table, key, rows in event_tables
        ]
        ended = _merged_records([rows.filter(pl.col(FROM) == pl.col(EXIT)) for rows in ending.values()])[UNIT]
        periods = self._with_outcomes(periods.hstack(firsts), ended, treatments)

        self._save(shard, periods, follow_up, columns)
        left_out = RowCounts()
        follow_up.count_time_left_out(periods, left_out)
        return ShardReport(
            left_out,
            counts,
            UncutStarts() if self.treatments else _uncut(periods, follow_up, joined, all_events),
            record_ends(shard, periods, follow_up, horizon),
            sum((each.copies for each in joined), Counter()),
        )

    def _periods(
        self, follow_up: FollowUp, spells: list[tuple[Table, pl.DataFrame]], outcomes: pl.DataFrame
    ) -> pl.DataFrame:
        anchors = boundaries.grid_anchors(follow_up.units)
        if spells:
            starts = pl.concat(
                rows.select(UNIT, FROM, self.grid.time(table, START).alias(boundaries.TIME))
                for table, rows in spells
            )
            anchors = boundaries.cut_anchors(follow_up.units, starts.sort(UNIT, FROM), outcomes, self.grid)
        return follow_up.seen(boundaries.periods_between(anchors, self.grid))

    def _with_outcomes(
        self, periods: pl.DataFrame, ended: pl.Series, treatments: list[pl.Series]
    ) -> pl.DataFrame:
        """Turn the time of each outcome's first event in a period into 1, 0 or null; add `LOST`, `EVENT`, `TREATED`.

        The units in `ended` left follow-up with an event, and so were not lost.
        """
        ends_here = unit.is_in(ended.implode()) & (pl.col(EXIT) <= pl.col(CLOSES))

        def outcome(column: str) -> pl.Expr:
            deciding = self.competing if column in self.competing else [column]
            known = pl.any_horizontal(half_seen(self.grid), ends_here, pl.col(deciding).is_not_null())
            return pl.when(known).then(events.happened(column, self.competing).cast(pl.Int8)).alias(column)

        cut_short = (pl.col(EXIT) + self.grid.clock.slack < pl.col(CLOSES)) & ~ends_here
        on = [~episodes.untreated(pl.lit(each), each.dtype).fill_null(True) for each in treatments]
        return periods.with_columns(
            *map(outcome, self.outcomes),
            (cut_short & bool(self.outcomes)).alias(LOST),
            pl.any_horizontal(False, *(pl.col(each).is_not_null() for each in self.outcomes)).alias(EVENT),
            pl.any_horizontal(False, *on).alias(TREATED),
        )

    def _save(
        self, shard: Shard, periods: pl.DataFrame, follow_up: FollowUp, columns: list[pl.Series]
    ) -> None:
        (ids,) = follow_up.values(periods, [ID], OPENS)
        time = self.times(periods[NUMBER])
        by_key = {each.name: each for each in (*columns, *periods[self.outcomes].iter_columns())}
        named = [ids.cast(self.units.schema[ID]).alias(self.units.names[ID]), time.alias(TIME)]
        named += [by_key[key].alias(name) for key, name in self.outputs.items()]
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
    return pl.concat([none, *(rows.select(UNIT, FROM) for rows in records)]).sort(UNIT, FROM)


def _uncut(
    periods: pl.DataFrame, follow_up: FollowUp, joined: list[JoinedRecords], outcomes: pl.DataFrame
) -> UncutStarts:
    """Count what is misplaced by starts between boundaries, for each column that could be the treatment."""
    sources: list[_Source] = [each for each in joined if each.table.kind in ("spells", "counts")]
    if follow_up.has_start_stop_rows:
        sources.append(follow_up)
    found = {}
    for source in sources:
        table = source.table
        readings = [
            each.records
            for each in joined
            if each.table.kind in ("readings", "counts") and each is not source
        ]
        for key in table.values:
            if not table.schema.get(key, pl.Int8()).is_nested():
                counts = count_misplaced(source.episodes(key), table, periods, follow_up, readings, outcomes)
                found[table.outputs[key]] = counts
    return UncutStarts(found)
