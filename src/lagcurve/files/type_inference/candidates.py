"""Which number, date and boolean formats fit every cell of a column, gathered one batch at a time."""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import combinations

import polars as pl

from lagcurve.files.type_inference import parsers
from lagcurve.files.type_inference.cell_shapes import Shape
from lagcurve.files.type_inference.parsers import DatePattern

_MOST_TRACKED_LEVELS = 1_000
INTEGER, PLAIN, TRUTH, ID = "integer", "plain", "truth", "id"
"""Formats that a column is tried in. They are keys of `Evidence.failures`, as are decimal marks and date formats."""

_text = pl.col("text")


@dataclass(frozen=True, order=True)
class Cell:
    """A cell's text and its place in the file, for a message."""

    rank: int
    """A number that orders the cells of a column from first to last."""
    text: str
    place: str

    def __str__(self) -> str:
        return f"{self.text[:60]!r} on {self.place}"


@dataclass(frozen=True)
class _Batch:
    cells: pl.DataFrame
    """A table with the cells' `text`, never null, the first `row` that has it, and the `count` of such rows."""
    before: int
    """The number of cells in earlier batches."""
    place: Callable[[int], str]

    def count(self, condition: pl.Expr) -> int:
        return int(self.cells.select((pl.col("count") * condition).sum()).item())

    def first(self, condition: pl.Expr | pl.Series) -> Cell | None:
        flags = condition if isinstance(condition, pl.Series) else self.cells.select(condition).to_series()
        if not flags.any():
            return None
        index = flags.arg_true()[0]
        return Cell(self.before + index, self.cells["text"][index], self.place(self.cells["row"][index]))


class Evidence:
    """What the cells seen so far say of a column's type: the formats that they rule out, and examples for messages.

    A format, or `spelling`, is one of this module's constants, a decimal mark, or one of the patterns in `dates`. With
    `digits_may_be_dates`, the first of `dates` is the user's own, and is also tried on plain numbers such as 31122019.
    """

    def __init__(self, dates: Sequence[DatePattern], digits_may_be_dates: bool, is_id: bool) -> None:
        self.dates = dates
        self.count = 0
        self.first: Cell | None = None
        self.failures: dict[Hashable, Cell] = {}
        """For each format that has been ruled out, the first cell that it fails on."""
        self.examples: dict[Hashable, Cell] = {}
        """By feature, the first cell that has it: a leading zero, say, or two date formats that disagree on it."""
        self.like_numbers = self.like_dates = 0
        self.levels: set[str] = set()
        self._digits_may_be_dates, self._is_id = digits_may_be_dates, is_id

    @property
    def has_all_levels(self) -> bool:
        """Whether `levels` is complete. It stops growing once a column has too many distinct values."""
        return len(self.levels) <= _MOST_TRACKED_LEVELS

    def fits(self, spelling: Hashable) -> bool:
        """Whether no cell so far has ruled out this format."""
        return spelling not in self.failures

    def is_settled(self, shape: Shape) -> bool:
        """Whether further cells cannot change the column's type. `shape` must cover all its cells, seen or not."""
        if Shape.TEXT in shape or not self.count or self._digits_may_be_dates:
            return False
        if not shape & (Shape.POINT_ZERO | Shape.FRACTION):
            return True
        if self._is_id or self.fits(","):
            return False
        return not self.fits(INTEGER) if Shape.FRACTION in shape else Shape.LONG not in shape

    def add(self, cells: pl.DataFrame, place: Callable[[int], str]) -> None:
        """Test a batch of cells, with columns `text`, `row` and `count`. `place` words a row's number for messages."""
        if cells.is_empty():
            return
        batch = _Batch(cells, self.count, place)
        self.count += batch.count(pl.lit(True))
        start = Cell(batch.before, cells["text"][0], place(cells["row"][0]))
        self.first = self.first or start
        may_be_dates = self._digits_may_be_dates
        if self._is_id:
            self._add_ids(batch)
        elif self._add_numbers(batch):
            self.like_numbers += self.count - batch.before
            self.failures.setdefault(TRUTH, start)
        else:
            self._add_words(batch)
            may_be_dates |= bool(re.search(parsers.LIKE_A_DATE, start.text))
        if may_be_dates and not self._is_id:
            self._add_dates(batch, start)
        else:
            self.failures = dict.fromkeys(self.dates, start) | self.failures

    def _test(self, batch: _Batch, spelling: Hashable, parsed: pl.Expr) -> None:
        if self.fits(spelling) and (cell := batch.first(parsed.is_null())):
            self.failures[spelling] = cell

    def _look_for(self, batch: _Batch, feature: Hashable, condition: pl.Expr | pl.Series) -> None:
        if feature not in self.examples and (cell := batch.first(condition)):
            self.examples[feature] = cell

    def _add_ids(self, batch: _Batch) -> None:
        self._test(batch, ID, as_id(_text))
        self._look_for(batch, "rounded", _text.str.contains(r"^\d[.,]\d+[eE]\+(1[1-9]|[2-9]\d)$"))
        if not self.fits(ID):
            self._look_for(batch, "foreign", _text.str.len_bytes() > _text.str.len_chars())

    def _add_numbers(self, batch: _Batch) -> bool:
        """Try the number formats, and say whether all the cells are plain numbers, which spares the slower tests."""
        if not (self.fits(".") or self.fits(",")):
            return False
        text = batch.cells["text"]
        self._look_for(batch, "zero", _text.str.contains(parsers.LEADING_ZERO))
        if not text.cast(pl.Int64, strict=False).has_nulls():
            return True
        self._test(batch, INTEGER, parsers.integer(_text))
        self._look_for(batch, "long", _text.str.contains(r"^\d{19,}$"))
        self._test(batch, ",", parsers.number(_text, ","))
        if self.fits(","):
            self._look_for(batch, "comma", _text.str.contains(",", literal=True))
            self._look_for(batch, "point", _text.str.contains(".", literal=True))
        odd = batch.first(text.cast(pl.Float64, strict=False).is_null())
        if odd:
            self.failures.setdefault(PLAIN, odd)
            self._test(batch, ".", parsers.number(_text, "."))
        return odd is None

    def _add_words(self, batch: _Batch) -> None:
        self._test(batch, TRUTH, parsers.truth(_text))
        self._look_for(batch, "foreign", _text.str.len_bytes() > _text.str.len_chars())
        self.like_numbers += batch.count(_text.str.contains(parsers.LIKE_A_NUMBER))
        self.like_dates += batch.count(_text.str.contains(parsers.LIKE_A_DATE))
        if self.has_all_levels:
            self.levels |= set(batch.cells["text"].unique().head(_MOST_TRACKED_LEVELS + 1))

    def _add_dates(self, batch: _Batch, start: Cell) -> None:
        self._look_for(batch, "clock", _text.str.contains(":", literal=True))
        has_clock = "clock" in self.examples
        if self._digits_may_be_dates:
            self._look_for(batch, "as given", self.dates[0].parse(_text, has_clock).is_not_null())
        parsed = {}
        for spelling in filter(self.fits, self.dates):
            dates = spelling.parse(_text, has_clock)
            if batch.cells.head(1).select(dates).item() is None:
                self.failures[spelling] = start
                continue
            values = batch.cells.select(dates).to_series()
            if cell := batch.first(values.is_null()):
                self.failures[spelling] = cell
                continue
            parsed[spelling] = values = values.dt.replace_time_zone(None)
            self._look_for(batch, ("time of day", spelling), values != values.dt.truncate("1d"))
            if "%y" in spelling.pattern:
                self._look_for(batch, ("century", spelling), values.dt.year().is_between(2040, 2068))
        for one, other in combinations(parsed, 2):
            self._look_for(batch, (one, other), parsed[one] != parsed[other])


def as_id(text: pl.Expr) -> pl.Expr:
    """An id as an integer, where that cannot merge two ids. R writes 100000 as 1e+05."""
    power = pl.when(text.str.contains(r"^[1-9]e\+(0\d|1[0-5])$")).then(text).cast(pl.Float64).cast(pl.Int64)
    is_plain = text.str.contains(r"^(0|-?[1-9][0-9]*)(\.0)?$")
    return pl.when(is_plain).then(parsers.integer(text)).otherwise(power)
