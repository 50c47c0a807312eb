"""LightGBM's binned copy of a matrix: built once from the shards, then cut into training sets."""

from dataclasses import dataclass
from typing import Any

import lightgbm
import numpy as np

from lagcurve.arrays import Array, Flags, Floats, row_numbers
from lagcurve.engine.storage.store import Shard
from lagcurve.learners.glm.linear import LinearModel
from lagcurve.learners.regression.interface import Training
from lagcurve.learners.regression.row_sample import canonical_order, locate
from lagcurve.learners.regression.task import Regression

_ROWS_FOR_BIN_EDGES = 100_000
_VALUES_AT_ONCE = 2_000_000
_OFF_THE_EDGE = np.float32(1 + 1e-5)
"""A factor that moves values off the bins' edges. Those lie midway between sampled values, as another value on a grid
can, and rounding would then decide its bin."""


@dataclass(frozen=True)
class Standardiser:
    """Centres and scales for features and labels, since LightGBM treats 0 specially and has single-precision labels."""

    centres: Array
    per_unit: Array
    label_scales: Floats
    """What each output's labels are divided by."""

    @classmethod
    def of(cls, training: Training) -> "Standardiser":
        regression, summary = training.regression, training.summary
        spans = summary.highs.max(axis=(1, 2)) - summary.lows.min(axis=(1, 2))
        return cls(
            regression.matrix.centres.astype(np.float32),
            (1 / regression.matrix.scales).astype(np.float32),
            np.where((spans > 0) & (not regression.binary), spans, 1.0),
        )

    def features(self, x: Array, strata: Array, first: int = 0, places_edges: bool = False) -> Array:
        """Every column of the matrix and the stratum, given the columns from `first` on. The others are 0."""
        features = np.zeros((len(x), len(self.centres) + 1), np.float32)
        given = slice(first, first + x.shape[1])
        features[:, given] = (x.astype(np.float32) - self.centres[given]) * self.per_unit[given]
        features[:, -1] = strata
        if not places_edges:
            features *= _OFF_THE_EDGE
        return features


def _features(
    shard: Shard, regression: Regression, standardiser: Standardiser, rows: Array, places_edges: bool = False
) -> Array:
    strata = locate(shard, regression.layout, rows).strata
    return standardiser.features(regression.matrix.load(shard)[rows], strata, places_edges=places_edges)


@dataclass
class _ShardRows(lightgbm.Sequence):
    """A shard's sampled rows, read from its store a batch at a time."""

    shard: Shard
    regression: Regression
    standardiser: Standardiser
    share: float

    def __post_init__(self) -> None:
        self._count = int(self.regression.layout.sampled(self.shard, self.share).sum())
        self.batch_size = max(_VALUES_AT_ONCE // (len(self.regression.matrix.columns) + 1), 1)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Array:
        rows = np.flatnonzero(self.regression.layout.sampled(self.shard, self.share))[index]
        return _features(self.shard, self.regression, self.standardiser, rows)


@dataclass(frozen=True)
class Binned:
    """The binned rows of this `share` of the units, without labels."""

    dataset: lightgbm.Dataset
    share: float
    places: Array | None = None
    """Where each row lies in the dataset, if that is not simply shard after shard."""

    def subset(
        self, training: Training, output: int, folds: Flags, fold: int, start: LinearModel | None
    ) -> lightgbm.Dataset | None:
        """A labelled dataset of the rows in `folds`, for the model of `fold`; or None if there are none.

        A 0/1 target is its own label, with the log odds of `start` as an offset. Any other is labelled with its
        scaled residual from `start`, or else from its mean.
        """
        scale = Standardiser.of(training).label_scales[output]
        regression, layout = training.regression, training.regression.layout
        positions, labels, weights, offsets = [], [], [], []
        before = 0
        for shard in training.shards.items:
            span, sampled = regression.span(shard), layout.sampled(shard, self.share)
            chosen = training.rows_of(shard, folds) & sampled[span]
            rows = np.flatnonzero(chosen)
            among = row_numbers(span)[rows]
            positions.append(
                (before + (among if self.share >= 1 else sampled.cumsum()[among] - 1)).astype(np.int32)
            )
            before += int(sampled.sum())
            target = regression.targets(shard)[output][rows]
            scores = None
            if start is not None:
                scores = start.score(training.place(shard).in_folds(folds).as_fold(fold), [output])[0, rows]
            if not regression.binary:
                target = (target - (training.means[output, fold] if scores is None else scores)) / scale
            elif scores is not None:
                offsets.append(scores)
            labels.append(target.astype(np.float32))
            if layout.weighted:
                weights.append(layout.weights(shard, span)[rows].astype(np.float32))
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


def bin_matrix(training: Training, share: float, parameters: dict[str, Any]) -> Binned:
    """Bin every column of the matrix, and the stratum, on this `share` of the units."""
    regression, layout = training.regression, training.regression.layout
    edge_rows = min(_ROWS_FOR_BIN_EDGES, 2 * _VALUES_AT_ONCE // (len(regression.matrix.columns) + 1))
    standardiser, blocks, places = Standardiser.of(training), [], []
    for shard in training.shards.items:
        rows = np.flatnonzero(layout.sampled(shard, max(edge_rows, 20 * layout.strata) / layout.rows))
        blocks.append(_features(shard, regression, standardiser, rows, places_edges=True))
        places.append(locate(shard, layout, rows))
    order = canonical_order(places)
    sample = np.concatenate(blocks)[order]
    edges = lightgbm.Dataset(sample, params=parameters).construct()
    if share == 1 and len(sample) == layout.rows:
        # The sample is everything: already binned, and in an order that does not depend on the shards.
        return Binned(edges, share, np.argsort(order).astype(np.int32))
    sequences = [_ShardRows(shard, regression, standardiser, share) for shard in training.shards.items]
    filled: list[lightgbm.Sequence] = [sequence for sequence in sequences if len(sequence)]
    return Binned(lightgbm.Dataset(filled or sample, reference=edges, params=parameters).construct(), share)
