"""A path as one typed, lazy table. Cells of text are typed by one streaming pass over all of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import polars as pl

from lagcurve.errors import LagcurveError
from lagcurve.panel.files import coded, spellings
from lagcurve.panel.files.discovery import discover
from lagcurve.panel.files.evidence import Evidence
from lagcurve.panel.files.options import File, option
from lagcurve.panel.files.part import Part
from lagcurve.panel.files.reading import COLUMNAR, read_parts
from lagcurve.panel.files.spellings import DateSpelling
from lagcurve.panel.files.spool import Spool
from lagcurve.panel.files.verdicts import Judge, Purpose
from lagcurve.panel.findings import Findings
from lagcurve.panel.roles import no_such_column

_BATCH_CELLS = 500_000
_FEWEST_BATCH_ROWS = 1_000


@dataclass(frozen=True)
class _Column:
    name: str
    key: str
    """Its name in the lined-up parts, which no user's name can be mistaken for."""
    purpose: Purpose
    missing: tuple[str, ...]
    evidence: Evidence | None
    """Only for cells of text whose type is open."""

    @property
    def text(self) -> pl.Expr:
        return spellings.cleaned(pl.col(self.key), self.missing)


def read_table(
    file: File, roles: Mapping[str, str], purposes: Mapping[str, Purpose], alike: Sequence[Sequence[str]]
) -> tuple[pl.LazyFrame, Findings, Spool]:
    """`roles` says what each wanted column was given as. Each group of `alike` gets one type."""
    found, spool = discover(file.path), Spool()
    roles = dict.fromkeys(file.text, "text") | dict.fromkeys(file.numbers, "numbers") | dict(roles)
    parts = read_parts(found, file, roles, spool)
    names = parts[0].names
    for name, role in roles.items():
        if name not in names:
            raise no_such_column(name, role, names)
    findings = Findings(headers=() if found.kind in COLUMNAR else tuple(names))
    columns = _columns(parts, file, purposes, alike)
    options = file.missing or file.text or file.date_format
    if found.kind in COLUMNAR and not options and not any(column.evidence for column in columns):
        return parts[0].frame, findings, spool

    lined_up = [_lined_up(part, columns) for part in parts]
    for part, frame in zip(parts, lined_up, strict=True):
        _gather(part, frame, columns, findings, whole_table=found.kind in COLUMNAR and len(found.files) > 1)
    _require_format_used(file, columns)
    frame = pl.concat([frame.drop("row") for frame in lined_up], how="vertical_relaxed")
    judge = Judge.of(file, (each.evidence for each in columns if each.evidence), parts[0].usual_decimal)
    guess = next((part.guessed_encoding for part in parts if part.guessed_encoding), None)
    frame = frame.select(
        (_typed(column, judge, guess, findings) if column.evidence else pl.col(column.key)).alias(column.key)
        for column in columns
    )
    schema = frame.collect_schema()
    values = [_finished(column, frame, schema[column.key], parts, judge, findings) for column in columns]
    for name in set().union(*(part.repeated for part in parts)):
        findings.problems[name] = f"{file.path} has more than one column called {name!r}. Rename them."
    return frame.select(value.alias(name) for value, name in zip(values, names, strict=True)), findings, spool


def _columns(
    parts: list[Part], file: File, purposes: Mapping[str, Purpose], alike: Sequence[Sequence[str]]
) -> list[_Column]:
    untyped = set().union(*(part.untyped for part in parts))
    group_of = {name: group[0] for group in alike for name in group}
    untyped |= {name for group in alike if untyped.intersection(group) for name in group}
    given = [] if file.date_format is None else [DateSpelling(file.date_format)]
    shared: dict[str, Evidence] = {}
    columns = []
    for index, (name, dtype) in enumerate(
        zip(parts[0].names, parts[0].frame.collect_schema().dtypes(), strict=True)
    ):
        purpose = purposes.get(name, "any")
        if name in file.numbers and purpose != "time":
            purpose = "number"
        missing = ("",) if name in file.text else spellings.MISSING
        # A unit or a time may well be numbered like a code for missing.
        missing += () if purpose in ("id", "label", "time") else file.missing
        evidence = None
        if name in untyped or (dtype == pl.String and purpose in ("time", "number")):
            by_format = bool(given) and purpose == "time"
            dates = [*given, *spellings.DATE_SPELLINGS]
            evidence = shared.setdefault(
                group_of.get(name, name), Evidence(dates, by_format, purpose in ("id", "label"))
            )
        columns.append(_Column(name, str(index), purpose, missing, evidence))
    return columns


def _lined_up(part: Part, columns: list[_Column]) -> pl.LazyFrame:
    """The part's rows that are not empty, with their numbers, and the columns under their keys."""
    position = {name: index for index, name in enumerate(part.names)}
    values = [
        (pl.nth(position[each.name]).cast(pl.String) if each.evidence else pl.nth(position[each.name])).alias(
            each.key
        )
        for each in columns
    ]
    if part.blank is None:
        return part.frame.select(values).with_row_index("row", part.first_row)
    numbered = part.frame.select(*values, blank=part.blank).with_row_index("row", part.first_row)
    return numbered.filter(~pl.col("blank")).drop("blank")


def _gather(
    part: Part, frame: pl.LazyFrame, columns: list[_Column], findings: Findings, whole_table: bool
) -> None:
    open_columns = [column for column in columns if column.evidence]
    if not open_columns:
        return
    place = partial(_place, "the table" if whole_table else str(part.path))
    keys = [column for column in open_columns if column.purpose in ("id", "time")]
    cells = frame.select(
        "row",
        *(column.text.alias(column.key) for column in open_columns),
        *(pl.col(column.key).alias(f"raw {column.key}") for column in keys),
    )
    for batch in cells.collect_batches(chunk_size=max(_BATCH_CELLS // len(open_columns), _FEWEST_BATCH_ROWS)):
        for column in open_columns:
            assert column.evidence is not None
            present = pl.DataFrame({"text": batch[column.key], "row": batch["row"]})
            column.evidence.add(present.drop_nulls() if batch[column.key].has_nulls() else present, place)
        for column in keys:
            if column.name not in findings.problems and batch[column.key].has_nulls():
                row, raw = (
                    batch.filter(pl.col(column.key).is_null()).select("row", f"raw {column.key}").row(0)
                )
                findings.problems[column.name] = _absent_key(column, (raw or "").strip(), place(row))


def _require_format_used(file: File, columns: list[_Column]) -> None:
    """Or a slip in the format would leave times such as 31122019 to be ordered as numbers."""
    seen = [column.evidence for column in columns if column.evidence and column.evidence.count]
    if file.date_format and not any(each.fits(each.dates[0]) or "as given" in each.examples for each in seen):
        times = [column.evidence.first for column in columns if column.evidence and column.purpose == "time"]
        example = f": the times start with {times[0]}" if times else ""
        raise LagcurveError(
            f"No column holds dates written as {file.date_format}{example}. Correct date_format, or leave it out."
        )


def _absent_key(column: _Column, written: str, place: str) -> str:
    real = f" If {written!r} is a real id, use {option('text', [column.name])}."
    return (
        f"Column {column.name!r} is null on {place}, which {f'has {written!r}' if written else 'leaves it empty'}. "
        f"Fill it in, or remove the row.{real if written and column.purpose == 'id' else ''}"
    )


def _place(source: str, row: int) -> str:
    return f"row {row:,} of {source}"


def _typed(column: _Column, judge: Judge, guess: str | None, findings: Findings) -> pl.Expr:
    evidence, name = column.evidence, column.name
    assert evidence is not None
    text = column.text
    if name not in judge.file.text:
        verdict = judge.verdict(name, column.purpose, evidence)
        for kept, remark in (
            (findings.problems, verdict.problem),
            (findings.cautions, verdict.caution),
            (findings.notes, verdict.note),
        ):
            if remark:
                kept.setdefault(name, remark)
        if verdict.convert is not None:
            return verdict.convert(text)
    if (cell := evidence.examples.get("foreign")) is None:
        return text
    if guess is not None:
        findings.cautions[name] = (
            f"The file is not UTF-8, and was taken to be {guess}, so column {name!r} has {cell}. If that is "
            f"right, confirm it with {option('encoding', guess)}; if not, name the encoding likewise."
        )
    # An accent may be one character or two.
    return text.str.normalize("NFC")


def _finished(
    column: _Column,
    frame: pl.LazyFrame,
    dtype: pl.DataType,
    parts: list[Part],
    judge: Judge,
    findings: Findings,
) -> pl.Expr:
    name, value, file = column.name, pl.col(column.key), judge.file
    if column.purpose in ("id", "label"):
        if dtype.is_float():
            coded.check_float_ids(frame, value, name, findings)
        return value.cast(pl.String) if name in file.text else value
    if column.purpose != "time":
        value = coded.without_missing_codes(value, dtype, file)
    labels = parts[0].labels.get(name)
    if any(part.labels.get(name) != labels for part in parts) and name not in file.numbers:
        findings.problems[name] = (
            f"Column {name!r} has different value labels in different files, so its codes may not agree. "
            f"Recode it; or, if they do agree, use {option('numbers', [name])}."
        )
    elif labels and dtype.is_numeric():
        return coded.labelled(frame, value, name, column.purpose, labels, file, findings)
    return value.cast(pl.String).cast(pl.Categorical) if name in file.text else value
