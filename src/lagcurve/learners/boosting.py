"""Gradient-boosted trees. A booster's prefixes are separate candidates for the stack."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import lightgbm
import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.learners.base import Predictor, Training
from lagcurve.learners.binned import Binned, bin_matrix, with_stratum
from lagcurve.learners.linear import LinearModel, expit
from lagcurve.learners.sample import affordable_share

_SIDE_BY_SIDE_ROWS = 1_000_000
"""Up to here folds train side by side on a thread each; beyond, one at a time on all threads."""
_ROUND_PRICE = 0.3
"""A round must lower the held-out loss by this many rows' worth, so that gains too small to matter end the search."""
_FIXED = {"verbosity": -1, "deterministic": True, "force_col_wise": True, "feature_pre_filter": False}


@dataclass(frozen=True)
class Trees:
    """A booster cut into the stretch that each candidate adds to the one before.

    Asking one booster for different ranges of rounds would not do: it keeps the range as its own state, so
    threads that predict at the same time would get each other's.
    """

    stretches: tuple[lightgbm.Booster | None, ...]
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
class BoostedModel(Predictor):
    names: tuple[str, ...]
    trees: dict[tuple[int, int], Trees | None]
    """By output and fold."""
    start: LinearModel | None
    means: Floats
    binary: bool
    share: float = 1.0

    def predict(self, x: Floats, strata: Array, fold: int, outputs: Sequence[int]) -> Floats:
        grown = [self.trees.get((output, fold)) for output in outputs]
        features = with_stratum(x, strata) if any(grown) else x
        scores = np.zeros((len(self.names), len(outputs), len(x)))
        for position, trees in enumerate(grown):
            for candidate, stretch in enumerate(trees.stretches if trees else ()):
                if stretch is not None:
                    scores[candidate:, position] += stretch.predict(features, raw_score=True, num_threads=1)
        if self.start is not None:
            scores += self.start.score(x, strata, fold, outputs)
        predictions = expit(scores) if self.binary else scores
        for position, output in enumerate(outputs):
            if self.start is None and grown[position] is None:
                predictions[:, position] = self.means[output, fold]
        return predictions


@dataclass(frozen=True)
class Boosting:
    names: tuple[str, ...]
    rounds: tuple[int, ...]
    """The length of each candidate. With `patience`, the lengths shrink in proportion to the best one."""
    parameters: dict[str, Any] = field(default_factory=dict)
    patience: int | None = None
    """How many rounds without a gain on the first fold end the search for the best length."""
    start: LinearModel | None = None
    """A model whose errors the trees correct."""

    def fit(self, training: Training) -> list[Predictor]:
        regression = training.regression
        # A binned row is held whole and in a training set, beside its label, gradients and scores.
        row_bytes = 3 * (len(regression.matrix.scales) + 1) + 70
        share = affordable_share(regression.layout.rows, row_bytes, training.shards.training_bytes)
        copies = training.shards.executor.threads
        fits = regression.layout.rows * row_bytes * copies <= training.shards.training_bytes
        side_by_side = copies == 1 or (fits and training.rows <= _SIDE_BY_SIDE_ROWS)
        run = training.shards.executor.map if side_by_side else map
        train = partial(self._train, training, share, 1 if side_by_side else copies)

        needed = training.needed
        trees: dict[tuple[int, int], Trees | None] = {}
        rounds = dict.fromkeys(training.outputs, self.rounds[-1])
        if self.patience is not None:
            pilots = list({output: (output, fold) for output, fold in reversed(needed)}.values())
            trees |= zip(pilots, run(train, [(*pilot, None) for pilot in pilots]), strict=True)
            rounds |= {output: found.rounds if found else 0 for (output, _), found in trees.items()}
        rest = [job for job in needed if job not in trees and rounds[job[0]] > 0]
        trees |= zip(rest, run(train, [(*job, rounds[job[0]]) for job in rest]), strict=True)
        return [BoostedModel(self.names, trees, self.start, training.means, regression.binary, share)]

    def _train(
        self, training: Training, share: float, threads: int, job: tuple[int, int, int | None]
    ) -> Trees | None:
        output, fold, rounds = job
        regression = training.regression
        binning = _FIXED | {"max_bin": self.parameters.get("max_bin", 255), "num_threads": threads}
        # The outcome models alternate between two sets of columns; any other model is fitted just once.
        slot = (
            "binned with every column"
            if len(regression.columns) == len(regression.matrix.scales)
            else "binned"
        )
        key = (regression.matrix.name, regression.columns, binning["max_bin"], share)
        binned: Binned = training.shards.cache.get(slot, key, partial(bin_matrix, training, share, binning))
        seen = training.learns_from[fold]
        rows = binned.subset(training, output, seen, fold, self.start)
        if rows is None:
            return None
        objective = {
            "objective": "cross_entropy" if regression.binary else "regression",
            "seed": training.seed % 2**31,
        }
        booster = lightgbm.Booster(self.parameters | binning | objective, rows)
        if rounds is None:
            held_out = binned.subset(training, output, ~seen, fold, self.start)
            rounds = 0 if held_out is None else self._search(booster, held_out)
        else:
            for _ in range(rounds):
                if booster.update():
                    break
        return Trees.cut(booster, tuple(-(-rounds * length // self.rounds[-1]) for length in self.rounds))

    def _search(self, booster: lightgbm.Booster, held_out: lightgbm.Dataset) -> int:
        """Grow the booster until the held-out loss stops falling, and return the best length."""
        assert self.patience is not None
        booster.add_valid(held_out, "held out")
        losses = [booster.eval_valid()[0][2]]
        best, price = 0, _ROUND_PRICE * losses[0] / held_out.num_data()
        while len(losses) <= min(self.rounds[-1], best + self.patience) and not booster.update():
            losses.append(booster.eval_valid()[0][2])
            best = int(np.argmin(losses + price * np.arange(len(losses))))
        return best
