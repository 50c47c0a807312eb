"""`File`: a path, and what cannot be told from the file itself."""

import codecs
import os
import shlex
from collections.abc import Iterable, Sequence
from typing import Any, Literal

from lagcurve.errors import LagcurveError, require_choice, require_count, without_password
from lagcurve.files.columns.names import as_names


class File:
    """A path, glob or folder with reading options. Pass it wherever a path is taken.

    Every option is worked out from the file unless it is given. Where that would be a guess, an error or a warning
    names the option that settles it.

    Args:
        path: A file, glob or folder.
        encoding: The text encoding, such as `"cp1252"`, of a text, Stata, SAS, SPSS or R file.
        delimiter: The character between the fields of delimited text, or `"tab"`. `" "` stands for any run of spaces.
        decimal: The decimal mark, `"."` or `","`. The other one may then separate thousands.
        date_format: How dates are written, in `strftime` codes such as `"%d/%m/%Y"`.
        sheet: A workbook's sheet, or a data frame in an R file, by name or by number from 1.
        header_row: The row of delimited text or of a sheet that holds the column names, counting from 1.
        missing: Values that mean missing, such as `-99` or `"refused"`, besides empty cells, `NA` and the like. They
            do not apply to ids, clusters, times or the codes of records.
        text: Columns to keep as they are written, as categories. `NA` and the like are ordinary values in them.
        numbers: Columns to read as numbers although they have leading zeros, value labels, or a date format of Stata,
            SAS or SPSS.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: Literal[".", ","] | None = None,
        date_format: str | None = None,
        sheet: str | int | None = None,
        header_row: int | None = None,
        missing: str | float | Sequence[str | float] = (),
        text: str | Sequence[str] = (),
        numbers: str | Sequence[str] = (),
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise LagcurveError(
                f"lc.File takes a path, not a {type(path).__name__}. Pass a frame to lc.Panel as it is."
            )
        self.path = os.fspath(path)
        self.encoding = None if encoding is None else _codec(encoding)
        self.delimiter = None if delimiter is None else _delimiter(delimiter)
        if decimal is not None:
            require_choice("decimal", decimal, (".", ","))
        self.decimal = decimal
        if date_format is not None and not (isinstance(date_format, str) and "%" in date_format):
            raise LagcurveError(f'date_format={date_format!r} must use strftime codes, as in "%d/%m/%Y".')
        self.date_format = date_format
        if sheet is not None and not isinstance(sheet, str):
            require_count("sheet", sheet, 1, ", or a sheet's name")
        self.sheet = sheet
        if header_row is not None:
            require_count("header_row", header_row, 1)
        self.header_row = header_row
        several = isinstance(missing, Iterable) and not isinstance(missing, str)
        values: Any = missing if several else () if missing is None else [missing]
        self.missing = tuple(str(value).strip() for value in values)
        self.text, self.numbers = as_names("text", text), as_names("numbers", numbers)
        for name in (*self.text, *self.numbers):
            if not isinstance(name, str) or (name in self.text and name in self.numbers):
                raise LagcurveError(f"{name!r} must be a column's name, in only one of text and numbers.")

    def __repr__(self) -> str:
        given = [f"{name}={value!r}" for name, value in vars(self).items() if value and name != "path"]
        return f"File({', '.join([repr(without_password(self.path) if '://' in self.path else self.path), *given])})"


def option(name: str, value: str | int | list[str]) -> str:
    """How a message tells the user to give an option, in Python and in a shell."""
    typed = ",".join(value) if isinstance(value, list) else str(value)
    gap = "=" if typed.startswith("-") else " "
    return f"lc.File(path, {name}={value!r}) or --{name.replace('_', '-')}{gap}{shlex.quote(typed)}"


def _codec(encoding: str) -> str:
    try:
        "".encode(encoding)
        return codecs.lookup(encoding).name
    except (LookupError, TypeError):
        raise LagcurveError(
            f'encoding={encoding!r} is not a text encoding. Use a name such as "utf-8", "cp1252" or "shift_jis".'
        ) from None


def _delimiter(delimiter: str) -> str:
    character = "\t" if delimiter in ("tab", "\\t") else delimiter
    if not (isinstance(character, str) and len(character.encode()) == 1) or character in '"\r\n\0':
        raise LagcurveError(f'delimiter={delimiter!r} must be one plain character, such as ";", or "tab".')
    return character
