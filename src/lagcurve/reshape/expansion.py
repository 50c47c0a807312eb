"""What `to_periods` does in each shard."""

from dataclasses import dataclass

import polars as pl

from lagcurve.engine.store import Shard
from lagcurve.reshape import joins
from lagcurve.reshape.counts import Counts
from lagcurve.reshape.follow_up import CLOSES, EXIT, FROM, NUMBER, OPENS, UNIT, FollowUp, Grid, unit
from lagcurve.reshape.tables import ID, START, TIME, Table
from lagcurve.stored import INPUT, PERIODS, joined_table


@dataclass(frozen=True)
class PeriodBuilder:
    units: Table
    joined: tuple[Table, ...]
    grid: Grid
    rivals: tuple[str, ...]
    """The outcomes of which only a period's first counts."""

    def faults(self, shard: Shard) -> Counts:
        return FollowUp(shard.table(INPUT), self.units, self.grid).faults()

    def expand(self, shard: Shard) -> Counts:
        follow_up, counts = FollowUp(shard.table(INPUT), self.units, self.grid), Counts()
        periods = follow_up.periods(counts)
        added: list[pl.Series] = []
        ended: list[pl.Series] = [pl.Series(dtype=pl.UInt32)]
        for column in self.units.events:
            events = joins.row_events(follow_up, column, counts)
            added.append(joins.first_in_period(periods, events, self.units, column, counts))
            ended.append(events.filter(pl.col(FROM) == pl.col(EXIT))[UNIT])
        for index, table in enumerate(self.joined):
            records = joins.in_follow_up(shard.table(joined_table(index)), table, follow_up, counts)
            if table.kind == "outcomes":
                added.append(joins.first_in_period(periods, records, table, table.events[0], counts))
            else:
                added += joins.covariates(periods, records, table, self.grid, counts).get_columns()
        ends_here = unit.is_in(pl.concat(ended).implode()) & (pl.col(EXIT) <= pl.col(CLOSES))
        outcomes = [column for table in (self.units, *self.joined) for column in table.events]
        result = periods.hstack(added).lazy().with_columns(joins.outcomes(outcomes, ends_here, self.rivals))
        shard.save_table(PERIODS, result.select(self._columns()).collect(engine="in-memory"))
        return counts

    def _columns(self) -> list[pl.Expr]:
        time, clock, given = pl.col(NUMBER), self.grid.clock, self.units.schema[START]
        if self.grid.origin is not None:
            time = clock.time(pl.col(OPENS))
            if given.is_temporal():
                time = time.cast(given)
            elif given.is_integer() and isinstance(clock.every.count, int):
                time = time.cast(pl.Int64)
        return [
            pl.col(ID).cast(self.units.schema[ID]).alias(self.units.names[ID]),
            time.alias(TIME),
            *(
                pl.col(key).alias(name)
                for table in (self.units, *self.joined)
                for key, name in table.gives.items()
            ),
        ]
