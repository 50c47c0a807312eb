"""The smooth model's basis: which terms it has, and their columns on any rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from heapq import nlargest
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.kernels.basis import ALONE, BY_STRATUM
from lagcurve.learners.gam.factors import KNOTS, Factor, Shapes, column_shapes, jump_shapes, stratum_shapes
from lagcurve.learners.regression.expansion import Expansion
from lagcurve.learners.regression.matrix import Column

_MOST_FLEXIBLE = 24
"""Only this many variables, the most important, enter curves and products."""
_TREATMENT_IMPORTANCE, _MORE_CURVES_OF_A_DOSE = 1.6, 5
_JUMP_IMPORTANCE = 0.6
"""The importance of a jump in products, beside that of its variable."""
_INTERACTION_IMPORTANCE = 1.4
"""Used in place of the product of two variables' importances, where they are known to interact."""
_TIME_IMPORTANCE = (0.9, 0.8, 0.4, 0.25, 0.15)
"""The importance of a variable's product with the first stratum, with a trend, and with each further power."""
_CURVE_PARTS = ((slice(0, 2), 1.0), (slice(2, 5), 0.6), (slice(5, None), 0.3))
"""A curve's smoother and rougher parts are separate terms, each with its own importance."""


@dataclass(frozen=True)
class Term:
    """Columns that share a penalty: every product of a factor on the left with one on the right."""

    left: Sequence[Factor]
    right: Sequence[Factor]
    importance: float
    """How likely it is to matter, beside other terms."""

    def __len__(self) -> int:
        return len(self.left) * len(self.right)


class _Variable(NamedTuple):
    """A variable that may enter curves and products, or the jump at one of its thresholds."""

    name: str
    shapes: list[Shapes]
    importance: float


@dataclass(frozen=True, eq=False)
class Basis:
    """The smooth model's columns, grouped into terms."""

    expansion: Expansion
    bounds: Array
    """Term t has the columns from `bounds[t]` to `bounds[t + 1]`."""
    importances: Floats
    lines: int
    """The number of leading terms that are linear, one for each variable."""
    treatments: int
    """The number of leading terms that are the treatment's linear ones."""

    def __len__(self) -> int:
        return len(self.expansion)

    @property
    def terms(self) -> Array:
        """The term that each column belongs to."""
        return np.repeat(np.arange(len(self.importances)), np.diff(self.bounds))


def most_added_columns(rows: int) -> int:
    """The most columns for curves and products. It grows with the rows, so that bias shrinks as the intervals do."""
    return int(min(rows / 8, 100 * (rows / 10_000) ** 0.12, 220))


def make_basis(columns: Sequence[Column], x: Array, strata: Array, stratum_count: int, rows: int) -> Basis:
    """The basis for a matrix with this many `rows`, of which `x` and `strata` are a sample."""
    one = [Factor(BY_STRATUM, np.ones(stratum_count))]
    members: dict[str, list[int]] = {}
    for index, column in enumerate(columns):
        members.setdefault(column.variable, []).append(index)
    importance = {
        name: _TREATMENT_IMPORTANCE if columns[first].is_treatment else columns[first].importance
        for name, (first, *_) in members.items()
    }
    flexible = nlargest(_MOST_FLEXIBLE, members, importance.__getitem__)
    shapes = [
        column_shapes(
            index,
            np.sort(x[strata >= column.first_stratum, index]).astype(np.float64),
            column.scale,
            _curve_count(rows) + _MORE_CURVES_OF_A_DOSE * column.is_treatment
            if column.variable in flexible
            else 0,
            column.is_treatment,
        )
        for index, column in enumerate(columns)
    ]
    # A policy may take a dose beyond any bounds.
    lines = [
        Term(
            [shapes[index].unbounded if columns[index].is_treatment else shapes[index].line for index in own],
            one,
            1,
        )
        for own in members.values()
    ]
    excesses = [Term([each.excess], one, 1.0) for each in shapes if each.excess]
    variables = [
        _Variable(name, [shapes[index] for index in members[name]], importance[name]) for name in flexible
    ]
    jumps = [
        _Variable(
            column.variable,
            [jump_shapes(index, x[:, index], threshold)],
            _JUMP_IMPORTANCE * column.importance,
        )
        for index, column in enumerate(columns)
        for threshold in column.thresholds
    ]
    steps = [Term([each.shapes[0].line], one, 1.0) for each in jumps]
    interacting = {frozenset((column.variable, other)) for column in columns for other in column.partners}
    times = stratum_shapes(stratum_count, len(_TIME_IMPORTANCE) - 1)
    added = _affordable(_offered(variables + jumps, interacting, times, one), most_added_columns(rows))
    terms = [*lines, *excesses, *steps, *added]
    return Basis(
        _expansion(terms, [*one, *times]),
        np.cumsum([0, *map(len, terms)]),
        np.array([term.importance for term in terms]),
        len(lines),
        sum(columns[first].is_treatment for first, *_ in members.values()),
    )


def _curve_count(rows: int) -> int:
    return min(max(round(1.2 * rows**0.18), 3), KNOTS // 2)


def _offered(
    variables: list[_Variable], interacting: set[frozenset[str]], times: list[Factor], one: list[Factor]
) -> Iterator[Term]:
    """Every candidate term: curves, products with functions of the stratum, and products of two variables."""
    lines = [Term([each.line for each in shapes], one, importance) for _, shapes, importance in variables]
    curves = [[curve for each in shapes for curve in each.curves] for _, shapes, _ in variables]
    for line, own in zip(lines, curves, strict=True):
        for part, importance in _CURVE_PARTS:
            yield Term(own[part], one, importance * line.importance)
        for time, importance in zip(times, _TIME_IMPORTANCE, strict=False):
            yield Term(line.left, [time], importance * line.importance)
            yield Term(own[:2], [time], 0.2 * importance * line.importance)
    named = zip((each.name for each in variables), lines, curves, strict=True)
    for (name, first, first_curves), (other, second, second_curves) in combinations(named, 2):
        if name == other:
            continue
        both = (
            _INTERACTION_IMPORTANCE if {name, other} in interacting else first.importance * second.importance
        )
        yield Term(first.left, second.left, 0.7 * both)
        for part, importance in _CURVE_PARTS[:2]:
            yield Term(first.left, second_curves[part], 0.25 * importance**2 * both)
            yield Term(first_curves[part], second.left, 0.25 * importance**2 * both)
        yield Term(first_curves[:2], second_curves[:2], 0.08 * both)


def _affordable(offered: Iterator[Term], room: int) -> list[Term]:
    """The most important terms that fit in `room` columns. One with many, as of a category, must be more important."""
    discounted = (
        replace(term, importance=term.importance / max(len(term) / 4, 1) ** 0.5) for term in offered
    )
    taken = []
    for term in sorted(discounted, key=lambda term: -term.importance):
        if 0 < len(term) <= room:
            taken.append(term)
            room -= len(term)
    return taken


def _expansion(terms: list[Term], times: list[Factor]) -> Expansion:
    """The columns of these terms. Only a factor on the right can be one of `times`, the first of which is 1."""
    pairs = [pair for term in terms for pair in product(term.left, term.right)]
    factors = sorted(
        dict.fromkeys(each for pair in pairs for each in pair if each.kind != BY_STRATUM),
        key=lambda factor: (factor.source, factor.kind),
    )
    most_knots = max([2, *(len(factor.knots) for factor in factors if factor.knots is not None)])
    knots = np.full((len(factors), 2 ** (most_knots - 1).bit_length() + 1), np.inf)
    tables = np.zeros((len(factors), max([knots.shape[1], *(len(factor.table) for factor in factors)])))
    for row, factor in enumerate(factors):
        tables[row, : len(factor.table)] = factor.table
        if factor.knots is not None:
            knots[row, : len(factor.knots)] = factor.knots
    position = {factor: row for row, factor in enumerate(factors)}
    kinds, sources = (
        np.array([getattr(each, name) for each in factors], np.int64) for name in ("kind", "source")
    )
    products: dict[tuple[int, int], int] = {}
    columns = [
        (
            products.setdefault((position[left], position.get(right, ALONE)), len(products)),
            times.index(right) if right.kind == BY_STRATUM else 0,
        )
        for left, right in pairs
    ]
    numbered = (np.array(each, np.int64).reshape(-1, 2) for each in (list(products), columns))
    return Expansion.of(kinds, sources, knots, tables, *numbered, np.array([time.table for time in times]))
