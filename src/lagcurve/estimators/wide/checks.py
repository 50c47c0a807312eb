"""Checks on the screen's regressions: codes that all but determine treatment, and residual confounding."""

import numpy as np

from lagcurve.estimators.wide.wide_design import WideDesign
from lagcurve.learners.sparse.model import SparseFit

_GIVES_AWAY = 3.5
"""An indicator gives treatment away if it moves the log odds this far, or a dose half as many standard deviations."""
_BEYOND_CHANCE = 2.5


def giveaways(fit: SparseFit, wide: WideDesign) -> list[int]:
    """The positions of the indicators that all but fix their own row's treatment."""
    moves = np.abs(fit.coefficients[:, wide.treatments].mean(axis=2)).max(axis=1)
    columns = wide.matrix.indicator_columns
    strong = (columns.start + np.flatnonzero(moves[columns] > _GIVES_AWAY)).tolist()
    return [each for each in strong if not wide.sources[each][1]]


def confounding_left(fit: SparseFit, wide: WideDesign) -> float:
    """The bias that shrinkage leaves in the effect of one decision, in standard errors; 0 if it may be chance.

    That is the covariance of what the treatment's model and the outcome's have each missed of the columns' effects.
    Their errors of estimation are independent, so each column's product of the two gradients estimates its share.
    """
    screened, intercepts = wide.screened, slice(wide.matrix.indicator_columns.stop, None)
    gradient, totals = fit.gradient[screened], fit.information[intercepts].sum(axis=0)
    decisions = sum(step < wide.layout.strata for step in wide.design.facts.schedule.decisions)
    worst = 0.0
    for target in wide.treatments:
        shares = gradient[:, target] * gradient[:, wide.outcome] / (fit.information[screened, target] + 1)
        variance = totals[target] / fit.weights[target].clip(1e-300)
        in_errors = np.sqrt(variance / max(decisions, 1) / totals[wide.outcome].clip(1e-300))
        bias, chance = abs(shares.sum(axis=0) @ in_errors), np.linalg.norm(shares, axis=0) @ in_errors
        if bias > _BEYOND_CHANCE * chance:
            worst = max(worst, float(bias) / len(in_errors))
    return worst
