"""Rows that are refused or left out: how many, and an example that is the same however they are sharded."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from lagcurve.errors import counted, shown
from lagcurve.reshape.records.tables import ID, Table

_FEWEST_THAT_MATTER = 5
_MANY_ALIKE = 3
"""If this many further outcomes have the same problem, they share the first one's message."""


@dataclass(frozen=True)
class RowProblem:
    """The wording of one kind of problem with one table's rows."""

    rank: int
    """Its place in the order of the messages."""
    what: str
    noun: str
    remedy: str
    names: tuple[str, ...]
    """The user's names for the columns that the example row shows."""
    min_share: float = 0
    """If above 0, it is reported only for several rows, and at least this share of those that were checked."""
    outcome: str | None = None
    """The outcome that `what` names. Where many have the same problem, one message tells of them all."""

    @property
    def kind(self) -> tuple[str, object]:
        """A key that is equal for problems that differ only in the outcome that they name."""
        return (
            (self.what, self.rank)
            if self.outcome is None
            else (self.what.replace(repr(self.outcome), ""), self.remedy)
        )

    def message(self, count: int, example: tuple[Any, ...]) -> str:
        values = ", ".join(f"{name} {shown(value)}" for name, value in zip(self.names, example, strict=True))
        return f"{self.what}: {counted(count, self.noun)}, such as {values}. {self.remedy}".strip()


@dataclass
class RowCounts:
    """The number of rows with each problem, and an example of each. The shards' counts add up."""

    found: dict[RowProblem, tuple[int, tuple[Any, ...]]] = field(default_factory=dict)
    checks: int = 0
    """The number of checks so far. Every shard makes them in the same order, which is that of the messages."""
    rows_checked: Counter[int] = field(default_factory=Counter)
    """The number of rows that each check looked at, by its rank."""

    def note(
        self,
        rows: pl.DataFrame,
        table: Table,
        what: str,
        remedy: str = "",
        noun: str = "row",
        among: int = 0,
        min_share: float = 0,
        numbers: pl.Series | None = None,
        outcome: str | None = None,
    ) -> None:
        """Count `rows` as having the problem `what`, out of `among` checked. They have the table's id and times.

        With `numbers`, each row stands for that many cases, which may be none.
        """
        self.checks += 1
        self.rows_checked[self.checks] = among
        if count := rows.height if numbers is None else int(numbers.sum()):
            rows = rows if numbers is None else rows.filter(numbers.to_numpy() > 0)
            problem = RowProblem(
                self.checks, what, noun, remedy, tuple(table.names.values()), min_share, outcome
            )
            self.found[problem] = count, first_example(rows, list(table.names))

    def __add__(self, other: "RowCounts") -> "RowCounts":
        found = dict(self.found)
        for problem, (count, example) in other.found.items():
            known, earlier = found.get(problem, (0, example))
            found[problem] = known + count, min(earlier, example)
        return RowCounts(found, self.checks, self.rows_checked + other.rows_checked)

    def messages(self) -> list[str]:
        """A message for each problem that is common enough to report, in the order of the checks."""
        kinds: dict[object, list[RowProblem]] = {}
        for problem in sorted(self.found, key=lambda each: each.rank):
            least = max(_FEWEST_THAT_MATTER, problem.min_share * self.rows_checked[problem.rank])
            if not problem.min_share or self.found[problem][0] >= least:
                kinds.setdefault(problem.kind, []).append(problem)
        messages = []
        for first, *others in kinds.values():
            text = first.message(*self.found[first])
            if len(others) < _MANY_ALIKE:
                messages += [text, *(each.message(*self.found[each]) for each in others)]
            else:
                counts = ", ".join(f"{each.outcome!r} ({self.found[each][0]:,})" for each in others)
                messages.append(f"{text} The same holds for {counts}.")
        return messages


def first_example(rows: pl.DataFrame, columns: list[str]) -> tuple[Any, ...]:
    """The `columns` of the first row in the order of id and then `columns`."""
    least = rows.lazy().select(columns).filter(pl.col(ID).eq_missing(pl.col(ID).min()))
    return least.sort(columns).collect(engine="in-memory").row(0)
