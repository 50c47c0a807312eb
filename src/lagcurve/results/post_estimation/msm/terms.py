"""The terms of a regression: rules over time, baseline columns and policies' attributes, as columns of numbers."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from lagcurve.arrays import Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError, listed, shown, suggestion, warn
from lagcurve.estimators.setup.folds import GROUP
from lagcurve.expressions.category_levels import Levels
from lagcurve.expressions.checks import is_row_by_row, require_named_columns, rule_errors_explained
from lagcurve.expressions.coercion import Interpreter, wide_type
from lagcurve.files.columns.names import is_text
from lagcurve.panel.schema.within import split_lag_name
from lagcurve.polars_internals.expression_text import may_omit
from lagcurve.policies.rules import as_expression, describe
from lagcurve.results.metadata import FitMetadata
from lagcurve.shard_keys import INFLUENCE

INTERCEPT = "intercept"
MOST_TERMS = 300
_VALUES_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Terms:
    rules: dict[str, pl.Expr]
    cells: pl.DataFrame
    """A row for each policy and time, with all that a rule may read of it."""
    baseline: dict[str, str]
    """For each baseline column of the influence table that the rules read, the name by which they read it."""
    levels: dict[str, list[str]]
    """For a term that gives text, the levels that get an indicator: all but the first."""

    @property
    def names(self) -> list[str]:
        names = [INTERCEPT]
        for name in self.rules:
            names += [f"{name} = {level}" for level in self.levels[name]] if name in self.levels else [name]
        return names

    def read(self, shard: Shard) -> pl.DataFrame:
        """The cluster keys of a shard's units, and the baseline columns that the terms read."""
        return shard.table(INFLUENCE, [GROUP, *self.baseline])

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
                read = (units[column].gather(row).alias(name) for column, name in self.baseline.items())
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


def parse_terms(terms: Any, cells: pl.DataFrame, metadata: FitMetadata, stored: pl.Schema) -> Terms:
    """The user's `terms`, checked and typed. `stored` has the types of the influence table's baseline columns."""
    rules = _named(terms)
    columns = metadata.baseline_columns
    own_clock = metadata.time_label == metadata.time
    reads = {read: name for name, rule in rules.items() for read in rule.meta.root_names()}
    if own_clock and metadata.time in reads and metadata.time not in cells.columns:
        cells = cells.with_columns(cells["time"].alias(metadata.time))
    for read, name in reads.items():
        if (read in columns) == (read in cells.columns):
            raise _unreadable(name, read, [*cells.columns, *columns], metadata)
    types = dict(cells.schema) | {name: stored[columns[name]] for name in reads if name in columns}
    types |= {name: pl.Enum(order) for name, order in (metadata.orders or {}).items() if name in reads}
    understood = {name: _understood(name, rule, types, metadata) for name, rule in rules.items()}
    return Terms(understood, cells, {columns[name]: name for name in reads if name in columns}, {})


def _named(terms: Any) -> dict[str, pl.Expr]:
    if isinstance(terms, str | pl.Expr):
        terms = [terms]
    if not isinstance(terms, Iterable):
        raise LagcurveError(f'terms={terms!r} must be a list or dict of rules, such as ["time", "age > 60"].')
    pairs = terms.items() if isinstance(terms, Mapping) else ((_name_of(rule), rule) for rule in terms)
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


def _name_of(rule: object) -> str:
    if not isinstance(rule, pl.Expr):
        return str(rule)
    if rule.meta.is_column() or not rule.meta.undo_aliases().meta.eq(rule):
        return rule.meta.output_name()
    return describe(rule) if may_omit(str(rule)) else str(rule)


def _unreadable(name: str, read: str, known: list[str], metadata: FitMetadata) -> LagcurveError:
    later = [*metadata.covariates, *metadata.treatment, metadata.outcome]
    column, lag = split_lag_name(read)
    if read in known:
        cause = (
            "which is both a baseline column and the policy, the time or an attribute. Rename one of them."
        )
    elif lag or column in (*later, metadata.competing, metadata.censored):
        cause = (
            "which is measured after baseline, so the policy may change it. Use a baseline column that holds its "
            "first value, or for a dose an attribute of the policies."
        )
    else:
        cause = (
            f"which is not the time, the policy, an attribute or a baseline column. {suggestion(read, known)} "
            f"(In SQL, a text value goes in single quotes.)"
        )
    return LagcurveError(f"Term {name!r} reads {read!r}, {cause}")


def _understood(name: str, rule: pl.Expr, types: dict[str, pl.DataType], metadata: FitMetadata) -> pl.Expr:
    levels = {read: Levels.of(read, dtype, metadata.labels.get(read)) for read, dtype in types.items()}
    interpreter = Interpreter(f"Term {name!r}", types, levels)
    with rule_errors_explained(f"Term {name!r}"):
        understood = interpreter.interpret(rule)
        row_by_row = is_row_by_row(understood, interpreter.schema)
    if interpreter.alphabetical:
        raise LagcurveError(
            f"Term {name!r} compares {listed(interpreter.alphabetical)} by order, but the fit has its levels as "
            f"plain text. List the levels, with IN (...) or is_in, or estimate with the column as a pl.Enum."
        )
    if metadata.orders is None and (unknown := interpreter.by_order.keys() & metadata.baseline):
        warn(
            f"Term {name!r} is handed {listed(sorted(unknown))} as plain text, since the fit does not record "
            f"whether its levels had an order. If the term needs one, cast the column to pl.Enum within it."
        )
    if not row_by_row:
        raise LagcurveError(
            f"Term {name!r} looks across rows (a mean, a rank or the like), so its value would depend on how the "
            f"units are split. Compute the number first, and write it into the rule."
        )
    return understood


def _evaluated(name: str, rule: pl.Expr, block: pl.DataFrame) -> pl.Series:
    wide = pl.DataFrame([column.cast(wide_type(column.dtype)) for column in block])
    with rule_errors_explained(f"Term {name!r}"):
        values = wide.select(term=rule).to_series()
    if len(values) != block.height:
        values = values.new_from_index(0, block.height)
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
