"""What an engine is asked for, and what it hands to the estimator."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import polars as pl

from lagcurve.engine import batched_scan
from lagcurve.engine.batched_scan import Question
from lagcurve.engine.memory_plan import Footprint
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.scratch import Journal
from lagcurve.shard_keys import INPUT, joined_table


@dataclass(frozen=True)
class InputTable:
    """A lazy table, with a query that picks the rows and columns to keep of it."""

    rows: pl.LazyFrame
    narrow: Question = pl.LazyFrame.lazy
    """A row-by-row query, applied to each batch. As part of `rows`, a filter would stop a file being read in slices."""

    @property
    def schema(self) -> pl.Schema:
        return self.narrow(self.rows).collect_schema()

    def batches(self, rows: int, every: int = 1) -> Iterator[pl.DataFrame]:
        """The result of `narrow` on about `rows` rows at a time, or on one in `every` of those."""
        for batch in batched_scan.batches(self.rows, rows):
            yield self.narrow(batch.gather_every(every).lazy()).collect(engine="in-memory")

    def collect(self) -> pl.DataFrame:
        if self.narrow is pl.LazyFrame.lazy:
            return self.rows.collect()
        # The whole table may be far larger than what `narrow` keeps.
        return pl.concat([pl.DataFrame(schema=self.schema), *batched_scan.answers(self.rows, self.narrow)])


@dataclass(frozen=True)
class Job:
    """A table to be split into shards of whole units, and what the work on them will need."""

    source: pl.LazyFrame
    unit: str
    """The column whose values must not be split between shards."""
    footprint: Footprint
    ordered: bool = False
    """Whether the shards must follow one another in the order of `unit`."""
    settings: Callable[[], str] | None = None
    """Gives a digest of everything but the data that decides the result. A job without one is never resumed."""
    joined: tuple[InputTable, ...] = ()
    """Further tables with the column `unit`. Every shard has its units' rows of each, as `joined_table(i)`."""
    growth: pl.Expr | None = None
    """How many rows each row of `source` becomes, so that ordered shards come out equally large."""

    @property
    def tables(self) -> dict[str, InputTable]:
        joined = {joined_table(index): each for index, each in enumerate(self.joined)}
        return {INPUT: InputTable(self.source)} | joined


@dataclass(frozen=True)
class Workspace:
    """An open job: its shards, and the journal of its finished stages."""

    shards: Shards
    journal: Journal
    keep: Callable[[str], Shards]
    """Takes the named table out of every shard, to outlast the run. It lives as long as the returned shards."""


@runtime_checkable
class Engine(Protocol):
    """Where the work runs: `Local` or `Dask`."""

    def query(self, source: pl.LazyFrame, question: Question) -> list[pl.DataFrame]:
        """Run a query with a small result, and give that result for each slice in which the source is read."""

    def open(self, job: Job) -> AbstractContextManager[Workspace]: ...
