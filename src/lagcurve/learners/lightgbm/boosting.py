"""Gradient-boosted trees. One booster, stopped at several numbers of rounds, gives several candidates to the stack."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import lightgbm
import numpy as np
from scipy.special import xlogy

from lagcurve.arrays import Floats
from lagcurve.engine.forks import map_with_openmp
from lagcurve.learners.glm.linear import LinearModel, expit
from lagcurve.learners.lightgbm.dataset import Standardiser, bin_matrix
from lagcurve.learners.regression.complexity import Complexity, negligible_gain
from lagcurve.learners.regression.interface import FittedLearner, Training
from lagcurve.learners.regression.row_sample import affordable_share
from lagcurve.learners.regression.rows import Rows

_SIDE_BY_SIDE_ROWS = 1_000_000
"""Up to this many rows folds train side by side on a thread each; beyond, one at a time on all threads."""
_ROWS_WORTH_THREADS = 200_000
_ROUND_PRICE, _ENTRY_PRICE = 0.3, 3.0
"""Each round must lower the held-out loss by the first of these, and all rounds together by the second, in units of
what one needless parameter costs. So gains too small to matter, or to tell from chance, end the search."""
_PROBED_ROWS = 1_200
"""This times the square root of the number of units is enough rows to detect any gain that is not negligible."""
_ROWS_PER_BIN = 300
"""The rows for each bin, in the sample that places the bins' edges."""
_FIXED = {"verbosity": -1, "deterministic": True, "force_col_wise": True, "feature_pre_filter": False}


@dataclass(frozen=True)
class Trees:
    """A booster cut into the rounds that each candidate adds to the one before.

    Asking one booster for different ranges of rounds would not do: it keeps the range as its own state, so
    threads that predict at the same time would get each other's.
    """

    segments: tuple[lightgbm.Booster | None, ...]
    rounds: int

    @classmethod
    def cut(cls, booster: lightgbm.Booster, lengths: tuple[int, ...]) -> "Trees":
        bounds = [0, *(min(length, booster.current_iteration()) for length in lengths)]
        texts = (
            booster.model_to_string(stop - start, start) if stop > start else None
            for start, stop in pairwise(bounds)
        )
        return cls(tuple(lightgbm.Booster(model_str=text) if text else None for text in texts), lengths[-1])


@dataclass(frozen=True)
class BoostedModel(FittedLearner):
    """The boosted trees of every output and fold, added to the linear predictor of `start` if there is one."""

    names: tuple[str, ...]
    trees: dict[tuple[int, int], Trees | None]
    """The trees of each output and fold."""
    start: LinearModel | None
    standardiser: Standardiser
    first_column: int
    means: Floats
    binary: bool
    share: float = 1.0
    without_trees: int = 0
    """The first candidates, this many, are `start` alone."""
    complexity: Complexity = Complexity.LINEAR

    @property
    def shares(self) -> tuple[float, ...]:
        return tuple(1.0 if index < self.without_trees else self.share for index in range(len(self.names)))

    def rounds(self, output: int, fold: int) -> int:
        trees = self.trees.get((output, fold))
        return trees.rounds if trees else 0

    def has_grown(self, output: int) -> bool:
        """Whether any fold has trees for this output."""
        return any(self.rounds(*job) for job in self.trees if job[0] == output)

    def complexities(self, output: int) -> tuple[Complexity | None, ...]:
        if self.start is None:
            return (self.complexity if self.has_grown(output) else Complexity.LINEAR,) * len(self.names)
        with_trees = (self.complexity if self.has_grown(output) else None,) * (
            len(self.names) - self.without_trees
        )
        return (self.start.complexity,) * self.without_trees + with_trees

    def predict(self, rows: Rows, outputs: Sequence[int], into: Floats) -> None:
        for block in rows.blocks():
            grown = [self.trees.get((output, block.fold)) for output in outputs]
            scores = np.zeros((len(self.names), len(outputs), len(block.strata)))
            if any(each and each.rounds for each in grown):
                features = self.standardiser.features(block.x, block.strata, self.first_column)
                for position, trees in enumerate(grown):
                    for candidate, segment in enumerate(trees.segments if trees else ()):
                        if segment is not None:
                            scores[candidate:, position] += segment.predict(
                                features, raw_score=True, num_threads=1
                            )
                scores *= self.standardiser.label_scales[outputs, None]
            if self.start is not None:
                scores += self.start.score(Rows.of(block.x, block.strata, block.fold), outputs)
            elif not self.binary:
                scores += self.means[outputs, block.fold][:, None]
            predictions = expit(scores) if self.binary else scores
            for position, output in enumerate(outputs):
                if self.start is None and not self.rounds(output, block.fold):
                    predictions[:, position] = self.means[output, block.fold]
            block.put(into, predictions)


@dataclass(frozen=True)
class Boosting:
    """The learner that fits boosted trees, with a candidate for each of `names`."""

    names: tuple[str, ...]
    rounds: tuple[int, ...]
    """Each candidate's number of rounds. With `patience` the last is a limit, and all scale to the best number."""
    parameters: dict[str, Any] = field(default_factory=dict)
    patience: int | None = None
    """How many rounds without a gain on the first fold end the search for the best number of rounds."""
    start: LinearModel | None = None
    """A model whose errors the trees correct."""
    complexity: Complexity = Complexity.LINEAR
    """The least complexity at which the trees are wanted."""

    def fit(self, training: Training) -> list[FittedLearner]:
        return [self.model(training, training.needed)]

    def model(self, training: Training, needed: list[tuple[int, int]]) -> BoostedModel:
        """Trees for the outputs and folds that are `needed`."""
        regression = training.regression
        # A binned row is held whole and in a training set, beside its label, gradients and scores.
        row_bytes = 3 * (len(regression.matrix.scales) + 1) + 70
        share = affordable_share(regression.layout.rows, row_bytes, training.shards.training_bytes)
        copies = training.shards.executor.threads
        fits = regression.layout.rows * row_bytes * copies <= training.shards.training_bytes
        side_by_side = copies == 1 or (fits and training.rows <= _SIDE_BY_SIDE_ROWS)

        def trained(
            jobs: Sequence[tuple[int, int, int | None]], share: float = share
        ) -> Iterator[Trees | None]:
            # Many rows repay all the threads, where there is no other job for them.
            if side_by_side and (
                copies == 1 or len(jobs) > 1 or regression.layout.rows < _ROWS_WORTH_THREADS
            ):
                return training.shards.executor.map(partial(self._train, training, share, 1), jobs)
            return map_with_openmp(partial(self._train, training, share, copies), jobs)

        trees: dict[tuple[int, int], Trees | None] = {}
        rounds = dict.fromkeys(training.outputs, self.rounds[-1])
        if self.patience is not None:
            pilots = list({output: (output, fold) for output, fold in reversed(needed)}.values())
            if self.start is not None and (probed := _probed_share(training)) <= share / 2:
                probes = zip(pilots, trained([(*pilot, None) for pilot in pilots], probed), strict=True)
                trees = {pilot: None for pilot, found in probes if not (found and found.rounds)}
                pilots = [pilot for pilot in pilots if pilot not in trees]
            trees |= zip(pilots, trained([(*pilot, None) for pilot in pilots]), strict=True)
            rounds |= {output: found.rounds if found else 0 for (output, _), found in trees.items()}
        rest = [job for job in needed if job not in trees and rounds[job[0]] > 0]
        trees |= zip(rest, trained([(*job, rounds[job[0]]) for job in rest]), strict=True)
        fitted = (
            self.start,
            Standardiser.of(training),
            regression.columns.start,
            training.means,
            regression.binary,
        )
        return BoostedModel(self.names, trees, *fitted, share, self.rounds.count(0), self.complexity)

    def _train(
        self, training: Training, share: float, threads: int, job: tuple[int, int, int | None]
    ) -> Trees | None:
        output, fold, rounds = job
        regression = training.regression
        binning = _FIXED | {"max_bin": self.parameters.get("max_bin", 255), "num_threads": threads}
        binning["bin_construct_sample_cnt"] = _ROWS_PER_BIN * binning["max_bin"]
        build = partial(bin_matrix, training, share, binning)
        kind = "binned probe" if share == _probed_share(training) else "binned"
        binned = regression.matrix.cached(training.shards, kind, (binning["max_bin"], share), build, 1)
        seen = training.learns_from[fold]
        rows = binned.subset(training, output, seen, fold, self.start)
        if rows is None:
            return None
        objective = {
            "objective": "cross_entropy" if regression.binary else "regression",
            "seed": training.seed % 2**31,
            # One binned copy holds every column, and a model may split only on its own and the stratum.
            "interaction_constraints": [[*regression.columns, len(regression.matrix.columns)]],
        }
        booster = lightgbm.Booster(self.parameters | binning | objective, rows)
        if rounds is None:
            held_out = binned.subset(training, output, ~seen, fold, self.start)
            rounds = 0 if held_out is None else self._search(booster, held_out, training, output, fold)
        else:
            for _ in range(rounds):
                if booster.update():
                    break
        return Trees.cut(booster, tuple(-(-rounds * length // self.rounds[-1]) for length in self.rounds))

    def _search(
        self,
        booster: lightgbm.Booster,
        held_out: lightgbm.Dataset,
        training: Training,
        output: int,
        fold: int,
    ) -> int:
        """Grow the booster until the held-out loss stops falling, and return the best length."""
        assert self.patience is not None
        mean, scale = training.means[output, fold], Standardiser.of(training).label_scales[output]
        booster.add_valid(held_out, "held out")
        losses = [booster.eval_valid()[0][2]]
        if training.regression.binary and self.start is None:
            # LightGBM starts from a half, and adds the mean only with the first tree, which would get the credit.
            weights: Any = held_out.get_weight()
            share = np.average(np.asarray(held_out.get_label(), float), weights=weights)
            losses[0] = -(xlogy(share, mean) + xlogy(1 - share, 1 - mean))
        # What a needless parameter costs: half a unit of log-likelihood, or the noise's variance.
        noise = max(losses[0], training.regression.noise_floor(output) / scale**2)
        best, row = 0, (0.5 if training.regression.binary else noise) / held_out.num_data()
        # The first rounds gain the most, so a search that they leave empty-handed ends sooner.
        while len(losses) <= min(self.rounds[-1], best + self.patience // (1 if best else 2)):
            if booster.update():
                break
            losses.append(booster.eval_valid()[0][2])
            best = int(np.argmin(losses + _ROUND_PRICE * row * np.arange(len(losses))))
        price = max(_ENTRY_PRICE * row, negligible_gain(training.rows) * noise)
        return best if losses[0] - losses[best] > price else 0


def _probed_share(training: Training) -> float:
    """The share of units for a trial fit, in which trees must help before all rows are binned. It may exceed 1."""
    layout, units = training.regression.layout, training.summary.counts[0].sum(axis=1).max()
    if 3 * training.rows < layout.rows:
        return np.inf
    # A power of two, so that successive diagonals share the binned rows.
    return float(2.0 ** np.ceil(np.log2(_PROBED_ROWS * max(units, 1.0) ** 0.5 / layout.rows)))
