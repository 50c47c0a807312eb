"""Aggregates over a table that are asked for one at a time, and all answered in one reading of it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import polars as pl

from lagcurve.engine.batched_scan import Question
from lagcurve.engine.interface import Engine


class Aggregates:
    """Collects aggregates over the rows that the query `selected` keeps, and computes them all in one pass.

    A method that registers an aggregate returns a function, which gives its value once `run` has been called.
    """

    def __init__(self, rows: pl.LazyFrame, selected: Question, engine: Engine) -> None:
        self._rows, self._selected, self._engine = rows, selected, engine
        self._asked: list[pl.Expr] = []
        self._answers = pl.DataFrame()

    def by_slice(self, aggregate: pl.Expr) -> Callable[[], pl.Series]:
        """Register an aggregate. Its value is a series, with an entry for each slice in which the rows are read."""
        self._asked.append(aggregate.alias(name := str(len(self._asked))))
        return lambda: self._answers[name]

    def total(self, value: pl.Expr) -> Callable[[], int]:
        sums = self.by_slice(value.sum().cast(pl.Int64))
        return lambda: int(sums().sum())

    def count(self, condition: pl.Expr) -> Callable[[], int]:
        return self.total(condition if condition.meta.root_names() else pl.len() * condition)

    def extremes(self, value: pl.Expr, among: pl.Expr) -> Callable[[], list[Any]]:
        """The least and the greatest `value` on the rows that meet `among`, or just one if they are equal."""
        value = pl.when(among).then(value)
        least, greatest = self.by_slice(value.min()), self.by_slice(value.max())
        return lambda: list(dict.fromkeys((least().min(), greatest().max())))

    def distinct(self, value: pl.Expr, among: pl.Expr) -> Callable[[], pl.Series]:
        lists = self.by_slice(value.filter(among).unique().implode())
        return lambda: lists().explode().drop_nulls().unique()

    def run(self) -> None:
        self._answers = self.query(partial(_select, self._asked))

    def query(self, question: Question) -> pl.DataFrame:
        """Run a query with a small result on each slice, in a pass of its own, and stack the results."""
        return pl.concat(self._engine.query(self._rows, partial(_in_turn, self._selected, question)))


def _select(columns: list[pl.Expr], rows: pl.LazyFrame) -> pl.LazyFrame:
    return rows.select(columns)


def _in_turn(first: Question, second: Question, rows: pl.LazyFrame) -> pl.LazyFrame:
    return second(first(rows))
