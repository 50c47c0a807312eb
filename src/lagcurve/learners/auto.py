"""The default learner."""

from dataclasses import replace

from lagcurve.learners.gam.model import PILOT, Smooth
from lagcurve.learners.lightgbm.boosting import Boosting
from lagcurve.learners.regression.complexity import Complexity
from lagcurve.learners.regression.interface import FittedLearner, Training
from lagcurve.learners.stacking import Mean

_VERY_FEW_ROWS, _FEW_ROWS, _MANY_ROUNDS = 10_000, 50_000, 4
"""On few rows, trees cannot correct the oscillation of a smooth fit near a jump. So trees with no starting model are
fitted too: always up to the first count of rows, and up to the second where the correction took so many rounds."""
_COARSE_BINS_UP_TO = 100_000
"""With more rows than this, a jump that falls within a coarse bin would leave a noticeable bias."""


class Auto:
    """A stack of the mean, a linear model, the smooth model, and boosted trees that learn what it missed.

    The trees grow larger with the data, and more numerous for as long as that helps out of fold. On few rows, trees
    fitted without the smooth model are a further candidate.
    """

    def fit(self, training: Training) -> list[FittedLearner]:
        linear, rows = PILOT.model(training), training.regression.layout.rows
        parameters = {
            "num_leaves": int(min(max(8 * (training.rows / 20_000) ** (1 / 3), 4), 64)),
            "min_data_in_leaf": 30,
            "learning_rate": 0.25,
            "lambda_l2": 5.0,
            "max_bin": 63 if rows <= _COARSE_BINS_UP_TO else 255,
        }
        # Without a held-out fold there is nothing to stop the search.
        rounds, patience = ((0, 8, 30), None) if training.folds == 1 else ((0, 100, 400), 6)
        names = ("smooth", "smooth + few trees", "smooth + trees")
        candidates = [*Mean().fit(training), linear]
        rough = []
        if curved := [
            output for output in training.outputs if training.complexities[output] >= Complexity.GAM
        ]:
            smooth = replace(Smooth().model(training, curved, linear), complexity=Complexity.GAM)
            needed = [job for job in training.needed if training.complexities[job[0]] == Complexity.BOOSTED]
            corrected = Boosting(names, rounds, parameters, patience, smooth, Complexity.BOOSTED).model(
                training, needed
            )
            candidates.append(corrected if any(map(corrected.has_grown, curved)) else smooth)
            many = 0 if rows <= _VERY_FEW_ROWS else _MANY_ROUNDS
            rough = [job for job in needed if corrected.rounds(*job) >= many]
        if rows <= _FEW_ROWS:
            from_nothing = Boosting(
                ("trees",), rounds[-1:], parameters, patience, complexity=Complexity.BOOSTED
            )
            candidates.append(from_nothing.model(training, rough))
        return candidates
