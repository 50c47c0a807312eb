"""The units' influence values as a long, lazy table."""

from collections.abc import Iterator

import polars as pl

from lagcurve.engine.shard_scan import scan_shards
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.influence_table import STARTS, value_column
from lagcurve.panel.schema.roles import ID
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.moments import Selection, means
from lagcurve.shard_keys import INFLUENCE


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
    if metadata.eligible is not None:
        ratios = means(units, Selection(list(cells), many_starts=True))
        # The units' weights have a mean of 1.
        mean_starts = ratios.weight / ratios.units
        for column, estimate in zip(cells, ratios.values.tolist(), strict=True):
            values[column] = estimate + (pl.col(column) - estimate * pl.col(STARTS)) / mean_starts

    def tables(shard: Shard) -> Iterator[pl.DataFrame]:
        table = shard.table(INFLUENCE)
        for column, (name, horizon) in cells.items():
            time = times.new_from_index(horizon, table.height)
            yield table.select(ID, policy=pl.lit(name), time=time, value=values[column].fill_nan(None))

    return scan_shards(units, tables)
