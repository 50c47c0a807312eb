"""Tell the user when a panel's rows are start-stop rows."""

from collections.abc import Iterator
from contextlib import contextmanager

import polars as pl

from lagcurve.engine.interface import Engine
from lagcurve.errors import LagcurveError, Messages
from lagcurve.panel.schema.roles import Roles
from lagcurve.panel.validation.row_checks import OffGridError
from lagcurve.reshape.inputs.start_stop import find_intervals


@contextmanager
def intervals_recognised(
    frame: pl.LazyFrame, roles: Roles, engine: Engine, messages: Messages
) -> Iterator[None]:
    """Look for start-stop rows: name them as the cause if the block refuses the times, or else warn when it ends.

    Looking costs a pass over columns that have no role, so it waits for a sign: a refusal, an option that would
    hide one, or a column's name.
    """
    if roles.timeless:
        yield
        return
    taken = (*(each.name for each in roles.outcomes), *roles.treatment)
    try:
        yield
    except OffGridError as error:
        found = find_intervals(frame, roles.id, roles.time, engine, taken, by_name=False)
        raise LagcurveError(str(error) if found is None else found.message()) from None
    strict = roles.gaps == roles.entry == "error"
    if found := find_intervals(frame, roles.id, roles.time, engine, taken, by_name=strict):
        messages.warn(found.message())
