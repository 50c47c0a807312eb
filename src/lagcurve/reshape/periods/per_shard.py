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
from lagcurve.reshape.periods.joins import Joined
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
from lagcurve.reshape.records.rejected_rows import Counts
from lagcurve.reshape.records.tables import ID, START, TIME, Table
from lagcurve.shard_keys import INPUT, PERIODS, joined_table


class Findings(NamedTuple):
    """What the shards report of their periods. Each field adds up."""

    follow_up: Counts
    records: Counts
    uncut: UncutStarts
    time_at_risk: TimeAtRisk
    copies: Counter[str]
    """For each working column of readings, the periods that repeat the reading of the period before."""


@dataclass(frozen=True)
class PeriodBuilder:
    units: Table
    joined: tuple[Table, ...]
    grid: Grid
    rivals: tuple[str, ...]
    """The outcomes of which only a period's first counts."""
    treatments: tuple[str, ...]
    """The working columns whose starts cut the periods."""

    @property
    def gives(self) -> dict[str, str]:
        """The periods' columns after the id and the time."""
        return {key: name for table in (self.units, *self.joined) for key, name in table.gives.items()}

    @property
    def outcomes(self) -> list[str]:
        return [column for table in (self.units, *self.joined) for column in table.events]

    def survey(self, shard: Shard) -> tuple[Counts, Horizon]:
        """The faults in follow-up, and how far it reaches."""
        follow_up = FollowUp(shard.table(INPUT), self.units, self.grid)
        return follow_up.faults(), Horizon.of(follow_up)

    def expand(self, shard: Shard, horizon: Horizon) -> Findings:
        follow_up, counts = FollowUp(shard.table(INPUT), self.units, self.grid), Counts()
        ending = {column: events.row_events(follow_up, column, counts) for column in self.units.events}
        joined = [
            Joined(shard.table(joined_table(index)), table, follow_up, counts)
            for index, table in enumerate(self.joined)
        ]
        sources: list[FollowUp | Joined] = [follow_up, *joined]
        happenings = [(self.units, column, rows) for column, rows in ending.items()]
        happenings += [(each.table, column, each.records) for each in joined for column in each.table.events]
        all_events = _merged_records([rows for *_, rows in happenings])
        treated = {key: each for each in sources for key in self.treatments if key in each.table.gives}
        spells = {key: each.episodes(key) for key, each in treated.items()}

        periods = self._periods(follow_up, [(treated[key].table, spells[key]) for key in spells], all_events)
        treatments = [each.values(periods, [key], OPENS)[0] for key, each in treated.items()]
        decided = episodes.decision_times(periods, list(zip(treatments, spells.values(), strict=True)))
        periods = periods.with_columns(decided)
        columns = list(treatments)
        for each in sources:
            others = [key for key in each.table.gives if key not in treated and key not in each.table.events]
            columns += each.values(
                periods, others, CLOSES if each.table.kind == "outcome readings" else DECIDED
            )
        firsts = [
            events.first_in_period(periods, rows, table, key, counts) for table, key, rows in happenings
        ]
        ended = _merged_records([rows.filter(pl.col(FROM) == pl.col(EXIT)) for rows in ending.values()])[UNIT]
        periods = self._with_outcomes(periods.hstack(firsts), ended, treatments)

        self._save(shard, periods, follow_up, columns)
        left_out = Counts()
        follow_up.count_time_left_out(periods, left_out)
        return Findings(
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
        """From each event's first ticks in the period to 1, 0 or null. The units that `ended` were not lost."""
        ends_here = unit.is_in(ended.implode()) & (pl.col(EXIT) <= pl.col(CLOSES))

        def outcome(column: str) -> pl.Expr:
            deciding = self.rivals if column in self.rivals else [column]
            known = pl.any_horizontal(half_seen(self.grid), ends_here, pl.col(deciding).is_not_null())
            return pl.when(known).then(events.happened(column, self.rivals).cast(pl.Int8)).alias(column)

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
        named += [by_key[key].alias(name) for key, name in self.gives.items()]
        shard.save_table(PERIODS, pl.DataFrame(named))

    def times(self, numbers: pl.Series) -> pl.Series:
        """Each period's `time`: its number, or on a shared grid its start there."""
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
    periods: pl.DataFrame, follow_up: FollowUp, joined: list[Joined], outcomes: pl.DataFrame
) -> UncutStarts:
    sources: list[FollowUp | Joined] = [each for each in joined if each.table.kind in ("spells", "counts")]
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
        for key, name in table.gives.items():
            if key not in table.events and not table.schema.get(key, pl.Int8()).is_nested():
                found[name] = count_misplaced(
                    source.episodes(key), table, periods, follow_up, readings, outcomes
                )
    return UncutStarts(found)
