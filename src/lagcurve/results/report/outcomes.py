"""The section of a report that sets all the outcomes side by side."""

import polars as pl

from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.standard_errors import Confidence
from lagcurve.results.outcomes.comparison import OutcomeComparison, compare_outcomes
from lagcurve.results.plots.outcomes import plot_outcomes
from lagcurve.results.report.estimates import Estimates
from lagcurve.results.report.html import element
from lagcurve.results.report.page import image, section, table
from lagcurve.results.report.thin_times import is_releasable
from lagcurve.results.report.wording import Labels
from lagcurve.results.text import cells

_MOST_FIGURES = 4


def outcomes_section(fit: FitData, estimates: Estimates, labels: Labels) -> tuple[str, str]:
    """A sentence on calibrated p-values for the head of the report, and the section on all outcomes.

    Both are for the time that the report leads with, and either may be empty. `fit` has the exact counts.
    """
    if not (fit.further and estimates.others):
        return "", ""
    metadata, time, least = estimates.data.metadata, estimates.time, estimates.counts.least
    horizon = estimates.whole.times.to_list().index(time)
    scale = estimates.scale
    if scale == "odds_ratio" and not all(each.bounded for each in fit.metadata_by_outcome):
        scale = "ratio"
    names = {
        index: labels(each.outcome)
        for index, each in enumerate(fit.metadata_by_outcome)
        if not index or is_releasable(fit.outcome(index), least, horizon)
    }
    parts, calibrated = [], []
    for number, policy in enumerate(estimates.others):
        comparison = compare_outcomes(
            fit, policy, estimates.reference, horizon, scale, Confidence(estimates.level)
        )
        title = f"{policy} against {estimates.reference}"
        parts += [element("h3", title)] * (len(estimates.others) > 1)
        if number < _MOST_FIGURES:
            parts.append(image(plot_outcomes(metadata, comparison, time, names), f"All outcomes: {title}"))
        parts.append(table(written := _written(comparison, names)))
        if p_value := written["calibrated p-value"][0]:
            calibrated.append(f"{p_value} for {policy!r}")
    text = f"The {scale.replace('_', ' ')} in each outcome, {metadata.when(time)}."
    if metadata.has_intervals:
        text += f" The adjusted p-value allows for looking at all {len(fit.metadata_by_outcome):,}."
    if metadata.has_intervals and metadata.negative_controls:
        text += (
            " Calibration allows for as much bias as the negative controls show, and so only for bias that they "
            "share. A control is calibrated by the others."
        )
    if withheld := [
        labels(each.outcome) for index, each in enumerate(fit.metadata_by_outcome) if index not in names
    ]:
        text += f" Not shown, since too few units or events lie behind them: {', '.join(withheld)}."
    caveat = f" Calibrated by the negative controls, the p-value is {', '.join(calibrated[:_MOST_FIGURES])}."
    return caveat * bool(calibrated), section("All outcomes", *parts, text=text)


def _written(comparison: OutcomeComparison, names: dict[int, str]) -> pl.DataFrame:
    """The table as text, in which each row has the decimals that suit its own outcome."""
    rows, level = [], f"{100 * comparison.level:g}% interval"
    for index, name in names.items():
        own = comparison.table[index]
        texts = {column: None if each == ["–"] else each[0] for column, each in cells(own).items()}

        def interval(kind: str, texts: dict[str, str | None] = texts) -> str | None:
            return texts.get(f"{kind}_low") and f"{texts[f'{kind}_low']} to {texts[f'{kind}_high']}"

        rows.append(
            {
                "outcome": name,
                "role": texts["role"],
                "of": comparison.effects[index].metadata.measure,
                comparison.scale.replace("_", " "): texts["estimate"],
                level: interval("conf"),
                "p-value": texts["p_value"],
                "adjusted": texts["joint_p_value"],
                "calibrated interval": interval("calibrated"),
                "calibrated p-value": texts.get("calibrated_p_value"),
            }
        )
    return pl.DataFrame(rows, dict.fromkeys(rows[0], pl.String))
