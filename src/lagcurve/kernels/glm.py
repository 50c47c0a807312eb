"""The passes that fit and apply a linear or logistic model. Each reads the stored design matrix once, in place.

`x` is that matrix, whose columns are read from `first_column` on. Each row of `runs` describes consecutive rows of it:
the first, the one after the last, their stratum and their fold. Coefficients and sums are laid out as the recipe's
columns, then an intercept for every stratum. A score is a linear predictor, X β.
"""

from math import factorial
from typing import Annotated

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.kernels.basis import ALONE, TILE, Places, Recipe, evaluate, workspace
from lagcurve.kernels.compilation.jit import (
    Form,
    IndexTable,
    Indices,
    Out,
    Stored,
    Table,
    Tables,
    Vector,
    summing_kernel,
    summing_subroutine,
)

_EXP = tuple(1 / factorial(power) for power in range(13, -1, -1))
_ATANH = tuple(1 / power for power in range(27, 0, -2))
_LARGEST_LOG_ODDS = 40.0
"""Beyond these log odds a probability is 0 or 1, to within rounding."""


def scores(
    x: Array, first_column: int, runs: Array, recipe: Recipe, coefficients: Floats, into: Floats
) -> None:
    """Fill `into` (outputs × rows) with X β, by each fold's `coefficients` (folds × outputs × coefficients)."""
    slopes = np.empty((len(into), len(recipe.products) + 1))
    fill_scores(x, first_column, runs, recipe, *workspace(recipe), coefficients, slopes, into)


@summing_kernel
def fill_scores(
    x: Stored,
    first_column: int,
    runs: IndexTable,
    recipe: Recipe,
    values: Out[Table],
    places: Places,
    coefficients: Tables,
    slopes: Out[Table],
    into: Out[Table],
) -> None:
    for run in range(len(runs)):
        for output in range(len(into)):
            _in_stratum(recipe, runs[run, 2], coefficients[runs[run, 3], output], slopes[output])
        for start in range(runs[run, 0], runs[run, 1], TILE):
            stop = min(start + TILE, runs[run, 1])
            evaluate(x[start:stop], first_column, recipe, values, places)
            for output in range(len(into)):
                _score(values, recipe.products, slopes[output], into[output, start:stop])


@summing_kernel
def linear_scores(
    x: Stored, first_column: int, runs: IndexTable, width: int, coefficients: Tables, into: Out[Table]
) -> None:
    """`scores` for a model that is linear in the first `width` stored columns.

    It needs no tiles, whose transposing takes half the time of `scores`.
    """
    for run in range(len(runs)):
        start, stop, stratum, fold = runs[run]
        rows = x[start:stop]
        for one in range(0, len(into), 2):
            other = min(one + 1, len(into) - 1)
            first, second = coefficients[fold, one], coefficients[fold, other]
            into_first, into_second = into[one, start:stop], into[other, start:stop]
            for row in range(len(rows)):
                a, b = first[width + stratum], second[width + stratum]
                for column in range(width):
                    value = rows[row, np.uint64(first_column + column)]
                    a += value * first[column]
                    b += value * second[column]
                into_first[row], into_second[row] = a, b


@summing_kernel
def linear_moments(
    x: Stored,
    first_column: int,
    runs: IndexTable,
    width: int,
    target: Vector,
    centre: float,
    weights: Vector,
    sums: Out[Table],
    squares: Out[Vector],
) -> None:
    """`moments` of one target, for a model that is linear in the first `width` stored columns. It needs no tiles."""
    for run in range(len(runs)):
        fold, stop, total, square = runs[run, 3], runs[run, 1], 0.0, 0.0
        for start in range(runs[run, 0], stop, 4):
            # Beyond the run's end its last row stands in, with no weight.
            i, j = np.uint64(start), np.uint64(min(start + 1, stop - 1))
            k, m = np.uint64(min(start + 2, stop - 1)), np.uint64(min(start + 3, stop - 1))
            a, b = weights[i] * (target[i] - centre), weights[j] * (target[j] - centre) * (j > i)
            c, d = weights[k] * (target[k] - centre) * (k > j), weights[m] * (target[m] - centre) * (m > k)
            total += a + b + c + d
            square += a * (target[i] - centre) + b * (target[j] - centre)
            square += c * (target[k] - centre) + d * (target[m] - centre)
            for column in range(width):
                at = np.uint64(first_column + column)
                sums[fold, column] += a * x[i, at] + b * x[j, at] + c * x[k, at] + d * x[m, at]
        sums[fold, width + runs[run, 2]] += total
        squares[fold] += square


def moments(
    x: Array,
    first_column: int,
    runs: Array,
    recipe: Recipe,
    targets: Floats,
    centres: Floats,
    weights: Floats,
    sums: Floats,
    squares: Floats,
) -> None:
    """Add X'Wy to `sums` (folds × targets × coefficients) and y'Wy to `squares`, with y less its centre."""
    buffers = *workspace(recipe), np.zeros((len(targets), len(recipe.products) + 1)), np.empty(TILE)
    add_moments(x, first_column, runs, recipe, *buffers, targets, centres, weights, sums, squares)


@summing_kernel
def add_moments(
    x: Stored,
    first_column: int,
    runs: IndexTable,
    recipe: Recipe,
    values: Out[Table],
    places: Places,
    totals: Out[Table],
    weighted: Out[Vector],
    targets: Table,
    centres: Vector,
    weights: Vector,
    sums: Out[Tables],
    squares: Out[Table],
) -> None:
    for run in range(len(runs)):
        for start in range(runs[run, 0], runs[run, 1], TILE):
            stop = min(start + TILE, runs[run, 1])
            evaluate(x[start:stop], first_column, recipe, values, places)
            weight = weights[start:stop]
            for output in range(len(targets)):
                target, centre, square = targets[output, start:stop], centres[output], 0.0
                for row in range(len(target)):
                    centred = target[row] - centre
                    weighted[row] = weight[row] * centred
                    square += weighted[row] * centred
                squares[runs[run, 3], output] += square
                _add_sums(values, recipe.products, weighted[: stop - start], totals[output])
        for output in range(len(targets)):
            _move_to_columns(recipe, runs[run, 2], totals[output], sums[runs[run, 3], output])


def logistic_derivatives(
    x: Array,
    first_column: int,
    runs: Array,
    recipe: Recipe,
    targets: Floats,
    outputs: Array,
    weights: Floats,
    coefficients: Floats,
    sees: Flags,
    variances: Floats,
    variance_rows: Array,
) -> tuple[Floats, Floats]:
    """Each logistic model's weighted negative log-likelihood, and its gradient (models × coefficients).

    Model m is trained on the folds where `sees[m]` holds, and its target is `targets[outputs[m]]`. Unless
    `variance_rows[m]` is negative, that row of `variances` receives each row's weight in the Hessian, w · p(1 - p).
    """
    losses, gradients = np.zeros(len(sees)), np.zeros(coefficients.shape)
    slopes, totals = np.zeros((2, len(sees), len(recipe.products) + 1))
    buffers = *workspace(recipe), slopes, totals, np.empty(TILE), np.empty(TILE)
    given = targets, outputs, weights, coefficients, sees, variance_rows
    add_derivatives(x, first_column, runs, recipe, *buffers, *given, variances, losses, gradients)
    return losses, gradients


@summing_kernel
def add_derivatives(
    x: Stored,
    first_column: int,
    runs: IndexTable,
    recipe: Recipe,
    values: Out[Table],
    places: Places,
    slopes: Out[Table],
    totals: Out[Table],
    score: Out[Vector],
    spare: Out[Vector],
    targets: Table,
    outputs: Indices,
    weights: Vector,
    coefficients: Table,
    sees: Annotated[Flags, Form(np.bool_, 2)],
    variance_rows: Indices,
    variances: Out[Table],
    losses: Out[Vector],
    gradients: Out[Table],
) -> None:
    for run in range(len(runs)):
        for model in range(len(sees)):
            _in_stratum(recipe, runs[run, 2], coefficients[model], slopes[model])
        for start in range(runs[run, 0], runs[run, 1], TILE):
            stop = min(start + TILE, runs[run, 1])
            evaluate(x[start:stop], first_column, recipe, values, places)
            for model in range(len(sees)):
                if sees[model, runs[run, 3]]:
                    held, kept = score[: stop - start], variance_rows[model]
                    variance, target = (
                        variances[kept, start:stop] if kept >= 0 else spare,
                        targets[outputs[model], start:stop],
                    )
                    _score(values, recipe.products, slopes[model], held)
                    losses[model] += _to_residuals(held, target, weights[start:stop], variance)
                    _add_sums(values, recipe.products, held, totals[model])
        for model in range(len(sees)):
            _move_to_columns(recipe, runs[run, 2], totals[model], gradients[model])


@summing_subroutine
def _to_residuals(scores: Floats, targets: Floats, weights: Floats, variances: Floats) -> float:
    """Replace the log odds in `scores` by w · (p - y), fill `variances` with w · p(1 - p), and return the loss.

    The exponential and the logarithm are series, good to 13 digits, since the library's do not vectorise.
    """
    for row in range(len(scores)):
        small, odds = max(-abs(scores[row]), -_LARGEST_LOG_ODDS) / 64, 0.0
        for coefficient in _EXP:
            odds = odds * small + coefficient
        for _ in range(6):
            odds *= odds
        variances[row] = odds
    loss = 0.0
    for row in range(len(scores)):
        score, odds = scores[row], variances[row]
        ratio, series, likelier = odds / (2.0 + odds), 0.0, 1.0 / (1.0 + odds)
        for coefficient in _ATANH:
            series = series * (ratio * ratio) + coefficient
        loss += weights[row] * (2.0 * ratio * series + max(score, 0.0) - targets[row] * score)
        scores[row] = weights[row] * ((likelier if score > 0.0 else odds * likelier) - targets[row])
        variances[row] = weights[row] * odds * likelier * likelier
    return loss


@summing_subroutine
def _in_stratum(recipe: Recipe, stratum: int, coefficients: Floats, slopes: Floats) -> None:
    """Fill `slopes` with the model's slope on each product in this stratum, and then the stratum's intercept."""
    columns = recipe.columns
    for product in range(len(slopes)):
        slopes[product] = 0.0
    for column in range(len(columns)):
        slopes[columns[column, 0]] += coefficients[column] * recipe.by_stratum[columns[column, 1], stratum]
    slopes[-1] = coefficients[len(columns) + stratum]


@summing_subroutine
def _move_to_columns(recipe: Recipe, stratum: int, totals: Floats, sums: Floats) -> None:
    """Add one stratum's totals, of each product and then of 1, to the columns' sums, and clear them."""
    columns = recipe.columns
    for column in range(len(columns)):
        sums[column] += totals[columns[column, 0]] * recipe.by_stratum[columns[column, 1], stratum]
    sums[len(columns) + stratum] += totals[-1]
    for product in range(len(totals)):
        totals[product] = 0.0


@summing_subroutine
def _in_fours(products: Array) -> int:
    """How many of the first products are single factors, in whole fours. Those are worked on four at a time."""
    count = 0
    while count < len(products) and products[count, 1] == ALONE:
        count += 1
    return count // 4 * 4


@summing_subroutine
def _score(values: Floats, products: Array, slopes: Floats, score: Floats) -> None:
    """Fill `score` with the linear predictor on a tile, from its factors' `values` and the slopes of `_in_stratum`."""
    intercept = slopes[-1]
    for row in range(len(score)):
        score[row] = intercept
    fours = _in_fours(products)
    for product in range(0, fours, 4):
        a, b, c, d = (
            products[product, 0],
            products[product + 1, 0],
            products[product + 2, 0],
            products[product + 3, 0],
        )
        p, q, r, s = slopes[product], slopes[product + 1], slopes[product + 2], slopes[product + 3]
        for row in range(len(score) if p != 0.0 or q != 0.0 or r != 0.0 or s != 0.0 else 0):
            score[row] += p * values[a, row] + q * values[b, row] + r * values[c, row] + s * values[d, row]
    for product in range(fours, len(products)):
        left, right, slope = products[product, 0], products[product, 1], slopes[product]
        if slope == 0.0:
            continue
        if right == ALONE:
            for row in range(len(score)):
                score[row] += slope * values[left, row]
        else:
            for row in range(len(score)):
                score[row] += slope * values[left, row] * values[right, row]


@summing_subroutine
def _add_sums(values: Floats, products: Array, weights: Floats, totals: Floats) -> None:
    """Add to `totals` a tile's weighted sum of each product, and then its sum of weights."""
    fours = _in_fours(products)
    for product in range(0, fours, 4):
        a, b, c, d = (
            products[product, 0],
            products[product + 1, 0],
            products[product + 2, 0],
            products[product + 3, 0],
        )
        p = q = r = s = 0.0
        for row in range(len(weights)):
            weight = weights[row]
            p, q = p + weight * values[a, row], q + weight * values[b, row]
            r, s = r + weight * values[c, row], s + weight * values[d, row]
        totals[product] += p
        totals[product + 1] += q
        totals[product + 2] += r
        totals[product + 3] += s
    for product in range(fours, len(products)):
        left, right, total = products[product, 0], products[product, 1], 0.0
        if right == ALONE:
            for row in range(len(weights)):
                total += weights[row] * values[left, row]
        else:
            for row in range(len(weights)):
                total += weights[row] * values[left, row] * values[right, row]
        totals[product] += total
    total = 0.0
    for row in range(len(weights)):
        total += weights[row]
    totals[-1] += total
