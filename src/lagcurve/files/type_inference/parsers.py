"""The ways in which a cell of text can spell a value. Each parser gives null for a cell that does not fit."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_lowercase

import polars as pl

from lagcurve.files.columns.column_info import TRUTHS

# "none" and "-" are left out: among doses they mean zero as often as missing.
MISSING: tuple[str, ...] = (
    "",
    ".",
    "NA",
    "na",
    "N/A",
    "n/a",
    "#N/A",
    "<NA>",
    "NaN",
    "nan",
    "NAN",
    "NaT",
    "NULL",
    "null",
    "\\N",
)
MISSING += tuple(f".{letter}" for letter in ascii_lowercase)

_SPACES = " \t\r\n\0\u00a0\u202f\u3000\ufeff"
_GROUPING = " \u00a0\u202f\u2009'’"
LIKE_A_NUMBER = rf"^[^\w]*\d[\d.,{_GROUPING}]*([eE][+-]?\d+)?[^\w]*$"
LIKE_A_DATE = (
    r"^(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}\b|\d{4}-\d\d-\d\dT|\d{4}(-\d\d|[- ]?[QqMm]\d\d?)$"
    r"|(\d\d?[- ]?)?(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]{0,6}[- ]?(\d\d?,? )?\d\d)"
)
LEADING_ZERO = r"^[+-]?0\d"


def cleaned(cell: pl.Expr, missing: Sequence[str], padded: bool = True) -> pl.Expr:
    """A cell without surrounding spaces, or null if it is one of the `missing` values."""
    text = cell.str.strip_chars(_SPACES) if padded else cell
    return pl.when(~text.is_in(list(missing))).then(text)


def integer(text: pl.Expr, strict: bool = False) -> pl.Expr:
    """Parse an Int64 exactly, without passing through a float. Programs that hold floats write 12 as 12.0."""
    return text.str.strip_suffix(".0").cast(pl.Int64, strict=strict)


def number(text: pl.Expr, decimal: str) -> pl.Expr:
    """Parse a number with this decimal mark, and perhaps separators between thousands (or lakhs)."""
    mark, grouping = re.escape(decimal), f"[{',' if decimal == '.' else '.'}{_GROUPING}]"
    whole = rf"[0-9]*|[1-9][0-9]{{0,2}}({grouping}[0-9]{{3}})+|[1-9][0-9]?({grouping}[0-9]{{2}})+{grouping}[0-9]{{3}}"
    text = text.str.replace("−", "-", literal=True)
    fits = text.str.contains(rf"^[+-]?(({whole})({mark}[0-9]*)?([eE][+-]?[0-9]+)?|(?i:inf|infinity))$")
    plain = text.str.replace_all(grouping, "").str.replace(decimal, ".", literal=True)
    return pl.when(fits).then(plain).cast(pl.Float64, strict=False)


def truth(text: pl.Expr) -> pl.Expr:
    """Parse yes and no, true and false, or their initials, in any letter case."""
    return text.str.to_lowercase().replace_strict(TRUTHS, default=None, return_dtype=pl.Boolean)


_CLOCKS = ("", " %H:%M:%S%.f", " %H:%M", " %I:%M %p", " %I:%M:%S %p", ":%H:%M:%S%.f")
_ZONED_CLOCKS = (" %H:%M:%S%.f%#z", " %H:%M%#z")
_QUARTERS = "%YQ%q"


@dataclass(frozen=True)
class DatePattern:
    """One way of writing a date as text, as a `strftime` pattern."""

    pattern: str
    clocks: tuple[str, ...] = _CLOCKS
    """The patterns of the time of day that may follow the date."""

    @property
    def zoned(self) -> bool:
        return self.clocks == _ZONED_CLOCKS or bool(re.search(r"%[:#]*z|%\+", self.pattern))

    def parse(self, text: pl.Expr, has_clock: bool) -> pl.Expr:
        """Parse text as a datetime. `has_clock` says whether any cell of the column has a time of day."""
        pattern, clocks = self.pattern, self.clocks if has_clock else self.clocks[:1]
        if pattern == _QUARTERS:
            quarter = text.str.extract(r"^\d{4}[- ]?[Qq]([1-4])$").cast(pl.Int64)
            text, pattern = pl.format("{}-{}-1", text.str.head(4), 3 * quarter - 2), "%Y-%m-%d"
        elif pattern == "%YM%m":
            text, pattern = text.str.to_uppercase() + "-1", "%YM%m-%d"
        elif has_clock and "T%" not in pattern:
            text = text.str.replace(r"(\d)T(\d)", "${1} ${2}")
        parsed = pl.coalesce(
            text.str.to_datetime(pattern + clock, time_unit="us", strict=False) for clock in clocks
        )
        # %Y would take the 20 of 1/2/20 for the year 20.
        return pl.when(parsed.dt.year() >= 1000).then(parsed)


_DAYS = [
    mark.join(order)
    for mark in "-/."
    for year in ("%Y", "%y")
    for order in (("%d", "%m", year), ("%m", "%d", year), (year, "%m", "%d"))
    if order != ("%y", "%m", "%d") or mark == "-"
]
_DAYS += ["%d %B %Y", "%d-%B-%Y", "%d%B%Y", "%B %d, %Y", "%B %d %Y", "%d-%B-%y", "%d%B%y"]
DATE_PATTERNS = (
    *map(DatePattern, _DAYS),
    DatePattern("%Y-%m-%d", _ZONED_CLOCKS),
    *(DatePattern(period, ("",)) for period in ("%Y-%m", "%B %Y", "%B-%Y", "%YM%m", _QUARTERS)),
)
