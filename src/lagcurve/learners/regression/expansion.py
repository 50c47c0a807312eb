"""The columns that a linear or logistic model is fitted on: the stored ones, or functions of them."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from lagcurve.arrays import Array, Floats, read_only
from lagcurve.kernels.basis import ALONE, PLAIN, Recipe
from lagcurve.kernels.glm import scores
from lagcurve.learners.regression.rows import Rows


@dataclass(frozen=True, eq=False)
class Expansion:
    """A basis expansion: the map from a row's stored columns and stratum to a model's columns."""

    recipe: Recipe

    @classmethod
    def of(cls, *parts: Array) -> "Expansion":
        return cls(Recipe(*(read_only(part, part.dtype.type) for part in parts)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Expansion.of, tuple(self.recipe)

    def __len__(self) -> int:
        return len(self.recipe.columns)

    def __call__(self, x: Array, strata: Array) -> Floats:
        """The model's columns on these rows, as rows × columns."""
        result = np.empty((len(self), len(x)))
        each_alone = np.eye(len(self), len(self) + self.recipe.by_stratum.shape[1])
        scores(*Rows.of(x, strata).place, self.recipe, each_alone[None], result)
        return result.T

    def only(self, columns: Array) -> "Expansion":
        """The expansion with only these columns, and without the factors that they do not use."""
        *factors, products, chosen, by_stratum = self.recipe
        chosen = chosen[columns]
        kept, chosen[:, 0] = np.unique(chosen[:, 0], return_inverse=True)
        products = products[kept]
        present = products != ALONE
        used, products[present] = np.unique(products[present], return_inverse=True)
        return Expansion.of(*(part[used] for part in factors), products, chosen, by_stratum)


@lru_cache(maxsize=32)
def as_stored(width: int, strata: int) -> Expansion:
    """The identity expansion of the first `width` columns."""
    each, unused = np.arange(width, dtype=np.int64), np.zeros((width, 0))
    products, columns = (np.column_stack([each, np.full_like(each, second)]) for second in (ALONE, 0))
    kinds = np.full_like(each, PLAIN)
    return Expansion.of(kinds, each, unused, unused, products, columns, np.ones((1, strata)))
