"""From a file's bytes to text: compression, byte-order marks and code pages."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from lagcurve.errors import LagcurveError
from lagcurve.files.formats.base import unreadable
from lagcurve.files.options import option

LONGEST_LINE = 16_000_000
_BLOCK = 2_000_000
_SAMPLE_LINES = 500
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh[1-9]1AY": bz2.open, b"\xfd7zXZ": lzma.open}
# UTF-32 comes first, as its mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or workbook",
    b"PAR1": "Parquet",
    b"\xd0\xcf\x11\xe0": "a workbook",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "cp950", "mac_roman"]


@dataclass(frozen=True)
class Text:
    """A text file, with its encoding and whether that was guessed."""

    path: Path
    encoding: str
    compressed: bool
    guessed: bool = False

    @property
    def plain(self) -> bool:
        """Whether Polars can scan the file where it lies."""
        return not self.compressed and self.encoding in ("utf-8", "utf-8-sig", "ascii")

    def blocks(self) -> Iterator[str]:
        """The text, in pieces that end with a whole line."""
        with _opened(self.path) as file:
            reader = io.TextIOWrapper(file, self.encoding, newline="")
            try:
                while block := reader.read(_BLOCK):
                    rest = reader.readline(LONGEST_LINE)
                    if len(rest) == LONGEST_LINE:
                        raise LagcurveError(
                            f"{self.path} has a line of more than {LONGEST_LINE:,} characters, which is the "
                            f"limit. Check that it is a table with one row to a line."
                        )
                    yield block + rest
            except UnicodeError:
                raise self._undecodable() from None

    def utf8_blocks(self) -> Iterator[bytes]:
        return (block.encode() for block in self.blocks())

    def lines(self) -> Iterator[str]:
        for block in self.blocks():
            yield from io.StringIO(block, newline="")

    def _undecodable(self) -> LagcurveError:
        line = 1
        with _opened(self.path) as file:
            reader = io.TextIOWrapper(file, self.encoding, errors="replace")
            while (block := reader.read(_BLOCK)) and "\ufffd" not in block:
                line += block.count("\n")
        line += block.partition("\ufffd")[0].count("\n")
        return LagcurveError(
            f"Line {line:,} of {self.path} is not valid {self.encoding} text. Correct the line or save the file "
            f"as UTF-8; or name its encoding, as in {option('encoding', 'cp1252')}."
        )


def open_text(path: Path, encoding: str | None, wanted: Collection[str]) -> Text:
    """Work out a text file's compression and encoding. The `wanted` column names help to guess a code page."""
    compressed = _decompressor(path) is not None
    with _opened(path) as file:
        start = file.read(4096)
    for magic, kind in _OTHER_FORMATS.items():
        if start.startswith(magic) and b"\0" in start:
            raise LagcurveError(f"{path} is {kind}, not text. Give it the right extension, or unpack it.")
    for mark, marked in _MARKS.items():
        if start.startswith(mark):
            return Text(path, marked, compressed)
    if encoding is not None:
        return Text(path, "utf-16-le" if encoding == "utf-16" else encoding, compressed)
    for zeros, wide in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > len(start) / 4:
            return Text(path, wide, compressed)
    foreign, valid = _lines_beyond_ascii(path)
    # A file that is UTF-8 but for a few lines is damaged: any code page would split a level in two.
    if len(foreign) <= valid:
        return Text(path, "utf-8", compressed)
    return Text(path, code_page(foreign, start, wanted), compressed, guessed=True)


def _decompressor(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(8)
    return next((opener for magic, opener in _COMPRESSIONS.items() if re.match(magic, start)), None)


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    try:
        with (_decompressor(path) or open)(path, "rb") as file:
            yield file
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise unreadable(path, "text", error) from error


def _lines_beyond_ascii(path: Path) -> tuple[list[bytes], int]:
    """Of the first lines that are not ASCII: those that are not UTF-8 either, and the number that are UTF-8."""
    foreign: list[bytes] = []
    valid = 0
    with _opened(path) as file:
        while len(foreign) + valid < _SAMPLE_LINES and (block := file.read(_BLOCK)):
            rest = file.readline(LONGEST_LINE)
            for line in () if block.isascii() and rest.isascii() else (block + rest).splitlines():
                if not line.isascii():
                    if decodes(line, "utf-8"):
                        valid += 1
                    else:
                        foreign.append(line)
    return foreign, valid


def decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def code_page(lines: list[bytes], start: bytes, wanted: Collection[str]) -> str:
    """Guess the code page of lines that are not UTF-8, preferring one in which the header has a wanted name."""
    from charset_normalizer import from_bytes

    # The numbers around the words would drown out the little that there is to go on.
    fields = (field for line in lines[:_SAMPLE_LINES] for field in re.split(rb'[,;\t"]', line))
    sample = b" ".join(dict.fromkeys(field for field in fields if not field.isascii()))
    possible = [page for page in _CODE_PAGES if decodes(sample, page)]
    for page in possible:
        header = start.decode(page, "replace").casefold()
        if any(not name.isascii() and name.casefold() in header for name in wanted):
            return page
    # Western text has its accents one or two at a time, and is far more common than its look-alikes.
    if "cp1252" in possible and not re.search(rb"[\x80-\xff]{3}|[\x81\x83\x86-\x89]", sample):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=possible).best() if possible else None
    return best.encoding if best else "latin-1"


def guessed_encoding_message(expected: str, guess: str, name: str, example: object) -> str:
    """The message that asks the user to confirm a guessed encoding, by an example from column `name`."""
    return (
        f"The file is not {expected}, and was taken to be {guess}, so column {name!r} has {example}. If that is "
        f"right, confirm it with {option('encoding', guess)}; if not, name the encoding likewise."
    )
