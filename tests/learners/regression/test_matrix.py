"""A design matrix owns its stored table and its caches."""

import pickle

import numpy as np

from lagcurve.engine.shards import Shards, Threads
from lagcurve.engine.storage.store import MemoryShard
from lagcurve.learners.regression.matrix import Layout, Matrix


def test_caches_follow_the_matrix_and_not_its_name_and_go_with_it():
    shards = Shards((shard := MemoryShard(),), Threads(1))
    first, second = (Matrix("x", Layout("rows", 1, 1, False, 2), ()) for _ in range(2))

    def cached(matrix, value):
        return matrix.cached(shards, "kind", "key", lambda: value, most=2)

    with first.stored(shards, lambda _: np.eye(2, dtype=np.float32)):
        assert first.load(shard).tolist() == [[1, 0], [0, 1]]
        assert (cached(first, 1), cached(second, 2)) == (1, 2)
        assert cached(pickle.loads(pickle.dumps(first)), 3) == 1
    assert not shard.batches
    assert (cached(second, 4), cached(first, 5)) == (2, 5)
