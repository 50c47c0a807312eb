"""The history's codes, rare indicators and levels of large categories, with their lags, as one sparse matrix."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from lagcurve.arrays import Array
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.rows.wide_tables import MOST_INDICATORS
from lagcurve.panel.schema import within
from lagcurve.panel.schema.column_stats import ColumnStats

FEWEST_ROWS = 5
"""A code on fewer rows than this gets no indicator, and counts only in the number of a row's codes."""


class Indicator(NamedTuple):
    """One column of the sparse matrix."""

    column: str
    lag: int
    level: Any
    """Its code or level. It is None for a 0/1 column, and `MISSING` for the flag that a value is null."""


class _Missing:
    def __reduce__(self) -> str:
        return "MISSING"


MISSING = _Missing()


@dataclass(frozen=True)
class IndicatorDesign:
    """The sparse matrix's columns: the baseline's indicators, then the covariates', and those again for each lag."""

    facts: PanelMetadata

    @cached_property
    def _levels(self) -> dict[str, dict[str, list[Any]]]:
        """For each role and each of its columns, the levels that get an indicator."""
        facts = self.facts
        return {
            role: {
                column: _levels_of(facts.profiles[column], MOST_INDICATORS // len(self._lags(role)))
                for column in facts.roles.columns(role)
                if facts.is_sparse(column)
            }
            for role in ("baseline", "covariates")
        }

    def _lags(self, role: str) -> range:
        return range(1 if role == "baseline" else self.facts.roles.depth(self.facts.steps) + 1)

    @cached_property
    def indicators(self) -> list[Indicator]:
        return [
            Indicator(column, lag, level)
            for role, columns in self._levels.items()
            for lag in self._lags(role)
            for column, levels in columns.items()
            for level in levels
        ]

    @cached_property
    def names(self) -> list[str]:
        def name(column: str, lag: int, level: Any) -> str:
            stem = self.facts.roles.names[column]
            stem = within.lag_name(stem, lag) if lag else stem
            return stem if level is None else f"{stem} is missing" if level is MISSING else f"{stem}={level}"

        return [name(*each) for each in self.indicators]

    def matrix(self, rows: pl.DataFrame, order: Array) -> Any:
        """The indicators as one of SciPy's compressed sparse row arrays, with the rows taken in `order`."""
        from scipy import sparse

        ages, parts = rows[within.AGE].to_numpy()[order], []
        for role, columns in self._levels.items():
            if not columns:
                continue
            given = rows.select(list(columns)).to_dict()
            carried = (within.carried(pl.col(name)) for name, values in given.items() if values.has_nulls())
            known = given | rows.select(carried).to_dict()
            places, positions, width = [], [], 0
            for column, levels in columns.items():
                own, among = _ones(known[column], given[column], levels)
                places.append(own)
                positions.append(among + width)
                width += len(levels)
            ones = np.ones(sum(map(len, places)), bool), (np.concatenate(places), np.concatenate(positions))
            # The last row is empty, and stands for those before a unit's first.
            unlagged = sparse.csr_array(ones, (rows.height + 1, width))
            parts += [unlagged[np.where(ages >= lag, order - lag, rows.height)] for lag in self._lags(role)]
        return sparse.hstack(parts, format="csr") if parts else sparse.csr_array((len(order), 0), dtype=bool)


def _levels_of(profile: ColumnStats, most: int) -> list[Any]:
    if profile.is_list:
        common = sorted(code for code, rows in profile.codes.items() if rows >= FEWEST_ROWS)
        return sorted(sorted(common, key=lambda code: -profile.codes[code])[:most])
    levels: list[Any] = sorted(profile.levels) if profile.is_category else [None]
    return levels[len(levels) == 2 :] + [MISSING] * bool(profile.nulls)


def _ones(known: pl.Series, given: pl.Series, levels: list[Any]) -> tuple[Array, Array]:
    """The row of each 1 and its position among the levels. `known` is `given`, with values carried over its nulls."""
    has_flag = bool(levels) and levels[-1] is MISSING
    values, rows = levels[: len(levels) - has_flag], np.arange(len(known), dtype=np.int32)
    if values == [None]:
        rows = rows[known.to_physical().cast(pl.Float32).to_numpy() == 1]
        positions = np.zeros(len(rows), np.int32)
    else:
        if known.dtype == pl.List:
            rows = rows.repeat(known.list.len().fill_null(0).to_numpy())
            known = known.explode(empty_as_null=False, keep_nulls=False)
        if not known.dtype.is_integer() and known.dtype != pl.String:
            known = known.cast(pl.Float64)
        numbered = (
            pl.Series(values, strict=False).cast(known.dtype),
            pl.Series(range(len(values)), dtype=pl.Int32),
        )
        positions = known.replace_strict(*numbered, default=-1, return_dtype=pl.Int32).to_numpy()
        rows, positions = rows[positions >= 0], positions[positions >= 0]
    missing = given.is_null().arg_true().to_numpy().astype(np.int32) if has_flag else rows[:0]
    return np.append(rows, missing), np.append(positions, np.full(len(missing), len(values), np.int32))
