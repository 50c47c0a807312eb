"""Who was studied: the columns at time zero, for everyone and by the treatment received, and what is missing."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from lagcurve.arrays import Array
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.context import Record
from lagcurve.panel.rows.indicators import response_of
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.column_stats import ColumnStats, profile_each
from lagcurve.panel.schema.roles import OUTCOME
from lagcurve.panel.schema.within import UNIT
from lagcurve.shard_keys import ENROLLED, ORDER, RECEIVED, ROWS, TRIALS

_MOST_GROUPS = 5
_MOST_LEVELS = 20
_COMPARATORS = "comparators"
_Found = tuple[ColumnStats, Counter[Any], Counter[Any]]
"""One column's statistics in one group, the count of each level if it is a category, and the units behind its figures:
by level, or under None."""


def characteristics(shards: Shards, facts: PanelMetadata) -> list[Record]:
    """The baseline table: `group, column, level, rows, known`, with a level's `count`, or `mean` and `deviation`.

    Where a unit may have several time zeros, `units` says how many lie behind the figure.
    """
    roles, columns, groups = facts.roles, _columns(facts), _groups(facts)
    if not columns:
        return []
    found: tuple[tuple[_Found, ...], ...] = shards.sum(_summarise, facts, columns, len(groups))
    records = []
    for group, summaries in zip([None, _COMPARATORS, *groups], found, strict=True):
        for column, (own, counts, units), (_, everyone, _) in zip(columns, summaries, found[0], strict=True):
            whole = facts.profiles[column]
            name = roles.names[column] + _unit(whole.dtype)
            record = {"group": group, "column": name, "rows": own.count + own.nulls, "known": own.count}
            record |= {"units": units[None]} if len(facts.scope.starts) > 1 else {}
            if not record["rows"]:
                continue
            if whole.is_category and everyone:
                records += [
                    record | each
                    for each in _levels(counts, everyone, units if "units" in record else counts)
                ]
            elif whole.is_indicator and not whole.dtype.is_temporal():
                records.append(record | {"count": round(own.mean * own.count)})
            else:
                deviation = (own.squares / (own.count - 1)) ** 0.5 if own.count > 1 else None
                records.append(record | {"mean": own.mean if own.count else None, "deviation": deviation})
    return records


def missingness(shards: Shards, facts: PanelMetadata) -> list[Record]:
    """For each column, on how many of the `rows` under study it is `missing`, and in how many `units`."""
    roles = facts.roles
    role_of = {each.column: each.role if each.index else "outcome" for each in roles.outcomes}
    # With the outcome first, the one that counts is the next row's.
    incomplete = {each.column: response_of(each, roles) for each in roles.outcomes}
    role_of |= dict.fromkeys(roles.columns("baseline"), "baseline")
    role_of |= dict.fromkeys(roles.columns("covariates"), "covariate")
    role_of |= dict.fromkeys(roles.columns("undeclared"), "read by a rule")
    incomplete |= {
        each: pl.col(each) for each in role_of if each not in incomplete and facts.profiles[each].nulls
    }
    counts = dict(zip(incomplete, shards.sum(_count_missing, incomplete).tolist(), strict=True))
    return [
        {"column": roles.names[column], "role": role, "missing": missing, "rows": facts.rows, "units": units}
        for column, role in role_of.items()
        for missing, units in [counts.get(column, (0, 0))]
    ]


def _count_missing(shard: Shard, columns: dict[str, pl.Expr]) -> Array:
    rows = shard.table(ROWS).select(UNIT, **{name: value.is_null() for name, value in columns.items()})
    units = (rows[UNIT].filter(each) for each in rows.drop(UNIT))
    return np.array([[len(each), each.n_unique()] for each in units])


def _columns(facts: PanelMetadata) -> list[str]:
    roles = facts.roles
    outcome = [OUTCOME] if roles.outcome_first and not roles.survival else []
    doses = [] if _groups(facts) else roles.columns("treatment")
    return [*roles.columns("baseline"), *roles.columns("covariates"), *outcome, *doses]


def _groups(facts: PanelMetadata) -> list[str]:
    if facts.treatment_is_continuous or facts.combinations.height > _MOST_GROUPS:
        return []
    return [
        ", ".join(f"{name} = {value}" for name, value in zip(facts.roles.treatment, row, strict=True))
        for row in facts.combinations.iter_rows()
    ]


def _levels(counts: Counter[Any], everyone: Counter[Any], units: Counter[Any]) -> Iterator[Record]:
    shown = sorted(everyone)
    if len(shown) > _MOST_LEVELS:
        shown = sorted(sorted(shown, key=lambda level: -everyone[level])[: _MOST_LEVELS - 1])
    for level in shown:
        yield {"level": str(level), "count": counts[level], "units": units[level]}
    if rest := everyone.keys() - set(shown):
        count, people = (sum(each[level] for level in rest) for each in (counts, units))
        yield {"level": f"{len(rest):,} others", "count": count, "units": people}


def _summarise(
    shard: Shard, facts: PanelMetadata, columns: list[str], groups: int
) -> tuple[tuple[_Found, ...], ...]:
    """The columns' summaries for all time zeros, for the comparators, and for each of the treatment `groups`."""
    trials, enrolled = shard.load(TRIALS), shard.load(ENROLLED)
    rows, several = (
        shard.table(ROWS, [UNIT, *columns])[shard.load(ORDER)[trials]],
        len(facts.scope.starts) > 1,
    )
    chosen = [
        enrolled,
        ~enrolled,
        *(enrolled & (shard.load(RECEIVED)[trials] == code) for code in range(groups)),
    ]
    return tuple(tuple(_in_group(table, facts, columns, several)) for table in map(rows.filter, chosen))


def _in_group(
    rows: pl.DataFrame, facts: PanelMetadata, columns: list[str], several: bool
) -> Iterator[_Found]:
    given = rows[columns].to_dict()
    numbers = {
        name: _readable(values) for name, values in given.items() if not facts.profiles[name].is_category
    }
    profiles = dict(zip(numbers, profile_each(pl.DataFrame(numbers)), strict=True))
    for name, values in given.items():
        units = _units(rows[[UNIT, name]], name, facts.profiles[name]) if several else Counter()
        if name in profiles:
            yield profiles[name], Counter(), units
        else:
            counts = Counter(dict(values.drop_nulls().alias("level").value_counts().iter_rows()))
            yield ColumnStats(values.dtype, counts.total(), values.null_count()), counts, units


def _units(rows: pl.DataFrame, column: str, whole: ColumnStats) -> Counter[Any]:
    """The number of units behind a column's figures: by level for a category, and otherwise under None."""
    value, units = pl.col(column), pl.col(UNIT).n_unique()
    if whole.is_category:
        return Counter(dict(rows.drop_nulls(column).group_by(column).agg(units).iter_rows()))
    counted = (
        value.to_physical().cast(pl.Float64) == 1
        if whole.is_indicator and not whole.dtype.is_temporal()
        else value.is_not_null()
    )
    return Counter({None: rows.select(pl.col(UNIT).filter(counted).n_unique()).item()})


def _readable(values: pl.Series) -> pl.Series:
    """Times as numbers: dates in years, durations in days, and times of day in hours."""
    if values.dtype.is_numeric():
        return values
    if values.dtype in (pl.Date, pl.Datetime):
        return values.dt.year() + (values.dt.ordinal_day() - 0.5) / 365.25
    if values.dtype == pl.Duration:
        return values.dt.total_days(fractional=True)
    return values.to_physical() / 3.6e12 if values.dtype == pl.Time else values


def _unit(dtype: pl.DataType) -> str:
    """The suffix to a column's name that gives its unit of measurement, if it needs one."""
    if not dtype.is_temporal():
        return " (number of codes)" if dtype == pl.List else ""
    return " (days)" if dtype == pl.Duration else " (hours)" if dtype == pl.Time else " (year)"
