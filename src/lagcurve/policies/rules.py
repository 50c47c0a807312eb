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
    """In a rule, the value of column `name` from `k` steps back. It is null before a unit's first row."""
    require_count("k", k, 1)
    return pl.col(lag_name(require_name("The column of lc.lag", name), k))


def since(rule: Rule) -> pl.Expr:
    """In a rule, the steps since `rule` first held in the unit's table: 0 on that row, and null before it.

    In SQL, write `since(cd4 < 350)`.
    """
    return pl.coalesce(pl.col(SINCE), as_expression(rule))


def within(rule: Rule, steps: int) -> pl.Expr:
    """In a rule, whether `rule` held on any of the unit's previous `steps` rows.

    On a unit's first rows it is null, unless the rule has already held. In SQL, write `within(statin = 1, 12)`.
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
    """A rule or a value, whole if it can be looked into. A rule that cannot be read is refused when it is used."""
    with suppress(LagcurveError):
        if isinstance(value, pl.Expr) and (whole := transcript(value)) is not None:
            return whole
    return abridged(value)


def abridged(value: Any) -> str:
    """A rule as Polars prints it, or a value."""
    if isinstance(value, pl.Expr):
        text = str(value).replace(f'col("{SINCE}").coalesce(', "since(")
        return readable(text.replace(f'col("{WITHIN}").coalesce(', "within("))
    return shown(value)
