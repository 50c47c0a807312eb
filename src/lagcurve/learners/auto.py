"""The default learner."""

from lagcurve.learners.base import Predictor, Training
from lagcurve.learners.boosting import Boosting
from lagcurve.learners.linear import Linear
from lagcurve.learners.stack import Mean

_PENALTY = 4.0
_ENOUGH_TO_BUILD_ON = 20_000
"""Rows. With fewer, trees that start from the linear model inherit its noise; with more, they save rounds."""


class Auto:
    """A stack of the mean, a linear model and boosted trees.

    The trees grow larger with the data, and more numerous for as long as that helps out of fold.
    """

    def fit(self, training: Training) -> list[Predictor]:
        linear = Linear(_PENALTY).model(training)
        parameters = {
            "num_leaves": int(min(max(8 * (training.rows / 20_000) ** (1 / 3), 4), 64)),
            "min_data_in_leaf": 30,
            "learning_rate": 0.25,
            "lambda_l2": 5.0,
            "max_bin": 63,
        }
        start = linear if training.rows >= _ENOUGH_TO_BUILD_ON else None
        names = ("few trees", "trees") if start is None else ("linear + few trees", "linear + trees")
        # Without a held-out fold there is nothing to stop the search.
        rounds, patience = ((8, 30), None) if training.folds == 1 else ((100, 400), 6)
        trees = Boosting(names, rounds, parameters, patience, start)
        return [*Mean().fit(training), linear, *trees.fit(training)]
