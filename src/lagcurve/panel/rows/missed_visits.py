"""Missed visits: rows whose outcome is absent together with the covariates that a visit would have renewed.

Given its own history such a row is never measured, so no model of missing outcomes can stand in for it.
"""

from dataclasses import dataclass

import polars as pl

from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import Messages, counted, listed
from lagcurve.panel.rows import follow_up
from lagcurve.panel.rows.follow_up import MISSED
from lagcurve.panel.schema import within
from lagcurve.panel.schema.roles import OUTCOME, Roles
from lagcurve.panel.schema.time_index import Schedule
from lagcurve.panel.schema.within import STEP, is_first, step
from lagcurve.panel.validation.row_checks import Inspection
from lagcurve.shard_keys import SORTED

SELDOM_MEASURED = 0.05
"""A stale covariate marks a missed visit if outcomes are measured there at below this share of the rate on other
rows. At higher rates the model of missing outcomes has rows enough to learn from."""
_LEAST_REPEATS = 5
"""The fewest outcomes that rows with a repeated covariate must be expected to have, for it to mark missed visits. A
few equal values may be chance; and one value that recurs, such as 0, is a state of its own, and never counts."""

_measured = pl.col(OUTCOME).is_not_null()


@dataclass(frozen=True)
class StaleCovariate:
    """A covariate that is stale at a missed visit: null, or filled in with its previous value."""

    column: str
    repeated: bool

    @property
    def stale(self) -> pl.Expr:
        value = pl.col(self.column)
        return (value == within.lagged(value, 1)).fill_null(False) if self.repeated else value.is_null()


@dataclass(frozen=True)
class MissedVisits:
    """How missed visits are recognised in this panel."""

    signs: tuple[tuple[StaleCovariate, tuple[int, ...]], ...] = ()
    """The covariates that mark a missed visit, each with the steps at which other rows have it and the outcome."""
    mostly_final: bool = False
    """Whether most who miss a visit never return, so that those who do could not stand for them."""

    def mark(self, rows: pl.DataFrame, roles: Roles, inspection: Inspection) -> pl.DataFrame:
        """`rows`, from `follow_up.settle`, with `MISSED` set; and if `mostly_final`, without trailing missed visits."""
        evidence = [sign.stale & step.is_in(steps) for sign, steps in self.signs]
        absent = pl.any_horizontal(pl.col(MISSED) if MISSED in rows else pl.lit(False), *evidence)
        rows = rows.with_columns((absent & ~_measured & ~follow_up.has_ended(roles)).alias(MISSED))
        if self.mostly_final:
            trailing = ~within.from_here(is_first | ~pl.col(MISSED))
            problem = "Missed visits after a unit's last attended one count as dropout"
            rows = follow_up.without(rows, trailing, problem, inspection)
        # An outcome that comes first is already modelled from the visit before.
        return rows.with_columns(pl.col(MISSED) & (not roles.outcome_first))

    def tell(self, missed: int, roles: Roles, messages: Messages) -> None:
        """Leave a note for the user on the number of missed visits, if there are any."""
        if missed:
            names = dict.fromkeys(roles.names[sign.column] for sign, _ in self.signs)
            messages.note(
                f"Missed visits: {counted(missed, 'row')} with no outcome and no new "
                f"{f'value of {listed(names)}' if names else 'record'}. At each time those who attended stand "
                f"for them, given what was known at the time before."
            )


def find_missed_visits(shards: Shards, roles: Roles, schedule: Schedule) -> MissedVisits:
    """Find the covariates whose being null or repeated almost always comes with an unmeasured outcome."""
    columns = roles.columns("covariates")
    if not columns or not shards.sum(_count_null_outcomes):
        return MissedVisits()
    signs = [StaleCovariate(column, repeated) for column in columns for repeated in (False, True)]
    parts = [part for part in shards.map(_tally, roles, schedule, signs) if part is not None]
    if not parts:
        return MissedVisits()
    totals = pl.exclude("low", "high").sum(), pl.col("low").min(), pl.col("high").max()
    counts = pl.concat(parts).group_by("sign", STEP).agg(totals).filter(pl.col("fresh_measured") > 0)
    early = step < step.max()
    found = (
        counts.group_by("sign")
        .agg(
            step.sort(),
            pl.col("stale_measured").sum(),
            expected=(pl.col("stale") * (pl.col("fresh_measured") / pl.col("fresh"))).sum(),
            missed=(pl.col("stale") - pl.col("stale_measured")).filter(early).sum(),
            final=pl.col("final").filter(early).sum(),
            varied=pl.col("low").min() < pl.col("high").max(),
        )
        .filter(pl.col("stale_measured") < SELDOM_MEASURED * pl.col("expected"))
        .sort("sign")
    )
    kept = [
        row
        for row in found.iter_rows(named=True)
        if not signs[row["sign"]].repeated or (row["varied"] and row["expected"] >= _LEAST_REPEATS)
    ]
    return MissedVisits(
        tuple((signs[row["sign"]], tuple(row[STEP])) for row in kept),
        2 * sum(row["final"] for row in kept) > sum(row["missed"] for row in kept),
    )


def _count_null_outcomes(shard: Shard) -> int:
    return shard.table(SORTED, [OUTCOME])[OUTCOME].null_count()


def _tally(
    shard: Shard, roles: Roles, schedule: Schedule, signs: list[StaleCovariate]
) -> pl.DataFrame | None:
    """By step and sign, a shard's stale and fresh rows and how many are measured; None if its checks fail."""
    rows = follow_up.settle(shard.table(SORTED), roles, schedule, Inspection())
    if rows is None:
        return None
    # Rows that gaps="carry" filled in are known to be missed, and say nothing of the user's columns.
    own = ~pl.col(MISSED) if MISSED in rows else pl.lit(True)
    rows = rows.with_columns(measured=_measured, final=~within.from_here(_measured))
    stale, measured = pl.col("stale"), pl.col("measured")
    repeated = pl.col("value").cast(pl.Float64).filter(stale)
    tallies = [
        rows.lazy()
        .with_columns(stale=sign.stale, value=pl.col(sign.column) if sign.repeated else 0)
        .filter(own)
        .group_by(STEP)
        .agg(
            stale=stale.sum(),
            stale_measured=(stale & measured).sum(),
            fresh=(~stale).sum(),
            fresh_measured=(~stale & measured).sum(),
            final=(stale & pl.col("final")).sum(),
            low=repeated.min(),
            high=repeated.max(),
        )
        .with_columns(pl.exclude("low", "high").cast(pl.Int64), sign=pl.lit(index))
        .collect(engine="in-memory")
        for index, sign in enumerate(signs)
        if not sign.repeated or rows.schema[sign.column].is_numeric()
    ]
    return pl.concat(tallies)
