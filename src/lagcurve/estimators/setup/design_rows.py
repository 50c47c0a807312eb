"""A shard's design matrix, and the rows that it is made from."""

import polars as pl

from lagcurve.arrays import Array
from lagcurve.engine.storage.store import Shard
from lagcurve.panel.features.design_matrix import Design
from lagcurve.panel.ingest import read_rows
from lagcurve.panel.schema.within import STEP
from lagcurve.shard_keys import ORDER, REDUCED


def design_rows(shard: Shard, design: Design) -> pl.DataFrame:
    """The canonical rows, with the reduced columns, and without any that were set aside and are not needed."""
    rows = read_rows(shard, design.facts)
    rows = rows.drop(design.facts.set_aside.difference(column for column, _ in design.history))
    return rows.hstack(pl.DataFrame(shard.batch(REDUCED))) if design.reduced else rows


def design_matrix(shard: Shard, design: Design) -> Array:
    """The design matrix on the working rows."""
    rows, order = design_rows(shard, design), shard.load(ORDER)
    if len(order) < rows.height:
        needed = rows[STEP] < design.facts.steps
        rows, order = rows.filter(needed), needed.cum_sum().to_numpy()[order] - 1
    return design.matrix(rows, order)
