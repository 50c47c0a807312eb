"""Cross-fitting: every row gets one prediction, from models that never saw its fold.

The weights that stack those models are chosen on the out-of-fold errors of all folds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lagcurve.arrays import Array, Flags, Floats, taken
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.kernels.cell_sums import summarise_cells
from lagcurve.kernels.glm_at_policy import add_changes
from lagcurve.kernels.gram import error_products
from lagcurve.learners.regression.complexity import Complexity, negligible_gain
from lagcurve.learners.regression.interface import (
    ROUNDING,
    CellSummary,
    FittedLearner,
    Learner,
    Training,
    is_constant,
)
from lagcurve.learners.regression.rows import FOLD, Rows
from lagcurve.learners.regression.task import Regression
from lagcurve.learners.stacking import convex_weights
from lagcurve.shard_keys import candidates_name


@dataclass(frozen=True)
class FittedStack:
    """The stack that serves some strata: all of them if pooled, else one."""

    strata: tuple[int, ...]
    predictors: list[FittedLearner]
    means: Floats
    """Outputs × folds: the mean target among each model's training rows."""
    trivial: Flags
    """Outputs × folds: which models have a constant target, and so predict `means`."""
    weights: Floats
    """Each candidate's weight in the stack: outputs × candidates."""
    complexities: tuple[Complexity, ...]
    """For each output, the highest complexity that its candidates may have."""

    @property
    def size(self) -> int:
        """The number of candidates."""
        return sum(len(predictor.names) for predictor in self.predictors)

    def offered(self, output: int, complexity: Complexity = Complexity.BOOSTED) -> Flags:
        """Which candidates join this output's stack. The others are there for the sake of other outputs."""
        least = [each for predictor in self.predictors for each in predictor.complexities(output)]
        return np.array(
            [each is not None and each <= min(complexity, self.complexities[output]) for each in least]
        )

    def predict(self, rows: Rows, outputs: Sequence[int], into: Floats, wanted: Flags | None = None) -> None:
        """Fill in candidates × outputs × rows: at least the candidates that are `wanted`."""
        first = 0
        for predictor in self.predictors:
            own = slice(first, first := first + len(predictor.names))
            if wanted is None or wanted[own].any():
                predictor.predict(rows, outputs, into[own])
        for position, fold in np.argwhere(self.trivial[list(outputs)]):
            for start, stop, _, _ in rows.runs[rows.runs[:, FOLD] == fold]:
                into[:, position, start:stop] = self.means[outputs[position], fold]

    def predict_at(self, rows: Rows, outputs: list[int], leading: Array, predictions: Floats) -> None:
        """Update `predictions` (outputs × rows) in place, to those with `leading` as the rows' first columns."""
        weights, varying = self.weights[outputs], ~self.trivial[outputs]
        slopes = [predictor.slopes(outputs) for predictor in self.predictors]
        if all(each is not None for each in slopes):
            for shares, each in zip(weights.T, slopes, strict=True):
                if each is not None and each.size:
                    scaled = each * (shares[:, None] * varying)[..., None]
                    add_changes(*rows.place, leading, scaled, predictions)
            return
        changed, moved = rows.changed_by(leading)
        candidates = np.zeros((self.size, len(outputs), len(changed)))
        self.predict(moved, outputs, candidates, np.asarray((weights > 0).any(axis=0)))
        for position, (own, shares) in enumerate(zip(predictions, weights, strict=True)):
            own[changed] = shares @ candidates[:, position]

    def stacked(self, errors: Floats) -> "FittedStack":
        """A copy with the weights of least squared error. `errors` is outputs × candidates × candidates."""
        weights = [_weights_among(self.offered(output), products) for output, products in enumerate(errors)]
        return replace(self, weights=np.stack(weights))

    def complexity_needed(self, output: int, errors: Floats, units: float, least_noise: float) -> Complexity:
        """The least complexity whose stack would have been as good, to within what is negligible."""
        offered, weights = self.offered(output), self.weights[output]
        loss = weights @ errors @ weights
        enough = loss + max(loss, least_noise) * negligible_gain(units)
        for complexity in (Complexity.LINEAR, Complexity.GAM):
            fewer = self.offered(output, complexity)
            if (fewer == offered).all() or ((mix := _weights_among(fewer, errors)) @ errors @ mix <= enough):
                return complexity
        return Complexity.BOOSTED


def _weights_among(candidates: Flags, errors: Floats) -> Floats:
    weights = np.zeros(len(candidates))
    weights[candidates] = convex_weights(errors[candidates][:, candidates])
    return weights


@dataclass(frozen=True)
class Score:
    """One candidate's loss and weight in one output's stack."""

    output: int
    stratum: int | None
    """The stratum that the model serves, or None if the strata were pooled."""
    candidate: str
    loss: float
    """Mean squared error, out of fold."""
    weight: float
    share: float
    """The share of units that the candidate was trained on."""


@dataclass(frozen=True)
class CrossFit:
    """A cross-fitted regression. Outputs are numbered by their position in `regression.outputs`."""

    regression: Regression
    name: str
    """The name of the stored predictions: outputs × the rows of the regression's span."""
    groups: list[FittedStack]
    constants: Floats
    """Outputs × strata: the target where it is the same on all of a stratum's rows, else NaN."""
    rows: int
    scores: list[Score]
    needed: tuple[Complexity, ...] = ()
    """For each output, the least complexity whose stack would have predicted as well."""

    @property
    def candidates(self) -> int:
        """The number of candidates in the largest stack. A learner may offer more for one group than another."""
        return max(group.size for group in self.groups)

    def predict_replaced(self, shard: Shard, outputs: list[int], leading: Array) -> Floats:
        """Predictions (outputs × the span's rows) with the first columns replaced, as a policy replaces treatment.

        `leading` holds the new columns for all the shard's rows. The result has not been through `pinned`.
        """
        predictions, leading = (
            shard.load(self.name).take(outputs, axis=0),
            taken(leading, self.regression.span(shard)),
        )
        for group in self.groups:
            group.predict_at(self.regression.rows(shard, group.strata), outputs, leading, predictions)
        return predictions

    def pinned(self, shard: Shard, output: int, predictions: Floats) -> Floats:
        """The predictions, made exact in strata where the target is constant."""
        constant = np.flatnonzero(~np.isnan(self.constants[output]))
        if len(constant):
            starts = self.regression.starts(shard)
            predictions = predictions.copy()
            for stratum in constant:
                predictions[starts[stratum] : starts[stratum + 1]] = self.constants[output, stratum]
        return predictions


def cross_fit(
    shards: Shards,
    learner: Learner,
    regression: Regression,
    name: str,
    *,
    pool: bool,
    seed: int,
    complexities: tuple[Complexity, ...] = (),
) -> CrossFit:
    """Fit, and store the out-of-fold predictions in the shards under `name`.

    With `pool` one stack serves all strata, and otherwise each has its own. `complexities` limits each output's
    candidates; by default all are tried.
    """
    summary = shards.sum(_summarise, regression)
    lows, highs = summary.lows.min(axis=2), summary.highs.max(axis=2)
    constants = np.where(is_constant(lows, highs) & (summary.counts.sum(axis=2) > 1), lows, np.nan)
    groups, complexities = [], complexities or (Complexity.BOOSTED,) * len(regression.outputs)
    for strata in [regression.strata] if pool else [(stratum,) for stratum in regression.strata]:
        training = Training(shards, regression, strata, summary, seed, complexities)
        groups.append(
            FittedStack(
                strata,
                learner.fit(training),
                training.means,
                training.trivial,
                np.ones((len(lows), 1)),
                complexities,
            )
        )
    model = CrossFit(regression, name, groups, constants, int(summary.counts[0].sum()), [])

    found = zip(groups, shards.sum(_predict_candidates, model), strict=True)
    errors = [_beyond_rounding(products, summary, group.strata) for group, products in found]
    if model.candidates > 1:
        groups = [group.stacked(products) for group, products in zip(groups, errors, strict=True)]
        model = replace(model, groups=groups)
        shards.each(_combine_candidates, model)
        shards.drop(candidates_name(name))
    needed = []
    for group, products in zip(groups, errors, strict=True):
        total = max(summary.weights[0, group.strata].sum(), 1e-300)
        model.scores.extend(_scores(group, products / total, pool))
        # A unit has at most one row in a stratum.
        units = summary.counts[0, group.strata].sum(axis=1).max()
        needed.append(
            [
                group.complexity_needed(output, each, units, total * regression.noise_floor(output))
                for output, each in enumerate(products)
            ]
        )
    return replace(model, needed=tuple(map(max, zip(*needed, strict=True))))


def _summarise(shard: Shard, regression: Regression) -> CellSummary:
    layout, bounds = regression.layout, regression.cells(shard)
    weights = regression.weights(shard)
    cells = np.stack(
        [summarise_cells(target, weights, bounds) for target in regression.targets(shard)], axis=1
    )
    return CellSummary(*cells.reshape(5, -1, layout.strata, layout.folds))


def _predict_candidates(shard: Shard, model: CrossFit) -> tuple[Floats, ...]:
    """Store every candidate's predictions, and return their errors' cross-products by group and output."""
    regression, size = model.regression, model.candidates
    targets, weights = regression.targets(shard), regression.weights(shard)
    outputs = list(range(len(regression.outputs)))
    predictions = np.zeros((size, len(outputs), len(weights)))
    products = tuple(np.zeros((len(outputs), group.size, group.size)) for group in model.groups)
    for group, sums in zip(model.groups, products, strict=True):
        rows, own = regression.rows(shard, group.strata), predictions[: group.size]
        group.predict(rows, outputs, own)
        for output, target in enumerate(targets):
            sums[output] = error_products(own, output, target, weights, rows.runs)
    if size == 1:
        _save(shard, model, predictions[0])
    else:
        shard.save(candidates_name(model.name), predictions)
    return products


def _beyond_rounding(errors: Floats, summary: CellSummary, strata: tuple[int, ...]) -> Floats:
    """The errors' cross-products, with 0 for a candidate that misses its target only in the last digits."""
    extremes = np.stack([summary.lows[:, strata], summary.highs[:, strata]])
    sizes = np.abs(extremes).max(axis=(0, 2, 3), where=np.isfinite(extremes), initial=0.0)
    rounding = (ROUNDING * sizes[:, None]) ** 2 * summary.weights[0, strata].sum()
    misses = errors.diagonal(axis1=1, axis2=2) > rounding
    return errors * (misses[:, :, None] & misses[:, None, :])


def _combine_candidates(shard: Shard, model: CrossFit) -> None:
    candidates = shard.load(candidates_name(model.name))
    starts = model.regression.starts(shard)
    predictions = np.zeros(candidates.shape[1:])
    for group in model.groups:
        rows = slice(starts[group.strata[0]], starts[group.strata[-1] + 1])
        for output, weights in enumerate(group.weights):
            np.matmul(weights, candidates[: group.size, output, rows], out=predictions[output, rows])
    _save(shard, model, predictions)


def _save(shard: Shard, model: CrossFit, predictions: Floats) -> None:
    for output in np.flatnonzero(~np.isnan(model.constants).all(axis=1)):
        predictions[output] = model.pinned(shard, int(output), predictions[output])
    shard.save(model.name, predictions)


def _scores(group: FittedStack, errors: Floats, pool: bool) -> list[Score]:
    candidates = [pair for each in group.predictors for pair in zip(each.names, each.shares, strict=True)]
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
        if group.offered(output)[index]
    ]
