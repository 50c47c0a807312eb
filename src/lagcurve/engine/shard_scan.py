"""Read the tables of many shards as one lazy table."""

from collections.abc import Callable, Iterator

import polars as pl

from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.polars_internals.io_source import scan_python


def scan_table(shards: Shards, name: str) -> pl.LazyFrame:
    """The table called `name` in every shard, as one lazy table."""
    return scan_shards(shards, lambda shard: iter([shard.table(name)]))


def scan_shards(shards: Shards, read: Callable[[Shard], Iterator[pl.DataFrame]]) -> pl.LazyFrame:
    """A lazy table of what `read` yields for each shard in turn. It keeps the shards, and so their files, alive."""

    def batches(
        columns: list[str] | None, predicate: pl.Expr | None, limit: int | None
    ) -> Iterator[pl.DataFrame]:
        for table in (table for shard in shards.items for table in read(shard)):
            if limit is not None:
                table = table.head(limit)
                limit -= table.height
            if predicate is not None:
                table = table.filter(predicate)
            yield table if columns is None else pl.DataFrame([table.get_column(name) for name in columns])
            if limit == 0:
                return

    if len(shards.items) == 1:
        return pl.concat(read(shards.items[0])).lazy()
    return scan_python(batches, next(read(shards.items[0])).schema)
