"""Disclosure control for counts: hide the small ones, and round the others so that no difference is small either."""

import re
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from lagcurve.errors import LagcurveError, require_count
from lagcurve.panel.rows.flow import FlowStep
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.report.wording import column_names, split_name

_COUNTS = (
    *("time_zeros", "at_risk", "measured", "lost", "events", "competing", "following", "comparators"),
    *("comparator_events", "missing", "rows", "known", "count", "units", "effective_n"),
)
_SHARES = ("changed", "floored", "outside")
_RARE_LEVELS = "rarer levels"
_QUOTE = r""" ?(?:\bb|(?<![\w=]))['"]"""
_NUMBER = r"(?<![A-Za-z_])\d(?:[\d,.:e+-]*\d)?"


def require_min_count(min_count: Any) -> None:
    require_count("min_count", min_count, 2, ": the smallest count that may be shown")


@dataclass(frozen=True)
class SmallCounts:
    """The rule for a report's counts. In the tables that it returns, 0 stands for a hidden count."""

    least: int | None = None
    """The smallest count that may be shown; None to show all as they are."""

    @classmethod
    def of(cls, min_count: Any, data: FitData) -> "SmallCounts":
        if min_count is None:
            return cls()
        require_min_count(min_count)
        if (data.metadata.attrition[-1].units or 0) < min_count:
            raise LagcurveError(
                f"The fit has fewer units than min_count={min_count}, so a report could show nothing. Widen the study."
            )
        return cls(int(min_count))

    @property
    def step(self) -> int:
        """The multiple to which counts are rounded: `least`, raised to a multiple of 5; or 1 without a `least`."""
        return 1 if self.least is None else -(-self.least // 5) * 5

    @property
    def note(self) -> str:
        return (
            f"Counts below {self.least} are hidden, and drawn as none. The others are rounded to the nearest "
            f"{self.step}, and shares are computed from those. Times and levels that rest on fewer are left out, and "
            f"so are the numbers and examples in messages."
        )

    def text(self, count: int) -> str:
        """A count that is rounded already, as text. A hidden one reads as "<" and `least`."""
        return f"<{self.least}" if self.least is not None and not count else f"{count:,}"

    def rounded(self, count: pl.Expr, people: pl.Expr | None = None) -> pl.Expr:
        """A count as it may be shown. It is hidden too if the `people` behind it are few."""
        if self.least is None:
            return count
        hidden = pl.min_horizontal(count, count if people is None else people) < self.least
        nearest = ((count / self.step + 0.5).floor().cast(pl.Int64) * self.step).clip(self.step)
        return (nearest * ~hidden).cast(pl.Int64)

    def number(self, count: int) -> int:
        return int(pl.select(self.rounded(pl.lit(count, pl.Int64))).item())

    def table(self, table: pl.DataFrame) -> pl.DataFrame:
        """The table with its columns of counts rounded, and 0 for the small ones."""
        return table.with_columns(self.rounded(pl.col(name)) for name in _COUNTS if name in table.columns)

    def written(self, table: pl.DataFrame) -> pl.DataFrame:
        """A table whose counts are rounded already, with the hidden ones as text."""
        if self.least is None:
            return table
        texts = (
            pl.Series(each.name, [None if count is None else self.text(count) for count in each], pl.String)
            for each in table
            if each.name in _COUNTS and each.dtype.is_integer()
        )
        return table.with_columns(texts)

    def applied(self, data: FitData) -> FitData:
        """The fit with nothing small in its metadata and tables, but for `diagnostics`, which inference needs."""
        if self.least is None:
            return data
        metadata, names = data.metadata, [*column_names(data), *data.policies]
        counted = {name: getattr(data.tables, name) for name in ("follow_up", "at_risk")}
        tables = {name: self.table(table) for name, table in counted.items() if table is not None}
        if (missingness := data.tables.missingness) is not None:
            tables["missingness"] = self._missingness(missingness)
        if (overlap := data.tables.overlap) is not None:
            each = overlap.group_by(pl.exclude("rows", "imputation"), maintain_order=True).agg(
                pl.col("rows").sum()
            )
            tables["overlap"] = self.table(each.with_columns(pl.col("rows") // metadata.imputations)).filter(
                pl.col("rows") > 0
            )
        if (characteristics := data.tables.characteristics) is not None:
            tables["characteristics"] = self._characteristics(characteristics)
        if data.tables.balance is not None:
            tables["balance"] = self._balance(data, data.tables.balance)
        hidden = {
            role: {name: self._rule(text, data) for name, text in getattr(metadata, role).items()}
            for role in ("policies", "criteria")
        }
        metadata = replace(
            metadata,
            units=self.number(metadata.units),
            rows=self.number(metadata.rows),
            attrition=[
                FlowStep(step, *(each and self.number(each) for each in sizes))
                for step, *sizes in metadata.attrition
            ],
            floored={},
            policies=hidden["policies"],
            criteria=hidden["criteria"],
            notes=[self.message(text, names) for text in metadata.notes],
            warnings=[self.message(text, names) for text in metadata.warnings],
        )
        return replace(data, metadata=metadata, tables=replace(data.tables, **tables))

    def diagnostics(self, table: pl.DataFrame) -> pl.DataFrame:
        """The diagnostics with rounded counts, shares and weights, since exact ones would give counts away."""
        if self.least is None:
            return table
        rows = pl.col("at_risk")
        shares = (
            (self.rounded((pl.col(name) * rows).round()) / self.rounded(rows))
            .clip(0, 1)
            .fill_nan(None)
            .alias(name)
            for name in _SHARES
            if name in table.columns
        )
        weights = [name for name in ("mean_weight", "max_weight", "imbalance") if name in table.columns]
        enough = pl.col("effective_n") >= self.least
        table = table.with_columns(
            *shares,
            *(pl.when(enough).then(pl.col(name).round(1 + (name == "imbalance"))) for name in weights),
        )
        return self.table(table.drop("correction", strict=False))

    def message(self, text: str, names: list[str]) -> str:
        """A note or warning without its numbers, cut off where it quotes anything but one of `names`."""
        if self.least is None:
            return text
        known = "|".join(re.escape(repr(name)[:-1]) + r"(?:\[t-\d+\])?" + repr(name)[-1] for name in names)
        kept, place = [], 0
        for found in re.finditer(rf"(?P<name> ?(?:{known}))|(?P<cut>,? such as |{_QUOTE})|{_NUMBER}", text):
            kept += [text[place : found.start()], found["name"] or (" …" if found["cut"] else "…")]
            if found["cut"]:
                return "".join(kept)
            place = found.end()
        return "".join(kept) + text[place:]

    def _rule(self, text: str, data: FitData) -> str:
        """A rule's text, unless it reads the id or the cluster, whose values it might then quote."""
        metadata = data.metadata
        for name in filter(None, (metadata.id, metadata.cluster)):
            if re.search(rf"(?i)(?<!\w){re.escape(name)}(?!\w)", text):
                return f"not shown, since it reads {name}"
        return text

    def _missingness(self, stored: pl.DataFrame) -> pl.DataFrame:
        people = pl.coalesce(pl.col("^units$"), "missing")
        return self.table(stored.with_columns(self.rounded(pl.col("missing"), people)))

    def _characteristics(self, stored: pl.DataFrame) -> pl.DataFrame:
        """The baseline table, rounded, and with rare levels merged, since a level's name may identify someone."""
        stored = _with_people(stored)
        rare = pl.col("level").is_not_null() & (pl.col("units").first().over("column", "level") < self.least)
        keys, summed = ("group", "column", "level"), ("count", "units")
        merged = (
            stored.with_columns(level=pl.when(rare).then(pl.lit(_RARE_LEVELS)).otherwise("level"))
            .group_by(keys, maintain_order=True)
            .agg(
                pl.exclude(summed).first(),
                *(pl.when(pl.col(name).count() > 0).then(pl.sum(name)) for name in summed),
            )
        )
        enough = pl.col("units") >= self.least
        return merged.with_columns(
            *(self.rounded(pl.col(name), pl.col("units").max().over("group")) for name in ("rows", "known")),
            self.rounded(pl.col("count"), pl.col("units")),
            *(pl.when(enough).then(name) for name in ("mean", "deviation")),
        )

    def _balance(self, data: FitData, balance: pl.DataFrame) -> pl.DataFrame:
        """Balance with two decimals, and only of the columns, levels and times that enough rows lie behind."""
        tables, columns = data.tables, column_names(data)
        assert (
            tables.characteristics is not None
            and tables.missingness is not None
            and tables.at_risk is not None
        )
        everyone = _with_people(tables.characteristics).filter(pl.col("group").is_null())
        fewer = pl.min_horizontal("units", pl.col("known") - pl.col("count").fill_null(0))
        enough = {
            (column, "" if level is None else f"={level}"): holds
            for column, level, holds in everyone.select("column", "level", fewer >= self.least).iter_rows()
        }
        missing = self._missingness(tables.missingness).select("column", pl.col("missing") > 0)
        enough |= {(column, " is missing"): holds for column, holds in missing.iter_rows()}

        def is_shown(name: str) -> bool:
            found = split_name(name, columns)
            return enough.get(found, not found[1]) if found else "=" not in name

        followed = tables.at_risk.filter(pl.sum_horizontal(pl.col("^(following|comparators)$")) >= self.least)
        shown = balance.filter(pl.col("column").is_in(list(filter(is_shown, balance["column"].unique()))))
        shown = shown.join(followed, ["policy", "time"], "semi", maintain_order="left")
        return shown.with_columns(pl.exclude("policy", "time", "column").round(2))


def _with_people(characteristics: pl.DataFrame) -> pl.DataFrame:
    """The table with the `units` behind each figure, which are its rows unless it says otherwise."""
    return characteristics.with_columns(units=pl.coalesce(pl.col("^units$"), "count", "known"))
