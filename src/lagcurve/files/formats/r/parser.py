"""Parse R's serialisation format. Vectors and lists are kept; functions, environments and the like are passed over.

The package rdata stops at several of the objects that an ordinary workspace holds, and cannot be taught them.
"""

from collections.abc import Generator
from typing import Any

import numpy as np

from lagcurve.files.formats.r.altrep import expanded
from lagcurve.files.formats.r.objects import RObject, RString
from lagcurve.files.formats.r.stream import MISSING_INTEGER, open_stream

_SYMBOL, _PAIR, _CLOSURE, _ENVIRONMENT, _PROMISE, _CALL, _SPECIAL, _BUILTIN, _STRING, _LOGICAL = range(1, 11)
_INTEGER, _DOUBLE, _COMPLEX, _CHARACTER, _DOTS = range(13, 18)
_LIST, _EXPRESSION, _BYTECODE, _POINTER, _WEAK_REFERENCE, _RAW, _S4 = range(19, 26)
_ALTREP, _PAIR_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES = range(238, 241)
_REPEAT, _FIRST_OF_REPEATS, _NULL, _REFERENCE = 243, 244, 254, 255
_CHAINED = (_PAIR, _CLOSURE, _PROMISE, _CALL, _DOTS)
_NAMED_ENVIRONMENTS = (247, 248, 249)
"""The type codes of a persistent object, a package and a namespace, of which only the names are saved."""
_CONSTANTS = (241, 242, 250, 251, 252, 253, _NULL)
"""The type codes of R's own environments and markers, which have no content."""
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10
_OTHER = RObject("OTHER", lambda: None)

_Step = Generator[Any, Any, Any]
"""A generator that reads one object. It yields the step for each object within, and is sent the result."""


def parse(content: bytes) -> tuple[RObject, str | None]:
    """The object in a file, and the encoding of the machine that saved it, if the file says."""
    parser = _Parser(content)
    # Formulas and environments can be nested deeper than Python's calls may be.
    steps, result = [parser.item()], None
    while steps:
        try:
            steps.append(steps[-1].send(result))
            result = None
        except StopIteration as finished:
            steps.pop()
            result = finished.value
    assert result is not None
    return result, parser.encoding


class _Parser:
    def __init__(self, content: bytes) -> None:
        self._stream = stream = open_stream(content)
        self._integer = stream.integer
        self._references: list[RObject] = []
        version, _, _ = stream.array("i4", 3)
        if version not in (2, 3):
            raise ValueError(f"it has version {version} of R's format, not 2 or 3")
        self.encoding = stream.string(stream.integer()).decode("ascii") if version == 3 else None

    def item(self, flags: int | None = None) -> _Step:
        flags = self._integer() if flags is None else flags
        code = flags & 0xFF
        if code in _CONSTANTS:
            return _OTHER
        if code == _REFERENCE:
            return self._references[(flags >> 8 or self._integer()) - 1]
        if code in _CHAINED:
            return (yield self._pairlist(flags))
        if code == _SYMBOL:
            name, _ = self._string()
            self._references.append(RObject("SYM", lambda: name))
            return self._references[-1]
        if code == _ALTREP:
            described, state, attributes = yield self._items(3)
            item = expanded(described.value[0][1].value, state)
            item.attributes = _by_name(attributes)
            return item
        if code == _ENVIRONMENT or code in _NAMED_ENVIRONMENTS:
            self._references.append(_OTHER)
            self._integer()
            yield self._items(4 if code == _ENVIRONMENT else self._integer())
            return _OTHER
        item = yield self._content(code)
        if flags & _HAS_ATTRIBUTES:
            attributes = _by_name((yield self.item()))
            if item is not _OTHER:
                item.attributes = attributes
        return item

    def _items(self, count: int) -> _Step:
        items = []
        for _ in range(count):
            items.append((yield self.item()))
        return items

    def _pairlist(self, flags: int) -> _Step:
        """Read a pairlist: each link has a name and a member, and leads to the next or to one last member."""
        kind, members = "LIST" if flags & 0xFF == _PAIR else "OTHER", []
        while flags & 0xFF in _CHAINED:
            if flags & _HAS_ATTRIBUTES:
                yield self.item()
            tag = (yield self.item()) if flags & _HAS_TAG else _OTHER
            members.append((tag.value if tag.kind == "SYM" else b"", (yield self.item())))
            flags = self._integer()
        if flags & 0xFF != _NULL:
            members.append((b"", (yield self.item(flags))))
        return RObject(kind, lambda: members)

    def _content(self, code: int) -> _Step:
        if code in (_LOGICAL, _INTEGER):
            stored = self._stream.array("i4", self._length())
            kind, dtype = ("LGL", bool) if code == _LOGICAL else ("INT", np.int32)
            return RObject(kind, lambda: np.ma.array(stored.astype(dtype), mask=stored == MISSING_INTEGER))
        if code == _DOUBLE:
            stored = self._stream.array("f8", self._length())
            return RObject("REAL", lambda: stored.astype(np.float64))
        if code == _CHARACTER:
            strings = self._strings(self._length())
            return RObject("STR", lambda: strings)
        if code == _LIST:
            members = yield self._items(self._length())
            return RObject("VEC", lambda: members)
        yield self._skip(code)
        return _OTHER

    def _skip(self, code: int) -> _Step:
        if code == _COMPLEX:
            self._stream.array("f8", 2 * self._length())
        elif code == _RAW:
            self._stream.array("u1", self._length())
        elif code in (_SPECIAL, _BUILTIN, _STRING):
            self._stream.string(max(self._integer(), 0))
        elif code == _EXPRESSION:
            yield self._items(self._length())
        elif code in (_POINTER, _WEAK_REFERENCE):
            self._references.append(_OTHER)
            yield self._items(2 if code == _POINTER else 0)
        elif code == _BYTECODE:
            self._integer()
            yield self._bytecode()
        elif code != _S4:
            raise ValueError(f"it has an object of the unknown type {code}")

    def _bytecode(self) -> _Step:
        """Skip the instructions and constants of a compiled function."""
        yield self.item()
        for _ in range(self._integer()):
            code = self._integer()
            yield self._bytecode() if code == _BYTECODE else self._constant(code)

    def _constant(self, code: int) -> _Step:
        """Skip one constant of a compiled function.

        Calls there have a form of their own, in which they can be shared.
        """
        if code == _FIRST_OF_REPEATS:
            _, code = self._integer(), self._integer()
        if code == _REPEAT:
            self._integer()
        elif code in (_PAIR, _CALL, _PAIR_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES):
            yield self._items(1 if code in (_PAIR, _CALL) else 2)
            yield self._constant(self._integer())
            yield self._constant(self._integer())
        else:
            yield self.item()

    def _length(self) -> int:
        length = self._integer()
        return length if length != -1 else self._integer() << 32 | self._integer() % 2**32

    def _strings(self, count: int) -> list[RString]:
        # Text repeats, and equal strings then share their memory.
        known: dict[RString, RString] = {}
        return [known.setdefault(string := self._string(), string) for _ in range(count)]

    def _string(self) -> RString:
        flags, length = self._integer(), self._integer()
        if flags & 0xFF != _STRING:
            raise ValueError("its text is damaged")
        return None if length == -1 else self._stream.string(length), flags >> 12


def _by_name(attributes: RObject) -> dict[str, RObject]:
    pairs = attributes.value if attributes.kind == "LIST" else ()
    return {name.decode("latin1"): value for name, value in pairs}
