"""Rules as users write them: Polars expressions or SQL, with `lag`, `since`, `within` and `uniform`."""

from contextlib import suppress
from typing import Any

import polars as pl

from lagcurve.errors import LagcurveError, require_count, shown
from lagcurve.expressions.sql import SINCE, WITHIN, parse_sql
from lagcurve.files.columns.names import require_name
from lagcurve.panel.schema.within import lag_name
from lagcurve.polars_internals.expression_text import readable
from lagcurve.policies.transcript import transcript

UNIFORM = "uniform()"
"""The name by which a rule reads its uniform random draw."""

Rule = pl.Expr | str


def lag(name: str, k: int = 1) -> pl.Expr:
    """In a rule, a column's value on an earlier row of the unit, or null if the unit has no such row.

    In SQL, write `"name[t-1]"` with the double quotes. A lag of the treatment is what the policy gave, and not what the
    unit would have taken without it.

    Args:
        name: The column.
        k: How many steps back, at least 1.
    """
    require_count("k", k, 1)
    return pl.col(lag_name(require_name("The column of lc.lag", name), k))


def since(rule: Rule) -> pl.Expr:
    """In a rule, the number of steps since a condition first held for the unit: 0 on that row, and null before it.

    It looks back to the unit's first row, also if time zero is later. In SQL, write `since(cd4 < 350)`.

    Args:
        rule: The condition, as a Polars expression or SQL text.
    """
    return pl.coalesce(pl.col(SINCE), as_expression(rule))


def within(rule: Rule, steps: int) -> pl.Expr:
    """In a rule, whether a condition held on any of the unit's last few rows before this one.

    While the unit has fewer than `steps` earlier rows it is null, unless the condition has already held. In SQL, write
    `within(statin = 1, 12)`.

    Args:
        rule: The condition, as a Polars expression or SQL text.
        steps: How many rows to look back, at least 1.
    """
    require_count("steps", steps, 1)
    return pl.coalesce(pl.col(WITHIN), as_expression(rule), pl.lit(int(steps)))


def uniform() -> pl.Expr:
    """In a rule, a draw from [0, 1) that depends only on the seed, the unit and the step.

    Every use on a row gives the same draw. In SQL, write `"uniform()"` with the double quotes.
    """
    return pl.col(UNIFORM)


def as_expression(rule: object) -> pl.Expr:
    if isinstance(rule, pl.Expr):
        return rule
    if not isinstance(rule, str):
        raise LagcurveError(
            f"A rule is a Polars expression or an SQL string, not {rule!r}. Use lc.static for a fixed value."
        )
    return parse_sql(rule)


def policy_label(name: str) -> str:
    """How a message names a policy. Saved fits also key its fingerprint by this, so the wording must stay."""
    return f"Policy {name!r}"


def describe(value: Any) -> str:
    """A rule's full text, or a value as messages quote it.

    A rule that has no `transcript` is `abridged` instead. If it cannot be read at all, it is refused when it is used.
    """
    with suppress(LagcurveError):
        if isinstance(value, pl.Expr) and (whole := transcript(value)) is not None:
            return whole
    return abridged(value)


def abridged(value: Any) -> str:
    """A rule as Polars prints it, which may cut lists short; or a value as messages quote it."""
    if isinstance(value, pl.Expr):
        text = str(value).replace(f'col("{SINCE}").coalesce(', "since(")
        return readable(text.replace(f'col("{WITHIN}").coalesce(', "within("))
    return shown(value)
