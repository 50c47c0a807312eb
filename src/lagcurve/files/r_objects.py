"""The parts of an R object, as rdata's parser leaves it."""

import unicodedata
from collections.abc import Iterator
from functools import cache
from typing import Any

from lagcurve.files.recoding import Recoder

_LATIN_1, _UTF_8 = 4, 8
"""R marks each string whose encoding it knows. The others are in that of the machine that saved them."""


def kind(item: Any) -> str:
    """R's own name for the type, such as `INT`, `STR`, `VEC` for a list, or `LIST` for a chain of pairs."""
    return item.info.type.name


def pairs(chain: Any) -> Iterator[tuple[bytes, Any]]:
    while chain is not None and kind(chain) == "LIST":
        symbol = chain.tag and (chain.tag.referenced_object or chain.tag)
        yield symbol.value.value if symbol else b"", chain.value[0]
        chain = chain.value[1]


def attributes(item: Any) -> dict[str, Any]:
    return {name.decode("latin1"): value for name, value in pairs(item.attributes)}


def plain_words(item: Any) -> list[str]:
    """Text that R itself wrote, such as a class or a time zone."""
    if item is None or kind(item) != "STR":
        return []
    return [(string.value or b"").decode("latin1") for string in item.value]


def classes(item: Any) -> list[str]:
    return plain_words(attributes(item).get("class"))


def unmarked(item: Any) -> Iterator[bytes]:
    """The strings whose encoding R does not know."""
    if item is not None and kind(item) == "STR":
        yield from (
            each.value for each in item.value if each.value and not each.info.gp & (_LATIN_1 | _UTF_8)
        )


def words(item: Any, recoder: Recoder, column: str = "") -> list[str | None]:
    if item is None or kind(item) != "STR":
        return []

    def decoded(raw: bytes | None, marks: int) -> str | None:
        if raw is None:
            return None
        if marks & (_LATIN_1 | _UTF_8):
            # By Latin-1, R means the Windows code page.
            text = raw.decode("utf-8" if marks & _UTF_8 else "cp1252", "backslashreplace")
            return unicodedata.normalize("NFC", text)
        return recoder.text(raw, column)

    recoder.settle(unmarked(item))
    return list(
        map(cache(decoded), (each.value for each in item.value), (each.info.gp for each in item.value))
    )
