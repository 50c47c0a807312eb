"""Merge the corresponding tables of several repeats or imputations into one."""

from collections.abc import Sequence

import polars as pl


def averaged(tables: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """The tables' mean, over rows with the same time and labels.

    Counts stay whole. A column that an older fit's table lacks is left out.
    """
    shared = [name for name in tables[0].columns if all(name in table.columns for table in tables)]
    tables = [table.select(shared) for table in tables]
    schema = tables[0].schema
    numbers = [name for name, dtype in schema.items() if dtype.is_numeric() and name != "time"]
    means = (
        pl.concat(tables, how="vertical_relaxed")
        .group_by([name for name in schema if name not in numbers], maintain_order=True)
        .agg(pl.col(numbers).mean())
    )
    whole = [pl.col(name).round().cast(schema[name]) for name in numbers if schema[name].is_integer()]
    return means.with_columns(whole).select(schema.names())


def stacked(tables: Sequence[pl.DataFrame], column: str) -> pl.DataFrame:
    """The tables one below the other, numbered from 1 in `column`."""
    numbered = (table.with_columns(pl.lit(number).alias(column)) for number, table in enumerate(tables, 1))
    return pl.concat(numbered, how="vertical_relaxed")
