"""Check quickly that every line of a large delimited file is regular. In any doubt, slower tests decide."""

import os
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl

from lagcurve.arrays import Array
from lagcurve.engine.shards import Threads
from lagcurve.files.formats.text_encodings import LONGEST_LINE, Text, decodes
from lagcurve.files.type_inference.cell_shapes import Shape

_FEWEST_BYTES = 4_000_000
"""The smallest file to take this path. A smaller one does not repay the loading of a compiled kernel."""
_BLOCK = 1_000_000


def clean_shapes(text: Text, delimiter: str, skip: int, width: int) -> tuple[Shape, ...] | None:
    """Each column's shape, if all lines after the first `skip` are valid text, regular and not blank."""
    if not text.plain or delimiter not in ",;\t|" or text.path.stat().st_size < _FEWEST_BYTES:
        return None
    if (edges := _block_edges(text.path, skip)) is None:
        return None
    shapes = np.zeros(width, np.uint8)
    for found in Threads(pl.thread_pool_size()).map(partial(_scan, text, delimiter, width), pairwise(edges)):
        if found is None:
            return None
        shapes |= found
    return tuple(map(Shape, shapes.tolist()))


def _block_edges(path: Path, skip: int) -> list[int] | None:
    """Offsets that cut the data into blocks of whole lines, or None if line ends or lengths are unusual."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        if b"\r" in b"".join(file.readline(LONGEST_LINE) for _ in range(skip)).replace(b"\r\n", b""):
            return None
        edges = [file.tell()]
        while edges[-1] + _BLOCK < size:
            file.seek(edges[-1] + _BLOCK)
            if len(file.readline(LONGEST_LINE - _BLOCK)) == LONGEST_LINE - _BLOCK:
                return None
            edges.append(file.tell())
    return edges if edges[-1] == size else [*edges, size]


def _scan(text: Text, delimiter: str, width: int, block: tuple[int, int]) -> Array | None:
    from lagcurve.files.formats.csv.byte_scan import scan_lines

    with text.path.open("rb") as file:
        file.seek(block[0])
        data = file.read(block[1] - block[0])
    if not (data.isascii() or decodes(data, text.encoding)):
        return None
    # The kernel reads on until it meets a line feed.
    lines = np.frombuffer(data if data.endswith(b"\n") else data + b"\n", np.uint8)
    shapes = np.zeros(width, np.uint8)
    return shapes if scan_lines(lines, ord(delimiter), shapes) else None
