"""What users write: a policy, before it meets a panel."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

import polars as pl

from lagcurve.errors import LagcurveError, listed, require_count, shown
from lagcurve.panel.roles import as_times
from lagcurve.panel.within import lag_name
from lagcurve.policies.sql import parse_sql

UNIFORM = "uniform()"
"""The name by which a rule reads ε."""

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
    return parse_sql(rule)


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
