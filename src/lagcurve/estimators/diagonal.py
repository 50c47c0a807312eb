"""A diagonal: the rows that lie `lead` steps before a horizon, with one number each for every arm."""

from dataclasses import dataclass

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.engine.store import Shard
from lagcurve.estimators.arrange import NEXT
from lagcurve.estimators.observation import C, Flag, M
from lagcurve.learners.data import Layout
from lagcurve.panel import flags
from lagcurve.panel.survey import Survey


@dataclass(frozen=True)
class Diagonal:
    """Its stored arrays are arms × the rows of its span; `next` and `target` have one row if `lead` is 0."""

    lead: int
    steps: tuple[int, ...]
    layout: Layout
    has_leavers: bool
    """Whether some unit leaves after a measured outcome, so that the D step is needed."""
    all_seen: bool
    previous_start: int
    """The first step of the previous diagonal."""

    @property
    def seen(self) -> Flag:
        return C if self.lead else M

    def name(self, array: str) -> str:
        return f"study.diagonal.{self.lead}.{array}"

    @property
    def previous(self) -> str:
        return f"study.diagonal.{self.lead - 1}"

    @property
    def target(self) -> str:
        return self.name("target" if self.has_leavers else "next")

    def span(self, shard: Shard) -> slice:
        return self.layout.span(shard, self.steps)

    def output(self, arm: int) -> int:
        """The row of `target` that serves the arm at this position."""
        return arm if self.lead else 0

    def from_next_row(self, shard: Shard, array: str, after_event: float) -> Floats:
        """The previous diagonal's `array` on each unit's next row. Where there is none, 0 or `after_event`."""
        span = self.span(shard)
        previous = shard.load(f"{self.previous}.{array}")
        successor = shard.load(NEXT)[span]
        if previous.shape[1] == 0:
            previous = np.zeros((len(previous), 1))
        first = self.layout.starts(shard)[self.previous_start]
        values = previous.take(successor - first, axis=1, mode="clip")
        last = np.flatnonzero(successor < 0)
        values[:, last] = after_event * shard.load(flags.EVENT)[span][last]
        return values


def diagonals(survey: Survey, layout: Layout) -> list[Diagonal]:
    leavers = set(survey.steps_with("lost_measured"))
    result: list[Diagonal] = []
    for lead in range(survey.horizons[-1] + 1):
        steps = tuple(horizon - lead for horizon in survey.horizons if horizon >= lead)
        unseen = set(survey.steps_with((C if lead else M).zeros))
        previous_start = result[-1].steps[0] if result else 0
        result.append(
            Diagonal(
                lead,
                steps,
                layout,
                lead > 0 and not leavers.isdisjoint(steps),
                unseen.isdisjoint(steps),
                previous_start,
            )
        )
    return result
