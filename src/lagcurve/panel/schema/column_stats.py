"""What is known of each column's values, merged over shards."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

MOST_LEVELS = 10_000
MOST_CODES = 1_000_000


@dataclass(frozen=True)
class ColumnStats:
    dtype: pl.DataType
    count: int
    nulls: int
    levels: frozenset[Any] = frozenset()
    """The distinct values of text, cut off above `MOST_LEVELS`, or of numbers that are declared a category."""
    low: float = math.inf
    high: float = -math.inf
    mean: float = 0.0
    squares: float = 0.0
    """The sum of squared deviations from the mean."""
    whole: bool = True
    codes: Counter[Any] = field(default_factory=Counter)
    """For lists, how often each code occurs, cut off above `MOST_CODES`. The numbers above are then their lengths."""

    @property
    def is_list(self) -> bool:
        return self.dtype == pl.List

    @property
    def is_text(self) -> bool:
        return self.dtype == pl.String

    @property
    def is_category(self) -> bool:
        return self.is_text or bool(self.levels)

    @property
    def is_indicator(self) -> bool:
        return not (self.is_text or self.is_list) and self.whole and self.low >= 0 and self.high <= 1

    @property
    def deviation(self) -> float:
        return math.sqrt(self.squares / self.count) if self.low < self.high else 0.0

    def __add__(self, other: "ColumnStats") -> "ColumnStats":
        count = self.count + other.count
        share, gap = other.count / max(count, 1), other.mean - self.mean
        return ColumnStats(
            self.dtype,
            count,
            self.nulls + other.nulls,
            self.levels if len(self.levels) > MOST_LEVELS else self.levels | other.levels,
            min(self.low, other.low),
            max(self.high, other.high),
            self.mean + share * gap,
            self.squares + other.squares + gap * gap * self.count * share,
            self.whole and other.whole,
            self.codes if len(self.codes) > MOST_CODES else self.codes + other.codes,
        )


def as_number(value: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    return (value.to_physical() if dtype.is_temporal() else value).cast(pl.Float64)


def profile(values: pl.Series) -> ColumnStats:
    if values.dtype == pl.List:
        counts = values.explode().drop_nulls().alias("code").value_counts().head(MOST_CODES + 1)
        return replace(
            profile(values.list.len()), dtype=values.dtype, codes=Counter(dict(counts.iter_rows()))
        )
    present = values.drop_nulls() if values.has_nulls() else values
    if values.dtype == pl.String or present.is_empty():
        levels = frozenset(present.unique().head(MOST_LEVELS + 1))
        return ColumnStats(values.dtype, len(present), values.null_count(), levels)
    numbers = (present.to_physical() if values.dtype.is_temporal() else present).cast(pl.Float64).to_numpy()
    mean, is_exact = float(numbers.mean()), not (values.dtype.is_float() or values.dtype.is_decimal())
    centred = numbers - mean
    return ColumnStats(
        values.dtype,
        len(present),
        values.null_count(),
        low=float(numbers.min()),
        high=float(numbers.max()),
        mean=mean,
        squares=float(np.einsum("i,i", centred, centred)),
        whole=is_exact or all((part == part.round()).all() for part in (numbers[:100], numbers)),
    )
