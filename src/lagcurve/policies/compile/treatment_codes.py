"""Discrete treatments as small whole numbers."""

import numpy as np
import polars as pl

from lagcurve.arrays import Array
from lagcurve.panel.rows.metadata import PanelMetadata


def treatment_codes(treatments: pl.DataFrame, facts: PanelMetadata) -> Array:
    """Each row's position in `PanelMetadata.combinations`, or -1."""
    (first, levels), *others = facts.levels.items()
    codes, known = (level_positions(table[first], levels) for table in (treatments, facts.combinations))
    for column, levels in others:
        # Numbering the combinations so far afresh keeps the codes small however many columns there are.
        size, positions = np.int64(len(levels)), level_positions(treatments[column], levels)
        pairs, known = np.unique(
            known * size + level_positions(facts.combinations[column], levels), return_inverse=True
        )
        wanted = np.where((codes < 0) | (positions < 0), -1, codes * size + positions)
        found = np.searchsorted(pairs, wanted).clip(max=len(pairs) - 1)
        codes = np.where(pairs[found] == wanted, found, -1)
    return codes


def level_positions(values: pl.Series, levels: pl.Series) -> Array:
    """Each value's position among the levels, of which there are at most 100, or -1."""
    if levels.dtype == pl.String:
        return values.replace_strict(levels, range(len(levels)), default=-1, return_dtype=pl.Int8).to_numpy()
    known, numbers = levels.cast(pl.Float64).to_numpy(), values.cast(pl.Float64).to_numpy()
    # 0.1 + 0.2 is the level 0.3, also if that was stored in single precision.
    precision = 1e-12 if levels.dtype.is_integer() else 2e-7
    tolerance = min(precision * np.abs(known).max(), 1e-3 * np.diff(known).min(initial=np.inf))
    positions = np.full(len(numbers), -1, np.int8)
    for position, level in enumerate(known):
        positions += ((numbers >= level - tolerance) & (numbers <= level + tolerance)) * np.int8(position + 1)
    return positions
