"""`by=`: the subgroups that share their values of some baseline columns, modifiers or rules over those."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import polars as pl

from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError, listed
from lagcurve.estimators.influence_table import STARTS
from lagcurve.estimators.setup.tallies import HAS_TRIALS
from lagcurve.expressions.checks import require_named_columns
from lagcurve.files.columns.names import is_text
from lagcurve.panel.schema.within import split_lag_name
from lagcurve.policies.rules import Rule, as_expression, describe
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.moments import Subgroup
from lagcurve.results.metadata import TIME_ZERO, FitMetadata
from lagcurve.results.subgroups.rules import evaluated, kept_types, name_of, understood, why_not_kept
from lagcurve.results.written_rules import as_written
from lagcurve.shard_keys import INFLUENCE

By = Rule | Iterable[Rule] | Mapping[str, Rule] | None
_MOST_SUBGROUPS = 200


@dataclass(frozen=True)
class _Grouping:
    """A parsed `by=`, which gives each row of the influence table the values that define its subgroup."""

    rules: dict[str, pl.Expr | str]
    """By the name that each has in a result: a rule, or a column of the influence table as it is."""
    reads: dict[str, str]
    """The influence table's column behind each name that is read."""
    at_time_zero: bool
    """Whether it reads a modifier, which a unit without a time zero does not have."""

    @property
    def columns(self) -> tuple[str, ...]:
        return (*dict.fromkeys(self.reads.values()), *[HAS_TRIALS] * self.at_time_zero)

    def keys(self, table: pl.DataFrame) -> pl.DataFrame:
        """Each row's values, in columns that are named by their position."""
        # Named last, since the methods of a Series would take a name such as "^w$" for a pattern.
        block = pl.DataFrame([table[column].alias(name) for name, column in self.reads.items()])
        keys = {}
        for position, (name, rule) in enumerate(self.rules.items()):
            values = table[rule] if isinstance(rule, str) else evaluated(f"by={name!r}", rule, block)
            if values.dtype.is_nested() or values.dtype.is_object():
                raise LagcurveError(
                    f"by={name!r} has type {values.dtype}. Make it text, a number, or true or false."
                )
            values = values.fill_nan(None) if values.dtype.is_float() else values
            keys[str(position)] = values.cast(pl.String) if is_text(values.dtype) else values
        return pl.DataFrame(keys)

    def members(self, values: pl.DataFrame, table: pl.DataFrame) -> pl.Series:
        inside = self.keys(table).select(
            pl.all_horizontal(pl.col(each.name).eq_missing(each) for each in values)
        )
        return inside.to_series() & table[HAS_TRIALS] if self.at_time_zero else inside.to_series()


def subgroups(data: FitData, by: Any) -> list[Subgroup]:
    """The subgroups in the order of their values; none if `by` is None."""
    if by is None:
        return []
    grouping = _parsed(data, by)
    # A row that only stands in for the eligible ones makes no subgroup by itself.
    with_starts = grouping.at_time_zero and data.metadata.eligible is not None
    each = [pl.concat(units.map(_distinct, grouping, with_starts)).unique() for units in data.imputations]
    values, who = pl.concat(each, how="vertical_relaxed").unique(), f"by={listed(grouping.rules)}"
    if values.height > _MOST_SUBGROUPS:
        raise LagcurveError(f"{who} has more than {_MOST_SUBGROUPS} values. Give a rule that groups them.")
    if any(found.height < values.height for found in each):
        raise LagcurveError(
            f"{who} has values that some imputations lack, so those have no estimate for them. Give a rule that "
            f"merges rare values."
        )
    return [
        Subgroup(
            dict(zip(grouping.rules, own, strict=True)), grouping.columns, partial(grouping.members, own)
        )
        for own in values.sort(pl.all(), nulls_last=True).iter_slices(1)
    ]


def _distinct(shard: Shard, grouping: _Grouping, with_starts: bool) -> pl.DataFrame:
    table = shard.table(INFLUENCE, [*grouping.columns, *[STARTS] * with_starts])
    return (
        grouping.keys(table.filter(pl.col(STARTS) > 0) if with_starts else table)
        .unique()
        .head(_MOST_SUBGROUPS + 1)
    )


def _parsed(data: FitData, by: Any) -> _Grouping:
    metadata, columns = data.metadata, data.metadata.kept_columns
    rules = _named(by, metadata)
    reads = {read: columns[read] for rule in rules.values() for read in names_read(rule)}
    types = {name: dtype for name, dtype in kept_types(data).items() if name in reads}
    parsed = {
        name: columns[rule] if isinstance(rule, str) else understood(f"by={name!r}", rule, types, metadata)
        for name, rule in rules.items()
    }
    return _Grouping(parsed, reads, not reads.keys() <= set(metadata.baseline))


def _named(by: Any, metadata: FitMetadata) -> dict[str, pl.Expr | str]:
    """Each part of `by` under its name, as a kept column's name or as a rule that reads only such columns."""
    parts = [by] if isinstance(by, str) or not isinstance(by, Iterable) else by
    pairs = list(parts.items()) if isinstance(parts, Mapping) else [(_name(part), part) for part in parts]
    rules: dict[str, pl.Expr | str] = {}
    for name, part in pairs:
        if not isinstance(part, str | pl.Expr):
            raise LagcurveError(
                f"by must be the name of a column, a rule, or a list of those, not a {type(part).__name__}."
            )
        name = TIME_ZERO if name == "time" == metadata.time else name
        if not isinstance(name, str) or name in rules:
            raise LagcurveError(
                f"by has {name!r} twice, or not as text. Give each part once, under its own name."
            )
        rules[name] = _checked(_name(part), part, metadata)
    if not rules:
        raise LagcurveError("by is empty. Name a column or a rule, or leave it out.")
    return rules


def _name(part: object) -> str:
    unnamed = (
        isinstance(part, pl.Expr) and part.meta.undo_aliases().meta.eq(part) and not part.meta.is_column()
    )
    return as_written(describe(part)) if unnamed else name_of(part)


def column_or_rule(part: Rule, columns: Collection[str]) -> pl.Expr | str:
    """One part of `by`. Text is a column's name if it is one of `columns`, one word or a lag; and otherwise SQL."""
    if isinstance(part, str) and (part in columns or part.isidentifier() or split_lag_name(part)[1]):
        return part
    rule = as_expression(part)
    require_named_columns(f"by={_name(part)!r}", rule)
    return rule.meta.output_name() if rule.meta.is_column() else rule


def names_read(part: pl.Expr | str) -> list[str]:
    return [part] if isinstance(part, str) else part.meta.root_names()


def _checked(name: str, part: Rule, metadata: FitMetadata) -> pl.Expr | str:
    known = list(metadata.kept_columns)
    part = column_or_rule(
        part, [*known, *metadata.covariates, *metadata.treatment, metadata.outcome, metadata.time]
    )
    if not (reads := names_read(part)):
        raise LagcurveError(
            f"by={name!r} reads no column, so it makes no subgroups. Name one, in double quotes in SQL."
        )
    for read in reads:
        if read not in known:
            subject = f"by={name!r}" if read == name else f"by={name!r} reads {read!r}, which"
            raise LagcurveError(f"{subject} {why_not_kept(read, known, metadata)}")
    return part
