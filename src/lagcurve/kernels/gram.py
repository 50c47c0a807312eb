"""Sums of cross-products over runs of rows: of a model's columns, and of candidates' errors."""

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.kernels.basis import ALONE, TILE, Recipe, evaluate, workspace
from lagcurve.kernels.jit import kernel, summing_kernel


@summing_kernel
def grams(
    x: Array, first_column: int, runs: Array, recipe: Recipe, weights: Floats, slots: Array, into: Floats
) -> Floats:
    """Add each run's X'WX to the lower triangle of its slot in `into`, and return its X'w and then Σw."""
    values, places = workspace(recipe)
    products, columns, one = recipe.products, recipe.columns, len(recipe.products)
    size = _padded(one + 1)
    tile, gram, scales = np.zeros((size, TILE)), np.zeros((size, size)), np.empty(len(columns))
    sums = np.zeros((len(runs), len(columns) + 1))
    for run in range(len(runs)):
        for start in range(runs[run, 0], runs[run, 1], TILE):
            weight = weights[start : min(start + TILE, runs[run, 1])]
            evaluate(x[start : start + len(weight)], first_column, recipe, values, places)
            for row in range(len(weight)):
                tile[one, row] = np.sqrt(weight[row])
            for product in range(one):
                left, right = products[product, 0], products[product, 1]
                for row in range(len(weight)):
                    other = 1.0 if right == ALONE else values[right, row]
                    tile[product, row] = tile[one, row] * values[left, row] * other
            _add_products(tile, len(weight), gram)
        total = into[slots[run]]
        for column in range(len(columns)):
            own, scale = columns[column, 0], recipe.by_stratum[columns[column, 1], runs[run, 2]]
            scales[column], sums[run, column] = scale, scale * gram[one, own]
            for earlier in range(column + 1):
                theirs = columns[earlier, 0]
                total[column, earlier] += scale * scales[earlier] * gram[max(own, theirs), min(own, theirs)]
        sums[run, -1] = gram[one, one]
        gram.fill(0.0)
    return sums


@summing_kernel
def error_products(candidates: Floats, output: int, target: Floats, weights: Floats, runs: Array) -> Floats:
    """The weighted cross-products of the errors that `candidates` (candidates × outputs × rows) make."""
    count = len(candidates)
    errors, weighted, products = np.empty((count, TILE)), np.empty(TILE), np.zeros((count, count))
    for run in range(len(runs)):
        for start in range(runs[run, 0], runs[run, 1], TILE):
            stop = min(start + TILE, runs[run, 1])
            truth, weight = target[start:stop], weights[start:stop]
            for own in range(count):
                predicted = candidates[own, output, start:stop]
                for row in range(len(truth)):
                    error = predicted[row] - truth[row]
                    errors[own, row], weighted[row] = error, error * weight[row]
                for earlier in range(own + 1):
                    total = 0.0
                    for row in range(len(truth)):
                        total += weighted[row] * errors[earlier, row]
                    products[own, earlier] += total
                    products[earlier, own] = products[own, earlier]
    return products


@summing_kernel
def _padded(size: int) -> int:
    return (size + 2) // 3 * 3


@summing_kernel
def _add_products(tile: Floats, rows: int, gram: Floats) -> None:
    """Add a tile's cross-products to the lower triangle, three by three, as nine sums just fit the registers."""
    for i in range(0, len(tile), 3):
        for j in range(0, i + 1, 3):
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
            for row in range(rows):
                a0, a1, a2 = tile[i, row], tile[i + 1, row], tile[i + 2, row]
                b0, b1, b2 = tile[j, row], tile[j + 1, row], tile[j + 2, row]
                s00, s01, s02 = s00 + a0 * b0, s01 + a0 * b1, s02 + a0 * b2
                s10, s11, s12 = s10 + a1 * b0, s11 + a1 * b1, s12 + a1 * b2
                s20, s21, s22 = s20 + a2 * b0, s21 + a2 * b1, s22 + a2 * b2
            for down, sums in enumerate(((s00, s01, s02), (s10, s11, s12), (s20, s21, s22))):
                for across, total in enumerate(sums):
                    gram[i + down, j + across] += total


@kernel
def standardised_rows(x: Array, rows: Array, centres: Floats, scales: Floats) -> Floats:
    """These rows of the first columns of `x`, centred and scaled, and then a column of 1."""
    result, per_unit = np.empty((len(rows), len(centres) + 1)), 1.0 / scales
    for place in range(len(rows)):
        source, into = x[rows[place]], result[place]
        for column in range(len(centres)):
            into[column] = (source[column] - centres[column]) * per_unit[column]
        into[-1] = 1.0
    return result
