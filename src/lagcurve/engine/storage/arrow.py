"""NumPy arrays as the columns of an Arrow record batch, and back, without a copy.

A matrix is a fixed-size list with an entry for each of its rows. Flags have Arrow's type `bool8`, since its plain
booleans are packed bits. PyArrow is imported on first use, which keeps `import lagcurve` quick.
"""

import io
import math
import mmap
import os
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, BinaryIO, TypeAlias

import numpy as np
import polars as pl

from lagcurve.arrays import Array
from lagcurve.shard_keys import VALUES

Batch: TypeAlias = Any
"""A `pyarrow.RecordBatch`."""


def as_batch(columns: Array | Mapping[str, Array] | pl.DataFrame) -> Batch:
    import pyarrow as pa

    if isinstance(columns, pl.DataFrame):
        columns = {column.name: column.to_numpy() for column in columns}
    named = columns if isinstance(columns, Mapping) else {VALUES: columns}
    arrays = []
    for array in map(np.ascontiguousarray, named.values()):
        dtype = pa.bool8() if array.dtype == bool else pa.from_numpy_dtype(array.dtype)
        column = pa.Array.from_buffers(dtype, array.size, [None, pa.py_buffer(array)])
        for axis in reversed(range(1, array.ndim)):
            lists, count = pa.list_(column.type, array.shape[axis]), math.prod(array.shape[:axis])
            column = pa.Array.from_buffers(lists, count, [None], children=[column])
        arrays.append(column)
    return pa.RecordBatch.from_arrays(arrays, names=list(named))


def as_numpy(column: Any) -> Array:
    """A read-only view of a column of such a batch. PyArrow's own `to_numpy` would import pandas."""
    shape = [len(column)]
    while column.type.num_fields:
        shape.append(column.type.list_size)
        column = column.values
    view = np.frombuffer(column.buffers()[1] or b"", _numpy_type(str(column.type)), len(column)).reshape(
        shape
    )
    view.flags.writeable = False
    return view


@lru_cache
def _numpy_type(arrow_type: str) -> np.dtype[Any]:
    return np.dtype({"float": "float32", "extension<arrow.bool8>": "bool"}.get(arrow_type, arrow_type))


def write_batch(file: BinaryIO, batch: Batch) -> None:
    """Write Arrow's IPC file format, through a Python file, which keeps the errno of a full disk."""
    import pyarrow as pa

    with pa.ipc.new_file(file, batch.schema) as writer:
        writer.write_batch(batch)


def read_batch(content: bytes | mmap.mmap) -> Batch:
    """The one batch of an IPC file, which still lies in `content`."""
    import pyarrow as pa

    return pa.ipc.open_file(pa.py_buffer(content)).get_batch(0)


def mapped(path: str) -> tuple[mmap.mmap, tuple[int, ...]]:
    """A file's content, mapped read-only, and its version: the inode, size and time of last change."""
    with io.FileIO(path) as file:
        status = os.fstat(file.fileno())
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), (
            status.st_ino,
            status.st_size,
            status.st_mtime_ns,
        )


def mapped_column(path: str, column: str) -> Array:
    """A column of an IPC file, as a view of the mapped file."""
    content, version = mapped(path)
    shape, dtype, offset = _place(path, column, version)
    return np.frombuffer(content, dtype, math.prod(shape), offset).reshape(shape)


@lru_cache(maxsize=8_192)
def _place(path: str, column: str, version: tuple[int, ...]) -> tuple[tuple[int, ...], np.dtype[Any], int]:
    """A column's shape, type and offset in its file. Reading Arrow's metadata at every load would slow a run."""
    content, _ = mapped(path)
    view = as_numpy(read_batch(content).column(column))
    return (
        view.shape,
        view.dtype,
        view.size and view.ctypes.data - np.frombuffer(content, np.uint8).ctypes.data,
    )
