"""The text, dates, times and labels of a Stata, SAS or SPSS file exactly as they are stored, through pyreadstat."""

import warnings
from pathlib import Path
from typing import Any

import polars as pl

from lagcurve.errors import LagcurveError
from lagcurve.files.formats.base import import_extra
from lagcurve.files.formats.field_encodings import FieldDecoder
from lagcurve.files.options import File
from lagcurve.files.type_inference.decide import Conversion

_READERS = {".xpt": "xport", ".zsav": "sav"}
"""pyreadstat's names for the formats that it does not call by their extension."""
_BYTES = "latin1"
"""The encoding that pyreadstat is given. Each byte is one character in it, so the bytes can be had back."""
_FIRST_READ_CELLS = 1_000_000
_GROWTH = 0.25
"""The size of a read, as a share of the rows before it. Reads grow since each must pass over those rows."""


def describe(path: Path, file: File) -> Any:
    """pyreadstat's metadata, with its text still undecoded."""
    if _is_portable(path) and file.encoding:
        raise LagcurveError(
            f"encoding does not apply to {path}: a portable file has a character set of its own. Leave it out."
        )
    return _read(path, metadataonly=True)[1]


def _is_portable(path: Path) -> bool:
    return path.suffix.lower() == ".por"


def _read(path: Path, **options: Any) -> tuple[Any, Any]:
    extension = path.suffix.lower()
    read = getattr(import_extra("pyreadstat", path.name), f"read_{_READERS.get(extension, extension[1:])}")
    if not _is_portable(path):
        options["encoding"] = _BYTES
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "column '.*' is duplicated")
        return read(path, output_format="dict", disable_datetime_conversion=True, **options)


class ExactValueReader:
    """Reads decoded text, and the stored numbers of dates and times. Columns are identified by position."""

    def __init__(self, path: Path, metadata: Any, types: list[pl.DataType], decoder: FieldDecoder) -> None:
        self._path, self._metadata, self._decoder = path, metadata, decoder
        self._portable = _is_portable(path)
        self._stored: list[str] = self._metadata.column_names
        if len(self._stored) != len(types):
            raise ValueError("its columns cannot be counted")
        self._schema = {
            str(index): pl.String() if dtype == pl.String else pl.Float64()
            for index, dtype in enumerate(types)
            if not dtype.is_numeric()
        }
        self._ahead = pl.DataFrame(schema=self._schema)
        self._rows_read = 0
        self._lost: set[str] = set()

    def take(self, rows: int) -> pl.DataFrame:
        """The next rows of the columns of text, dates and times."""
        if self._schema and self._ahead.height < rows:
            count = max(rows, _FIRST_READ_CELLS // len(self._schema), int(_GROWTH * self._rows_read))
            self._ahead = pl.concat([self._ahead, self._next(count)])
            if self._ahead.height < rows:
                raise ValueError("it ends before its last row")
        taken, self._ahead = self._ahead.head(rows), self._ahead.slice(rows)
        return taken

    def names(self) -> list[str]:
        self._choose_encoding([])
        return [self._text(name, "") for name in self._stored]

    def format(self, index: int) -> str:
        return self._metadata.original_variable_types.get(self._stored[index]) or ""

    def labels(self, index: int) -> dict[Any, str]:
        labels = self._metadata.variable_value_labels.get(self._stored[index], {})
        return {code: self._text(label, str(index)) for code, label in labels.items()}

    def conversion(self, index: int, name: str) -> Conversion:
        """Any refusal, warning or note on the text of the column at `index`, which the user knows as `name`."""
        if str(index) in self._lost:
            return Conversion(
                problem=f"Column {name!r} of {self._path} has characters that a portable file cannot hold, so "
                f"different values may look the same. Save the data as .sav."
            )
        return self._decoder.conversion(str(index), name)

    def _next(self, count: int) -> pl.DataFrame:
        stored = {key: self._stored[int(key)] for key in self._schema}
        values, _ = _read(
            self._path, usecols=list(stored.values()), row_offset=self._rows_read, row_limit=count
        )
        rows = pl.DataFrame(
            pl.Series(key, values.pop(stored[key]), dtype) for key, dtype in self._schema.items()
        ).fill_nan(None)
        self._rows_read += rows.height
        foreign = {
            text.name: text.filter(text.str.len_bytes() > text.str.len_chars()).unique(maintain_order=True)
            for text in rows.select(pl.col(pl.String))
        }
        foreign = {key: texts for key, texts in foreign.items() if len(texts)}
        if foreign:
            self._choose_encoding([text for texts in foreign.values() for text in texts])
        return rows.with_columns(
            pl.col(key).replace(texts, [self._text(text, key) for text in texts])
            for key, texts in foreign.items()
        )

    def _choose_encoding(self, texts: list[str]) -> None:
        if not self._portable:
            labels = [
                label for each in self._metadata.variable_value_labels.values() for label in each.values()
            ]
            fields = (text.encode(_BYTES) for text in (*self._stored, *labels, *texts))
            self._decoder.choose_encoding(fields, " ".join(self._stored).encode(_BYTES))

    def _text(self, stored: str, column: str) -> str:
        if not self._portable:
            return self._decoder.text(stored.encode(_BYTES), column)
        if "\ufffd" in stored:
            self._lost.add(column)
        return stored
