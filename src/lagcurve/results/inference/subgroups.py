"""The groups of units that share a value of a baseline column."""

import polars as pl

from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError, suggestion
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.moments import Subgroup
from lagcurve.shard_keys import INFLUENCE

_MOST_SUBGROUPS = 200


def subgroups(data: FitData, by: str | None) -> list[Subgroup | None]:
    if by is None:
        return [None]
    if not isinstance(by, str):
        raise LagcurveError(f"by must be the name of one baseline column, not a {type(by).__name__}.")
    if by in data.metadata.treatment:
        raise LagcurveError(
            f"by={by!r} is the treatment, and subgroups must be fixed before it; a baseline copy of it would "
            f"bias the fit. For the effect on the treated, pass lc.estimate a rule that reads the treatment, such "
            f"as eligible=pl.col({by!r}) == 1, with follow_up."
        )
    baseline = data.metadata.baseline_columns
    if by not in baseline:
        hint = suggestion(str(by), baseline) if baseline else "List it under baseline in the panel."
        raise LagcurveError(f"by={by!r} must be one of the panel's baseline columns. {hint}")
    column = baseline[by]
    each = [pl.concat(units.map(_distinct, column)).unique() for units in data.imputations]
    values = pl.concat([found.to_frame() for found in each], how="vertical_relaxed").to_series()
    values = values.unique().sort(nulls_last=True)
    if len(values) > _MOST_SUBGROUPS:
        raise LagcurveError(
            f"by={by!r} has more than {_MOST_SUBGROUPS} values. Add a baseline column that groups them."
        )
    if any(len(found) < len(values) for found in each):
        raise LagcurveError(
            f"by={by!r} has values that some imputations lack, so those have no estimate for them. Add a baseline "
            f"column that merges rare values."
        )
    return [Subgroup(column, values[index : index + 1]) for index in range(len(values))]


def _distinct(shard: Shard, column: str) -> pl.Series:
    return shard.table(INFLUENCE, [column])[column].unique().head(_MOST_SUBGROUPS + 1)
