"""One diagonal is much like the next, so candidates that were useless on one sit out the following ones."""

from dataclasses import dataclass

from lagcurve.estimators.arm_set import ArmSet, Record
from lagcurve.estimators.diagonal import Diagonal
from lagcurve.learners.effort import Effort

_SPACING = 3
"""Every candidate is tried afresh on the diagonals that are powers of this."""


@dataclass(frozen=True)
class RegressionChain:
    """The regressions that fit one array, for one state of one policy, on successive diagonals."""

    array: str
    policy: str
    state: int

    def effort(self, arm_set: ArmSet, diagonal: Diagonal) -> Effort:
        """What the last of them needed."""
        if not _is_power(diagonal.lead):
            for record in reversed(arm_set.earlier.efforts):
                if record["series"] == repr(self):
                    return Effort(record["needed"])
        return Effort.TREES

    def record(self, needed: Effort) -> Record:
        return {"series": repr(self), "needed": int(needed)}


def _is_power(lead: int) -> bool:
    return lead <= 1 or (lead % _SPACING == 0 and _is_power(lead // _SPACING))
