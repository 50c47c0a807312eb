"""Limited-memory BFGS for several ridge regressions at once, whose penalties may change between its steps."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from lagcurve.arrays import Flags, Floats

_MEMORY = 8
_FIRST_STEP = 0.5
_LONGEST_STEP = 2.0
"""No coefficient moves further than this at once."""


@dataclass(frozen=True)
class Point:
    """Each model's coefficients, with its loss and gradient there before any penalty. Arrays are columns × models."""

    coefficients: Floats
    loss: Floats
    gradient: Floats

    def penalised(self, penalties: Floats) -> Floats:
        return self.loss + 0.5 * _dots(penalties * self.coefficients, self.coefficients)


class Descent:
    """The state of the search. It stores the unpenalised loss's curvature, which stays valid as penalties change."""

    best: Point
    """The best point so far. The caller sets it at the start, and again whenever the rows behind the loss change."""

    def __init__(self) -> None:
        self._history: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)
        self._damping = np.ones(1)

    @property
    def has_moved(self) -> bool:
        """Whether it has tried any step yet."""
        return bool(self._history)

    def proposal(self, penalties: Floats, inverse_diagonal: Floats) -> Floats:
        """The coefficients to try next. `inverse_diagonal` is 1 / the penalised Hessian's diagonal, or 0 to fix one."""
        direction = self.best.gradient + penalties * self.best.coefficients
        scale, used = np.full(direction.shape[1], _FIRST_STEP), list[tuple[Floats, ...]]()
        for step, change in reversed(self._history):
            change = change + penalties * step
            curvature = _dots(step, change)
            weight = np.divide(1.0, curvature, out=np.zeros_like(curvature), where=curvature > 1e-14)
            if not used:
                np.divide(curvature, _dots(change, change * inverse_diagonal), out=scale, where=weight > 0)
            along = weight * _dots(step, direction)
            direction -= along * change
            used.append((step, change, weight, along))
        direction *= scale * inverse_diagonal
        for step, change, weight, along in reversed(used):
            direction += (along - weight * _dots(change, direction)) * step
        length = self._damping / np.maximum(np.abs(direction).max(axis=0) / _LONGEST_STEP, 1.0)
        return self.best.coefficients - length * direction

    def consider(self, point: Point, penalties: Floats) -> Flags:
        """Record the step to `point`, and accept it for each model that it improves. Return flags for those."""
        best = self.best
        self._history.append((point.coefficients - best.coefficients, point.gradient - best.gradient))
        before = best.penalised(penalties)
        better = point.penalised(penalties) <= before + 1e-9 * (1 + np.abs(before))
        self._damping = np.where(better, 1.0, self._damping / 2)
        pairs = zip(vars(point).values(), vars(best).values(), strict=True)
        self.best = Point(*(np.where(better, new, old) for new, old in pairs))
        return better


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("cm,cm->m", left, right)
