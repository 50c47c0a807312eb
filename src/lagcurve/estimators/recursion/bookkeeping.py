"""From one diagonal to the next, as Polars expressions on the working rows."""

import numpy as np
import polars as pl

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.panel.schema.scope import Scope
from lagcurve.panel.schema.within import STEP, step

_successor, _event = pl.col("successor"), pl.col("event")


def on_diagonal(scope: Scope, lead: int) -> pl.Expr:
    """Whether a row lies `lead` steps before the outcome of some trial that has begun by then."""
    distances = [each - lead for each in scope.leads if each >= lead]
    return step.is_in(sorted({start + distance for start in scope.starts for distance in distances}))


def with_endings(values: Floats, after_event: float) -> pl.Series:
    """What a row can pass on: `after_event` if its unit has the event, 0 if it ends otherwise, or a later value."""
    return pl.Series(np.concatenate([[after_event, 0.0], values]))


def next_place(left_out: int | pl.Series) -> pl.Expr:
    """A row's position in `with_endings` of the previous diagonal, which lacks so many rows before its successor."""
    after_the_endings = (_successor - (left_out - 1)).clip(lower_bound=0).reinterpret(signed=False)
    return after_the_endings + (1 - _event)


def from_next_row(values: Floats, after_event: float, place: pl.Expr) -> pl.Expr:
    """The previous diagonal's value on the unit's next row, or else what its ending passes on."""
    return pl.lit(with_endings(values, after_event)).gather(place)


def diagonal_steps(scope: Scope, lead: int) -> tuple[int, ...]:
    """Working rows are sorted by step, so it is enough to ask of one row for each."""
    steps = pl.int_range(scope.horizons[-1] + 1, eager=True).to_frame(STEP)
    return tuple(steps.lazy().filter(on_diagonal(scope, lead)).collect(engine="in-memory").to_series())


def links(successors: Array, events: Flags) -> pl.LazyFrame:
    """Some working rows: the position of each one's next row, or -1, and whether the event ends it."""
    return pl.LazyFrame({"successor": successors, "event": events.view(np.uint8)})


def shifted(
    rows: pl.LazyFrame, previous: list[Floats], left_out: int | pl.Series, after_event: float
) -> pl.DataFrame:
    """A column for each of the previous diagonal's."""
    columns = (from_next_row(values, after_event, pl.col("place")) for values in previous)
    return (
        rows.select(place=next_place(left_out))
        .select(column.alias(str(index)) for index, column in enumerate(columns))
        .collect(engine="in-memory")
    )
