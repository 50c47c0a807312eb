"""Counts for each outcome of its nulls and its positive values, which decide the batches and some warnings."""

from dataclasses import dataclass
from itertools import compress

import numpy as np
import polars as pl

from lagcurve.arrays import Array, Flags
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.learners.regression.matrix import Layout
from lagcurve.panel.rows import indicators
from lagcurve.panel.rows.follow_up import MISSED
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.rows.missed_visits import SELDOM_MEASURED
from lagcurve.panel.schema.outcomes import SUMMED, Outcome
from lagcurve.panel.schema.roles import Roles
from lagcurve.panel.schema.within import UNIT
from lagcurve.shard_keys import NEXT, ORDER, ROWS

_LEAST_EXPECTED = 20


@dataclass(frozen=True)
class Census:
    """Counts for one outcome. The arrays run over the steps."""

    alike: int
    """The index of the first outcome that is null on the very same rows."""
    null: Array
    null_at_missed_visits: Array
    null_before_next_row: Array
    null_at_ending: Array
    """The nulls on rows with survival's event or a competing one."""
    hidden_with: tuple[str, ...]
    """The covariates such that the outcome is hardly ever measured where they are null, missed visits aside."""
    positive: int
    """For an event or a total, the rows on which it is above 0."""
    units_with_positive: int
    zeros: int
    """If it has nulls, the rows on which it is 0, without those that end their unit, where a null counts as 0."""
    followed: int
    """Those of the `positive` rows whose unit has a value on its next row."""
    falls: int
    """Those of the `followed` rows whose next value is lower."""


def take_census(shards: Shards, facts: PanelMetadata, layout: Layout, with_past: bool) -> list[Census]:
    """The counts for each of the panel's outcomes. `with_past` says that placebos use their values before time zero."""
    roles, rows = facts.roles, facts.counts["at_risk"].to_numpy()
    gappy = [
        each for each in roles.columns("covariates") if facts.profiles[each].nulls and not roles.outcome_first
    ]
    differ, by_step, stale, courses = shards.sum(_count_shard, facts, layout, gappy, with_past)
    found = []
    for alike, counts, course in zip(
        (differ == 0).argmax(axis=1).tolist(), by_step, courses.tolist(), strict=True
    ):
        (null, at_missed, before_next, at_ending), null_if_stale = counts[:4], counts[4:]
        measured = stale - null_if_stale
        expected = (stale * (rows - null - measured) / np.maximum(rows - stale, 1)).sum(axis=1)
        hidden = (expected >= _LEAST_EXPECTED) & (measured.sum(axis=1) < SELDOM_MEASURED * expected)
        names = tuple(roles.names[each] for each in compress(gappy, hidden))
        found.append(Census(alike, null, at_missed, before_next, at_ending, names, *course))
    return found


def count_by_step(shard: Shard, layout: Layout, flags: Flags) -> Array:
    """How many of the working rows at each step are flagged."""
    return np.diff(np.searchsorted(np.flatnonzero(flags), layout.starts(shard)))


def _count_shard(
    shard: Shard, facts: PanelMetadata, layout: Layout, gappy: list[str], with_past: bool
) -> tuple[Array, Array, Array, Array]:
    """One shard's counts for `take_census`. `gappy` are the covariates that have nulls.

    They are: which pairs of outcomes differ in their nulls; each outcome's nulls by kind of row and step; each gappy
    covariate's nulls by step, outside missed visits; and each outcome's `_course`.
    """
    rows, order, count = shard.table(ROWS), shard.load(ORDER), len(facts.outcomes)
    stale = [(rows[each].is_null() & ~rows[MISSED]).to_numpy()[order] for each in gappy]
    among = [rows[MISSED].to_numpy()[order], shard.load(NEXT) >= 0, shard.load(indicators.ENDED), *stale]
    by_step, courses = (
        np.zeros((count, 1 + len(among), layout.strata), np.int64),
        np.zeros((count, 5), np.int64),
    )
    patterns, kinds = dict[tuple[bytes, ...], int](), np.zeros(count, np.int64)
    for outcome in facts.outcomes:
        nulls = [indicators.response_of(outcome, facts.roles), *[pl.col(outcome.column)] * with_past]
        flags = [rows.select(each.is_null()).to_series() for each in nulls]
        found = [each.to_numpy()[order] if each.any() else np.zeros(len(order), bool) for each in flags]
        kinds[outcome.index] = patterns.setdefault(
            tuple(np.packbits(each).tobytes() for each in found), outcome.index
        )
        if found[0].any():
            by_step[outcome.index] = [
                count_by_step(shard, layout, found[0] & each) for each in (True, *among)
            ]
        if outcome.type in SUMMED:
            courses[outcome.index] = _course(
                rows, outcome, facts.roles, facts.profiles[outcome.column].nulls > 0
            )
    stale_by_step = np.array([count_by_step(shard, layout, each) for each in stale]).reshape(
        -1, layout.strata
    )
    return (kinds[:, None] != kinds).astype(np.int64), by_step, stale_by_step, courses


def _course(rows: pl.DataFrame, outcome: Outcome, roles: Roles, has_nulls: bool) -> list[int]:
    """The fields of `Census` from `positive` to `falls`, for an event or a total."""
    units, values = rows[UNIT].to_numpy(), rows[outcome.column]
    values = values if values.dtype.is_numeric() else values.cast(pl.Int8)
    positive = (values > 0).arg_true().to_numpy().astype(np.int64)
    inner = positive[positive < len(values) - 1]
    inner = inner[units[inner + 1] == units[inner]]
    falls = values.gather(inner + 1) < values.gather(inner)
    is_zero = (indicators.response_of(outcome, roles) == 0) & ~pl.col(indicators.ENDED)
    zeros = rows.select(is_zero.sum()).item() if has_nulls else 0
    having = np.count_nonzero(np.diff(units[positive].astype(np.int64), prepend=-1))
    return [len(positive), int(having), zeros, falls.count(), int(falls.sum())]
