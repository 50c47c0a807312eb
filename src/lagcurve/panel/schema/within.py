"""Expressions within a unit, on rows sorted by unit and time.

They compare unit numbers instead of using window functions, which would regroup the sorted rows.
"""

import re

import polars as pl

UNIT, STEP = "unit", "step"
"""The columns of a unit's number within its shard, and of the row's step, which counts from 0."""
AGE = "age"
"""The column that counts the unit's earlier rows. It equals the step, unless late entrants keep their times."""

unit, step = pl.col(UNIT), pl.col(STEP)
is_first = unit.ne_missing(unit.shift(1))
is_last = unit.ne_missing(unit.shift(-1))


def so_far(condition: pl.Expr) -> pl.Expr:
    """Whether the condition holds on this row or an earlier one."""
    return pl.when(condition).then(unit).forward_fill().eq_missing(unit)


def from_here(condition: pl.Expr) -> pl.Expr:
    """Whether the condition holds on this row or a later one."""
    return pl.when(condition).then(unit).backward_fill().eq_missing(unit)


def earlier(condition: pl.Expr) -> pl.Expr:
    """Whether the condition holds on an earlier row of the unit."""
    return lagged(so_far(condition), 1).fill_null(False)


def later(condition: pl.Expr) -> pl.Expr:
    """Whether the condition holds on a later row of the unit."""
    return following(from_here(condition)).fill_null(False)


def carried(value: pl.Expr) -> pl.Expr:
    """The unit's last non-null value up to this row: last observation carried forward."""
    return pl.when(so_far(value.is_not_null())).then(value.forward_fill())


def at_first(value: pl.Expr) -> pl.Expr:
    """The value on the unit's first row."""
    return value.gather(pl.when(is_first).then(pl.int_range(pl.len())).forward_fill())


def varying(rows: pl.DataFrame, columns: list[str]) -> list[str]:
    """Those of the columns that differ between the rows of some unit. This is far quicker than `at_first`."""
    if not columns:
        return []
    same_unit = rows[UNIT][1:] == rows[UNIT][:-1]
    return [each for each in columns if (rows[each][1:].ne_missing(rows[each][:-1]) & same_unit).any()]


def since_first(condition: pl.Expr) -> pl.Expr:
    """The rows since the condition first held: 0 on that row, and null before."""
    row, held = pl.int_range(pl.len()), so_far(condition)
    return pl.when(held).then(row - pl.when(held & ~earlier(condition)).then(row).forward_fill())


def rows_still_within(condition: pl.Expr, steps: int) -> pl.Expr:
    """For how many rows from this one "the condition held in the previous `steps` rows" stays true, unless renewed.

    It is `steps` on the row after one where the condition holds, and counts down to 0. It is null if the condition
    has not yet held and the unit has fewer than `steps` earlier rows.
    """
    row = pl.int_range(pl.len())
    latest = lagged(carried(pl.when(condition).then(row)), 1)
    return pl.when(latest.is_not_null() | (row - at_first(row) >= steps)).then(
        (latest + steps + 1 - row).clip(0).fill_null(0)
    )


def lagged(value: pl.Expr, lag: int) -> pl.Expr:
    """The value `lag` rows back, or null before the unit's first row."""
    return pl.when(unit.shift(lag) == unit).then(value.shift(lag)) if lag else value


def following(value: pl.Expr) -> pl.Expr:
    """The value on the next row, or null on the unit's last."""
    return pl.when(~is_last).then(value.shift(-1))


def lag_name(name: str, lag: int) -> str:
    return f"{name}[t-{lag}]"


def split_lag_name(name: str) -> tuple[str, int]:
    """The name and lag in `name[t-lag]`. Any other name has lag 0."""
    match = re.fullmatch(r"(.*)\[t-([1-9]\d{0,8})\]", name, re.DOTALL)
    return (match[1], int(match[2])) if match else (name, 0)
