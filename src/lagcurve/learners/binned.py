"""LightGBM's binned copy of a matrix: built once from the shards, then cut into training sets."""

from dataclasses import dataclass
from typing import Any

import lightgbm
import numpy as np

from lagcurve.arrays import Array, Flags
from lagcurve.engine.store import Shard
from lagcurve.learners.base import Training
from lagcurve.learners.data import Regression
from lagcurve.learners.linear import LinearModel
from lagcurve.learners.sample import canonical_order, locate

_ROWS_FOR_BIN_EDGES = 100_000
_VALUES_AT_ONCE = 2_000_000


def with_stratum(x: Array, strata: Array) -> Array:
    return np.concatenate([x, strata[:, None]], axis=1, dtype=np.float32)


def _features(shard: Shard, regression: Regression, rows: Array) -> Array:
    x = shard.load(regression.matrix.name)[rows, regression.columns.start : regression.columns.stop]
    return with_stratum(x, locate(shard, regression.layout, rows).strata)


class _ShardRows(lightgbm.Sequence):
    """A shard's sampled rows, read from its store a batch at a time."""

    def __init__(self, shard: Shard, regression: Regression, share: float) -> None:
        self._shard, self._regression, self._share = shard, regression, share
        self._count = int(regression.layout.sampled(shard, share).sum())
        self.batch_size = max(_VALUES_AT_ONCE // (len(regression.columns) + 1), 1)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Array:
        rows = np.flatnonzero(self._regression.layout.sampled(self._shard, self._share))[index]
        return _features(self._shard, self._regression, rows)


@dataclass(frozen=True)
class Binned:
    dataset: lightgbm.Dataset
    share: float
    places: Array | None = None
    """Where each row lies in the dataset, if that is not simply shard after shard."""

    def subset(
        self, training: Training, output: int, folds: Flags, fold: int, start: LinearModel | None
    ) -> lightgbm.Dataset | None:
        """The rows of `folds`, labelled, with the score of `start`'s model for `fold` as the offset."""
        regression, layout = training.regression, training.regression.layout
        positions, labels, weights, offsets = [], [], [], []
        before = 0
        for shard in training.shards.items:
            span, sampled = regression.span(shard), layout.sampled(shard, self.share)
            chosen = training.rows_of(shard, folds) & sampled[span]
            rows = np.flatnonzero(chosen)
            first = before + int(sampled[: span.start].sum())
            positions.append((first + np.flatnonzero(chosen[sampled[span]])).astype(np.int32))
            before += int(sampled.sum())
            labels.append(shard.load(regression.target)[regression.outputs[output], rows].astype(np.float32))
            if layout.weighted:
                weights.append(layout.weights(shard, span)[rows].astype(np.float32))
            if start is not None:
                offsets.append(_scores(shard, training, start, output, fold, rows))
        if not sum(map(len, positions)):
            return None
        used = np.concatenate(positions)
        order: Array | slice = slice(None)
        if self.places is not None:
            used = self.places[used]
            order = np.argsort(used)
        # `subset` would turn the positions into a sorted Python list.
        subset = self.dataset.subset([])
        subset.used_indices = used[order]  # type: ignore[assignment]
        subset.construct().set_label(np.concatenate(labels)[order])
        subset.used_indices = []
        if weights:
            subset.set_weight(np.concatenate(weights)[order])
        if offsets:
            subset.set_init_score(np.concatenate(offsets)[order])
        return subset


def _scores(
    shard: Shard, training: Training, start: LinearModel, output: int, fold: int, rows: Array
) -> Array:
    regression = training.regression
    span = regression.span(shard)
    scores = np.empty(span.stop - span.start)
    for block in regression.blocks(shard, training.strata):
        block.put(scores, start.score(block.x, block.strata, fold, [output])[0])
    return scores[rows]


def bin_matrix(training: Training, share: float, parameters: dict[str, Any]) -> Binned:
    regression, layout = training.regression, training.regression.layout
    edge_rows = min(_ROWS_FOR_BIN_EDGES, 2 * _VALUES_AT_ONCE // (len(regression.columns) + 1))
    blocks, places = [], []
    for shard in training.shards.items:
        rows = np.flatnonzero(layout.sampled(shard, max(edge_rows, 20 * layout.strata) / layout.rows))
        blocks.append(_features(shard, regression, rows))
        places.append(locate(shard, layout, rows))
    order = canonical_order(places)
    sample = np.concatenate(blocks)[order]
    edges = lightgbm.Dataset(sample, params=parameters).construct()
    if share == 1 and len(sample) == layout.rows:
        # The sample is everything: already binned, and in an order that does not depend on the shards.
        return Binned(edges, share, np.argsort(order).astype(np.int32))
    sequences = [_ShardRows(shard, regression, share) for shard in training.shards.items]
    filled: list[lightgbm.Sequence] = [sequence for sequence in sequences if len(sequence)]
    return Binned(lightgbm.Dataset(filled or sample, reference=edges, params=parameters).construct(), share)
