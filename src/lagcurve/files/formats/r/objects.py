"""An R object, and the text in it."""

import unicodedata
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

from lagcurve.files.formats.field_encodings import FieldDecoder

_LATIN_1, _UTF_8 = 4, 8
"""The flags by which R marks a string's encoding. An unmarked string is in that of the machine that saved it."""

RString = tuple[bytes | None, int]
"""A string's bytes, or `None` if it is missing, and its marks."""


class RObject:
    """An R object, whose value is worked out on first use.

    `kind` is R's name for the type, such as `INT`, `STR`, `VEC` for a list, or `LIST` for a chain of pairs.
    """

    def __init__(self, kind: str, make_value: Callable[[], Any]) -> None:
        self.kind, self._make_value = kind, make_value
        self.attributes: dict[str, RObject] = {}

    @cached_property
    def value(self) -> Any:
        """An array, or a list of strings, of objects, or of pairs of a name and an object."""
        return self._make_value()


def _strings(item: RObject | None) -> list[RString]:
    return item.value if item is not None and item.kind == "STR" else []


def plain_words(item: RObject | None) -> list[str]:
    """The strings of a character vector that R itself wrote, such as a class or a time zone."""
    return [(raw or b"").decode("latin1") for raw, _ in _strings(item)]


def classes(item: RObject) -> list[str]:
    """An object's classes, with those that an S4 class inherits from S3."""
    return [*plain_words(item.attributes.get("class")), *plain_words(item.attributes.get(".S3Class"))]


def unmarked(item: RObject | None) -> Iterator[bytes]:
    """The strings whose encoding R does not know."""
    return (raw for raw, marks in _strings(item) if raw and not marks & (_LATIN_1 | _UTF_8))


def words(item: RObject | None, decoder: FieldDecoder, column: str = "") -> list[str | None]:
    """The strings of a character vector, decoded."""

    def decoded(raw: bytes | None, marks: int) -> str | None:
        if raw is None:
            return None
        if marks & (_LATIN_1 | _UTF_8):
            # By Latin-1, R means the Windows code page.
            text = raw.decode("utf-8" if marks & _UTF_8 else "cp1252", "backslashreplace")
            return unicodedata.normalize("NFC", text)
        return decoder.text(raw, column)

    decoder.choose_encoding(unmarked(item))
    texts = {string: decoded(*string) for string in dict.fromkeys(_strings(item))}
    return [texts[string] for string in _strings(item)]
