"""Rows that are refused or left out: how many, and an example that is the same however they are sharded."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from lagcurve.errors import counted, shown
from lagcurve.reshape.records.tables import ID, Table

_FEWEST_THAT_MATTER = 5


@dataclass(frozen=True)
class Notice:
    """One thing to tell of one table."""

    rank: int
    what: str
    noun: str
    remedy: str
    names: tuple[str, ...]
    """Of the example's values."""
    matters: float = 0
    """If above 0, it is told only of several rows, and at least this share of those that were looked at."""

    def message(self, count: int, example: tuple[Any, ...]) -> str:
        values = ", ".join(f"{name} {shown(value)}" for name, value in zip(self.names, example, strict=True))
        return f"{self.what}: {counted(count, self.noun)}, such as {values}. {self.remedy}".strip()


@dataclass
class Counts:
    found: dict[Notice, tuple[int, tuple[Any, ...]]] = field(default_factory=dict)
    asked: int = 0
    """Every shard asks the same questions in the same order, which is the order of the messages."""
    looked_at: Counter[int] = field(default_factory=Counter)
    """By rank."""

    def note(
        self,
        rows: pl.DataFrame,
        table: Table,
        what: str,
        remedy: str = "",
        noun: str = "row",
        among: int = 0,
        matters: float = 0,
    ) -> None:
        """Count these rows, which have the table's id and times, and were found `among` so many."""
        self.asked += 1
        self.looked_at[self.asked] = among
        if rows.height:
            notice = Notice(self.asked, what, noun, remedy, tuple(table.names.values()), matters)
            self.found[notice] = rows.height, first_example(rows, list(table.names))

    def __add__(self, other: "Counts") -> "Counts":
        found = dict(self.found)
        for notice, (count, example) in other.found.items():
            known, earlier = found.get(notice, (0, example))
            found[notice] = known + count, min(earlier, example)
        return Counts(found, self.asked, self.looked_at + other.looked_at)

    def messages(self) -> list[str]:
        return [
            notice.message(count, example)
            for notice, (count, example) in sorted(self.found.items(), key=lambda each: each[0].rank)
            if not notice.matters
            or count >= max(_FEWEST_THAT_MATTER, notice.matters * self.looked_at[notice.rank])
        ]


def first_example(rows: pl.DataFrame, columns: list[str]) -> tuple[Any, ...]:
    least = rows.filter(pl.col(ID).eq_missing(pl.col(ID).min()))
    return least.select(columns).sort(columns).row(0)
