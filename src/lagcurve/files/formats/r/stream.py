"""The integers, numbers and strings of an R file, in each of the three ways that R writes them."""

import bz2
import gzip
import lzma
import re
import struct
from typing import Any

import numpy as np
import pyarrow as pa

MISSING_INTEGER = -(2**31)
MISSING_DOUBLE = 1954
"""The low bits that tell R's NA from any other NaN."""
_ESCAPES = dict(zip(b"ntvbrfa", b"\n\t\v\b\r\f\a", strict=True))
_TOO_SHORT = "it ends too soon"


def open_stream(content: bytes) -> "_Binary | _Ascii":
    """A reader of the content of an `.rds` or `.RData` file, decompressed and positioned at its version numbers."""
    content = _decompressed(content)
    start = re.match(rb"(?:RD[XAB][23]\r?\n)?(X\n|B\n|A\r?\n)", content)
    if not start:
        raise ValueError("it does not start as R's files do")
    if start[1].startswith(b"A"):
        return _Ascii(content, start.end())
    # The version comes first, and is small, so it shows the byte order of the machine that wrote it.
    return _Binary(content, start.end(), "<" if content[start.end() : start.end() + 1] != b"\0" else ">")


def _decompressed(content: bytes) -> bytes:
    if content.startswith(b"\x28\xb5\x2f\xfd"):
        return pa.CompressedInputStream(pa.BufferReader(content), "zstd").read()
    for mark, library in ((b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ", lzma)):
        if content.startswith(mark):
            return library.decompress(content)
    return content


class _Binary:
    """Reads the values of R's XDR and native binary formats in turn."""

    def __init__(self, content: bytes, position: int, order: str) -> None:
        self._content, self._position, self._order = content, position, order
        self._unpack = struct.Struct(f"{order}i").unpack_from

    def _take(self, size: int) -> int:
        start = self._position
        self._position += size
        if size < 0 or self._position > len(self._content):
            raise ValueError(_TOO_SHORT)
        return start

    def integer(self) -> int:
        return self._unpack(self._content, self._take(4))[0]

    def array(self, code: str, count: int) -> Any:
        """The next `count` values of the NumPy type `code`: `i4`, `f8` or `u1`."""
        dtype = np.dtype(self._order + code)
        return np.frombuffer(self._content, dtype, count, self._take(count * dtype.itemsize))

    def string(self, length: int) -> bytes:
        return self._content[self._take(length) : self._position]


class _Ascii:
    """Reads the values of R's ASCII format, one to a line. Spaces and other unusual bytes in strings are escaped."""

    def __init__(self, content: bytes, position: int) -> None:
        self._words = re.compile(rb"\S+").finditer(content, position)

    def _word(self) -> bytes:
        if (word := next(self._words, None)) is None:
            raise ValueError(_TOO_SHORT)
        return word[0]

    def integer(self) -> int:
        word = self._word()
        return MISSING_INTEGER if word == b"NA" else int(word)

    def _byte(self) -> int:
        return int(self._word(), 16)

    def _double(self) -> float:
        word = self._word().decode()
        if word == "NA":
            return struct.unpack(">d", struct.pack(">II", 0x7FF80000, MISSING_DOUBLE))[0]
        return float.fromhex(word) if "x" in word else float(word)

    def array(self, code: str, count: int) -> Any:
        read = {"i4": self.integer, "f8": self._double, "u1": self._byte}[code]
        return np.array([read() for _ in range(count)], code)

    def string(self, length: int) -> bytes:
        return re.sub(rb"\\(?:([0-7]{1,3})|(.))", _unescaped, self._word()) if length else b""


def _unescaped(escape: re.Match[bytes]) -> bytes:
    return bytes([int(escape[1], 8) if escape[1] else _ESCAPES.get(escape[2][0], escape[2][0])])
