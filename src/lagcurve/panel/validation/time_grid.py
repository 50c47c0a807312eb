"""Whether the panel's times form a grid that the units share."""

import numpy as np
import polars as pl

from lagcurve.errors import LagcurveError, Messages, counted
from lagcurve.panel.schema.roles import Roles
from lagcurve.panel.validation.row_checks import OffGridError

_FEWEST_IRREGULAR_TIMES = 8


def check_grid(roles: Roles, calendar: pl.Series, spans: pl.DataFrame, messages: Messages) -> None:
    """Refuse irregular visit times, and warn of times that every unit skips.

    `spans` has the distinct `first` and `last` times of units, and the `most_rows` that any of them has.
    """
    distinct = spans.drop("most_rows").unique()
    lengths = calendar.search_sorted(distinct["last"]) - calendar.search_sorted(distinct["first"]) + 1
    typical, most_rows = float(lengths.to_numpy().mean()), int(spans["most_rows"].to_numpy().max())
    if most_rows == 1 and len(calendar) > 1:
        _one_row_each(roles, messages)
        return
    # Someone who has chosen how to treat gaps expects many, so is stopped only when nearly all is gap.
    if (
        len(calendar) >= _FEWEST_IRREGULAR_TIMES
        and typical > (1.5 if roles.gaps == "error" else 3) * most_rows
    ):
        every = '"1mo"' if calendar.dtype.is_temporal() else "..."
        raise OffGridError(
            f"Column {roles.time!r} looks like irregular visits: it has {len(calendar):,} distinct times, but no "
            f"unit has more than {counted(most_rows, 'row')}. Every distinct time would be a step. Put the visits "
            f"on a grid with lc.bin_times(data, id={roles.id!r}, time={roles.time!r}, every={every}), or --every."
        )
    if (skip := _skipped_times(calendar)) is not None:
        index, skipped = skip
        messages.warn(
            f"Column {roles.time!r} is evenly spaced, but for {counted(skipped, 'time')} that no unit has, such as "
            f"between {calendar[index]} and {calendar[index + 1]}. These two count as one step apart. Check that "
            f"no rows are missing from the data."
        )


def _one_row_each(roles: Roles, messages: Messages) -> None:
    """Refuse or warn of units with one row each at differing times, which may be lengths of follow-up."""
    problem = (
        f"Every unit has one row, at a time of its own in {roles.time!r}. If that is the length of its follow-up, "
        f"split the row into periods with lc.to_periods(data, id={roles.id!r}, end={roles.time!r}, every=..., "
        f"events=...), or with `lagcurve periods`. If it only dates a single observation, leave time out."
    )
    if roles.entry == "error":
        raise LagcurveError(problem)
    if roles.survival:
        messages.warn(problem)


def _skipped_times(calendar: pl.Series) -> tuple[int, int] | None:
    """Where an otherwise even grid first skips, and how many times it skips in all."""
    if len(calendar) < 3:
        return None
    gaps = _positions(calendar).diff().drop_nulls().cast(pl.Float64).to_numpy()
    if gaps.min() <= 0:
        return None
    steps = gaps / gaps.min()
    skipped = steps.round() - 1
    if not np.allclose(steps, steps.round(), rtol=0, atol=1e-3) or not 0 < skipped.sum() <= len(calendar) / 3:
        return None
    return int(np.flatnonzero(skipped)[0]), int(skipped.sum())


def _positions(calendar: pl.Series) -> pl.Series:
    """Times as numbers on which months are equally long, and so are days when the clocks change."""
    if calendar.dtype not in (pl.Date, pl.Datetime):
        return calendar.to_physical() if calendar.dtype.is_temporal() else calendar
    local = calendar.dt.replace_time_zone(None) if calendar.dtype == pl.Datetime else calendar
    months = 12 * local.dt.year().cast(pl.Int64) + local.dt.month()
    monthly = local.dt.day().n_unique() == 1 or (local == local.dt.month_end()).all()
    return months if monthly and months.is_unique().all() else local.to_physical()
