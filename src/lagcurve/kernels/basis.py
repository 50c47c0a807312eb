"""A model's columns, computed from the stored matrix a tile of rows at a time.

A column is one or two factors, each a simple function of a stored column, times a number that depends on the
stratum. A tile lies within one stratum, so columns that differ only in that number share all their arithmetic.
"""

from typing import Annotated, NamedTuple

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.kernels.compilation.jit import Form, IndexTable, Indices, Out, Table, subroutine

PLAIN, BOUNDED, EXCESS, CURVE, BY_STRATUM = range(5)
"""The kinds of factor: a stored column as it is; clipped to bounds and standardised; its excess over those bounds; a
piecewise linear function of it; and a number for each stratum, which a `Recipe` holds in `by_stratum`."""
TILE = 256
"""How many rows are evaluated at once, so that their factors stay in the processor's cache."""
ALONE = -1
"""The second factor of a product that has only one."""
Places = Out[Annotated[Array, Form(np.uint64)]]


class Recipe(NamedTuple):
    """How a model's columns follow from the stored ones: as products of factors, each a function of one source.

    The first four arrays run over the factors. Those of one source are neighbours, and its curves share their knots.
    """

    kinds: Indices
    sources: Indices
    knots: Table
    """Each curve's knots, padded with infinity to one more than a power of two."""
    tables: Table
    """Each factor's parameters. A curve has its height at each knot. A bounded factor has its low, high, centre and
    reciprocal scale, and an excess has those and then the outer bounds at which it stops growing."""
    products: IndexTable
    """Pairs of factors. The second may be `ALONE`."""
    columns: IndexTable
    """For each of the model's columns, its product and its row of `by_stratum`."""
    by_stratum: Table
    """Functions of the stratum × strata: the number that a column is multiplied by in each stratum."""


def workspace(recipe: Recipe) -> tuple[Floats, Array]:
    """The buffers of `evaluate`: a row for each factor and two to work in, and the places among knots."""
    return np.empty((len(recipe.kinds) + 2, TILE)), np.empty(TILE, np.uint64)


@subroutine
def evaluate(x: Array, first_column: int, recipe: Recipe, values: Floats, places: Array) -> None:
    """Fill `values` (factors × rows) with each factor on the rows `x`, of which there are at most `TILE`."""
    kinds, sources, knots, tables = recipe.kinds, recipe.sources, recipe.knots, recipe.tables
    count, read, located = len(x), -1, -1
    raw, fractions = values[-2], values[-1]
    for factor in range(len(kinds)):
        kind, source = kinds[factor], first_column + sources[factor]
        if kind == PLAIN:
            for row in range(count):
                values[factor, row] = x[row, source]
            continue
        if read != source:
            read = source
            for row in range(count):
                raw[row] = x[row, source]
        if kind == CURVE:
            if located != source:
                located = source
                _locate(raw[:count], knots[factor], places, fractions)
            for row in range(count):
                left = tables[factor, places[row]]
                right = tables[factor, places[row] + np.uint64(1)]
                values[factor, row] = left + fractions[row] * (right - left)
            continue
        low, high, centre, per_unit = (
            tables[factor, 0],
            tables[factor, 1],
            tables[factor, 2],
            tables[factor, 3],
        )
        if kind == BOUNDED:
            for row in range(count):
                values[factor, row] = (min(max(raw[row], low), high) - centre) * per_unit
        else:
            lowest, highest = tables[factor, 4], tables[factor, 5]
            for row in range(count):
                beyond = min(max(raw[row], lowest), highest) - min(max(raw[row], low), high)
                values[factor, row] = beyond * per_unit


@subroutine
def _locate(values: Floats, knots: Floats, places: Array, fractions: Floats) -> None:
    """The last knot at or below each value, and how far the value lies towards the next."""
    for row in range(len(values)):
        places[row] = 0
    reach = len(knots) // 2
    while reach:
        # A level of every row's search at a time, so that no row waits for its own comparisons.
        for row in range(len(values) if knots[reach] < np.inf else 0):
            places[row] += np.uint64(reach * (knots[places[row] + np.uint64(reach)] <= values[row]))
        reach //= 2
    for row in range(len(values)):
        left = knots[places[row]]
        fractions[row] = max(values[row] - left, 0.0) / (knots[places[row] + np.uint64(1)] - left)
