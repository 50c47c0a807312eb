"""Rules as named expressions, counted in each shard and reported once for the whole panel."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import polars as pl

from lagcurve.errors import LagcurveError, Remarks, counted, shown
from lagcurve.panel.roles import ID, TIME, Roles
from lagcurve.panel.within import UNIT

Severity = Literal["error", "caution", "note"]


@dataclass(frozen=True)
class Rule:
    broken: pl.Expr
    problem: str
    remedy: str = ""
    value: pl.Expr | None = None
    """What to quote from the example row."""
    severity: Severity = "error"


@dataclass(frozen=True)
class Breach:
    rank: int
    problem: str
    remedy: str
    severity: Severity
    rows: int
    units: int
    example: tuple[Any, ...]

    def message(self, roles: Roles) -> str:
        unit, time, *value = self.example
        quoted = f", with {shown(value[0])}" if value else ""
        return (
            f"{self.problem}: {counted(self.rows, 'row')} of {counted(self.units, 'unit')}, such as "
            f"{roles.id} {shown(unit)} at {roles.time} {shown(time)}{quoted}. {self.remedy}"
        ).strip()


class Inspection:
    """The breaches in one shard. Every shard checks the same rules in the same order."""

    def __init__(self) -> None:
        self.breaches: list[Breach] = []
        self._checked = 0

    @property
    def failed(self) -> bool:
        return any(breach.severity == "error" for breach in self.breaches)

    def check(self, rows: pl.DataFrame, rules: Sequence[Rule]) -> bool:
        """Record what is broken, and say whether anything is."""
        known = len(self.breaches)
        counts = rows.lazy().select(rule.broken.sum().alias(str(index)) for index, rule in enumerate(rules))
        for rule, count in zip(
            rules, counts.collect(engine="in-memory").row(0) if rules else (), strict=True
        ):
            self._checked += 1
            if count:
                quoted = [] if rule.value is None else [rule.value.alias("value")]
                found = (
                    rows.lazy()
                    .select(UNIT, ID, TIME, *quoted, broken=rule.broken)
                    .filter("broken")
                    .collect(engine="in-memory")
                )
                example = found.drop(UNIT, "broken").row(0)
                units = found[UNIT].n_unique()
                self.breaches.append(
                    Breach(self._checked, rule.problem, rule.remedy, rule.severity, count, units, example)
                )
        return len(self.breaches) > known


def report(breaches: Iterable[Breach], roles: Roles, remarks: Remarks) -> None:
    """Raise the first error, or else pass on the cautions and notes, with counts over all shards."""
    merged: dict[int, Breach] = {}
    for breach in breaches:
        if (known := merged.get(breach.rank)) is not None:
            example = min(known.example, breach.example, key=lambda row: row[:2])
            breach = replace(
                known, rows=known.rows + breach.rows, units=known.units + breach.units, example=example
            )
        merged[breach.rank] = breach
    ordered = [merged[rank] for rank in sorted(merged)]
    for breach in ordered:
        if breach.severity == "error":
            raise LagcurveError(breach.message(roles))
    for breach in ordered:
        (remarks.caution if breach.severity == "caution" else remarks.note)(breach.message(roles))
