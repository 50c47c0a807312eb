"""Which variables are likeliest to matter, and so get curves and products when not all can."""

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.estimators.screening.sample import ScreeningSample, within_steps

_HALF_RANK = 6
"""The variable with this many before it has half the importance of the first."""
_MOST_ROWS = 20_000


def importances(screening: ScreeningSample) -> dict[str, float]:
    """Each variable's importance up to 1, ranked by its strongest evidence of a slope or a bend for any target."""
    features = screening.design.features
    names, variable = np.unique([feature.variable for feature in features], return_inverse=True)
    sizes = np.bincount(variable)
    kept = screening.units < screening.units.max(initial=0) * _MOST_ROWS / max(len(screening.units), 1) + 1
    evidence = np.zeros(len(names))
    for target in screening.targets():
        rows, columns = np.flatnonzero(target.rows & kept), target.columns
        if len(rows) > 2 and len(columns) and np.ptp(1.0 * target.values[rows]) > 0:
            x = winsorised(screening.x[rows, columns.start : columns.stop].astype(np.float64))
            steps = screening.steps[rows]
            y = within_steps(target.values[rows, None], steps)[:, 0]
            squares = _squared_statistics(within_steps(x, steps), within_steps(x**2, steps), y)
            totals = np.bincount(variable[columns], squares, len(names))
            evidence = np.maximum(evidence, (totals - sizes) / np.sqrt(sizes) + 1)
    # Rounded, so that columns which say the same keep their order whatever their units.
    first_column = np.unique(variable, return_index=True)[1]
    order = np.lexsort((first_column, -np.round(np.log1p(evidence), 3)))
    return {str(names[index]): 1 / (1 + rank / _HALF_RANK) for rank, index in enumerate(order)}


def winsorised(x: Floats) -> Floats:
    """The columns, clipped at their 1st and 99th percentiles and then standardised."""
    cut = len(x) // 100
    low, high = np.sort(x, axis=0)[[cut, -1 - cut]]
    x = np.where(low < high, x.clip(low, high), x)
    x -= x.mean(axis=0)
    return x / np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)


def _squared_statistics(lines: Floats, bends: Floats, y: Floats) -> Floats:
    """For each column, the larger squared z statistic: of its ridge slope, or of its square against the residuals."""
    gram = lines.T @ lines
    inverse = np.linalg.inv(gram + (1 + 0.01 * len(y)) * np.eye(len(gram)))
    slopes = inverse @ (y @ lines)
    residuals = y - lines @ slopes
    noise = max(float(residuals @ residuals) / len(y), 1e-300)
    spreads = np.einsum("ij,ij->i", inverse @ gram, inverse) + 1e-300
    bend = (residuals @ bends) ** 2 / (np.einsum("ij,ij->j", bends, bends) + 1)
    return np.maximum(slopes**2 / spreads, bend) / noise
