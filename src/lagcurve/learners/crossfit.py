"""Cross-fitting: every row gets one prediction, from models that never saw its fold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.store import Shard
from lagcurve.kernels.cells import summarise_cells
from lagcurve.learners.base import CellSummary, Learner, Predictor, Training
from lagcurve.learners.data import Block, Regression
from lagcurve.learners.stack import convex_weights


@dataclass(frozen=True)
class Group:
    """The stack that serves some strata: all of them if pooled, else one."""

    strata: tuple[int, ...]
    predictors: list[Predictor]
    means: Floats
    trivial: Flags
    weights: Floats
    """Outputs × candidates."""

    @property
    def size(self) -> int:
        return sum(len(predictor.names) for predictor in self.predictors)

    def candidates(self, x: Floats, strata: Array, fold: int, outputs: Sequence[int]) -> Floats:
        parts = [predictor.predict(x, strata, fold, outputs) for predictor in self.predictors]
        predictions = parts[0] if len(parts) == 1 else np.concatenate(parts)
        for position, output in enumerate(outputs):
            if self.trivial[output, fold]:
                predictions[:, position] = self.means[output, fold]
        return predictions

    def replaced(self, block: Block, output: int, leading: Floats, observed: Floats) -> Floats:
        """The predictions when the block's first columns are `leading`, given those `observed` as they are."""
        change = leading - block.x[:, : leading.shape[1]]
        slopes = self.predictors[0].slopes(block.fold, output) if self.size == 1 else None
        if slopes is not None and not self.trivial[output, block.fold]:
            return observed + change.dot(slopes[: leading.shape[1]])
        rows = np.flatnonzero(change.any(axis=1))
        if len(rows):
            x = block.x[rows]
            x[:, : leading.shape[1]] = leading[rows]
            observed[rows] = (
                self.weights[output] @ self.candidates(x, block.strata[rows], block.fold, [output])[:, 0]
            )
        return observed


@dataclass(frozen=True)
class Score:
    output: int
    stratum: int | None
    """None if the strata were pooled."""
    candidate: str
    loss: float
    """Mean squared error, out of fold."""
    weight: float
    share: float


@dataclass(frozen=True)
class Model:
    """A cross-fitted regression. Outputs are numbered by their position in `regression.outputs`."""

    regression: Regression
    name: str
    """Of the stored predictions: outputs × the rows of the regression's span."""
    groups: list[Group]
    constants: Floats
    """Outputs × strata: the target where it is the same on all of a stratum's rows, else NaN."""
    rows: int
    scores: list[Score]

    def predict_replaced(self, shard: Shard, replacements: Sequence[tuple[int, Array]]) -> Floats:
        """For each pair of an output and new leading columns (all the shard's rows), the predictions."""
        span, observed = self.regression.span(shard), shard.load(self.name)
        predictions = np.zeros((len(replacements), span.stop - span.start))
        for group in self.groups if replacements else ():
            for block in self.regression.blocks(shard, group.strata):
                for row, (output, leading) in zip(predictions, replacements, strict=True):
                    block.put(
                        row,
                        group.replaced(
                            block, output, block.take_rows(leading[span]), block.take(observed[output])
                        ),
                    )
        return predictions

    def pinned(self, shard: Shard, output: int, predictions: Floats) -> Floats:
        """The predictions, made exact in strata where the target is constant."""
        constant = np.flatnonzero(~np.isnan(self.constants[output]))
        if len(constant):
            starts = self.regression.layout.starts(shard) - self.regression.span(shard).start
            predictions = predictions.copy()
            for stratum in constant:
                predictions[starts[stratum] : starts[stratum + 1]] = self.constants[output, stratum]
        return predictions


def cross_fit(
    shards: Shards, learner: Learner, regression: Regression, name: str, *, pool: bool, seed: int
) -> Model:
    """Fit, and store the out-of-fold predictions in the shards under `name`."""
    summary = shards.sum(_summarise, regression)
    lows, highs = summary.lows.min(axis=2), summary.highs.max(axis=2)
    constants = np.where((lows == highs) & (summary.counts.sum(axis=2) > 1), lows, np.nan)
    groups = []
    for strata in [regression.strata] if pool else [(stratum,) for stratum in regression.strata]:
        training = Training(shards, regression, strata, summary, seed)
        groups.append(
            Group(strata, learner.fit(training), training.means, training.trivial, np.ones((len(lows), 1)))
        )
    model = Model(regression, name, groups, constants, int(summary.counts[0].sum()), [])

    errors = shards.sum(_predict_candidates, model)
    if groups[0].size > 1:
        groups = [
            replace(group, weights=np.stack([*map(convex_weights, e)]))
            for group, e in zip(groups, errors, strict=True)
        ]
        model = replace(model, groups=groups)
        shards.each(_combine_candidates, model)
        shards.drop(f"{name}.candidates")
    for group, products in zip(groups, errors, strict=True):
        total = max(summary.weights[0, group.strata].sum(), 1e-300)
        model.scores.extend(_scores(group, products / total, pool))
    return model


def _summarise(shard: Shard, regression: Regression) -> CellSummary:
    layout, span = regression.layout, regression.span(shard)
    bounds = layout.cells(shard).clip(span.start, span.stop) - span.start
    targets, weights = shard.load(regression.target), regression.weights(shard)
    cells = np.stack(
        [summarise_cells(targets[output], weights, bounds) for output in regression.outputs], axis=1
    )
    return CellSummary(*cells.reshape(5, -1, layout.strata, layout.folds))


def _predict_candidates(shard: Shard, model: Model) -> Floats:
    """Store every candidate's predictions, and return their errors' cross-products by group and output."""
    regression, size = model.regression, model.groups[0].size
    targets, weights = shard.load(regression.target), regression.weights(shard)
    outputs = list(range(len(regression.outputs)))
    predictions = np.zeros((size, len(outputs), len(weights)))
    products = np.zeros((len(model.groups), len(outputs), size, size))
    for group, sums in zip(model.groups, products, strict=True):
        for block in regression.blocks(shard, group.strata):
            candidates = group.candidates(block.x, block.strata, block.fold, outputs)
            block.put(predictions, candidates)
            root_weights = np.sqrt(block.take(weights))
            for output, stored in enumerate(regression.outputs):
                errors = candidates[:, output] - block.take(targets[stored])
                errors *= root_weights
                sums[output] += np.dot(errors, errors.T)
    if size == 1:
        _save(shard, model, predictions[0])
    else:
        shard.save(f"{model.name}.candidates", predictions)
    return products


def _combine_candidates(shard: Shard, model: Model) -> None:
    candidates = shard.load(f"{model.name}.candidates")
    first = model.regression.span(shard).start
    predictions = np.zeros(candidates.shape[1:])
    for group in model.groups:
        span = model.regression.layout.span(shard, group.strata)
        rows = slice(span.start - first, span.stop - first)
        predictions[:, rows] = np.einsum("oc,cor->or", group.weights, candidates[..., rows])
    _save(shard, model, predictions)


def _save(shard: Shard, model: Model, predictions: Floats) -> None:
    for output in np.flatnonzero(~np.isnan(model.constants).all(axis=1)):
        predictions[output] = model.pinned(shard, int(output), predictions[output])
    shard.save(model.name, predictions)


def _scores(group: Group, errors: Floats, pool: bool) -> list[Score]:
    candidates = [(name, predictor.share) for predictor in group.predictors for name in predictor.names]
    return [
        Score(
            output,
            None if pool else group.strata[0],
            name,
            float(errors[output, index, index]),
            float(weights[index]),
            share,
        )
        for output, weights in enumerate(group.weights)
        for index, (name, share) in enumerate(candidates)
    ]
