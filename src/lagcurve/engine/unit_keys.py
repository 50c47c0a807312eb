"""Keys of units and clusters that are the same on every shard and with every version of Polars."""

import numpy as np
import polars as pl

from lagcurve.arrays import Keys
from lagcurve.kernels.random import hash_texts


def stable_keys(values: pl.Series) -> Keys:
    """A 64-bit hash of each value as text, so that the ids 7, 7.0 and "7" agree whichever type a file gave them."""
    import pyarrow as pa

    if values.dtype == pl.Binary:
        texts = values.bin.encode("hex")
    else:
        texts = (values.to_physical() if values.dtype == pl.Duration else values).cast(pl.String)
    if values.dtype.is_float():
        texts = texts.str.strip_suffix(".0")
    column = texts.rechunk().to_arrow().cast(pa.large_string())
    _, offsets, data = column.buffers()
    bounds = np.frombuffer(offsets, np.int64)[column.offset : column.offset + len(column) + 1]
    return hash_texts(np.frombuffer(data or b"", np.uint8), bounds)
