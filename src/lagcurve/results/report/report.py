"""A fit as one HTML page, with what the TARGET guideline asks the results of a paper to show."""

import os
import warnings

import polars as pl

from lagcurve.errors import LagcurveWarning
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.standard_errors import Confidence
from lagcurve.results.plots.curves import plot_contrasts, plot_curves
from lagcurve.results.plots.diagnostics import plot_at_risk, plot_balance, plot_diagnostics
from lagcurve.results.plots.sensitivity import plot_sensitivity
from lagcurve.results.post_estimation import contrasts, sensitivity
from lagcurve.results.report import cohort_tables
from lagcurve.results.report.html import bullets, element, key_value_table
from lagcurve.results.report.page import image, page, section, table
from lagcurve.results.saving.atomic_write import replacing
from lagcurve.results.text import curves_caption

_MOST_SENSITIVITY_FIGURES = 4
_NOT_KEPT = "This fit was saved by a version of lagcurve that did not keep these data."


def write_report(
    path: str | os.PathLike[str], data: FitData, reference: str | None, scale: str, level: float, decay: float
) -> None:
    metadata = data.metadata
    # What the questions warn of belongs on the page as well.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LagcurveWarning)
        # The reader's browser draws the text, with fonts that Matplotlib need not have.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        results = _results(data, data.reference(reference), scale, level, decay)
    distinct = {str(warning.message): warning for warning in caught}
    for warning in distinct.values():
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    raised = metadata.warnings + [text for text, each in distinct.items() if each.category is LagcurveWarning]

    title = metadata.quantity[:1].upper() + metadata.quantity[1:]
    body = [
        element("h1", f"{title} under treatment policies"),
        element("p", metadata.question),
        f'<div class="warnings">{section("Warnings", bullets(raised))}</div>' if raised else "",
        section("Policies", key_value_table(metadata.policies)),
        section("Data and method", key_value_table(metadata.overview())),
        section("Assumptions", bullets(metadata.assumptions())),
        section("Notes", bullets(metadata.notes)) if metadata.notes else "",
        *results,
        element("footer", "Estimated with " + ", ".join(map(" ".join, metadata.versions.items()))),
    ]
    with replacing(path) as partial:
        partial.write_text(page(title, body), "utf-8", "backslashreplace")


def _results(data: FitData, reference: str, scale: str, level: float, decay: float) -> list[str]:
    sensitivity.check_decay(decay)
    curves = contrasts.curves(data, Confidence(level))
    effects = contrasts.contrasts(data, reference, scale, Confidence(level))
    return [
        _flow(data),
        _characteristics(data),
        _follow_up(data),
        _missingness(data),
        _curves(data, curves, level),
        "" if effects is None else _contrasts(data, curves, effects, scale, level),
        "" if effects is None else _sensitivity(data, reference, decay, level),
        _balance(data),
        _diagnostics(data),
    ]


def _flow(data: FitData) -> str:
    metadata = data.metadata
    flow = metadata.flow or {"Units analysed": metadata.units}
    means = (
        element("p", "Counts on this page are means over the imputations.")
        if metadata.imputations > 1
        else ""
    )
    return section("Flow", key_value_table({stage: f"{count:,}" for stage, count in flow.items()}), means)


def _characteristics(data: FitData) -> str:
    if (stored := data.tables.characteristics) is None:
        return section("Baseline characteristics", text=_NOT_KEPT)
    start = "on each unit's first row" if data.metadata.eligible is None else "at each time zero"
    text = f"The mean (standard deviation) or the count (share) {start}, among those with a value"
    text += ", and by the treatment received there." if stored["group"].is_not_null().any() else "."
    text += " Survey weights are not applied." * (data.metadata.weights is not None)
    return section("Baseline characteristics", table(cohort_tables.characteristics(stored)), text=text)


def _follow_up(data: FitData) -> str:
    text = "Those at risk at each time, those whose outcome was measured, and those lost after it."
    parts = [element("p", text), table(data.tables.follow_up)]
    parts += [element("h3", "Why follow-up ended"), table(cohort_tables.endings(data))]
    if (at_risk := data.tables.at_risk) is not None:
        text = (
            "Of those at risk, the ones whose treatments so far the policy could have given, and their fate."
        )
        if "comparators" in at_risk.columns:
            text += (
                " Comparators follow the policy too, but their treatment at time zero made them ineligible."
            )
        parts += [element("h3", "Under each policy"), element("p", text)]
        figure = image(plot_at_risk(data, at_risk), "Numbers at risk over time")
        parts += [figure, table(at_risk, "at_risk()")]
    return section("Follow-up", *parts)


def _missingness(data: FitData) -> str:
    if (stored := data.tables.missingness) is None:
        return section("Missing values", text=_NOT_KEPT)
    text = (
        "A missing covariate is given its last known value and a flag. Unmeasured outcomes are weighted or "
        "modelled. No row is left out for either."
    )
    return section("Missing values", table(cohort_tables.missingness(stored)), text=text)


def _curves(data: FitData, curves: pl.DataFrame, level: float) -> str:
    caption = curves_caption(data.metadata, level)
    text = f"{caption}."
    if data.metadata.has_intervals:
        text += " An interval covers the truth at its own time; a band covers it at all times at once."
    return section("Curves", image(plot_curves(data, curves, level), caption), table(curves), text=text)


def _contrasts(data: FitData, curves: pl.DataFrame, effects: pl.DataFrame, scale: str, level: float) -> str:
    text = f"Each policy against {effects['reference'][0]!r}: the {scale.replace('_', ' ')} at each time."
    figure = image(plot_contrasts(data, curves, effects, scale, level), text)
    if data.metadata.has_intervals:
        text += " band_p_value is adjusted for looking at every time, but not at several policies."
    return section("Contrasts", figure, table(effects.drop("reference")), text=text)


def _sensitivity(data: FitData, reference: str, decay: float, level: float) -> str:
    metadata, title = data.metadata, "Sensitivity to unmeasured confounding"
    if not metadata.sensitivity:
        text = "Not estimated. lc.estimate does that with sensitivity=True."
        return section(title, text=text) if metadata.has_intervals else ""
    text = (
        f"Suppose that, among units of one history, those who took one more unit of {metadata.treatment[0]} would "
        f"anyway have had a {metadata.quantity} higher by the bias, of which a share of {decay:g} is left a "
        f"period later. bias_to_zero would explain the whole difference from {reference!r}, and bias_to_limit would "
        f"bring its interval to 0. Neither covers dropout."
    )
    others = [name for name in data.policies if name != reference]
    tips = {name: sensitivity.tipping_point(data, name, reference, decay, level) for name in others}
    drawn = [name for name, each in tips.items() if each["bias_to_zero"].is_not_null().any()]
    figures = [
        image(plot_sensitivity(data, name, reference, None, decay, None, level), f"Sensitivity of {name}")
        for name in drawn[:_MOST_SENSITIVITY_FIGURES]
    ]
    changes = sensitivity.treatment_change(data, level)
    changes = changes.filter((pl.col("estimate") != 0).any().over("policy"))
    parts = [element("p", text), *figures, table(pl.concat(tips.values()).drop("reference"))]
    if not changes.is_empty():
        parts += [element("h3", f"How much each policy adds to {metadata.treatment[0]}"), table(changes)]
    return section(title, *parts)


def _balance(data: FitData) -> str:
    if not data.metadata.has_intervals:
        return ""
    if (balance := data.tables.balance) is None:
        return section("Balance", text=_NOT_KEPT)
    if balance.drop_nulls(["before", "after"]).is_empty():
        return section("Balance", text="No policy changes the treatment, or no column of the history varies.")
    text = (
        "At each decision, how far the rows that stand for a policy differ from all rows, in standard deviations. "
        "Weighting should bring that near 0. Where few rows follow a policy, chance alone makes it large."
    )
    if "uncalibrated" in balance.columns:
        text += (
            " Calibration balances by construction, so the uncalibrated weights are the test of the model."
        )
    figure = image(plot_balance(data, balance), "Balance before and after weighting")
    rounded = balance.with_columns(pl.exclude("policy", "time", "column").round(3) + 0.0)
    return section("Balance", figure, table(rounded, "balance()"), text=text)


def _diagnostics(data: FitData) -> str:
    text = (
        "How much each estimate leans on a few units or on extrapolation. Distrust one whose effective sample "
        "size is small, whose mean weight is far from 1, or whose policy moves many rows outside the data."
    )
    parts = [image(plot_diagnostics(data), "Diagnostics over time"), table(data.tables.diagnostics)]
    if (markov := data.tables.markov_check) is not None:
        parts += [element("p", "Whether one more lag would predict each column better:"), table(markov)]
    return section("Diagnostics", *parts, text=text)
