"""The terms of a regression: rules over time, baseline columns, modifiers and policies' attributes, as numbers."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from lagcurve.arrays import Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError, listed, shown
from lagcurve.estimators.setup.folds import GROUP
from lagcurve.estimators.setup.tallies import HAS_TRIALS
from lagcurve.expressions.checks import require_named_columns
from lagcurve.files.columns.names import is_text
from lagcurve.policies.rules import as_expression
from lagcurve.results.metadata import TIME_ZERO, FitMetadata
from lagcurve.results.subgroups.rules import evaluated, name_of, understood, why_not_kept
from lagcurve.shard_keys import INFLUENCE

INTERCEPT = "intercept"
PERIOD = "period"
"""A further name for the curve's time."""
MOST_TERMS = 300
_VALUES_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Terms:
    """A regression's parsed terms, which give its design matrix for any units."""

    rules: dict[str, pl.Expr]
    cells: pl.DataFrame
    """A row for each policy and time, with all that a rule may read of it."""
    kept: dict[str, str]
    """For each baseline column and modifier that the rules read, its column of the influence table."""
    levels: dict[str, list[str]]
    """For a term that gives text, the levels that get an indicator: all but the first."""
    at_time_zero: bool
    """Whether they read a modifier, which a unit without a time zero does not have."""

    @property
    def names(self) -> list[str]:
        names = [INTERCEPT]
        for name in self.rules:
            names += [f"{name} = {level}" for level in self.levels[name]] if name in self.levels else [name]
        return names

    def read(self, shard: Shard, *others: str) -> pl.DataFrame:
        """The cluster keys of a shard's tallies, the columns that the terms read, and these others."""
        columns = dict.fromkeys([GROUP, *self.kept.values(), *others, *[HAS_TRIALS] * self.at_time_zero])
        table = shard.table(INFLUENCE, list(columns))
        return table.filter(HAS_TRIALS) if self.at_time_zero else table

    def values(self, units: pl.DataFrame) -> Iterator[tuple[slice, slice, list[pl.Series]]]:
        """Yield blocks of cells and units: the two slices, and each rule's values there, a cell at a time."""
        most = max(_VALUES_AT_ONCE // len(self.names), 1)
        across = max(most // max(units.height, 1), 1)
        for start in range(0, units.height, most):
            rows = slice(start, min(start + most, units.height))
            for first in range(0, self.cells.height, across):
                cells = slice(first, min(first + across, self.cells.height))
                cell, row = np.mgrid[cells, rows].reshape(2, -1)
                # Named last, since the methods of a Series would take a name such as "^w$" for a pattern.
                read = (units[column].gather(row).alias(name) for name, column in self.kept.items())
                block = pl.DataFrame([*self.cells[cell], *read])
                yield cells, rows, [_evaluated(name, rule, block) for name, rule in self.rules.items()]

    def matrices(self, units: pl.DataFrame) -> Iterator[tuple[slice, slice, Floats]]:
        """Yield blocks of the design matrix: a slice of cells, one of units, and an array of cells × units × terms."""
        for cells, rows, values in self.values(units):
            shape = (cells.stop - cells.start, rows.stop - rows.start)
            columns: list[Any] = [np.ones(shape[0] * shape[1])]
            for name, each in zip(self.rules, values, strict=True):
                if name in self.levels:
                    columns += [(each == level).to_numpy() for level in self.levels[name]]
                else:
                    columns.append(each.to_numpy())
            yield cells, rows, np.stack(columns, axis=1).reshape(*shape, -1)

    def with_levels(self, seen: dict[str, set[str]]) -> "Terms":
        """A copy with an indicator for all but the first of the levels `seen` of each text term."""
        for name, levels in seen.items():
            if len(levels) < 2:
                raise LagcurveError(
                    f"Term {name!r} is always {listed(levels)}, like the intercept. Leave it out."
                )
        # Policies keep the order in which they were given, so that the first is the one compared with.
        order = {name: index for index, name in enumerate(self.cells["policy"].unique(maintain_order=True))}
        indicated = {
            name: sorted(levels, key=order.__getitem__ if levels <= order.keys() else None)[1:]
            for name, levels in seen.items()
        }
        terms = replace(self, levels=indicated)
        if len(terms.names) > MOST_TERMS:
            raise LagcurveError(f"There are more than {MOST_TERMS} terms, with text's levels. Use fewer.")
        return terms


def parse_terms(
    terms: Any, cells: pl.DataFrame, metadata: FitMetadata, kept: dict[str, pl.DataType]
) -> Terms:
    """The user's `terms`, checked and typed. `kept` has the types of the baseline columns and modifiers."""
    rules, columns = _named(terms), metadata.kept_columns
    reads = {read: name for name, rule in rules.items() for read in rule.meta.root_names()}
    own_clock = metadata.time_label == metadata.time
    for other in (PERIOD, *[metadata.time] * own_clock):
        if other in reads and other not in (*cells.columns, *columns):
            cells = cells.with_columns(cells["time"].alias(other))
    for read, name in reads.items():
        if (read in columns) == (read in cells.columns):
            raise _unreadable(name, read, [*cells.columns, *columns], metadata)
    read_columns = {name: columns[name] for name in reads if name in columns}
    types = dict(cells.schema) | {name: kept[name] for name in read_columns}
    parsed = {name: understood(f"Term {name!r}", rule, types, metadata) for name, rule in rules.items()}
    return Terms(parsed, cells, read_columns, {}, not read_columns.keys() <= set(metadata.baseline))


def _named(terms: Any) -> dict[str, pl.Expr]:
    if isinstance(terms, str | pl.Expr):
        terms = [terms]
    if not isinstance(terms, Iterable):
        raise LagcurveError(f'terms={terms!r} must be a list or dict of rules, such as ["time", "age > 60"].')
    pairs = terms.items() if isinstance(terms, Mapping) else ((name_of(rule), rule) for rule in terms)
    rules: dict[str, pl.Expr] = {}
    for name, rule in pairs:
        if not isinstance(rule, str | pl.Expr):
            raise LagcurveError(f"A term is a Polars expression or an SQL string, and {rule!r} is neither.")
        if not isinstance(name, str) or name in (*rules, INTERCEPT):
            raise LagcurveError(
                f"Term {name!r} needs a name of its own, as text. Give each term once, or pass a dict from name to "
                f"rule. The intercept is always there."
            )
        rules[name] = as_expression(rule)
        require_named_columns(f"Term {name!r}", rules[name])
    return rules


def _unreadable(name: str, read: str, known: list[str], metadata: FitMetadata) -> LagcurveError:
    if read == "time" and read in metadata.modifiers:
        cause = f"is both the period and the time column at time zero. Write {PERIOD} or {TIME_ZERO}."
    elif read in known:
        cause = "is both a baseline column or modifier, and the policy, the time or an attribute. Rename one of them."
    else:
        cause = why_not_kept(read, known, metadata)
    return LagcurveError(f"Term {name!r} reads {read!r}, which {cause}")


def _evaluated(name: str, rule: pl.Expr, block: pl.DataFrame) -> pl.Series:
    values = evaluated(f"Term {name!r}", rule, block)
    if is_text(values.dtype):
        values = values.cast(pl.String)
    elif values.dtype.is_numeric() or values.dtype in (pl.Boolean, pl.Null):
        values = values.cast(pl.Float64)
    else:
        raise LagcurveError(
            f"Term {name!r} has type {values.dtype}. Make it a number, as EXTRACT(year FROM time) does of a date."
        )
    unusable = values.is_null() if values.dtype == pl.String else ~(values.abs() < 1e100).fill_null(False)
    if unusable.any():
        row = block.filter(unusable).row(0, named=True)
        where = ", ".join(f"{read} is {shown(row[read])}" for read in dict.fromkeys(rule.meta.root_names()))
        raise LagcurveError(
            f"Term {name!r} is null or infinite{f' where {where}' if where else ''}, and no unit is dropped. Give it "
            f"a value there, as COALESCE(x, 0) does, with x IS NULL as a further term."
        )
    return values
