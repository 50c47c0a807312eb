"""From the evidence on a column to its type, or to the reason why it has none."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from itertools import combinations

import polars as pl

from lagcurve.errors import listed
from lagcurve.files.columns.column_info import ColumnInfo, folded
from lagcurve.files.columns.names import Purpose, rounded_ids
from lagcurve.files.options import File, option
from lagcurve.files.type_inference import parsers
from lagcurve.files.type_inference.candidates import ID, INTEGER, PLAIN, TRUTH, Cell, Evidence, as_id
from lagcurve.files.type_inference.parsers import DatePattern


@dataclass(frozen=True)
class Conversion:
    """How a column of text gets its type, with any refusal, warning or note for an analysis that uses it."""

    convert: Callable[[pl.Expr], pl.Expr] | None = None
    """The function from cleaned text to the column's type. Without it the column stays text."""
    problem: str = ""
    warn: str = ""
    note: str = ""

    def record(self, name: str, column_info: ColumnInfo) -> None:
        for kept, message in (
            (column_info.problems, self.problem),
            (column_info.warnings, self.warn),
            (column_info.notes, self.note),
        ):
            if message:
                kept.setdefault(name, message)
        if self.problem:
            column_info.incomplete.discard(name)


@dataclass(frozen=True)
class TypeChooser:
    """Chooses each column's type from the evidence on it, the user's options and the file's decimal marks."""

    file: File
    marks: frozenset[str]
    """Each decimal mark that is the only one to fit some column of the table."""
    usual_decimal: str | None
    """The decimal mark that goes with the file's delimiter, if any."""

    @classmethod
    def of(cls, file: File, columns: Iterable[Evidence], usual_decimal: str | None) -> "TypeChooser":
        marks = {"." if each.fits(".") else "," for each in columns if each.fits(".") != each.fits(",")}
        return cls(file, frozenset(marks), usual_decimal)

    def conversion(self, name: str, purpose: Purpose, evidence: Evidence) -> Conversion:
        if evidence.count == 0:
            return Conversion(lambda text: text.cast(pl.Float64))
        if purpose in ("id", "label"):
            return _id(name, evidence)
        dates = [spelling for spelling in evidence.dates if evidence.fits(spelling)]
        marks = [mark for mark in self.file.decimal or ".," if evidence.fits(mark)]
        if "as given" in evidence.examples and not evidence.fits(evidence.dates[0]):
            return _not_dates(name, evidence.failures[evidence.dates[0]], f"as {self.file.date_format}", "")
        if dates and purpose != "number":
            return self._dates(name, evidence, dates)
        if marks:
            return self._numbers(name, purpose, evidence, marks)
        if evidence.fits(TRUTH) and purpose != "time" and _one_vocabulary(evidence.levels):
            return Conversion(parsers.truth)
        return self._words(name, purpose, evidence)

    def _numbers(self, name: str, purpose: Purpose, evidence: Evidence, marks: list[str]) -> Conversion:
        code = evidence.examples.get("zero") if evidence.fits(INTEGER) else None
        if purpose in ("any", "treatment") and (code := code or evidence.examples.get("long")):
            return Conversion(
                lambda text: text.cast(pl.Categorical),
                note=f"Column {name!r} has codes such as {code.text!r}, so it is read as categories. For "
                f"numbers, use {option('numbers', [name])}.",
            )
        mark: str | None = marks[0]
        if len(marks) == 2 and (cell := evidence.examples.get("comma") or evidence.examples.get("point")):
            mark = self._decimal_mark("," if "," in cell.text else ".")
            if mark is None:
                return Conversion(
                    problem=f"Column {name!r} has {cell}, where the mark may start decimals or separate "
                    f"thousands. Name the decimal mark: {option('decimal', '.')}, or likewise ','."
                )
        if evidence.fits(INTEGER):
            return Conversion(lambda text: parsers.integer(text, strict=True))
        if mark == "." and evidence.fits(PLAIN):
            return Conversion(lambda text: text.cast(pl.Float64))
        return Conversion(lambda text: parsers.number(text, str(mark)))

    def _decimal_mark(self, written: str) -> str | None:
        """The decimal mark of a column like 1,234 or 1.234, if the rest of the file leaves no doubt."""
        if written == "." and (self.marks == {"."} or (self.usual_decimal != "," and self.marks != {","})):
            return "."
        if len(self.marks) == 1 and self.usual_decimal in (None, *self.marks):
            return min(self.marks)
        return None

    def _dates(self, name: str, evidence: Evidence, dates: list[DatePattern]) -> Conversion:
        spelling = dates[0]
        if spelling.pattern != self.file.date_format:
            for one, other in combinations(dates, 2):
                if cell := evidence.examples.get((one, other)):
                    return Conversion(
                        problem=f"Column {name!r} has dates such as {cell}, which may be {one.pattern} or "
                        f"{other.pattern}. Say which, as in {option('date_format', one.pattern)}."
                    )
        if cell := evidence.examples.get(("century", spelling)):
            return Conversion(
                problem=f"Column {name!r} has {cell}, whose century cannot be told. Write years with four digits."
            )
        has_clock = "clock" in evidence.examples
        if spelling.zoned or ("time of day", spelling) in evidence.examples:
            return Conversion(lambda text: spelling.parse(text, has_clock))
        return Conversion(lambda text: spelling.parse(text, has_clock).dt.date())

    def _words(self, name: str, purpose: Purpose, evidence: Evidence) -> Conversion:
        """For a column that fits no format: text, or a refusal if it should hold numbers or dates, or mostly does."""
        keep = "" if purpose in ("time", "number") else f" For categories, use {option('text', [name])}."
        if purpose != "number" and 2 * evidence.like_dates >= evidence.count:
            return _not_dates(name, _stray_cell(evidence, evidence.dates), "like the rest", keep)
        cell = _stray_cell(evidence, self.file.decimal or ".,")
        if purpose == "time" and not _mostly_numbers(evidence):
            return Conversion(
                problem=f"Column {name!r} (time) has text such as {cell}, and text has no order in time. Write "
                f"numbers or dates, or give the dates' format, as in {option('date_format', '%d/%m/%Y')}."
            )
        if purpose == "number" and not evidence.like_numbers and not evidence.fits(TRUTH):
            cell = _stray_cell(evidence, [TRUTH])
        if purpose == "number" or _mostly_numbers(evidence):
            mark = f" with the decimal mark {self.file.decimal!r}" if self.file.decimal else ""
            if purpose == "time":
                remedy = "Correct it, or remove the row."
            elif re.match(r"[^#]*\d", cell.text):
                remedy = (
                    "Write plain numbers, without units, brackets or other signs, and with one decimal mark."
                )
            else:
                remedy = f"Correct it, or if it means missing, use {option('missing', [cell.text[:60]])}."
            verb = "must hold" if purpose == "number" else "holds"
            return Conversion(problem=f"Column {name!r} {verb} numbers{mark}, but has {cell}. {remedy}{keep}")
        return Conversion(warn=_near_duplicates(name, evidence.levels) if evidence.has_all_levels else "")


def _not_dates(name: str, cell: Cell, how: str, remedy: str) -> Conversion:
    return Conversion(
        problem=f"Column {name!r} holds dates, but {cell} is not a date written {how}. Correct it, or give the "
        f"column's format, as in {option('date_format', '%d/%m/%Y')}.{remedy}"
    )


def _one_vocabulary(levels: set[str]) -> bool:
    """Whether the words for true and false belong together. N and F are two levels, not two ways to say no."""
    words = {level.lower() for level in levels}
    return (
        min(map(len, words)) > 1 or words <= {"y", "n", "yes", "no"} or words <= {"t", "f", "true", "false"}
    )


def _id(name: str, evidence: Evidence) -> Conversion:
    if cell := evidence.examples.get("rounded"):
        return Conversion(problem=rounded_ids(name, str(cell)))
    return Conversion(as_id if evidence.fits(ID) else None)


def _stray_cell(evidence: Evidence, tried: Iterable[Hashable]) -> Cell:
    """The cell to quote in a message: the first to fail the format that fitted longest among those `tried`."""
    return max(evidence.failures[spelling] for spelling in tried if not evidence.fits(spelling))


def _mostly_numbers(evidence: Evidence) -> bool:
    """Whether half the cells look like numbers, or over ten distinct values do beside at most three words."""
    words = sum(not re.search(r"\d", level) for level in evidence.levels)
    numbers = sum(bool(re.search(parsers.LIKE_A_NUMBER, level)) for level in evidence.levels)
    return 2 * evidence.like_numbers >= evidence.count or (
        numbers > 10 and words + numbers == len(evidence.levels) and words <= 3
    )


def _near_duplicates(name: str, levels: set[str]) -> str:
    """A warning about levels that differ only in letter case, spacing or a final point, or "" if none do."""
    alike: dict[str, set[str]] = {}
    for level in sorted(levels):
        alike.setdefault(folded(level).rstrip("."), set()).add(unicodedata.normalize("NFC", level))
    for group in alike.values():
        if len(group) > 1:
            return (
                f"Column {name!r} has levels that differ only in how they are typed, such as "
                f"{listed(sorted(group))}. They count as different: spell them alike if they are the same, or "
                f"confirm with {option('text', [name])}."
            )
    return ""
