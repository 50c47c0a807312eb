"""Shards hold Arrow and nothing else, and NumPy and Polars see it without a copy."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from helpers import MESSY_ROLES, Sharded, estimate, messy, panel
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import lagcurve as lc
from lagcurve.engine.storage.arrow import as_batch, write_batch
from lagcurve.engine.storage.store import DiskShard, MemoryShard

TYPES = st.sampled_from([bool, np.int8, np.int16, np.int32, np.int64, np.uint64, np.float32, np.float64])


@given(arrays.arrays(TYPES, arrays.array_shapes(max_dims=3, min_side=0, max_side=4)), st.booleans())
def test_any_array_comes_back_whole_and_read_only(tmp_path, array, transposed):
    array = array.T if transposed else array
    for shard in (MemoryShard(), DiskShard(tmp_path)):
        shard.save("x", array)
        shard.batch("x").validate(full=True)
        np.testing.assert_array_equal(shard.load("x"), array, strict=True)
        assert not shard.load("x").flags.writeable


def test_nothing_is_copied():
    shard, matrix, column = MemoryShard(), np.ones((5, 3), np.float32), np.arange(5.0)
    shard.save("design", matrix)
    shard.save("diagonal", {"first": column, "second": -column})
    assert shard.batch("design").schema.types == [pa.list_(pa.float32(), 3)]
    assert np.shares_memory(shard.load("design"), matrix)
    shard.save("again", shard.scan("diagonal").select("first").collect(engine="in-memory"))
    assert np.shares_memory(shard.load("again", "first"), column)


def test_every_file_of_a_run_is_arrow(monkeypatch):
    tables, drop = {}, DiskShard.drop

    def looking(shard, *prefixes):
        for file in shard.folder.iterdir():
            tables[file.stem] = pa.ipc.open_file(file.read_bytes()).schema
        drop(shard, *prefixes)

    monkeypatch.setattr(DiskShard, "drop", looking)
    estimate(panel(messy(), **MESSY_ROLES), {"a": lc.static(1), "b": lc.natural()}, engine=Sharded(1, True))
    assert pa.types.is_fixed_size_list(tables["context.0.design"].types[0])
    assert tables["context.0.outcome.0.1.value"].names == [f"outcome 0, arm {arm}, state 0" for arm in (0, 1)]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_keeps_its_errno():
    with pytest.raises(OSError, match=r"\[Errno 28\]"), Path("/dev/full").open("wb", buffering=0) as file:
        write_batch(file, as_batch(np.zeros(100_000)))
