"""One diagonal is much like the next, so candidates that were useless on one sit out the following ones."""

from dataclasses import dataclass

from lagcurve.estimators.recursion.diagonal import Diagonal
from lagcurve.estimators.setup.context import EstimationContext, Record
from lagcurve.learners.regression.complexity import Complexity

_SPACING = 3
"""Every candidate is tried afresh on the diagonals that are powers of this."""


@dataclass(frozen=True)
class RegressionChain:
    """The regressions that fit one array, for one outcome and one state of one policy, on successive diagonals."""

    array: str
    outcome: int
    policy: str
    state: int

    def complexity(self, context: EstimationContext, diagonal: Diagonal) -> Complexity:
        """How complex this diagonal's candidates may be: what the chain's last regression needed."""
        if not _is_power(diagonal.lead):
            series = repr(self)
            for record in reversed(context.earlier.complexities):
                if record["series"] == series:
                    return Complexity(record["needed"])
        return Complexity.BOOSTED

    def record(self, needed: Complexity) -> Record:
        return {"series": repr(self), "needed": int(needed)}


def _is_power(lead: int) -> bool:
    return lead <= 1 or (lead % _SPACING == 0 and _is_power(lead // _SPACING))
