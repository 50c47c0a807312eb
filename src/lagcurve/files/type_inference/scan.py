"""The streaming pass over a table's cells of text, which gathers the evidence on each column's type."""

from collections.abc import Callable
from dataclasses import dataclass

import polars as pl

from lagcurve.files.columns.column_info import ColumnInfo
from lagcurve.files.columns.names import Purpose
from lagcurve.files.options import option
from lagcurve.files.type_inference import parsers
from lagcurve.files.type_inference.candidates import Evidence
from lagcurve.files.type_inference.cell_shapes import Shape

_BATCH_CELLS = 1_000_000
_FEWEST_BATCH_ROWS = 1_000
_FIRST_LOOK = 2_000
_REMEDIES = {"end": "For what had not ended, fill in the time at which the records stop."}


@dataclass(frozen=True)
class TableColumn:
    """A column of the table, with what is needed to infer its type."""

    name: str
    key: str
    """The column's internal name, which no user's name can be mistaken for."""
    role: str
    purpose: Purpose
    missing: tuple[str, ...]
    """The cell texts that are read as null."""
    evidence: Evidence | None
    """The evidence on the column's type, or None if the file has typed it already."""
    shape: Shape
    """The shape of the cells of all the columns that share this one's evidence."""

    @property
    def text(self) -> pl.Expr:
        return parsers.cleaned(pl.col(self.key), self.missing, Shape.PADDED in self.shape)

    @property
    def is_key(self) -> bool:
        """Whether the column holds ids or times, which may not be null."""
        return self.purpose in ("id", "time")

    @property
    def is_settled(self) -> bool:
        """Whether the column holds plain numbers, so that the cells not yet seen cannot change its type."""
        lacks_keys = self.is_key and self.shape & (Shape.EMPTY | Shape.NA)
        return self.evidence is not None and not lacks_keys and self.evidence.is_settled(self.shape)


def gather(frame: pl.LazyFrame, columns: list[TableColumn], source: str, column_info: ColumnInfo) -> None:
    """Add one file's cells to each column's evidence. `frame` has the columns under their keys, and `row` numbers."""

    def place(row: int) -> str:
        return f"row {row:,} of {source}"

    def add(batch: pl.DataFrame, wanted: list[TableColumn]) -> None:
        for column in wanted:
            if not column.is_settled:
                _add(batch.select("row", column.key), column, place, column_info)

    columns = [column for column in columns if column.evidence and not column.is_settled]
    # The first rows settle most columns of plain numbers. The others see those rows again below, which is harmless.
    if plain := [column for column in columns if Shape.TEXT not in column.shape]:
        add(frame.select("row", *(column.key for column in plain)).head(_FIRST_LOOK).collect(), plain)
    if columns := [column for column in columns if not column.is_settled]:
        cells = frame.select("row", *(column.key for column in columns))
        for batch in cells.collect_batches(chunk_size=max(_BATCH_CELLS // len(columns), _FEWEST_BATCH_ROWS)):
            add(batch, columns)


def _add(
    cells: pl.DataFrame, column: TableColumn, place: Callable[[int], str], column_info: ColumnInfo
) -> None:
    assert column.evidence is not None
    first = cells[column.key].head(5 * _FIRST_LOOK)
    # Words and dates repeat, and are tested once each.
    if len(first) > _FIRST_LOOK and 2 * first.n_unique() < len(first):
        cells = cells.group_by(column.key).agg(pl.min("row"), count=pl.len()).sort("row")
    else:
        cells = cells.with_columns(count=pl.lit(1, pl.UInt32))
    cells = cells.with_columns(text=column.text)
    if cells["text"].has_nulls():
        if column.is_key and column.name not in column_info.problems:
            row, raw = cells.filter(pl.col("text").is_null()).select("row", column.key).row(0)
            column_info.problems[column.name] = _absent_key(column, (raw or "").strip(), place(row))
            column_info.incomplete.add(column.name)
        cells = cells.drop(column.key).drop_nulls("text")
    column.evidence.add(cells, place)


def _absent_key(column: TableColumn, written: str, place: str) -> str:
    real = f" If {written!r} is a real id, use {option('text', [column.name])}."
    remedy = _REMEDIES.get(column.role, "Fill it in, or remove the row.")
    return (
        f"Column {column.name!r} is null on {place}, which {f'has {written!r}' if written else 'leaves it empty'}. "
        f"{remedy}{real if written and column.purpose == 'id' else ''}"
    )
