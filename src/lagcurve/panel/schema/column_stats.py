"""What is known of each column's values, merged over shards."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from lagcurve.arrays import Floats

MOST_LEVELS = 10_000
MOST_CODES = 1_000_000
_VALUES_AT_ONCE = 200_000


@dataclass(frozen=True)
class ColumnStats:
    """A column's statistics, which add up over shards. `count` is the number of values that are not null."""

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
    """Whether every value is a whole number."""
    codes: Counter[Any] = field(default_factory=Counter)
    """For lists, how often each code occurs, cut off above `MOST_CODES`. The fields above then describe lengths."""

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
        """The standard deviation."""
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
    return replace(_of_numbers(numbers[None], [values.dtype])[0], nulls=values.null_count())


def profile_each(table: pl.DataFrame) -> list[ColumnStats]:
    """`profile` of every column. Short columns of numbers are taken together, as there may be thousands."""
    columns, size, found = (
        table.get_columns(),
        _VALUES_AT_ONCE // max(table.height, 1),
        dict[int, ColumnStats](),
    )
    complete = [place for place, each in enumerate(columns) if not each.has_nulls()]
    plain = [
        place for place in complete if (dtype := columns[place].dtype).is_numeric() or dtype == pl.Boolean
    ]
    for start in range(0, len(plain), size) if size > 1 and table.height else ():
        places = plain[start : start + size]
        numbers = pl.DataFrame([columns[place].cast(pl.Float64) for place in places]).to_numpy().T
        found |= zip(places, _of_numbers(numbers, [columns[place].dtype for place in places]), strict=True)
    return [found.get(place) or profile(each) for place, each in enumerate(columns)]


def _of_numbers(numbers: Floats, dtypes: list[pl.DataType]) -> list[ColumnStats]:
    """The statistics of columns × rows, none of which is null."""
    means = numbers.mean(axis=1)
    centred = numbers - means[:, None]
    figures = numbers.min(axis=1), numbers.max(axis=1), means, np.einsum("cr,cr->c", centred, centred)
    return [
        ColumnStats(dtype, len(own), 0, frozenset(), low, high, mean, squares, _is_whole(own, dtype))
        for dtype, own, (low, high, mean, squares) in zip(
            dtypes, numbers, np.transpose(figures).tolist(), strict=True
        )
    ]


def _is_whole(numbers: Floats, dtype: pl.DataType) -> bool:
    may_not_be = dtype.is_float() or dtype.is_decimal()
    return not may_not_be or all((part == part.round()).all() for part in (numbers[:100], numbers))
