"""Successive diagonals are alike, so candidate learners that did not help on one are skipped on the next few."""

from dataclasses import dataclass

from lagcurve.estimators.recursion.diagonal import Diagonal
from lagcurve.estimators.setup.context import EstimationContext, Record
from lagcurve.learners.regression.complexity import Complexity, tries_everything


@dataclass(frozen=True)
class RegressionChain:
    """The regressions q, or m, of successive diagonals, for one outcome and one state of one policy."""

    curve: str
    table: str
    outcome: int
    policy: str
    state: int

    def complexity(self, context: EstimationContext, diagonal: Diagonal) -> Complexity:
        """How complex this diagonal's candidates may be: what the chain's last regression needed."""
        if not tries_everything(diagonal.lead):
            series = repr(self)
            for record in reversed(context.earlier.complexities):
                if record["series"] == series:
                    return Complexity(record["needed"])
        return Complexity.BOOSTED

    def least_noise(self, context: EstimationContext) -> float:
        """The variance against which a candidate's gain is judged: the outcome's least loss on diagonal 0.

        It is for TMLE and marginal SDR, whose later targets are predictions with almost no noise, and whose weights
        correct what those regressions miss. Other methods get 0.
        """
        if not context.settings.method.stores_weights:
            return 0.0
        first = (each for each in context.earlier.learners if each.get("diagonal") == 0)
        own = (each for each in first if each["model"] == self.curve and each.get("outcome") == self.outcome)
        return min((each["loss"] for each in own), default=0.0)

    def record(self, needed: Complexity) -> Record:
        return {"series": repr(self), "needed": int(needed)}
