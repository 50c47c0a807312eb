"""A sample of a few thousand rows, for the checks that no sum can make. It does not depend on shards or row order.

Each treatment level at each chosen step has a quota, so a rare treatment is as well seen as a common one.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import polars as pl

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.unit_keys import stable_keys
from lagcurve.kernels.random import uniforms
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.roles import ID
from lagcurve.panel.schema.within import AGE, STEP

MOST_STEPS = 8
_ROWS_AT_FIRST_STEP, _ROWS_AT_LATER_STEPS, _SMALLEST_QUOTA = 500, 200, 8
_CELL, _DRAW, _QUOTA = "cell", "draw", "quota"


def previous(column: str) -> str:
    """The name, in a sample, of the column's value on the unit's row before."""
    return f"previous {column}"


@dataclass(frozen=True)
class Sampling:
    """A plan for sampling `columns` at `steps`, stratified by the level of `treatment`."""

    facts: PanelMetadata
    treatment: str
    steps: tuple[int, ...]
    columns: tuple[str, ...]

    def draw(self, rows: pl.DataFrame, marked: Flags) -> pl.DataFrame:
        """One shard's candidates for the sample, with their previous values. `marked` rows have quotas of their own."""
        steps, is_first = rows[STEP].to_numpy(), rows[AGE].to_numpy() == 0
        firsts = np.flatnonzero(is_first)
        keys = stable_keys(rows[ID][firsts]).repeat(np.diff(firsts, append=len(steps)))
        levels = self._levels(rows[self.treatment])
        chosen = []
        for step in self.steps:
            positions = np.flatnonzero(steps == step)
            draws = uniforms(keys[positions], np.full(len(positions), step))
            cells = 2 * levels[positions].astype(np.intp) + marked[positions]
            kept = _smallest(draws, cells, self._quota(step))
            columns = {"position": positions[kept], _CELL: cells[kept], _DRAW: draws[kept]}
            chosen.append(pl.DataFrame(columns).with_columns(pl.lit(self._quota(step)).alias(_QUOTA)))
        picks = pl.concat(chosen)
        values = rows.select(*dict.fromkeys((STEP, AGE, self.treatment, *self.columns)))
        now = values[picks["position"].to_numpy()]
        earlier = (picks["position"] - 1).set(now[AGE] == 0, None)
        before = [column.gather(earlier).alias(previous(column.name)) for column in values]
        return picks.drop("position").hstack(now).hstack(before)

    def _levels(self, values: pl.Series) -> Array:
        if (levels := self.facts.levels.get(self.treatment)) is None:
            lowest = values.cast(pl.Float64) == self.facts.profiles[self.treatment].low
            return lowest.fill_null(False).to_numpy()
        if levels.dtype == pl.String:
            return levels.search_sorted(values.cast(pl.String)).to_numpy()
        numbers = values.cast(pl.Float64).fill_null(-np.inf).to_numpy()
        return sum((numbers > level for level in levels.cast(pl.Float64)), np.zeros(len(numbers), np.int8))

    def _quota(self, step: int) -> int:
        rows = _ROWS_AT_FIRST_STEP if step == self.steps[0] else _ROWS_AT_LATER_STEPS
        levels = self.facts.levels.get(self.treatment)
        return max(rows // (1 if levels is None else len(levels)), _SMALLEST_QUOTA)


def _smallest(draws: Floats, cells: Array, quota: int) -> Array:
    limits = np.ones(cells.max(initial=0) + 1)
    counts = np.bincount(cells, minlength=1)
    # Draws are uniform, so all but surely the smallest lie below this, and few rows need a closer look.
    near = np.flatnonzero(draws * counts[cells] < 3 * quota + 50)
    draws, cells = draws[near], cells[near]
    for cell in np.flatnonzero(np.bincount(cells) > quota):
        limits[cell] = np.partition(draws[cells == cell], quota - 1)[quota - 1]
    return near[draws <= limits[cells]]


def merged(samples: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """The whole panel's sample, in an order that has nothing to do with its values."""

    def both(left: pl.DataFrame, right: pl.DataFrame) -> pl.DataFrame:
        return pl.concat([left, right]).filter(pl.col(_DRAW).rank("min").over(STEP, _CELL) <= pl.col(_QUOTA))

    sample = reduce(both, samples)
    # Draws are smaller in a crowded cell, but their later digits are not.
    return sample.sort(STEP, pl.col(_DRAW) * 2**26 % 1, _DRAW).drop(_CELL, _DRAW, _QUOTA)


def numbers(sample: pl.DataFrame, columns: Sequence[str]) -> Floats:
    """The sample's `columns` as a matrix (rows × columns), with NaN for null and a code for each level of text."""
    matrix = np.empty((sample.height, len(columns)))
    for index, column in enumerate(columns):
        values = sample.get_column(column)
        if values.dtype == pl.String:
            values = values.rank("dense")
        matrix[:, index] = (values.to_physical() if values.dtype.is_temporal() else values).cast(pl.Float64)
    return matrix


def groups(*keys: Floats) -> list[Array]:
    """The positions of the rows that share each combination of the keys."""
    _, codes = np.unique(np.nan_to_num(np.column_stack(keys), nan=np.inf), axis=0, return_inverse=True)
    order = np.argsort(codes.ravel(), kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes.ravel()[order])) + 1)
