"""What users write: a policy, before it meets a panel."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

import polars as pl

from lagcurve.errors import LagcurveError, listed, require_count, shown
from lagcurve.panel.panel import as_times
from lagcurve.panel.within import lag_name

UNIFORM = "uniform()"
"""The name by which a rule reads ε."""
LONGEST_RULE = 10_000
MOST_OPERATIONS = 500
_BEYOND_THE_ROW = (
    r"\(\s*from\b|\b(now|today|random|rand|uniform)\s*\("
    r"|\b(current_(date|time|timestamp)|localtime(stamp)?)\b"
)

Value = float | bool | str
Rule = pl.Expr | str


@dataclass(frozen=True, eq=False)
class Policy:
    """A way to set treatment. Make one with `natural`, `static`, `shift`, `scale`, `ipsi` or `policy`."""

    _kind: Literal["natural", "static", "shift", "scale", "ipsi", "policy"]
    _value: Any = None
    _lower: float | None = None
    _upper: float | None = None
    _times: tuple[Any, ...] | None = None

    def at(self, *times: Any) -> "Policy":
        """The same policy, acting at these times only. Dates may be written as ISO text."""
        flat = tuple(time for given in times for time in as_times(given))
        if not flat:
            raise LagcurveError(
                "at() needs at least one time. Use lc.natural() for a policy that never acts."
            )
        if self._times is not None:
            raise LagcurveError(f"{self!r} already has its times. Give them all in one call of at().")
        return replace(self, _times=flat)

    def __repr__(self) -> str:
        arguments = [] if self._kind == "natural" else [_describe(self._value)]
        limits = {"lower": self._lower, "upper": self._upper}
        arguments += [f"{name}={limit}" for name, limit in limits.items() if limit is not None]
        when = "" if self._times is None else f".at({listed(self._times, len(self._times))})"
        return f"{self._kind}({', '.join(arguments)}){when}"


def natural() -> Policy:
    """Leave treatment alone. Dropout and missingness are still removed."""
    return Policy("natural")


def static(value: Value | Mapping[str, Value]) -> Policy:
    """Set treatment to `value`. With several treatments, a dict sets each by column."""
    for single in _each(value):
        plain = single.item() if hasattr(single, "item") else single
        if not isinstance(plain, str | bool) and not _is_finite(plain):
            raise LagcurveError(
                f"static({single!r}) needs a number, a boolean or text, and never null. "
                f"Use lc.policy for a rule, or lc.natural() to leave treatment alone."
            )
    return Policy("static", _copied(value))


def shift(by: float | Mapping[str, float], lower: float | None = None, upper: float | None = None) -> Policy:
    """Add `by` to treatment. A value that would end up outside the limits stays as it was."""
    return _bounded("shift", by, lower, upper)


def scale(by: float | Mapping[str, float], lower: float | None = None, upper: float | None = None) -> Policy:
    """Multiply treatment by `by`. A value that would end up outside the limits stays as it was."""
    return _bounded("scale", by, lower, upper)


def ipsi(risk_ratio: float) -> Policy:
    """An incremental intervention on a binary treatment.

    Below 1, `risk_ratio` multiplies the chance of treatment; above 1, it divides the chance of none.
    """
    if not _is_finite(risk_ratio) or risk_ratio <= 0:
        raise LagcurveError(f"ipsi({risk_ratio!r}) needs a positive, finite risk ratio.")
    return Policy("ipsi", float(risk_ratio))


def policy(rule: Rule | Mapping[str, Rule]) -> Policy:
    """Set treatment by a Polars or SQL expression over the row, or a dict of them by treatment column.

    A rule may read past values with `lag` (in SQL, `"name[t-1]"`), and draw with `uniform`.
    """
    for single in _each(rule):
        as_expression(single)
    return Policy("policy", _copied(rule))


def lag(name: str, k: int = 1) -> pl.Expr:
    """In a rule, the value of column `name` from `k` steps back. It is null before a unit's first row."""
    require_count("k", k, 1)
    return pl.col(lag_name(name, k))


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
    if len(rule) > LONGEST_RULE:
        raise LagcurveError(
            f"An SQL rule has {len(rule):,} characters, and the limit is {LONGEST_RULE:,}. Compute its parts as "
            f"columns of the data."
        )
    # Polars opens a subquery's files as it parses, so only plain syntax may reach it. Comments, escapes
    # and other quoting go too, since they could hide a subquery from this test.
    bare = re.sub(r"""'[^'\\]*'|"[^"\\]*\"""", " ", rule)
    if re.search(
        r"""['"`$#;\\\[]|--|/\*|(?<![a-z_])(select|values|table|with)\b|read_\w+\s*\(""", bare, re.IGNORECASE
    ):
        raise LagcurveError(
            f"The SQL rule {rule!r} must be one expression over the row, without subqueries, comments, "
            f'backslashes or unclosed quotes. Put unusual column names in double quotes, as in "dose[t-1]".'
        )
    if outside := re.search(_BEYOND_THE_ROW, bare, re.IGNORECASE):
        raise LagcurveError(
            f"The SQL rule {rule!r} uses {outside[0].strip('( ')!r}, but may read only the row. Write a date as "
            f"DATE '2020-01-31', draw with \"uniform()\" in double quotes, and quote a column of that name."
        )
    if len(re.findall(r"[-+*/%<>=|&^(]|::|\b(?:and|or|when|is)\b", bare, re.IGNORECASE)) > MOST_OPERATIONS:
        raise LagcurveError(
            f"An SQL rule has more than the limit of {MOST_OPERATIONS} operations. Compute its parts as columns "
            f"of the data."
        )
    try:
        expression = pl.sql_expr(rule)
    except pl.exceptions.PolarsError as error:
        raise LagcurveError(f"Cannot read the SQL rule {rule!r}: {str(error).splitlines()[0]}.") from error
    if not expression.meta.undo_aliases().meta.eq(expression):
        raise LagcurveError(
            f"The SQL rule {rule!r} ends in a stray word, which SQL would take for a name and ignore. "
            f"Write a condition as CASE WHEN ... THEN ... ELSE ... END."
        )
    return expression


def _bounded(kind: Literal["shift", "scale"], by: Any, lower: float | None, upper: float | None) -> Policy:
    if not all(map(_is_finite, _each(by))):
        raise LagcurveError(f"{kind}({by!r}) needs a finite number.")
    limits = [limit for limit in (lower, upper) if limit is not None]
    if not all(isinstance(limit, Real) and not math.isnan(limit) for limit in limits) or limits != sorted(
        limits
    ):
        raise LagcurveError(
            f"{kind} needs numbers as limits, with lower below upper, not {lower!r} and {upper!r}."
        )
    return Policy(kind, _copied(by), lower, upper)


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _each(value: Any) -> list[Any]:
    return list(value.values()) if isinstance(value, Mapping) else [value]


def _copied(value: Any) -> Any:
    return dict(value) if isinstance(value, Mapping) else value


def _describe(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name!r}: {_describe(single)}" for name, single in value.items()) + "}"
    return shown(value)
