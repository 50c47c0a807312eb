"""What users write: a policy, before it meets a panel."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from lagcurve.errors import LagcurveError, listed, require_count
from lagcurve.panel.schema.roles import as_times
from lagcurve.policies import kinds
from lagcurve.policies.rules import Rule, as_expression, describe

Value = float | bool | str


@dataclass(frozen=True, eq=False)
class Policy:
    """A way to set treatment. Make one with `natural`, `static`, `shift`, `scale`, `ipsi`, `delay` or `policy`."""

    _kind: kinds.PolicyKind
    _times: tuple[Any, ...] | None = None
    _periods: tuple[int, int | None] | None = None

    def at(self, *times: Any) -> "Policy":
        """The same policy, acting at these times only. Dates may be written as ISO text."""
        flat = tuple(time for given in times for time in as_times(given))
        if not flat:
            raise LagcurveError(
                "at() needs at least one time. Use lc.natural() for a policy that never acts."
            )
        if self._times is not None:
            raise LagcurveError(f"{self!r} already has its times. Give them all in one call of at().")
        self._require_no_memory("at")
        return replace(self, _times=flat)

    def during(self, first: int, last: int | None = None) -> "Policy":
        """The same policy, acting only from period `first` to `last` since time zero, counted from 1.

        `static(1).during(1, 1)` starts treatment and then leaves it alone. `static(1).during(4)` gives three
        periods' grace.
        """
        require_count("first", first, 1)
        if last is not None:
            require_count("last", last, first, " (the first period), or None for no end")
        if self._periods is not None:
            raise LagcurveError(f"{self!r} already has its periods. Call during() once.")
        self._require_no_memory("during")
        return replace(self, _periods=(int(first), None if last is None else int(last)))

    def _require_no_memory(self, method: str) -> None:
        if self._kind.has_memory:
            raise LagcurveError(f"{self!r} takes no {method}(): {self._kind.why_unlimited.format(method)}")

    def __repr__(self) -> str:
        return self._text(describe)

    def _text(self, write: Callable[[Any], str]) -> str:
        when = "" if self._times is None else f".at({listed(self._times, len(self._times))})"
        if self._periods is not None:
            when += f".during({listed(period for period in self._periods if period is not None)})"
        return f"{self._kind.describe(write)}{when}"


def natural() -> Policy:
    """Leave treatment alone. Dropout and missingness are still removed."""
    return Policy(kinds.Natural())


def static(value: Value | Mapping[str, Value]) -> Policy:
    """Set treatment to `value`. With several treatments, a dict sets each by column."""
    if isinstance(value, Mapping):
        return Policy(kinds.Static({column: _level(single) for column, single in value.items()}))
    return Policy(kinds.Static(_level(value)))


def shift(by: float | Mapping[str, float], lower: float | None = None, upper: float | None = None) -> Policy:
    """Add `by` to treatment. A value that would end up outside the limits stays as it was."""
    return _bounded(kinds.Shift, by, lower, upper)


def scale(by: float | Mapping[str, float], lower: float | None = None, upper: float | None = None) -> Policy:
    """Multiply treatment by `by`. A value that would end up outside the limits stays as it was."""
    return _bounded(kinds.Scale, by, lower, upper)


def ipsi(risk_ratio: float | None = None, *, odds_ratio: float | None = None) -> Policy:
    """An incremental intervention on a binary treatment.

    Below 1, `risk_ratio` multiplies the chance of treatment; above 1, it divides the chance of none.
    `odds_ratio` multiplies the odds of treatment instead, as Kennedy does. That needs no positivity, but it does
    need the treatment model to be right.
    """
    if (risk_ratio is None) == (odds_ratio is None):
        raise LagcurveError("ipsi() needs one ratio: either ipsi(2) for a risk ratio, or ipsi(odds_ratio=2).")
    if odds_ratio is not None:
        if not _is_finite(odds_ratio) or odds_ratio <= 0:
            raise LagcurveError(f"ipsi(odds_ratio={odds_ratio!r}) needs a positive, finite odds ratio.")
        return Policy(kinds.OddsRatio(float(odds_ratio)))
    if risk_ratio is None or not _is_finite(risk_ratio) or risk_ratio <= 0:
        raise LagcurveError(f"ipsi({risk_ratio!r}) needs a positive, finite risk ratio.")
    return Policy(kinds.RiskRatio(float(risk_ratio)))


def delay(periods: int) -> Policy:
    """Withhold a unit's first natural start of a binary treatment, and give it this many periods later.

    After that, treatment takes its natural course. A start is a 1 that does not follow a 1.
    """
    require_count("periods", periods, 0)
    return Policy(kinds.Delay(int(periods)))


def policy(rule: Rule | Mapping[str, Rule]) -> Policy:
    """Set treatment by a Polars or SQL expression over the row, or a dict of them by treatment column.

    A rule may read past values with `lag` (in SQL, `"name[t-1]"`) and `since`, and draw with `uniform`.
    """
    for single in _each(rule):
        as_expression(single)
    return Policy(kinds.Dynamic(_copied(rule)))


def _bounded(kind: type[kinds.DoseChange], by: Any, lower: float | None, upper: float | None) -> Policy:
    if not all(map(_is_finite, _each(by))):
        raise LagcurveError(f"{kind.name}({by!r}) needs a finite number.")
    limits = [limit for limit in (lower, upper) if limit is not None]
    if not all(isinstance(limit, Real) and not math.isnan(limit) for limit in limits) or limits != sorted(
        limits
    ):
        raise LagcurveError(
            f"{kind.name} needs numbers as limits, with lower below upper, not {lower!r} and {upper!r}."
        )
    return Policy(kind(_copied(by), lower, upper))


def _level(value: Any) -> Value:
    """One plain value. NumPy's scalars and arrays of one value count as such."""
    shape = getattr(value, "shape", None)
    if isinstance(value, list | tuple | set | range) or (isinstance(shape, tuple) and math.prod(shape) != 1):
        raise LagcurveError(
            f"static() takes one value for a treatment, not a {type(value).__name__} of them. For a value at each "
            f"time, write a rule such as lc.policy('CASE WHEN time = 1 THEN 1 ELSE 0 END'); for a value for each "
            f"unit, a rule over its baseline columns."
        )
    plain = value.item() if shape is not None and hasattr(value, "item") else value
    if not isinstance(plain, str | bool) and not _is_finite(plain):
        raise LagcurveError(
            f"static({value!r}) needs a number, a boolean or text, and never null. "
            f"Use lc.policy for a rule, or lc.natural() to leave treatment alone."
        )
    return (
        plain if isinstance(plain, str) or (isinstance(plain, int) and abs(plain) < 2**63) else float(plain)
    )


def _is_finite(value: object) -> bool:
    try:
        return isinstance(value, Real) and math.isfinite(value)
    except OverflowError:
        return False


def _each(value: Any) -> list[Any]:
    return list(value.values()) if isinstance(value, Mapping) else [value]


def _copied(value: Any) -> Any:
    return dict(value) if isinstance(value, Mapping) else value
