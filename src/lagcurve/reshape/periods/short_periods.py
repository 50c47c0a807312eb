"""Periods that are cut short: check the actuarial rule, and mend the periods in which it fails.

The rule credits a lost unit with its whole last period if it was seen for half of it, and with none if not. That
is right on average only if losses are spread over the period, and they are not when many share an end.
"""

from collections.abc import Callable
from dataclasses import dataclass

import polars as pl

from lagcurve.engine.storage.store import Shard
from lagcurve.engine.unit_keys import stable_keys
from lagcurve.errors import LagcurveError, counted, listed, warn
from lagcurve.kernels.random import uniforms
from lagcurve.reshape.inputs.open_table import renamed
from lagcurve.reshape.periods.follow_up import SEEN, FollowUp
from lagcurve.reshape.periods.grid import CLOSES, ENTRY, EXIT, NUMBER, OPENS, ORIGIN, SHIFTED, UNIT, Grid
from lagcurve.shard_keys import MENDED_PERIODS, PERIOD_ENDS, PERIODS

LOST, TREATED, EVENT = "lost", "treated", "event"
"""Whether a unit was lost within the period, whether it was treated at its start, and whether an outcome is 1."""
_SHARE, _CREDITED = "share", "credited"
"""The share of a period for which a unit was at risk, and whether the actuarial rule credits it with all of it."""
_OBSERVABLE = "observable"
"""The share of the period, as it lies on the grid, that is within the limits of follow-up. At most 0 if none is."""
_INCOMPLETE = "incomplete"
"""Whether the period ends later than the unit could have been followed."""
_STRATUM = NUMBER, SHIFTED, TREATED
"""The columns within which the actuarial rule is checked."""

_STANDARD_ERRORS = 2.5
_FEWEST_LOST = 7
"""The fewest lost units with which the time at risk can be off by `_STANDARD_ERRORS`."""
_NEVER_MATTERS, _ALWAYS_MATTERS = 0.01, 0.05
"""Limits on the time at risk's relative error. Between them it matters if it moves the events by half an SE."""
_SMALLEST_COHORT = 20
"""The fewest units with which a period is corrected merely because all who are credited in it have an event."""


@dataclass(frozen=True)
class FollowUpLimits:
    """The limits of follow-up, in ticks: nobody is seen after `latest`, or for longer than `longest`.

    They hold for all units, so whether one could have completed a period does not depend on its own events.
    """

    latest: int | None
    longest: int

    @classmethod
    def of(cls, follow_up: FollowUp) -> "FollowUpLimits":
        latest, longest = follow_up.units.select(
            pl.max(EXIT), longest=(pl.col(EXIT) - pl.col(ENTRY)).max()
        ).row(0)
        return cls(latest, longest or 0)

    def __add__(self, other: "FollowUpLimits") -> "FollowUpLimits":
        known = [each.latest for each in (self, other) if each.latest is not None]
        return FollowUpLimits(max(known, default=None), max(self.longest, other.longest))


def half_seen(grid: Grid) -> pl.Expr:
    """Whether a unit was followed for at least half of the period, so that the actuarial rule credits it."""
    return 2 * pl.col(SEEN) + grid.clock.slack >= pl.col(CLOSES) - pl.col(OPENS)


@dataclass(frozen=True)
class TimeAtRisk:
    """The time at risk that the actuarial rule credits and the time observed, both counted in periods."""

    cells: pl.DataFrame
    """A row for each `_STRATUM` and value of `_INCOMPLETE`, with the sums that `record_ends` makes."""

    def __add__(self, other: "TimeAtRisk") -> "TimeAtRisk":
        return TimeAtRisk(_summed(pl.concat([self.cells, other.cells])))


def _summed(rows: pl.DataFrame) -> pl.DataFrame:
    keys = [*_STRATUM, _INCOMPLETE]
    return rows.group_by(keys).agg(pl.exclude(*keys, _OBSERVABLE).sum(), pl.max(_OBSERVABLE)).sort(keys)


def record_ends(
    shard: Shard, periods: pl.DataFrame, follow_up: FollowUp, follow_up_limits: FollowUpLimits
) -> TimeAtRisk:
    """Save the periods that are or could be cut short as `PERIOD_ENDS`, and sum the shard's time at risk.

    `periods` have `LOST`, `TREATED` and `EVENT`.
    """
    clock, origin, limit, last = follow_up.grid.clock, pl.col(ORIGIN), pl.col("limit"), pl.col("complete")
    opens, closes = clock.boundary(origin, last), clock.boundary(origin, last + 1)
    limits = (
        follow_up.units.lazy()
        .select(
            UNIT,
            ORIGIN,
            limit=(pl.col(ENTRY) + follow_up_limits.longest).clip(upper_bound=follow_up_limits.latest),
        )
        .with_columns(complete=clock.periods_by(origin, limit + clock.slack))
        .select(UNIT, last, ((limit - opens - clock.slack) / (closes - opens)).alias(_OBSERVABLE))
    )
    lost, share, ahead = pl.col(LOST), pl.col(_SHARE), pl.col(NUMBER) - last - 1
    rows = (
        periods.lazy()
        .join(limits, on=UNIT, how="left", maintain_order="left")
        .select(
            *_STRATUM,
            LOST,
            EVENT,
            pl.when(lost).then(pl.col(SEEN) / (pl.col(CLOSES) - pl.col(OPENS))).otherwise(1.0).alias(_SHARE),
            (~lost | half_seen(follow_up.grid)).alias(_CREDITED),
            (pl.col(_OBSERVABLE) - ahead).alias(_OBSERVABLE),
            (ahead >= 0).alias(_INCOMPLETE),
        )
        .collect(engine="in-memory")
    )
    shard.save_table(PERIOD_ENDS, rows.with_row_index("row").filter(lost | pl.col(_INCOMPLETE)))
    error = pl.col(_CREDITED) - share
    sums = rows.select(
        *_STRATUM,
        _INCOMPLETE,
        _OBSERVABLE,
        pl.col(LOST, EVENT, _CREDITED).cast(pl.Int64),
        rows=pl.lit(1, pl.Int64),
        observed=share,
        error=error,
        variance=error**2,
    )
    return TimeAtRisk(_summed(sums))


@dataclass(frozen=True)
class Mending:
    """Which periods, by number, need correcting because the actuarial rule fails in them. False if none does."""

    unmeasured: tuple[int, ...] = ()
    """The periods that are unmeasured for all who could not have completed them, with or without an event."""
    unreached: tuple[int, ...] = ()
    """The `unmeasured` periods that nobody could have completed, which get no rows."""
    redrawn: tuple[int, ...] = ()
    """The periods in which a lost unit is credited at random, with the share for which it was seen as its chance.
    Events stay, since it is unknown which of their units would have been lost too."""
    redrawn_if_shifted: tuple[int, ...] = ()
    """The periods that are `redrawn` only for the units in which a start of treatment has moved them off the grid."""
    rows: int = 0
    events: int = 0
    """How many rows, and how many events, are left out of the `unmeasured` periods."""

    def __bool__(self) -> bool:
        return bool(self.unmeasured or self.redrawn or self.redrawn_if_shifted)

    def messages(self, labels: Callable[[pl.Series], pl.Series]) -> list[str]:
        """The warnings that describe the corrections. `labels` turns periods' numbers into their `time`."""

        def times(numbers: tuple[int, ...]) -> str:
            return f"time{'s' * (len(numbers) > 1)} {listed(labels(pl.Series(numbers)))}"

        messages = []
        if self.unmeasured:
            messages.append(
                f"Follow-up ends within the period at {times(self.unmeasured)}, which is cut short and would give a "
                f"wrong risk. It is left unmeasured, events included, for all who could not have completed it: "
                f"{counted(self.rows, 'row')} with {counted(self.events, 'event')}. Give that end as until, or the "
                f"number of whole periods as follow_up; shorter periods lose less."
            )
        if self.redrawn:
            messages.append(
                f"Losses are not spread evenly over the period at {times(self.redrawn)}, as when it is cut short for "
                f"many who share an end while others go on. So a lost unit counts as event-free there with a chance "
                f"equal to the share of the period that it was seen for. If that is the study's end, give it as "
                f"until; shorter periods need less of this."
            )
        return messages


def plan_mending(time_at_risk: TimeAtRisk) -> Mending:
    """Find the periods in which credited and observed time at risk differ by enough to matter."""
    cells, incomplete, events = time_at_risk.cells, pl.col(_INCOMPLETE), pl.col(EVENT)
    error = pl.col("error").abs()
    # A complete cell's error is relative to its own time, which is all that is left if the incomplete one is mended.
    share = error / pl.when(incomplete).then(pl.col("observed").sum().over(_STRATUM)).otherwise("observed")
    beyond_chance = (error > _STANDARD_ERRORS * pl.col("variance").sqrt()) & (share > _NEVER_MATTERS)
    moved = (beyond_chance * share * events.sum().over(_STRATUM)).sum().over(TREATED)
    wrong = beyond_chance & ((share > _ALWAYS_MATTERS) | (moved > events.sum().over(TREATED).sqrt() / 2))

    # Errors of either sign may cancel, but the risk at the end of a period that nobody completes is still unknown.
    lost, only_events = pl.col(LOST).sum(), pl.col(_CREDITED).sum() <= events.sum()
    cohort = cells.group_by(NUMBER).agg(pl.sum("rows"))["rows"].sort().tail(1).sum()
    certain = (lost > 0) & (events.sum() > 0) & only_events & (cohort >= _SMALLEST_COHORT)
    unreached = (pl.max(_OBSERVABLE) < 1 - _ALWAYS_MATTERS) & ((lost >= _FEWEST_LOST) | certain)
    cells = cells.with_columns(wrong=wrong, unreached=unreached.over(NUMBER))

    def periods(*conditions: pl.Expr) -> tuple[int, ...]:
        return tuple(cells.filter(conditions)[NUMBER].unique().sort())

    wrong = pl.col("wrong")
    shifted, unmeasured = pl.col(SHIFTED), periods(incomplete, wrong | pl.col("unreached"))
    left_out = cells.filter(incomplete, pl.col(NUMBER).is_in(unmeasured))
    if unmeasured and left_out.height == cells.height:
        _explain_single_period(cells)
        return Mending()
    return Mending(
        unmeasured,
        periods(incomplete.all().over(NUMBER), pl.col(NUMBER).is_in(unmeasured)),
        periods(wrong, ~incomplete, ~shifted),
        periods(wrong, ~incomplete, shifted),
        *left_out.select(pl.sum("rows", EVENT)).row(0),
    )


def _explain_single_period(cells: pl.DataFrame) -> None:
    """Refuse or warn when nobody is followed for a whole period, so that mending would leave nothing.

    If every unit is credited, the risk is valid for the end of follow-up, and a warning is enough.
    """
    cause = "Nobody is followed for a whole period, so all are cut short"
    if cells[_CREDITED].sum() < cells["rows"].sum():
        raise LagcurveError(f"{cause}, and their risks would be too high. Use a smaller every.")
    warn(f"{cause}: the risk is that by the end of follow-up, not of the period. Use a smaller every.")


def mend(shard: Shard, mending: Mending, outcomes: list[int], totals: list[int]) -> None:
    """Correct a shard's periods, and save them as `MENDED_PERIODS`.

    `outcomes` are the positions of the columns of events, and `totals` those of sums; the id comes first.
    """
    given, ends = shard.table(PERIODS), shard.table(PERIOD_ENDS)
    periods = renamed(given.lazy(), list(map(str, range(given.width)))).collect(engine="in-memory")
    number, ids = pl.col(NUMBER), periods.to_series(0).gather(ends["row"])
    shifted = pl.col(SHIFTED) & number.is_in(mending.redrawn_if_shifted)
    redrawn = pl.col(LOST) & ~pl.col(_INCOMPLETE) & (number.is_in(mending.redrawn) | shifted)
    unmeasured = pl.col(_INCOMPLETE) & number.is_in(mending.unmeasured)
    # A later row would prove that there was no event, and a period wholly past the end is no period.
    after = unmeasured.cum_sum().over(ids.rle_id()) > unmeasured.cast(pl.UInt32)
    dropped = after | (unmeasured & ((pl.col(_OBSERVABLE) <= 0) | number.is_in(mending.unreached)))
    draws = pl.Series(uniforms(stable_keys(ids), ends[NUMBER].to_numpy()))
    credited = pl.lit(draws) < pl.col(_SHARE)

    def marked(condition: pl.Expr) -> pl.Series:
        return pl.repeat(False, periods.height, eager=True).scatter(ends.filter(condition)["row"], True)

    unknown, drawn, free = marked(unmeasured), marked(redrawn), marked(redrawn & credited)
    decided = pl.any_horizontal(pl.nth(outcomes) == 1)

    def mended(value: pl.Expr) -> pl.Expr:
        redone = pl.when(free).then(value.fill_null(0)).when(decided).then(value)
        return pl.when(~unknown).then(pl.when(drawn).then(redone).otherwise(value)).cast(pl.Int8)

    kept = periods.lazy().with_columns(mended(pl.nth(each)).alias(str(each)) for each in outcomes)
    kept = kept.with_columns(pl.when(~unknown).then(pl.nth(each)).alias(str(each)) for each in totals)
    shard.save_table(
        MENDED_PERIODS, renamed(kept.filter(~marked(dropped)), given.columns).collect(engine="in-memory")
    )
