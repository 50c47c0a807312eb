"""The units' influence values as a long, lazy table."""

from collections.abc import Iterator

import polars as pl

from lagcurve.engine.shard_scan import scan_shards
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.influence_table import value_column
from lagcurve.panel.schema.roles import ID
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.moments import Selection, means


def influence_values(data: FitData) -> pl.LazyFrame:
    return mean_over_imputations([_of_imputation(units, data) for units in data.imputations], "value")


def mean_over_imputations(each: list[pl.LazyFrame], column: str) -> pl.LazyFrame:
    if len(each) == 1:
        return each[0]
    every = pl.concat(each, how="vertical_relaxed")
    return every.group_by(ID, "policy", "time", maintain_order=True).agg(pl.col(column).mean())


def _of_imputation(units: Shards, data: FitData) -> pl.LazyFrame:
    metadata, times = data.metadata, data.times
    cells = {
        value_column(index, horizon): (name, horizon)
        for index, name in enumerate(metadata.policies)
        for horizon in metadata.horizons
    }
    values = {column: pl.col(column) for column in cells}
    selection = Selection(list(cells), None, metadata.counts(len(metadata.policies)), metadata.splits_units)
    if selection.counts:
        ratios = means(units, selection)
        # The units' weights have a mean of 1.
        each = zip(
            cells,
            selection.counts,
            ratios.values.tolist(),
            (ratios.weights / ratios.units).tolist(),
            strict=True,
        )
        for column, starts, estimate, mean_starts in each:
            values[column] = estimate + (pl.col(column) - estimate * pl.col(starts)) / mean_starts

    def tables(shard: Shard) -> Iterator[pl.DataFrame]:
        table = selection.table(shard, ID)
        for column, (name, horizon) in cells.items():
            time = times.new_from_index(horizon, table.height)
            yield table.select(ID, policy=pl.lit(name), time=time, value=values[column].fill_nan(None))

    return scan_shards(units, tables)
