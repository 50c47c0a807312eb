"""The lazy Polars queries that lead from one diagonal's table to the next, and to the time zeros."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import groupby

import polars as pl

from lagcurve.arrays import places_among, row_count
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.recursion.diagonal import Diagonal
from lagcurve.shard_keys import EVENT_LINK, LINKS, TRIALS, VALUES


def next_values(shard: Shard, diagonal: Diagonal) -> pl.LazyFrame:
    """What follows each of a diagonal's rows: on diagonal 0 its outcome, and after that a column for each slot.

    That is the previous diagonal's value on the unit's next row. Without such a row it is `after_event` if the
    event ended the unit, and otherwise 0. An event that does not end the unit leaves 0 for the later periods to add.
    """
    if diagonal.lead == 0:
        return _responses(shard, diagonal)
    following = _on_next_rows(shard, diagonal)
    if not diagonal.responses.are_events:
        return following
    return pl.concat([following, _responses(shard, diagonal)], how="horizontal").select(
        pl.col(slot.column) * (1.0 - pl.col(diagonal.responses.column(slot.outcome)))
        for slot in diagonal.onward
    )


def _on_next_rows(shard: Shard, diagonal: Diagonal) -> pl.LazyFrame:
    """The previous diagonal's values on each row's successor, with `after_event` or 0 where there is none."""
    columns = tuple(slot.column for slot in diagonal.onward)
    previous = shard.scan(diagonal.previous("value")).select(columns)
    count, runs = (
        row_count(diagonal.layout.rows_in(shard, diagonal.previous_steps)),
        list(_runs(shard, diagonal)),
    )
    # Successors keep their rows' order. So where nobody leaves or enters they are a slice, and nothing need move.
    if len(runs) == 1 and len(links := shard.load(LINKS)[runs[0][0]]):
        first = int(links.min())
        if first >= 0 and int(links.max()) - first == len(links) - 1 and links[-1] < EVENT_LINK:
            return previous.slice(first - runs[0][1], len(links))
    # A row of 0 goes before the previous diagonal and one of `after_event` after it. Clipping sends a row without a
    # successor to one of those.
    ended, after_event, scanned = (
        _one_row(columns, 0.0),
        _one_row(columns, diagonal.after_event),
        shard.scan(LINKS),
    )
    places = pl.concat(
        scanned[rows].select((pl.col(VALUES) + (1 - left_out)).clip(0, count + 1).reinterpret(signed=False))
        for rows, left_out in runs
    )
    return pl.concat([ended, previous, after_event], parallel=False, rechunk=True).gather(places)


def _responses(shard: Shard, diagonal: Diagonal) -> pl.LazyFrame:
    outcomes = shard.scan(diagonal.responses.table)
    return pl.concat(outcomes[rows] for rows, _ in _runs(shard, diagonal))


def at_time_zeros(shard: Shard, diagonal: Diagonal) -> pl.LazyFrame:
    """A diagonal's values on those of `TRIALS` that it holds, with a column for each curve."""
    trials = shard.load(TRIALS)
    places = places_among(diagonal.span(shard), trials[diagonal.holds(shard, trials)])
    values = shard.scan(diagonal.name("value")).select(diagonal.at_time_zero)
    if len(places) and places[-1] - places[0] < len(places):
        return values.slice(int(places[0]), len(places))
    return values.gather(pl.Series(places))


@lru_cache
def _one_row(columns: tuple[str, ...], value: float) -> pl.LazyFrame:
    return pl.LazyFrame(dict.fromkeys(columns, value))


def _runs(shard: Shard, diagonal: Diagonal) -> Iterator[tuple[slice, int]]:
    """The diagonal's working rows, which are sorted by step, as a slice for each run of consecutive steps.

    With each comes the number of working rows before its successors that are not on the previous diagonal.
    """
    layout, starts = diagonal.layout, diagonal.layout.starts(shard)
    left_out = starts - layout.cells_among(shard, diagonal.previous_steps or diagonal.steps)[:: layout.folds]
    for _, run in groupby(enumerate(diagonal.steps), lambda pair: pair[1] - pair[0]):
        steps = tuple(step for _, step in run)
        yield layout.span(shard, steps), int(left_out[steps[0] + 1])
