"""Text from the fields of a binary file, whose encoding may be unstated, or stated wrongly."""

import codecs
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from lagcurve.files.formats.text_encodings import code_page, decodes, guessed_encoding_message
from lagcurve.files.options import option
from lagcurve.files.type_inference.decide import Conversion

_WESTERN = "cp1252"
_OTHER_NAMES = {"windows-874": "cp874", "big-5": "big5", "windows-31j": "cp932", "macroman": "mac_roman"}


@dataclass
class FieldDecoder:
    """Decodes the text fields of one binary file, and notes the columns whose text is doubtful.

    Bytes that do not decode are kept as escapes, so that no two different values become one.
    """

    path: Path
    given: str | None
    """The encoding that the user named, which goes before the one that the file has `declared`."""
    declared: str | None
    wanted: Collection[str]
    _encoding: str | None = None
    _guessed: bool = False
    _foreign: dict[str, str] = field(default_factory=dict)
    """By column, an example of its text beyond ASCII. One with symbols is preferred, as it hints at a wrong guess."""
    _broken: dict[str, str] = field(default_factory=dict)
    """By column, the first value that did not decode."""

    def choose_encoding(self, fields: Iterable[bytes], header: bytes = b"") -> None:
        """Decide on the encoding, unless that is done or these fields are all ASCII."""
        if self._encoding or not (foreign := [each for each in fields if not each.isascii()]):
            return
        self._encoding = self.given
        for expected in () if self.given else (_codec(self.declared), "utf-8"):
            # A few fields may be damaged, as when a program has cut them in the middle of a character.
            if expected and 2 * sum(decodes(each, expected) for each in foreign) >= len(foreign):
                self._encoding = expected
                break
        if self._encoding is None:
            self._encoding, self._guessed = code_page(foreign, header, self.wanted), True

    def text(self, raw: bytes, column: str = "") -> str:
        if raw.isascii():
            return raw.decode()
        self.choose_encoding([raw])
        assert self._encoding is not None
        text = unicodedata.normalize("NFC", raw.decode(self._encoding, "backslashreplace"))
        if not decodes(raw, self._encoding):
            self._broken.setdefault(column, text)
        elif column not in self._foreign or not _only_letters(text):
            self._foreign[column] = text
        return text

    def conversion(self, column: str, name: str) -> Conversion:
        """Any refusal, warning or note on the decoding of `column`, which the user knows as `name`."""
        encoding = str(self._encoding)
        if column in self._broken:
            fault = f"Column {name!r} of {self.path} has {self._broken[column][:60]!r}, which is not valid {encoding}"
            if self.given:
                return Conversion(problem=f"{fault}. Correct it, or name another encoding.")
            return Conversion(
                warn=f"{fault}, and counts as a level of its own. Correct it, or name the file's encoding, "
                f"as in {option('encoding', _WESTERN)}."
            )
        if not (self._guessed and column in self._foreign):
            return Conversion()
        example = self._foreign[column]
        message = guessed_encoding_message(self.declared or "UTF-8", encoding, name, repr(example[:60]))
        # This is what these programs write unless they are told otherwise.
        usual = encoding == _WESTERN and _only_letters(example)
        return Conversion(note=message) if usual else Conversion(warn=message)


def _only_letters(text: str) -> bool:
    return all(character.isascii() or character.isalpha() for character in text)


def _codec(name: str | None) -> str | None:
    try:
        codec = codecs.lookup(_OTHER_NAMES.get(name.lower(), name)).name if name else None
    except LookupError:
        return None
    # Windows programs call their code page Latin-1, and use the range that it leaves to control characters.
    return _WESTERN if codec == "iso8859-1" else codec
