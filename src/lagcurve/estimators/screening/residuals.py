"""The least-squares residuals of one of the screening sample's targets, updated as columns are added."""

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.estimators.screening.sample import ScreeningSample, Target, within_steps

CRITICAL = 12.0
"""The squared statistic that a term needs. The best of a column's cuts exceeds it by chance about once in 50."""


class Residuals:
    """A target's residuals on its own rows. The fit starts with a line in each column, and each step's mean."""

    def __init__(self, screening: ScreeningSample, target: Target) -> None:
        self.flags, self.columns = target.rows, target.columns
        self.x = screening.x[target.rows]
        self._steps, self._units = screening.steps[target.rows], screening.units[target.rows]
        self._target = within_steps(target.values[target.rows, None], self._steps)[:, 0]
        self._model = within_steps(self.x[:, self.columns.start : self.columns.stop], self._steps)
        self._gram = self._model.T @ self._model
        self.values = self._left()

    @property
    def is_exhausted(self) -> bool:
        """Whether the residuals are only rounding error, as for a target that the history determines."""
        return bool(self.values @ self.values <= 1e-6 * (self._target @ self._target))

    def explain_by(self, columns: list[Floats]) -> None:
        """Add these columns to the fit, and update the residuals."""
        if columns:
            added = within_steps(np.column_stack(columns), self._steps)
            across = self._model.T @ added
            self._gram = np.block([[self._gram, across], [across.T, added.T @ added]])
            self._model = np.hstack([self._model, added])
            self.values = self._left()

    def correlate_with(self, column: Floats) -> bool:
        """Whether the residuals are clearly correlated with a centred column, by a score test clustered by unit."""
        by_unit = np.bincount(self._units, column * self.values)
        return bool(by_unit.sum() ** 2 > CRITICAL * (by_unit @ by_unit))

    def _left(self) -> Floats:
        system = self._gram + np.diag(1e-8 * self._gram.diagonal() + 1e-200)
        return self._target - self._model @ np.linalg.solve(system, self._target @ self._model)
