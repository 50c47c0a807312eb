"""The columns that a user's estimator is given: an array, or a frame if it picks them by name."""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
import polars as pl
from sklearn.compose import ColumnTransformer, make_column_selector

from lagcurve.arrays import Array, Floats
from lagcurve.learners.sklearn.introspection import parts

_STRATUM = "step"


@dataclass(frozen=True)
class Features:
    """An estimator's input: the `stored` columns, then the stratum's number, then indicators of some strata."""

    stored: tuple[str, ...]
    categories: tuple[int, ...]
    """The strata that get an indicator."""

    @property
    def names(self) -> list[str]:
        distinct: dict[str, None] = {}
        for name in (*self.stored, _STRATUM, *(f"{_STRATUM}={stratum}" for stratum in self.categories)):
            while name in distinct:
                name += "_"
            distinct[name] = None
        return list(distinct)

    def array(self, x: Array, strata: Array) -> Floats:
        """The features as an array: always a new one, since an estimator may change its input in place."""
        indicators = strata[:, None] == np.array(self.categories, int)
        return np.concatenate([x, strata[:, None], indicators], axis=1, dtype=np.float64)

    def frame(self, array: Floats) -> Any:
        if find_spec("pandas") is None:
            return pl.DataFrame(array, self.names, orient="row")
        import pandas as pd

        return pd.DataFrame(array, columns=self.names, copy=False)


def asks_for_names(estimator: Any) -> bool:
    """Whether an estimator's parameters show that it picks columns by name. Others show it by failing."""
    for part in parts(estimator):
        for *_, columns in part.transformers if isinstance(part, ColumnTransformer) else ():
            chosen = [columns.start, columns.stop] if isinstance(columns, slice) else np.ravel([columns])
            if any(isinstance(each, str | make_column_selector) for each in chosen):
                return True
    return False


def drops_columns(fitted: Any, given: Any, other: Any) -> bool:
    """Whether a pipeline starts by choosing columns, and chooses none in which these two inputs differ."""
    steps = getattr(getattr(fitted, "best_estimator_", fitted), "steps", None)
    if not (isinstance(steps, list) and isinstance(chooser := steps[0][1], ColumnTransformer)):
        return False
    one, two = (chooser.transform(rows) for rows in (given, other))
    return np.array_equal(*(each.toarray() if hasattr(each, "toarray") else each for each in (one, two)))
