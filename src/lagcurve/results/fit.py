"""`Fit`: the result of `estimate`, and the questions that it answers without refitting."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import polars as pl

from lagcurve.engine.shards import Shards
from lagcurve.engine.store import Shard
from lagcurve.engine.stream import scan_shards
from lagcurve.errors import LagcurveError, listed, require_choice, shown, suggestion, warn
from lagcurve.estimators.influence import INFLUENCE, value_column
from lagcurve.panel.roles import ID
from lagcurve.panel.schedule import comparable
from lagcurve.results.description import Description
from lagcurve.results.inference import Confidence
from lagcurve.results.moments import Subgroup
from lagcurve.results.questions import Columns, Curves

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Multiplier = Literal["rademacher", "gaussian"]
Scale = Literal["difference", "ratio", "odds_ratio"]

_MOST_SUBGROUPS = 200


@dataclass(frozen=True)
class Tables:
    follow_up: pl.DataFrame
    diagnostics: pl.DataFrame
    learners: pl.DataFrame
    markov_check: pl.DataFrame | None


class Fit:
    """Estimated curves. Tables are Polars frames whose `time` holds the panel's own values."""

    def __init__(self, description: Description, tables: Tables, units: Shards) -> None:
        self._description = description
        self._tables = tables
        self._units = units
        self._times = tables.follow_up["time"]

    @property
    def policies(self) -> list[str]:
        """The policies' names."""
        return list(self._description.policies)

    def curves(
        self,
        *,
        level: float = 0.95,
        by: str | None = None,
        multiplier: Multiplier = "rademacher",
        draws: int = 1000,
    ) -> pl.DataFrame:
        """Each policy's curve, with pointwise intervals and a band that covers the whole curve at once.

        Columns: `policy, time, estimate, std_error, conf_low, conf_high, band_low, band_high`. A survival
        fit adds `measure`, which says that the estimate is a risk.

        Args:
            level: The coverage of intervals and bands.
            by: A baseline column; gives the curves of each of its values, and adds the column.
            multiplier: The bootstrap's multipliers.
            draws: The number of bootstrap draws.
        """
        confidence = Confidence(level, multiplier, draws)
        tables = [
            self._over_time({"policy": name}, by, lambda curves: curves.curve(confidence))
            for name in self.policies
        ]
        return self._labelled(pl.concat(tables), self._description.measure)

    def contrast(
        self,
        policy: str,
        reference: str,
        *,
        scale: Scale = "difference",
        level: float = 0.95,
        by: str | None = None,
        multiplier: Multiplier = "rademacher",
        draws: int = 1000,
    ) -> pl.DataFrame:
        """One policy against another at each time.

        Columns are those of `curves`, with `reference`, `p_value`, and `band_p_value`, which is adjusted for
        looking at every time. Ratios are tested and bounded on the log scale; their `std_error` is that of
        the ratio itself.
        """
        require_choice("scale", scale, ("difference", "ratio", "odds_ratio"))
        if scale == "odds_ratio" and not self._description.bounded:
            raise LagcurveError(
                f"An odds ratio needs a binary or survival outcome, and {self._description.outcome!r} is "
                f'continuous. Use scale="ratio" or "difference".'
            )
        confidence = Confidence(level, multiplier, draws)
        names = {"policy": policy, "reference": reference}
        table = self._over_time(names, by, lambda curves: curves.contrast(scale, confidence))
        measured = self._times.gather(self._description.horizons)
        undefined = table.filter(pl.col("estimate").is_null() & pl.col("time").is_in(measured.implode()))[
            "time"
        ]
        label = scale.replace("_", " ")
        if scale != "difference" and len(undefined):
            needs = "above 0" if scale == "ratio" else "strictly between 0 and 1"
            warn(
                f"The {label} of {policy!r} to {reference!r} is null at time {listed(undefined.unique().sort())}: "
                f'it needs both estimates {needs}. Use scale="difference" there.'
            )
        return self._labelled(table, f"{self._description.measure} {label}")

    def average(
        self,
        policy: str,
        reference: str | None = None,
        *,
        start: Any = None,
        end: Any = None,
        level: float = 0.95,
    ) -> pl.DataFrame:
        """The mean of a curve, or of its difference from `reference`, over the times from `start` to `end`.

        Times count equally, both ends are included, and times without an estimate are left out. One row:
        `policy, reference, start, end, times, estimate, std_error, conf_low, conf_high, p_value`.
        """
        times = self._times.gather(self._description.horizons)
        try:
            inside = np.array(
                [
                    (start is None or time >= comparable(start, time))
                    and (end is None or time <= comparable(end, time))
                    for time in times
                ]
            )
        except TypeError:
            inside = np.zeros(len(times), bool)
        if not inside.any():
            raise LagcurveError(
                f"No time with an estimate lies between start={shown(start)} and end={shown(end)}. "
                f"The times are {listed(times, 12)}."
            )
        chosen = times.filter(inside)
        window = {"start": chosen[:1], "end": chosen[-1:], "times": [len(chosen)]}
        table = self._total(policy, reference, window, inside / inside.sum(), 0.0, level)
        difference = "" if reference is None else " difference"
        return self._labelled(table, f"average {self._description.measure}{difference}")

    def restricted_mean(
        self, policy: str, reference: str | None = None, *, level: float = 0.95
    ) -> pl.DataFrame:
        """For survival, the expected periods at risk: Σ (1 - the risk at the previous time).

        With a competing event it is the periods lost to the event, Σ (the risk at the previous time). The
        column `measure` says which; the others are as in `average`.
        """
        description, periods = self._description, len(self._times)
        if not description.survival:
            raise LagcurveError(
                f'restricted_mean needs outcome_type="survival", and {description.outcome!r} is '
                f"{description.outcome_type}. Use average() for a mean over time."
            )
        if unknown := sorted(set(range(periods - 1)) - set(description.horizons)):
            raise LagcurveError(
                f"restricted_mean needs the risk at every time, and nobody is measured at "
                f"{listed(self._times.gather(unknown))}. Remove the rows from that time on."
            )
        counted = (np.array(description.horizons) < periods - 1).astype(np.float64)
        if description.competing:
            weights, offset, measure = counted, 0.0, "periods lost to the event"
        else:
            weights, offset, measure = -counted, float(periods), "periods at risk"
        table = self._total(policy, reference, {"periods": [periods]}, weights, offset, level)
        return self._labelled(table, measure if reference is None else f"difference in {measure}")

    def influence(self) -> pl.LazyFrame:
        """Each unit's influence value, uncentred: `id, policy, time, value`.

        Their (weighted) mean is the estimate, before it is brought into the outcome's range.
        """
        return scan_shards(self._units, self._influence_tables)

    def diagnostics(self) -> pl.DataFrame:
        """For each policy and time, how much the estimate leans on a few units or on extrapolation.

        `changed`, `outside` and `floored` are shares of the rows `at_risk`: those whose treatment the policy
        changes, moves to a value not observed, and those with a probability at the floor. `effective_n`,
        `mean_weight` and `max_weight` describe the weights that lead to that time's outcomes.
        """
        return self._tables.diagnostics.clone()

    def learners(self) -> pl.DataFrame:
        """For each model and candidate: out-of-fold squared `loss`, stack `weight` and `share_trained`.

        `policy` is null for a model that the policies share, and `time` for one pooled over time.
        """
        return self._tables.learners.clone()

    def markov_check(self) -> pl.DataFrame:
        """Whether one more lag predicts each treatment, outcome and covariate better, out of fold.

        `gain` is the share of the column's variance that the lag explains, and `more_lags` is the verdict.
        """
        if self._tables.markov_check is None:
            raise LagcurveError("This fit has no Markov check. Pass check_markov=True to lc.estimate.")
        return self._tables.markov_check.clone()

    def plot(self, *, level: float = 0.95, by: str | None = None) -> "Figure":
        """The curves with their intervals and bands."""
        from lagcurve.results.plots import plot_curves

        return plot_curves(self._description, self.curves(level=level, by=by), level, by)

    def plot_contrast(self, reference: str, *, scale: Scale = "difference", level: float = 0.95) -> "Figure":
        """A panel for each other policy: its curve and the reference's above, their contrast below."""
        from lagcurve.results.plots import plot_contrasts

        contrasts = self._contrasts(reference, scale=scale, level=level)
        if contrasts is None:
            raise LagcurveError(
                f"The fit has no policy to compare with {reference!r}. Use plot() for one curve."
            )
        return plot_contrasts(self._description, self.curves(level=level), contrasts, scale, level)

    def plot_diagnostics(self) -> "Figure":
        """The columns of `diagnostics` over time."""
        from lagcurve.results.plots import plot_diagnostics

        return plot_diagnostics(self._description, self._tables.diagnostics)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        reference: str | None = None,
        scale: Scale = "difference",
        level: float = 0.95,
    ) -> None:
        """Write one self-contained HTML page.

        Args:
            path: The file to write.
            reference: The policy that the others are compared with. By default the natural course, or
                failing that the first.
            scale: The scale of the contrasts.
            level: The coverage of intervals and bands.
        """
        from lagcurve.results.output import replacing
        from lagcurve.results.report import report_html

        page = report_html(self, reference, scale, level)
        with replacing(path) as partial:
            partial.write_text(page, "utf-8", "backslashreplace")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a folder that `lc.load` reads. It holds each unit's id, baseline and influence values.

        An earlier fit at `path` is replaced; any other folder with files in it is refused.
        """
        from lagcurve.results.storage import write_fit

        write_fit(path, self._description, vars(self._tables), self._units)

    def __repr__(self) -> str:
        from lagcurve.results.text import as_text

        return as_text(self._description, self.curves())

    def _repr_html_(self) -> str:
        from lagcurve.results.html import as_html

        return as_html(self._description, self.curves())

    def _position(self, policy: str) -> int:
        if policy not in self.policies:
            raise LagcurveError(f"The fit has no policy {policy!r}. {suggestion(str(policy), self.policies)}")
        return self.policies.index(policy)

    def _reference(self, name: str | None) -> str:
        """By default the natural course, or failing that the first policy."""
        natural = [each for each, rule in self._description.policies.items() if rule == "natural()"]
        return (natural or self.policies)[0] if name is None else self.policies[self._position(name)]

    def _contrasts(self, reference: str | None, **options: Any) -> pl.DataFrame | None:
        """Every other policy against `reference`, if there is another."""
        reference = self._reference(reference)
        tables = [self.contrast(name, reference, **options) for name in self.policies if name != reference]
        return pl.concat(tables) if tables else None

    def _labelled(self, table: pl.DataFrame, measure: str) -> pl.DataFrame:
        return table.with_columns(measure=pl.lit(measure)) if self._description.survival else table

    def _over_time(
        self, names: dict[str, str], by: str | None, answer: Callable[[Curves], Columns]
    ) -> pl.DataFrame:
        policies, tables = [self._position(name) for name in names.values()], []
        for subgroup in self._subgroups(by):
            columns = [
                pl.repeat(name, len(self._times), eager=True).alias(role) for role, name in names.items()
            ]
            columns.append(self._times)
            for name, values in answer(Curves.of(self._description, self._units, policies, subgroup)).items():
                every_time = np.full(len(self._times), np.nan)
                every_time[self._description.horizons] = values
                columns.append(pl.Series(name, every_time, nan_to_null=True))
            if subgroup is not None:
                if by in (*(column.name for column in columns), *["measure"] * self._description.survival):
                    raise LagcurveError(
                        f"by={by!r} is also the name of a column of the result. Rename it in the data."
                    )
                columns.insert(len(names), subgroup.value.new_from_index(0, len(self._times)).alias(str(by)))
            tables.append(pl.DataFrame(columns))
        return pl.concat(tables)

    def _total(
        self,
        policy: str,
        reference: str | None,
        labels: dict[str, Any],
        weights: Any,
        offset: float,
        level: float,
    ) -> pl.DataFrame:
        policies = [self._position(name) for name in ([policy] if reference is None else [policy, reference])]
        columns = Curves.of(self._description, self._units, policies, None).total(weights, offset, level)
        names = {"policy": [policy], "reference": pl.Series([reference], dtype=pl.String)}
        return pl.DataFrame(names | labels | columns, nan_to_null=True)

    def _subgroups(self, by: str | None) -> list[Subgroup | None]:
        baseline = self._description.baseline
        if by is None:
            return [None]
        if by not in baseline:
            hint = suggestion(str(by), baseline) if baseline else "List it under baseline in the panel."
            raise LagcurveError(f"by={by!r} must be one of the panel's baseline columns. {hint}")
        column = f"baseline_{baseline.index(by)}"
        values = pl.concat(self._units.map(_distinct, column)).unique().sort(nulls_last=True)
        if len(values) > _MOST_SUBGROUPS:
            raise LagcurveError(
                f"by={by!r} has more than {_MOST_SUBGROUPS} values. Add a baseline column that groups them."
            )
        return [Subgroup(column, values[index : index + 1]) for index in range(len(values))]

    def _influence_tables(self, shard: Shard) -> Iterator[pl.DataFrame]:
        table = shard.table(INFLUENCE)
        for index, name in enumerate(self.policies):
            for horizon in self._description.horizons:
                time = self._times.new_from_index(horizon, table.height)
                yield table.select(
                    ID,
                    policy=pl.lit(name),
                    time=time,
                    value=pl.col(value_column(index, horizon)).fill_nan(None),
                )


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a folder that `Fit.save` wrote. The data is not needed, and nothing in the folder is run."""
    from lagcurve.results.storage import read_fit

    description, tables, units = read_fit(path)
    kept = Tables(tables["follow_up"], tables["diagnostics"], tables["learners"], tables.get("markov_check"))
    return Fit(description, kept, units)


def _distinct(shard: Shard, column: str) -> pl.Series:
    return shard.table(INFLUENCE, [column])[column].unique().head(_MOST_SUBGROUPS + 1)
