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
from lagcurve.results.report.html import bullets, element, facts_html
from lagcurve.results.report.page import image, page, section, table
from lagcurve.results.saving.atomic_write import replacing
from lagcurve.results.text import curves_caption

_MOST_SENSITIVITY_FIGURES = 4
_NOT_KEPT = "This fit was saved by a version of lagcurve that did not keep these data."


def write_report(
    path: str | os.PathLike[str],
    contents: FitData,
    reference: str | None,
    scale: str,
    level: float,
    decay: float,
) -> None:
    description = contents.description
    # What the questions warn of belongs on the page as well.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LagcurveWarning)
        # The reader's browser draws the text, with fonts that Matplotlib need not have.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        results = _results(contents, contents.reference(reference), scale, level, decay)
    distinct = {str(warning.message): warning for warning in caught}
    for warning in distinct.values():
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    raised = description.warnings + [
        text for text, each in distinct.items() if each.category is LagcurveWarning
    ]

    title = description.quantity[:1].upper() + description.quantity[1:]
    body = [
        element("h1", f"{title} under treatment policies"),
        element("p", description.question),
        f'<div class="warnings">{section("Warnings", bullets(raised))}</div>' if raised else "",
        section("Policies", facts_html(description.policies)),
        section("Data and method", facts_html(description.facts())),
        section("Assumptions", bullets(description.assumptions())),
        section("Notes", bullets(description.notes)) if description.notes else "",
        *results,
        element("footer", "Estimated with " + ", ".join(map(" ".join, description.versions.items()))),
    ]
    with replacing(path) as partial:
        partial.write_text(page(title, body), "utf-8", "backslashreplace")


def _results(contents: FitData, reference: str, scale: str, level: float, decay: float) -> list[str]:
    sensitivity.check_decay(decay)
    curves = contrasts.curves(contents, Confidence(level))
    effects = contrasts.contrasts(contents, reference, scale, Confidence(level))
    return [
        _flow(contents),
        _characteristics(contents),
        _follow_up(contents),
        _missingness(contents),
        _curves(contents, curves, level),
        "" if effects is None else _contrasts(contents, curves, effects, scale, level),
        "" if effects is None else _sensitivity(contents, reference, decay, level),
        _balance(contents),
        _diagnostics(contents),
    ]


def _flow(contents: FitData) -> str:
    description = contents.description
    flow = description.flow or {"Units analysed": description.units}
    means = (
        element("p", "Counts on this page are means over the imputations.")
        if description.imputations > 1
        else ""
    )
    return section("Flow", facts_html({stage: f"{count:,}" for stage, count in flow.items()}), means)


def _characteristics(contents: FitData) -> str:
    if (stored := contents.tables.characteristics) is None:
        return section("Baseline characteristics", text=_NOT_KEPT)
    start = "on each unit's first row" if contents.description.eligible is None else "at each time zero"
    text = f"The mean (standard deviation) or the count (share) {start}, among those with a value"
    text += ", and by the treatment received there." if stored["group"].is_not_null().any() else "."
    text += " Survey weights are not applied." * (contents.description.weights is not None)
    return section("Baseline characteristics", table(cohort_tables.characteristics(stored)), text=text)


def _follow_up(contents: FitData) -> str:
    text = "Those at risk at each time, those whose outcome was measured, and those lost after it."
    parts = [element("p", text), table(contents.tables.follow_up)]
    parts += [element("h3", "Why follow-up ended"), table(cohort_tables.endings(contents))]
    if (at_risk := contents.tables.at_risk) is not None:
        text = (
            "Of those at risk, the ones whose treatments so far the policy could have given, and their fate."
        )
        if "comparators" in at_risk.columns:
            text += (
                " Comparators follow the policy too, but their treatment at time zero made them ineligible."
            )
        parts += [element("h3", "Under each policy"), element("p", text)]
        figure = image(plot_at_risk(contents, at_risk), "Numbers at risk over time")
        parts += [figure, table(at_risk, "at_risk()")]
    return section("Follow-up", *parts)


def _missingness(contents: FitData) -> str:
    if (stored := contents.tables.missingness) is None:
        return section("Missing values", text=_NOT_KEPT)
    text = (
        "A missing covariate is given its last known value and a flag. Unmeasured outcomes are weighted or "
        "modelled. No row is left out for either."
    )
    return section("Missing values", table(cohort_tables.missingness(stored)), text=text)


def _curves(contents: FitData, curves: pl.DataFrame, level: float) -> str:
    caption = curves_caption(contents.description, level)
    text = f"{caption}."
    if contents.description.has_intervals:
        text += " An interval covers the truth at its own time; a band covers it at all times at once."
    return section("Curves", image(plot_curves(contents, curves, level), caption), table(curves), text=text)


def _contrasts(
    contents: FitData, curves: pl.DataFrame, effects: pl.DataFrame, scale: str, level: float
) -> str:
    text = f"Each policy against {effects['reference'][0]!r}: the {scale.replace('_', ' ')} at each time."
    figure = image(plot_contrasts(contents, curves, effects, scale, level), text)
    if contents.description.has_intervals:
        text += " band_p_value is adjusted for looking at every time, but not at several policies."
    return section("Contrasts", figure, table(effects.drop("reference")), text=text)


def _sensitivity(contents: FitData, reference: str, decay: float, level: float) -> str:
    description, title = contents.description, "Sensitivity to unmeasured confounding"
    if not description.sensitivity:
        text = "Not estimated. lc.estimate does that with sensitivity=True."
        return section(title, text=text) if description.has_intervals else ""
    text = (
        f"Suppose that, among units of one history, those who took one more unit of {description.treatment[0]} would "
        f"anyway have had a {description.quantity} higher by the bias, of which a share of {decay:g} is left a "
        f"period later. bias_to_zero would explain the whole difference from {reference!r}, and bias_to_limit would "
        f"bring its interval to 0. Neither covers dropout."
    )
    others = [name for name in contents.policies if name != reference]
    tips = {name: sensitivity.tipping_point(contents, name, reference, decay, level) for name in others}
    drawn = [name for name, each in tips.items() if each["bias_to_zero"].is_not_null().any()]
    figures = [
        image(plot_sensitivity(contents, name, reference, None, decay, None, level), f"Sensitivity of {name}")
        for name in drawn[:_MOST_SENSITIVITY_FIGURES]
    ]
    changes = sensitivity.treatment_change(contents, level)
    changes = changes.filter((pl.col("estimate") != 0).any().over("policy"))
    parts = [element("p", text), *figures, table(pl.concat(tips.values()).drop("reference"))]
    if not changes.is_empty():
        parts += [element("h3", f"How much each policy adds to {description.treatment[0]}"), table(changes)]
    return section(title, *parts)


def _balance(contents: FitData) -> str:
    if not contents.description.has_intervals:
        return ""
    if (balance := contents.tables.balance) is None:
        return section("Balance", text=_NOT_KEPT)
    if balance.drop_nulls(["before", "after"]).is_empty():
        return section("Balance", text="No policy changes the treatment, or no column of the history varies.")
    text = (
        "At each decision, how far the rows that stand for a policy differ from all rows, in standard deviations. "
        "Weighting should bring that near 0. Where few rows follow a policy, chance alone makes it large."
    )
    figure = image(plot_balance(contents, balance), "Balance before and after weighting")
    rounded = balance.with_columns(pl.col("before", "after").round(3) + 0.0)
    return section("Balance", figure, table(rounded, "balance()"), text=text)


def _diagnostics(contents: FitData) -> str:
    text = (
        "How much each estimate leans on a few units or on extrapolation. Distrust one whose effective sample "
        "size is small, whose mean weight is far from 1, or whose policy moves many rows outside the data."
    )
    parts = [image(plot_diagnostics(contents), "Diagnostics over time"), table(contents.tables.diagnostics)]
    if (markov := contents.tables.markov_check) is not None:
        parts += [element("p", "Whether one more lag would predict each column better:"), table(markov)]
    return section("Diagnostics", *parts, text=text)
