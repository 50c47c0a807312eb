"""Checks as named expressions, counted in each shard and reported once for the whole panel."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import polars as pl

from lagcurve.errors import LagcurveError, Messages, counted, shown
from lagcurve.panel.schema.roles import ID, TIME, Roles
from lagcurve.panel.schema.within import UNIT

Severity = Literal["error", "warning", "note"]


class OffGridError(LagcurveError):
    """A refusal of the units' times, whose real cause may lie in a column that has no role."""


@dataclass(frozen=True)
class Check:
    """A validation rule: an expression that is true on the rows that break it, and the message for those."""

    broken: pl.Expr
    problem: str
    remedy: str = ""
    value: pl.Expr | None = None
    """The value that the message quotes from its example row, if any."""
    severity: Severity = "error"
    error: type[LagcurveError] = LagcurveError


@dataclass(frozen=True)
class FailedCheck:
    """A check that failed, with the counts of its rows and units and an example: id, time and any quoted value."""

    rank: int
    """Its position among the checks, which is the same in every shard."""
    problem: str
    remedy: str
    severity: Severity
    rows: int
    units: int
    example: tuple[Any, ...]
    error: type[LagcurveError]

    def message(self, roles: Roles) -> str:
        unit, time, *value = self.example
        quoted = f", with {shown(value[0])}" if value else ""
        when = "" if roles.timeless else f" at {roles.time} {shown(time)}"
        return (
            f"{self.problem}: {counted(self.rows, 'row')} of {counted(self.units, 'unit')}, such as "
            f"{roles.id} {shown(unit)}{when}{quoted}. {self.remedy}"
        ).strip()


class Inspection:
    """The failed checks of one shard. Every shard makes the same checks in the same order."""

    def __init__(self) -> None:
        self.failures: list[FailedCheck] = []
        self._checked = 0

    @property
    def failed(self) -> bool:
        return any(failure.severity == "error" for failure in self.failures)

    def check(self, rows: pl.DataFrame, checks: Sequence[Check]) -> bool:
        """Record the checks that `rows` fail, and return whether there are any."""
        if not checks:
            return False
        sums = (check.broken.sum().alias(str(index)) for index, check in enumerate(checks))
        counts = rows.lazy().select(sums).collect(engine="in-memory").row(0)
        for check, count in zip(checks, counts, strict=True):
            self._checked += 1
            if count:
                self.failures.append(_failure(rows, check, self._checked, count))
        return any(counts)


def _failure(rows: pl.DataFrame, check: Check, rank: int, count: int) -> FailedCheck:
    quoted = [] if check.value is None else [check.value.alias("value")]
    marked = rows.lazy().select(UNIT, ID, TIME, *quoted, broken=check.broken)
    found = marked.filter("broken").collect(engine="in-memory")
    units, example = found[UNIT].n_unique(), found.drop(UNIT, "broken").row(0)
    return FailedCheck(rank, check.problem, check.remedy, check.severity, count, units, example, check.error)


def report(failures: Iterable[FailedCheck], roles: Roles, messages: Messages) -> None:
    """Raise the first error, or else pass on the warnings and notes, with counts over all shards."""
    merged: dict[int, FailedCheck] = {}
    for failure in failures:
        if (known := merged.get(failure.rank)) is not None:
            example = min(known.example, failure.example, key=lambda row: row[:2])
            failure = replace(
                known, rows=known.rows + failure.rows, units=known.units + failure.units, example=example
            )
        merged[failure.rank] = failure
    ordered = [merged[rank] for rank in sorted(merged)]
    for failure in ordered:
        if failure.severity == "error":
            raise failure.error(failure.message(roles))
    for failure in ordered:
        (messages.warn if failure.severity == "warning" else messages.note)(failure.message(roles))
