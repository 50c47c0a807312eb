"""A fit in the reader's terms: labels in place of its columns' names, and real time in place of its periods."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import polars as pl

from lagcurve.errors import LagcurveError, listed, suggestion
from lagcurve.estimators.lint.spacing import are_even
from lagcurve.panel.schema.outcomes import ROLE_OF_ARGUMENT
from lagcurve.reshape.inputs.time_units import Span, as_span
from lagcurve.results.inference.fit_data import FitData, Tables
from lagcurve.results.inference.moments import Subgroup
from lagcurve.results.metadata import FitMetadata

_UNITS = {"s": "seconds", "m": "minutes", "h": "hours", "d": "days", "w": "weeks"}
_UNITS |= {"mo": "months", "q": "quarters", "y": "years"}
_ROLES = ("time", "outcome", "competing", "censored", "cluster", "weights", "propensity")
_LISTED_ROLES = ("treatment", "baseline", "covariates", "modifiers")
_ENDING = re.compile(r"(\[t-\d+\])?(|=.*| = .*| is missing| \((year|days|hours)\))", re.DOTALL)


def column_names(data: FitData) -> list[str]:
    """The user's names for all the columns that the fit has read."""
    metadata, missingness = data.metadata, data.tables.missingness
    names = [metadata.id, *(getattr(metadata, role) for role in _ROLES)]
    names += [name for role in ROLE_OF_ARGUMENT for name in getattr(metadata, role)]
    names += [name for role in _LISTED_ROLES for name in getattr(metadata, role)]
    return list(
        dict.fromkeys(filter(None, [*names, *([] if missingness is None else missingness["column"])]))
    )


def split_name(text: str, columns: Sequence[str]) -> tuple[str, str] | None:
    """The column behind a row of a table, as in "site[t-1]=north", and what follows its name and lag."""
    for column in sorted((column for column in columns if text.startswith(column)), key=len, reverse=True):
        if ending := _ENDING.fullmatch(text, len(column)):
            return column, ending[2]
    return None


@dataclass(frozen=True)
class Labels:
    """The text that stands for each column, which is its name unless the user gave another."""

    texts: dict[str, str]

    @classmethod
    def of(cls, labels: Any, data: FitData) -> "Labels":
        given, names = {} if labels is None else labels, column_names(data)
        if not isinstance(given, Mapping) or not all(
            isinstance(each, str) and each for each in given.values()
        ):
            raise LagcurveError(
                'labels must be a dict from a column to its text, such as {"sbp": "blood pressure"}.'
            )
        for name in given:
            if name not in names:
                raise LagcurveError(
                    f"labels names {name!r}, which the fit has not read. {suggestion(str(name), names)}"
                )
        texts = {name: given.get(name, name) for name in names if name in given or "[t-" not in name}
        uses = Counter(texts.values())
        if shared := [name for name, text in texts.items() if uses[text] > 1]:
            raise LagcurveError(
                f"labels would give {listed(shared)} the same text. Give each column its own."
            )
        return cls(texts)

    def __call__(self, text: str) -> str:
        found = split_name(text, list(self.texts))
        return text if found is None else self.texts[found[0]] + text.removeprefix(found[0])

    def of_subgroup(self, group: Subgroup) -> Subgroup:
        return replace(
            group, values={self.texts.get(name, name): value for name, value in group.values.items()}
        )

    def applied(self, data: FitData) -> FitData:
        """The fit with labels in place of column names, in its metadata and tables."""
        if all(name == text for name, text in self.texts.items()):
            return data
        metadata = data.metadata
        roles: dict[str, Any] = {role: self(name) for role in _ROLES if (name := getattr(metadata, role))}
        roles |= {role: list(map(self, getattr(metadata, role))) for role in _LISTED_ROLES}
        roles |= {
            role: {self(name): kind for name, kind in getattr(metadata, role).items()}
            for role in ROLE_OF_ARGUMENT
        }
        tables = {name: table for name, table in vars(data.tables).items() if table is not None}
        for name, table in tables.items():
            if "column" in table.columns:
                tables[name] = table = table.with_columns(
                    pl.col("column").replace({each: self(each) for each in table["column"].unique()})
                )
            if "group" in table.columns:
                groups = {
                    each: ", ".join(map(self, each.split(", ")))
                    for each in table["group"].drop_nulls().unique()
                }
                tables[name] = table.with_columns(pl.col("group").replace(groups))
        return replace(data, metadata=replace(metadata, **roles), tables=Tables.of(tables))


@dataclass(frozen=True)
class InRealTime(FitMetadata):
    """The metadata of a fit whose times are durations since time zero, in the unit of `period`."""

    period: Span = field(kw_only=True)

    @property
    def time_label(self) -> str:
        return f"{_UNITS[self.period.unit]} since time zero"

    def when(self, time: object) -> str:
        return f"{time} {_UNITS[self.period.unit].removesuffix('s' * (time == 1))} after time zero"


def period_length(period: Any) -> Span:
    try:
        return as_span("period", period, "", pl.Datetime())
    except LagcurveError:
        raise LagcurveError(
            f'period={period!r} must be the length of one period, such as "14d", "2w", "3mo" or "1y".'
        ) from None


def in_real_time(data: FitData, period: Any) -> FitData:
    """The fit with each time replaced by the end of its period, which has the length `period`."""
    if period is None:
        return data
    span = period_length(period)
    if not are_even(np.diff(data.times.to_physical().cast(pl.Float64).to_numpy())):
        raise LagcurveError(
            f"period={period!r} needs evenly spaced times, and the curve's are {listed(data.times, 12)}. Leave it out, "
            f"and name their unit with labels."
        )
    ends = pl.int_range(1, len(data.times) + 1, eager=True) * int(span.count)
    tables = {
        name: table.with_columns(pl.col("time").replace_strict(data.times, ends))
        if "time" in table.columns
        else table
        for name, table in vars(data.tables).items()
        if table is not None and name != "learners"
    }
    metadata = InRealTime(
        **{each.name: getattr(data.metadata, each.name) for each in fields(FitMetadata)}, period=span
    )
    return replace(data, metadata=metadata, tables=replace(data.tables, **tables))
