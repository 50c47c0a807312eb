"""The lazy Polars queries that lead from one diagonal's table to the next, and to the time zeros."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import groupby

import polars as pl

from lagcurve.arrays import places_among, row_count
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.recursion.diagonal import Diagonal
from lagcurve.shard_keys import LINKS, TRIALS, VALUES


def next_values(shard: Shard, diagonal: Diagonal) -> pl.LazyFrame:
    """What follows each of a diagonal's rows: on diagonal 0 its outcome, and after that a column for each slot.

    That is the previous diagonal's value on the unit's next row. Without such a row it is `after_event` if the
    event ended the unit, and otherwise 0. An event that does not end the unit leaves 0 for the later periods to add.
    """
    if diagonal.lead == 0:
        return _responses(shard, diagonal)
    columns = tuple(slot.column for slot in diagonal.onward)
    ended, after_event = _one_row(columns, 0.0), _one_row(columns, diagonal.after_event)
    previous = shard.scan(diagonal.previous("value")).select(columns)
    # The endings lie on either side of the previous diagonal, where a row without a successor is clipped to.
    last, links = row_count(diagonal.layout.rows_in(shard, diagonal.previous_steps)) + 1, shard.scan(LINKS)
    places = pl.concat(
        links[rows].select((pl.col(VALUES) + (1 - left_out)).clip(0, last).reinterpret(signed=False))
        for rows, left_out in _runs(shard, diagonal)
    )
    following = pl.concat([ended, previous, after_event], parallel=False, rechunk=True).gather(places)
    if not diagonal.responses.are_events:
        return following
    return pl.concat([following, _responses(shard, diagonal)], how="horizontal").select(
        pl.col(slot.column) * (1.0 - pl.col(diagonal.responses.column(slot.outcome)))
        for slot in diagonal.onward
    )


def _responses(shard: Shard, diagonal: Diagonal) -> pl.LazyFrame:
    outcomes = shard.scan(diagonal.responses.table)
    return pl.concat(outcomes[rows] for rows, _ in _runs(shard, diagonal))


def at_time_zeros(shard: Shard, diagonal: Diagonal) -> pl.LazyFrame:
    """A diagonal's values on those of `TRIALS` that it holds, with a column for each curve."""
    trials = shard.load(TRIALS)
    places = pl.Series(places_among(diagonal.span(shard), trials[diagonal.holds(shard, trials)]))
    return shard.scan(diagonal.name("value")).select(diagonal.at_time_zero).gather(places)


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
