"""The head of a report: the main contrasts at one time, in a sentence and a small table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.reliability import unreliable_times
from lagcurve.results.text import cells

_MOST_IN_WORDS = 3


@dataclass(frozen=True)
class Answer:
    """A report's main tables, and the one time that it leads with."""

    data: FitData
    curves: pl.DataFrame
    effects: pl.DataFrame | None
    hazard_ratios: pl.DataFrame | None
    time: Any
    reference: str
    scale: str
    level: float

    @property
    def effect_name(self) -> str:
        in_points = self.scale == "difference" and self.data.metadata.bounded
        return self.scale.replace("_", " ") + ", in percentage points" * in_points

    def sentence(self) -> str:
        metadata, means = self.data.metadata, self._means(with_limits=self.effects is None)
        opening = f"{metadata.when(self.time)}, the {metadata.quantity} would be"
        opening = opening[0].upper() + opening[1:]
        text = f"{opening} {means[self.reference]} under {self.reference!r}."
        if self.effects is not None:
            effects = self.written(self.effects, self.scale, f"{100 * self.level:g}% interval ")
            points = " percentage points" if self.effect_name.endswith("points") else ""
            name = "an odds ratio" if self.scale == "odds_ratio" else f"a {self.scale}"
            others = list(zip(self.effects["policy"].unique(maintain_order=True), effects, strict=True))
            for policy, effect in others[:_MOST_IN_WORDS]:
                number, space, limits = effect.partition(" ")
                text += f" Under {policy!r} it would be {means[policy]}, {name} of {number}{points}{space}{limits}."
        return text + "".join(self._caveats())

    def table(self) -> pl.DataFrame:
        metadata, means = self.data.metadata, self._means(with_limits=True)
        interval = f" ({100 * self.level:g}% interval)" * metadata.has_intervals
        order = [self.reference, *(name for name in means if name != self.reference)]
        table = {"policy": order, metadata.measure + interval: [means[name] for name in order]}
        if self.effects is not None:
            table[self.effect_name] = ["reference", *self.written(self.effects, self.scale)]
        if self.effects is not None and metadata.has_intervals:
            table["p-value"] = ["", *cells(self.effects.filter(time=self.time))["p_value"]]
        if (ratios := self.hazard_ratios) is not None:
            table[ratios["measure"][0]] = [
                "reference",
                *self.written(ratios.rename({"end": "time"}), "ratio"),
            ]
        return pl.DataFrame(table)

    def written(self, table: pl.DataFrame, scale: str, prefix: str = "", unit: str = "") -> list[str]:
        """Each of a table's estimates at `time`, as text with its limits in brackets."""
        numbers = table.filter(time=self.time).select("estimate", "std_error", "conf_low", "conf_high")
        texts = cells(numbers * 100 if self.data.metadata.bounded and scale == "difference" else numbers)
        each = zip(*(texts[name] for name in ("estimate", "conf_low", "conf_high")), strict=True)
        return [
            estimate + unit * (estimate != "–") + f" ({prefix}{low} to {high})" * (low != "–")
            for estimate, low, high in each
        ]

    def _means(self, with_limits: bool) -> dict[str, str]:
        prefix = f"{100 * self.level:g}% interval " * (self.effects is None)
        texts = self.written(self.curves, "difference", prefix, "%" * self.data.metadata.bounded)
        return {
            name: text if with_limits else text.partition(" ")[0]
            for name, text in zip(self.data.policies, texts, strict=True)
        }

    def _caveats(self) -> list[str]:
        unreliable = _unreliable(self.data)
        if unreliable.all():
            return [" The weights are unreliable at every time."]
        later = [" The weights are unreliable at later times."] * bool(unreliable[-1])
        if self.data.metadata.starts == "all":
            sizes = self.data.tables.follow_up.select("time", "time_zeros")
            own, first = sizes.filter(time=self.time)["time_zeros"].item(), sizes["time_zeros"][0]
            later += [f" Of the first period's {first:,} time zeros, {own:,} have room for this one."] * (
                0 < own < first
            )
        return later


def leading_time(data: FitData) -> Any:
    """The last time at which every policy is reliable, or failing that the last."""
    unreliable = _unreliable(data)
    return data.estimated_times.filter(~unreliable | unreliable.all())[-1]


def _unreliable(data: FitData) -> Any:
    return np.any([unreliable_times(data, name) for name in data.policies], axis=0)
