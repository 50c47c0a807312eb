"""`Policy`, and the public functions that make one. A policy is checked against a panel only when it is estimated."""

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
    """A treatment policy, which gives each row's treatment from its natural value and its history.

    Make one with `natural`, `static`, `shift`, `scale`, `ipsi`, `delay` or `policy`, and pass it to `estimate`. The
    natural value is the treatment that the unit would take on that row, having followed the policy until then.
    """

    _kind: kinds.PolicyKind
    _times: tuple[Any, ...] | None = None
    _periods: tuple[int, int | None] | None = None

    def at(self, *times: Any) -> "Policy":
        """The same policy, acting at these times only. At other times treatment keeps its natural value.

        A `delay` cannot be limited in this way.

        Args:
            *times: Values of the panel's time column, one by one or in a list. Dates may be written as ISO text.
                Under `entry="align"` they are steps since entry.
        """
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
        """The same policy, acting only in some periods since time zero. In others treatment keeps its natural value.

        `static(1).during(1, 1)` starts treatment and then leaves it alone. `static(1).during(4)` gives three
        periods' grace. A `delay` cannot be limited in this way.

        Args:
            first: The first period in which it acts. The period of time zero is 1.
            last: The last period in which it acts, or `None` for the end of follow-up.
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
            raise LagcurveError(
                f"{self!r} takes no {method}(): {self._kind.why_no_at_or_during.format(method)}"
            )

    def __repr__(self) -> str:
        return self._text(describe)

    def _text(self, write: Callable[[Any], str]) -> str:
        when = "" if self._times is None else f".at({listed(self._times, len(self._times))})"
        if self._periods is not None:
            when += f".during({listed(period for period in self._periods if period is not None)})"
        return f"{self._kind.describe(write)}{when}"


def natural() -> Policy:
    """The natural course: treatment is left as it is.

    As under every policy, the curve is the one that would be seen without censoring or missing outcomes.
    """
    return Policy(kinds.Natural())


def static(value: Value | Mapping[str, Value]) -> Policy:
    """A static policy, which gives every unit the same treatment.

    Args:
        value: A number, a boolean, or a level or value label of the treatment. With several treatments, one value
            sets them all, and a dict sets those that it names.
    """
    if isinstance(value, Mapping):
        return Policy(kinds.Static({column: _level(single) for column, single in value.items()}))
    return Policy(kinds.Static(_level(value)))


def shift(by: float | Mapping[str, float], lower: float | None = None, upper: float | None = None) -> Policy:
    """A modified treatment policy that adds to the natural dose.

    Args:
        by: The amount to add, in the treatment's units. With several treatments, a dict of amounts by column.
        lower: The lowest dose to move a unit to. A dose that would end up below it stays as it was, and is not clipped.
        upper: The highest dose to move a unit to, likewise.
    """
    return _dose_change(kinds.Shift, by, lower, upper)


def scale(by: float | Mapping[str, float], lower: float | None = None, upper: float | None = None) -> Policy:
    """A modified treatment policy that multiplies the natural dose.

    Args:
        by: The factor, such as 0.9 for a tenth less. With several treatments, a dict of factors by column.
        lower: The lowest dose to move a unit to. A dose that would end up below it stays as it was, and is not clipped.
        upper: The highest dose to move a unit to, likewise.
    """
    return _dose_change(kinds.Scale, by, lower, upper)


def ipsi(risk_ratio: float | None = None, *, odds_ratio: float | None = None) -> Policy:
    """An incremental propensity score intervention on a binary treatment. Give one of the two ratios.

    Args:
        risk_ratio: Below 1, it multiplies the probability of treatment. Above 1, it divides the probability of no
            treatment, so 2 treats half of those who would have gone without.
        odds_ratio: It multiplies the odds of treatment, as in Kennedy's intervention. That needs no positivity, but
            is not doubly robust: the treatment model must be right. It takes the default `method` and `weighting`.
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
    """Withhold a unit's first natural start of a binary treatment, and give it some periods later.

    A start is a 1 that does not follow a 1. Once it has been given, treatment takes its natural course. The panel's
    treatment must be decided at every time.

    Args:
        periods: For how many periods treatment is set to 0, from the start on. In the next one it is set to 1.
            A delay of 0 is the natural course.
    """
    require_count("periods", periods, 0)
    return Policy(kinds.Delay(int(periods)))


def policy(rule: Rule | Mapping[str, Rule]) -> Policy:
    """A dynamic policy, which sets treatment by a rule over the row.

    In a rule the treatment's own name is its natural value. A rule may read the past with `lag`, `since` and `within`,
    and draw with `uniform`. Whatever it reads is adjusted for.

    Args:
        rule: A Polars expression or SQL text that gives the treatment and is never null, such as
            `"CASE WHEN cd4 < 350 THEN 1 ELSE art END"`. With several treatments, a dict of rules by column. Columns
            that it leaves out keep their natural value.
    """
    for single in _each(rule):
        as_expression(single)
    return Policy(kinds.Dynamic(_copied(rule)))


def _dose_change(kind: type[kinds.DoseChange], by: Any, lower: float | None, upper: float | None) -> Policy:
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
