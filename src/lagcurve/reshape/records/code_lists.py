"""Code lists: which records they match, and which of their codes match none."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import polars as pl

from lagcurve.errors import LagcurveError, counted, listed, shown
from lagcurve.files.columns.names import is_text

GivenCodes = str | float | re.Pattern[str] | Iterable[Any]
"""One code or several. In text, `*` stands for any characters."""
_FEW_PREFIXES = 4
"""Up to this many, testing each prefix is faster than one regular expression."""


class Untyped(str):
    """A code from a command line or a CSV file, which cannot say whether it is a number or text."""


class Verbatim(str):
    """A code in which `*` stands for itself, as it does in a rule."""


@dataclass(frozen=True)
class CodeGroup:
    """A code that stands for several, as a concept does for its descendants."""

    code: int
    members: tuple[int, ...]


_Entry = str | float | re.Pattern[str] | CodeGroup


@dataclass(frozen=True)
class CodeList:
    """Codes to look for in one column."""

    entries: tuple[_Entry, ...]

    @staticmethod
    def of(argument: str, codes: object) -> "CodeList":
        """Check the code or codes that the user gave as `argument`, and drop repeats."""
        several = isinstance(codes, Iterable) and not isinstance(codes, str | bytes | Mapping)
        given: Any = codes if several else [codes]
        entries = [_entry(argument, each) for each in given]
        if not entries:
            raise LagcurveError(f"{argument} is an empty list, which would match no record. List some codes.")
        ordered = sorted(entries, key=str) if isinstance(codes, set | frozenset) else entries
        return CodeList(tuple(dict.fromkeys(ordered)))

    def suited_to(self, column: str, dtype: pl.DataType) -> "CodeList":
        """The list with codes of the column's type. Text against numbers is refused: 0389 and 389 are different."""
        if not (is_text(dtype) or dtype.is_numeric()):
            raise LagcurveError(
                f"Column {column!r} (code) has type {dtype}. Convert it to text or whole numbers."
            )
        entries = self.as_numbers().entries if dtype.is_numeric() else self.entries
        if others := [each for each in entries if isinstance(each, str | re.Pattern) != is_text(dtype)]:
            kinds, remedy = ("text", "numbers"), "Put the codes in quotes, as the table writes them."
            if dtype.is_numeric():
                kinds = "numbers", "text"
                remedy = (
                    f"Write the codes as numbers; or, if the table has lost leading zeros or patterns are needed, read "
                    f"the column as text: lc.File(path, text={column!r})."
                )
            raise LagcurveError(
                f"Column {column!r} holds {kinds[0]}, but the list has {kinds[1]}: {counted(len(others), 'code')}, "
                f"such as {shown(_written(others[0]))}. {remedy}"
            )
        return CodeList(entries)

    def as_numbers(self) -> "CodeList":
        """The list with its untyped codes as numbers, where nothing is lost by that."""
        plain = re.compile(r"0|-?[1-9][0-9]{0,30}").fullmatch
        entries = (int(each) if isinstance(each, Untyped) and plain(each) else each for each in self.entries)
        return CodeList(tuple(entries))

    def matches(self, column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
        """Whether each value of a column is in the list, which must be `suited_to` it. It is never null."""
        if dtype.is_numeric():
            numbers = [code for each in self.entries for code in _members(each)]
            if dtype.is_integer():
                values = pl.Series([int(each) for each in numbers if each % 1 == 0], dtype=pl.Int128)
                values = values.cast(dtype, strict=False).drop_nulls()
            else:
                values = pl.Series(numbers, dtype=pl.Float64).cast(dtype if dtype.is_float() else pl.Float64)
            return column.cast(values.dtype).is_in(values.implode()).fill_null(False)
        text, patterns = column.cast(pl.String), [each for each in self.entries if _is_pattern(each)]
        exact = [each for each in self.entries if not _is_pattern(each)]
        tests = [text.is_in(pl.Series(exact, dtype=pl.String).implode())] if exact else []
        prefixes = [
            each[:-1] for each in patterns if isinstance(each, str) and each.index("*") == len(each) - 1
        ]
        if len(prefixes) == len(patterns) <= _FEW_PREFIXES:
            tests += map(text.str.starts_with, prefixes)
        else:
            tests.append(text.str.contains("|".join(map(_as_regex, patterns))))
        return pl.any_horizontal(tests).fill_null(False)

    def unmatched(self, seen: pl.Series) -> list[object]:
        """The codes, as they were written, that match none of the values `seen`."""
        values = set(seen.cast(pl.String) if is_text(seen.dtype) else seen)

        def is_found(entry: _Entry) -> bool:
            if _is_pattern(entry) or (not seen.dtype.is_integer() and seen.dtype.is_numeric()):
                return bool(pl.select(CodeList((entry,)).matches(pl.lit(seen), seen.dtype).any()).item())
            return not values.isdisjoint(_members(entry))

        return [_written(each) for each in self.entries if not is_found(each)]


def code_lists(argument: str, codes: object) -> dict[Any, CodeList]:
    """Check a user's dict from names to codes, and give a `CodeList` for each name."""
    if not isinstance(codes, Mapping) or not codes:
        raise LagcurveError(f'{argument} must be a dict from names to codes, such as {{"ldl": ["2089-1"]}}.')
    return {name: CodeList.of(f"{argument}[{name!r}]", each) for name, each in codes.items()}


def _entry(argument: str, code: object) -> _Entry:
    if isinstance(code, re.Pattern):
        try:
            pl.Series([""]).str.contains(_as_regex(code))
        except pl.exceptions.PolarsError:
            raise LagcurveError(
                f"{argument} has the pattern {code.pattern!r}, which Polars cannot run. It has no look-around or "
                f"back-references; use where to leave codes out."
            ) from None
    if isinstance(code, str | re.Pattern | CodeGroup):
        return code
    if isinstance(code, bool) or not isinstance(code, Real) or not abs(float(code)) < 2**127:
        raise LagcurveError(
            f"{argument} must be codes, as text or numbers, and has {listed([code])}. For a table, pass its column."
        )
    return int(code) if isinstance(code, Integral) else float(code)


def _is_pattern(entry: _Entry) -> bool:
    return isinstance(entry, re.Pattern) or (
        isinstance(entry, str) and not isinstance(entry, Verbatim) and "*" in entry
    )


def _members(entry: _Entry) -> tuple[Any, ...]:
    return entry.members if isinstance(entry, CodeGroup) else (entry,)


def _written(entry: _Entry) -> object:
    return entry.code if isinstance(entry, CodeGroup) else getattr(entry, "pattern", entry)


def _as_regex(pattern: Any) -> str:
    if isinstance(pattern, re.Pattern):
        flags = {"i": re.IGNORECASE, "s": re.DOTALL, "m": re.MULTILINE, "x": re.VERBOSE}
        return f"(?{''.join(letter for letter, flag in flags.items() if pattern.flags & flag)}:{pattern.pattern})"
    return f"(?s:^{'.*'.join(map(pl.escape_regex, pattern.split('*')))}$)"
