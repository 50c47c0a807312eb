"""The sections of a report that give estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import polars as pl

from lagcurve.reshape.inputs.time_units import Span
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.moments import Subgroup
from lagcurve.results.inference.standard_errors import Confidence
from lagcurve.results.plots.curves import plot_contrasts, plot_curves
from lagcurve.results.plots.forest import plot_forest
from lagcurve.results.plots.sensitivity import plot_sensitivity
from lagcurve.results.post_estimation import contrasts, hazards, sensitivity
from lagcurve.results.report.answer import Answer, leading_time
from lagcurve.results.report.html import element
from lagcurve.results.report.page import image, section, table
from lagcurve.results.report.small_counts import SmallCounts
from lagcurve.results.report.wording import InRealTime
from lagcurve.results.text import cells, curves_caption

_MOST_SENSITIVITY_FIGURES = 4
_MOST_DRAWN_SUBGROUPS = 12


@dataclass(frozen=True)
class Estimates:
    """The writer of a report's sections of estimates, with the fit and options that they share."""

    data: FitData
    """The fit with only the times that may be shown."""
    whole: FitData
    """The fit with all its times, from which hazard ratios and rates come."""
    reference: str
    scale: str
    level: float
    decay: float
    counts: SmallCounts

    @cached_property
    def _answer(self) -> Answer:
        data, time = self.data, leading_time(self.data)
        curves = contrasts.curves(data, self._confidence)
        effects = contrasts.contrasts(data, self.reference, self.scale, self._confidence)
        return Answer(
            data, curves, effects, self._hazard_ratios(time), time, self.reference, self.scale, self.level
        )

    @property
    def time(self) -> Any:
        """The time that the report leads with."""
        return self._answer.time

    @property
    def _confidence(self) -> Confidence:
        return Confidence(self.level)

    @property
    def others(self) -> list[str]:
        return [name for name in self.data.policies if name != self.reference]

    def _has_hazards(self, time: object) -> bool:
        return hazards.why_no_hazards(self.whole, self.whole.times.to_list().index(time) + 1) is None

    def _hazard_ratios(self, time: object, groups: Sequence[Subgroup] = ()) -> pl.DataFrame | None:
        if not (self.others and self._has_hazards(time)):
            return None
        return pl.concat(
            hazards.hazard_ratio(self.whole, name, self.reference, time, self.level, groups)
            for name in self.others
        )

    @cached_property
    def _placebos(self) -> pl.DataFrame | None:
        return contrasts.placebos(self.data, self.reference, self.scale, self._confidence)

    def _table(self, rows: pl.DataFrame, groups: Sequence[Subgroup] = ()) -> str:
        """A table of estimates. Subgroups' values are labels, and are never rounded."""
        named = [name for group in groups[:1] for name in group.values]
        rows = pl.DataFrame(
            [
                each.cast(pl.String) if each.name in named else each
                for each in rows
                if each.name != "reference"
            ]
        )
        if "time_zeros" in rows.columns:
            rows = rows.with_columns(self.counts.written(self.counts.table(rows.select("time_zeros"))))
        return table(rows)

    def _curves_figure(self) -> str:
        figure = plot_curves(self.data, self._answer.curves, self.level, count_text=self.counts.text)
        return image(figure, curves_caption(self.data.metadata, self.level))

    def _contrasts_figure(self) -> str:
        assert self._answer.effects is not None
        figure = plot_contrasts(
            self.data, self._answer.curves, self._answer.effects, self.scale, self.level, self._placebos
        )
        return image(figure, f"Each policy against {self.reference!r}")

    def answer(self, caveat: str) -> str:
        """The head of the page. Its figure is of the contrasts if the fit has placebos, and else of the curves."""
        figure = self._curves_figure() if self._placebos is None else self._contrasts_figure()
        return section(
            "The answer", element("p", self._answer.sentence() + caveat), table(self._answer.table()), figure
        )

    def details(self) -> list[str]:
        return [self._curves(), self._contrasts(), self._placebo_section(), self._rates()]

    def _curves(self) -> str:
        text = f"{curves_caption(self.data.metadata, self.level)}."
        if self.data.metadata.has_intervals:
            text += " An interval covers the truth at its own time; a band covers it at all times at once."
        figure = "" if self._placebos is None else self._curves_figure()
        return section("Curves", figure, self._table(self._answer.curves), text=text)

    def _contrasts(self) -> str:
        if (effects := self._answer.effects) is None:
            return ""
        text = f"Each policy against {self.reference!r}: the {self.scale.replace('_', ' ')} at each time."
        if self.data.metadata.has_intervals:
            text += " band_p_value is adjusted for looking at every time, but not at several policies."
        figure = self._contrasts_figure() if self._placebos is None else ""
        return section("Contrasts", figure, self._table(effects), text=text)

    def _placebo_section(self) -> str:
        if self._placebos is None:
            return ""
        text = (
            "The same contrast for outcomes before time zero, which treatment cannot have changed. Those that are "
            "adjusted_for balance by construction. A difference in the others is confounding that the history has left."
        )
        return section("Placebo periods", self._table(self._placebos.drop_nulls("estimate")), text=text)

    def _rates(self) -> str:
        metadata, time = self.data.metadata, self._answer.time
        if not self._has_hazards(time):
            return ""
        rates, per = hazards.rates(self.whole, time, self.level), "periods"
        scale = 1000.0
        if isinstance(metadata, InRealTime):
            scale, per = scale * Span(1, "y").seconds / metadata.period.seconds, "years"
        text = f"Events per 1,000 {per} at risk, up to the time of the answer."
        if metadata.competing:
            text += " As in Fine and Gray's model, time after a competing event still counts as at risk."
        scaled = rates.with_columns(pl.col("estimate", "std_error", "conf_low", "conf_high") * scale)
        return section("Rates", table(scaled), text=text)

    def subgroups(self, groups: Sequence[Subgroup], data: FitData | None) -> str:
        """The section on subgroups. `data` has the times that may be shown of them, and is None if none may."""
        if not groups:
            return ""
        if data is None:
            return section(
                "Subgroups", text="Not shown, since some subgroup is too small. Merge the small ones."
            )
        curves, parts = contrasts.curves(data, self._confidence, groups), []
        if (
            effects := contrasts.contrasts(data, self.reference, self.scale, self._confidence, groups)
        ) is not None:
            answer = replace(self._answer, time=_last_in_common(effects, leading_time(data)))
            parts += [self._forest(answer, each, groups) for each in effects.partition_by("policy")]
            parts.append(self._table(effects, groups))
            if (ratios := self._hazard_ratios(answer.time, groups)) is not None:
                parts += [element("h3", "Hazard ratios"), self._table(ratios, groups)]
        parts.append(element("h3", "Curves in each subgroup"))
        if len(groups) <= _MOST_DRAWN_SUBGROUPS:
            parts.append(image(plot_curves(data, curves, self.level, groups), "Curves in each subgroup"))
        text = "interaction_p_value tests whether the contrast is the same in all subgroups." * (
            effects is not None
        )
        return section(
            "Subgroups", *parts, self._table(curves, groups), text=text * data.metadata.has_intervals
        )

    def _forest(self, answer: Answer, effects: pl.DataFrame, groups: Sequence[Subgroup]) -> str:
        rows = effects.filter(time=answer.time)
        title = f"{rows['policy'][0]} against {self.reference}, {self.data.metadata.when(answer.time)}"
        if rows["interaction_p_value"][0] is not None:
            title += f" (p for interaction {cells(rows)['interaction_p_value'][0]})"
        names = [group.title for group in groups]
        return image(plot_forest(self.data, rows, names, self.scale, title), title)

    def sensitivity(self, groups: Sequence[Subgroup], of_groups: FitData | None) -> str:
        data, reference, decay, level = self.data, self.reference, self.decay, self.level
        metadata, title = data.metadata, "Sensitivity to unmeasured confounding"
        if not self.others:
            return ""
        if not metadata.sensitivity:
            text = "Not estimated. lc.estimate does that with sensitivity=True."
            return (
                section(title, text=text) if metadata.has_intervals and metadata.starts == "complete" else ""
            )
        text = (
            f"Suppose that, among units of one history, those who took one more unit of {metadata.treatment[0]} would "
            f"anyway have had a {metadata.quantity} higher by the bias, of which a share of {decay:g} is left a "
            f"period later. bias_to_zero would explain the whole difference from {reference!r}, and bias_to_limit "
            f"would bring its interval to 0. Neither covers dropout."
        )
        changes = sensitivity.treatment_change(data, level)
        few = self._changing_few(changes)
        shown = [name for name in self.others if few.isdisjoint((name, reference))]
        if len(shown) < len(self.others):
            text += " A policy that changes the treatment of too few units is left out."
        if not shown:
            return section(title, text=text)
        tips = {name: sensitivity.tipping_point(data, name, reference, decay, level) for name in shown}
        drawn = [name for name, each in tips.items() if each["bias_to_zero"].is_not_null().any()]
        figures = [
            image(plot_sensitivity(data, name, reference, None, decay, None, level), f"Sensitivity of {name}")
            for name in drawn[:_MOST_SENSITIVITY_FIGURES]
        ]
        tables = [self._table(self._without_slopes(pl.concat(tips.values())))]
        if groups and of_groups is not None and not self.counts.least:
            each = (
                sensitivity.tipping_point(of_groups, name, reference, decay, level, groups) for name in tips
            )
            tables += [
                element("h3", "In each subgroup"),
                self._table(pl.concat(each), groups),
            ]
        changes = changes.filter((pl.col("estimate") != 0).any().over("policy"))
        if not (changes.is_empty() or self.counts.least):
            tables += [element("h3", f"How much each policy adds to {metadata.treatment[0]}"), table(changes)]
        return section(title, element("p", text), *figures, *tables)

    def _changing_few(self, changes: pl.DataFrame) -> set[str]:
        """The policies that at some time change fewer than `min_count` units' treatment, as a tipping point shows."""
        metadata = self.data.metadata
        if not self.counts.least or metadata.treatment_type != "discrete":
            return set()
        units = pl.col("estimate").abs() * metadata.units
        return set(changes.filter(units.is_between(1e-6, self.counts.least, closed="none"))["policy"])

    def _without_slopes(self, tips: pl.DataFrame) -> pl.DataFrame:
        """Under `min_count`, drop the slope: it is the share whose treatment is changed."""
        return tips.drop("slope") if self.counts.least else tips


def _last_in_common(effects: pl.DataFrame, latest: Any) -> object:
    """The last time, up to `latest`, at which as many subgroups have an estimate as at any."""
    known = effects.filter(pl.col("time") <= latest).group_by("time").agg(pl.col("estimate").count())
    return known.sort("estimate", "time")["time"][-1]
