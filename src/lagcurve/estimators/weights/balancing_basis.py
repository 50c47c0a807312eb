"""The functions f of treatment and history that calibration balances, and how much each of them matters."""

from dataclasses import dataclass

import numpy as np

from lagcurve.arrays import Array, Floats, ones
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.context import EstimationContext
from lagcurve.estimators.weights.links import Weighted
from lagcurve.kernels import glm, gram
from lagcurve.kernels.basis import EXCESS
from lagcurve.learners.gam.model import basis_of
from lagcurve.learners.glm.gram import Grams
from lagcurve.learners.regression.expansion import Expansion
from lagcurve.learners.regression.matrix import Matrix
from lagcurve.learners.regression.rows import STRATUM, Rows
from lagcurve.learners.regression.task import Regression

_MOST_ADDED = 30
"""How many of the smooth model's thresholds, curves and products join the columns themselves."""
_TREATMENT, _LINE, _STEP, _ADDED = 0.3, 20.0, 50.0, 100.0
"""The ridge penalties of the treatment, a column of the history, a step's intercept, and an added column. Each is the
effective number of rows at which calibration removes half of that column's imbalance."""
_LEAST_IMPORTANCE = 0.05
"""A column's penalty is divided by its squared importance, plus this."""
_WITHOUT_OUTCOME_MODEL = 0.1
"""The factor on the penalties if no outcome regression corrects what the weights leave."""


@dataclass(frozen=True, eq=False)
class BalancingBasis:
    """The leading terms of the smooth model's basis. Coefficients are their columns', then each step's intercept."""

    matrix: Matrix
    expansion: Expansion
    penalties: Floats
    lines: int
    """The number of leading columns that are linear terms: the treatment and the history as they are."""

    @classmethod
    def of(cls, context: EstimationContext, columns: range) -> "BalancingBasis":
        basis = basis_of(context.shards, Regression(context.matrix, columns, "", ()))
        recipe, terms = basis.expansion.recipe, basis.terms
        factors, is_line = recipe.products[recipe.columns[:, 0], 0], terms < basis.lines
        importances, lines = basis.importances[terms], int(is_line.sum())
        importances[is_line] = [
            context.matrix.columns[each].importance for each in recipe.sources[factors[is_line]]
        ]
        penalties = np.where(is_line, _LINE, _ADDED) / (importances**2 + _LEAST_IMPORTANCE)
        penalties[terms < basis.treatments] = _TREATMENT
        if not context.settings.method.models_outcome:
            penalties *= _WITHOUT_OUTCOME_MODEL
        # Balancing a far tail would put the weight on its outliers. With one time zero, time does not vary.
        varies = (recipe.columns[:, 1] == 0) | (len(context.facts.scope.starts) > 1)
        kept = np.flatnonzero(varies & (recipe.kinds[factors] != EXCESS))[: lines + _MOST_ADDED]
        return cls(context.matrix, basis.expansion.only(kept), penalties[kept], lines)

    def grams(self, shard: Shard, weighted: Weighted) -> Grams:
        """Σ weight · f f'."""
        rows, weights = self._rows(shard, weighted.rows), self._surveyed(shard, weighted)
        result, steps = Grams.zeros(1, self.matrix.layout.strata, len(self.expansion)), rows.runs[:, STRATUM]
        slots = np.zeros(len(steps), np.int64)
        sums = gram.grams(*rows.place, self.expansion.recipe, weights, slots, result.products)
        result.products[0] += np.tril(result.products[0], -1).T
        result.sums[0, steps], result.weights[0, steps] = sums[:, :-1], sums[:, -1]
        return result

    def sums(self, shard: Shard, weighted: Weighted, treatments: Array | None = None) -> Floats:
        """Σ weight · f, at the rows' own treatments or at these."""
        rows, weights = self._rows(shard, weighted.rows, treatments), self._surveyed(shard, weighted)
        sums = np.zeros((1, 1, len(self.expansion) + self.matrix.layout.strata))
        target, centre = ones(len(weights))[None], np.zeros(1)
        glm.moments(*rows.place, self.expansion.recipe, target, centre, weights, sums, np.zeros((1, 1)))
        return sums[0, 0]

    def scores(self, shard: Shard, rows: Array, tilt: Floats) -> Floats:
        """f'β on each row."""
        into = np.zeros((1, len(rows)))
        glm.scores(*self._rows(shard, rows).place, self.expansion.recipe, tilt[None, None], into)
        return into[0]

    def solve(self, grams: Grams | None, gap: Floats, squares: float) -> tuple[Floats | None, float]:
        """The coefficients β, or None if no weight is to move, and the largest gap that is left in a linear term.

        `grams` is Σ u f f', `gap` is goal - Σ ω f and `squares` is Σ u², in the notation of `calibration`.
        """
        width = len(self.expansion)
        if grams is None or (total := grams.weights.sum()) <= 0:
            return None, float(np.abs(gap[: self.lines]).max())
        steps = np.flatnonzero((grams.weights[0] > 0) | (gap[width:] != 0))
        used = np.append(np.arange(width), width + steps)
        # The steps' intercepts are drawn towards their mean, which is free, so the weights' sum is exactly right.
        penalty = np.diag(np.append(self.penalties, np.full(len(steps), _STEP)))
        penalty[width:, width:] -= _STEP / len(steps)
        penalty *= squares / total
        system = Grams(grams.products, grams.sums[:, steps], grams.weights[:, steps]).dense()[0] + penalty
        tilt = np.zeros(len(gap))
        tilt[used] = np.linalg.solve(system, gap[used])
        return tilt, float(np.abs(penalty[: self.lines] @ tilt[used]).max())

    def _surveyed(self, shard: Shard, weighted: Weighted) -> Floats:
        return weighted.weights * self.matrix.layout.weights(shard, weighted.rows)

    def _rows(self, shard: Shard, rows: Array, treatments: Array | None = None) -> Rows:
        x = self.matrix.load(shard).take(rows, axis=0)
        if treatments is not None:
            x[:, : treatments.shape[1]] = treatments.take(rows, axis=0)
        return Rows.of(x, self.matrix.layout.strata_of(shard, rows))
