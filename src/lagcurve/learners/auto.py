"""The default learner."""

from lagcurve.learners.base import Predictor, Training
from lagcurve.learners.boosting import Boosting
from lagcurve.learners.linear import Linear
from lagcurve.learners.stack import Mean


class Auto:
    """A stack of the mean, a linear model, and shallow trees that correct the linear model's errors.

    The trees grow larger with the data, and more numerous for as long as that helps.
    """

    def fit(self, training: Training) -> list[Predictor]:
        linear = Linear().model(training)
        leaves = int(min(max(8 * (training.rows / 20_000) ** (1 / 3), 8), 64))
        parameters = {
            "num_leaves": leaves,
            "min_data_in_leaf": 30,
            "learning_rate": 0.15,
            "lambda_l2": 5.0,
            "max_bin": 63,
        }
        names = ("linear + few trees", "linear + trees")
        if training.folds == 1:
            trees = Boosting(names, (8, 30), parameters, start=linear)
        else:
            trees = Boosting(names, (100, 400), parameters, patience=10, start=linear)
        return [*Mean().fit(training), linear, *trees.fit(training)]
