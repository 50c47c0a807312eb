"""Questions about the weights: each unit's own, and the balance that they give."""

from collections.abc import Iterator

import polars as pl

from lagcurve.engine.shard_scan import scan_shards
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError
from lagcurve.estimators.influence_table import weight_column
from lagcurve.panel.schema.roles import ID
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.moments import Selection
from lagcurve.results.post_estimation.influence_values import mean_over_imputations


def unit_weights(data: FitData) -> pl.LazyFrame:
    data.require_influence("weights", "weight models")
    if not data.metadata.keeps_weights:
        raise data.not_kept("weights")
    names, horizons, times = data.policies, data.metadata.horizons, data.times
    columns = data.metadata.columns(weight_column, range(len(names)))
    selection = Selection(columns, split=data.metadata.splits_units)

    def tables(shard: Shard) -> Iterator[pl.DataFrame]:
        table = selection.table(shard, ID)
        for index, name in enumerate(names):
            for horizon in horizons:
                time, weight = (
                    times.new_from_index(horizon, table.height),
                    pl.col(weight_column(index, horizon)),
                )
                yield table.select(ID, policy=pl.lit(name), time=time, weight=weight.cast(pl.Float64))

    return mean_over_imputations([scan_shards(units, tables) for units in data.imputations], "weight")


def balance(data: FitData, policy: str | None, reference: str | None) -> pl.DataFrame:
    data.require_influence("balance", "weights")
    table = data.recorded("balance")
    if policy is None:
        if reference is not None:
            raise LagcurveError(
                f"reference={reference!r} needs a policy to compare with it. Give both, or neither."
            )
        return table
    own = table.filter(policy=data.policies[data.position(policy)])
    if reference is None:
        return own
    return _between(own, table.filter(policy=data.policies[data.position(reference)]), policy, reference)


def _between(own: pl.DataFrame, other: pl.DataFrame, policy: str, reference: str) -> pl.DataFrame:
    """One policy's standardised differences less another's. They count as 0 at a time when a policy does not act."""

    def of(table: pl.DataFrame, column: pl.Expr) -> pl.Expr:
        return pl.when(pl.col("time").is_in(table["time"].implode())).then(column).otherwise(0.0)

    both = own.join(
        other, ["time", "column"], "full", suffix=" there", coalesce=True, maintain_order="left_right"
    )
    differences = {
        name: of(own, pl.col(name)) - of(other, pl.col(f"{name} there"))
        for name in own.drop("policy", "time", "column").columns
    }
    labels = pl.lit(policy).alias("policy"), pl.lit(reference).alias("reference")
    return both.select(*labels, "time", "column", **differences).sort("time", maintain_order=True)
