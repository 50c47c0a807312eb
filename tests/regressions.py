"""One stored regression, on which a learner can be fitted without a panel."""

import numpy as np

from lagcurve.engine.shards import Shards, Threads
from lagcurve.engine.storage.store import MemoryShard
from lagcurve.learners.crossfit import cross_fit
from lagcurve.learners.registry import choose
from lagcurve.learners.regression.matrix import Column, Layout, Matrix
from lagcurve.learners.regression.task import Regression

STRATA, FOLDS, ROWS = 3, 4, 2400
CELLS = np.arange(ROWS) * STRATA * FOLDS // ROWS
STRATUM, FOLD = divmod(CELLS, FOLDS)
RNG = np.random.default_rng(0)
X = RNG.standard_normal((ROWS, 3)).astype(np.float32)
WEIGHTS, SUBSET = RNG.uniform(0.5, 1.5, ROWS), RNG.random(ROWS) < 0.8
SCORE = X @ [1.0, -0.5, 0.0] + 0.4 * STRATUM


def fit(learner, y, binary=False, pool=True, training_bytes=10**9, x=X, first_column=0):
    """The out-of-fold predictions, the model and the shard."""
    shard = MemoryShard()
    arrays = {"x": x.astype(np.float32), "y": y, "subset": SUBSET, "rows.weight": WEIGHTS}
    arrays["rows.cells"] = np.searchsorted(CELLS, np.arange(STRATA * FOLDS + 1))
    arrays["rows.key"] = np.random.default_rng(1).integers(2**64, size=ROWS, dtype=np.uint64)
    for name, array in arrays.items():
        shard.save(name, array)
    columns = tuple(Column(f"x{index}", f"x{index}") for index in range(x.shape[1]))
    matrix = Matrix("x", Layout("rows", STRATA, FOLDS, True, ROWS), columns)
    used = range(first_column, x.shape[1])
    regression = Regression(matrix, used, "y", tuple(range(STRATA)), "subset", binary)
    shards = Shards((shard,), Threads(2), training_bytes)
    model = cross_fit(shards, choose(learner)["outcome"].learner(), regression, "m", pool=pool, seed=0)
    return shard.load("m")[0], model, shard
