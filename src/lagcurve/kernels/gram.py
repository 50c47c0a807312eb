"""Sums of cross-products over runs of rows: of a model's columns, and of candidates' errors."""

import math

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.kernels.basis import ALONE, TILE, Places, Recipe, evaluate, workspace
from lagcurve.kernels.compilation.jit import (
    IndexTable,
    Indices,
    Out,
    Stored,
    Table,
    Tables,
    Vector,
    kernel,
    summing_kernel,
    summing_subroutine,
)


def grams(
    x: Array, first_column: int, runs: Array, recipe: Recipe, weights: Floats, slots: Array, into: Floats
) -> Floats:
    """Add each run's X'WX to the lower triangle of `into[slots[run]]`, where X has the recipe's columns.

    Returns runs × (columns + 1): each run's X'w, and then its Σw. `runs` are as in `glm`.
    """
    size, width = (len(recipe.products) + 3) // 3 * 3, len(recipe.columns)
    buffers = *workspace(recipe), np.zeros((size, TILE)), np.zeros((size, size)), np.empty(width)
    sums = np.zeros((len(runs), width + 1))
    add_grams(x, first_column, runs, recipe, *buffers, weights, slots, into, sums)
    return sums


@summing_kernel
def add_grams(
    x: Stored,
    first_column: int,
    runs: IndexTable,
    recipe: Recipe,
    values: Out[Table],
    places: Places,
    tile: Out[Table],
    gram: Out[Table],
    scales: Out[Vector],
    weights: Vector,
    slots: Indices,
    into: Out[Tables],
    sums: Out[Table],
) -> None:
    products, columns, one = recipe.products, recipe.columns, len(recipe.products)
    for run in range(len(runs)):
        for start in range(runs[run, 0], runs[run, 1], TILE):
            weight = weights[start : min(start + TILE, runs[run, 1])]
            evaluate(x[start : start + len(weight)], first_column, recipe, values, places)
            for row in range(len(weight)):
                tile[one, row] = math.sqrt(weight[row])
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
        for product in range(len(gram)):
            for earlier in range(len(gram)):
                gram[product, earlier] = 0.0


def error_products(candidates: Floats, output: int, target: Floats, weights: Floats, runs: Array) -> Floats:
    """The weighted cross-products (candidates × candidates) of the errors in predicting `target`, over the runs.

    `candidates` (candidates × outputs × rows) has the predictions, of which only those of `output` are read.
    """
    products = np.zeros((len(candidates), len(candidates)))
    add_error_products(candidates, output, target, weights, runs, products)
    return products


@summing_kernel
def add_error_products(
    candidates: Tables, output: int, target: Vector, weights: Vector, runs: IndexTable, products: Out[Table]
) -> None:
    for run in range(len(runs)):
        for start in range(runs[run, 0], runs[run, 1], TILE):
            for own in range(len(candidates)):
                for earlier in range(own + 1):
                    total = 0.0
                    for row in range(np.uint64(start), np.uint64(min(start + TILE, runs[run, 1]))):
                        error = candidates[own, output, row] - target[row]
                        total += error * weights[row] * (candidates[earlier, output, row] - target[row])
                    products[own, earlier] += total
                    products[earlier, own] = products[own, earlier]


@summing_subroutine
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
            sums = (s00, s01, s02, s10, s11, s12, s20, s21, s22)
            for place in range(9):
                gram[i + place // 3, j + place % 3] += sums[place]


def standardised_rows(x: Array, rows: Array, centres: Floats, scales: Floats) -> Floats:
    """These rows of the first columns of `x`, centred and scaled, and then a column of 1."""
    result = np.empty((len(rows), len(centres) + 1))
    standardise(x, rows, centres, 1.0 / scales, result)
    return result


@kernel
def standardise(x: Stored, rows: Indices, centres: Vector, per_unit: Vector, into: Out[Table]) -> None:
    for place in range(len(rows)):
        row = rows[place]
        for column in range(len(centres)):
            into[place, column] = (x[row, column] - centres[column]) * per_unit[column]
        into[place, -1] = 1.0
