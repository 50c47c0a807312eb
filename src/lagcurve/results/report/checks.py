"""The sections of a report on who was studied, and on whether the weights can be trusted."""

from dataclasses import replace

import polars as pl

from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.plots.diagnostics import plot_at_risk, plot_balance, plot_diagnostics
from lagcurve.results.plots.overlap import plot_overlap
from lagcurve.results.report import cohort_tables
from lagcurve.results.report.flow_diagram import flow_diagram
from lagcurve.results.report.html import element
from lagcurve.results.report.page import image, section, table
from lagcurve.results.report.small_counts import SmallCounts

_NOT_KEPT = "This fit was saved by a version of lagcurve that did not keep these data."


def people(data: FitData, exact: FitData, counts: SmallCounts) -> list[str]:
    """The sections on the cohort: flow, baseline characteristics, follow-up and missing values.

    `data` has the counts that may be shown. Sums come from `exact`, and are rounded afterwards.
    """
    endings = cohort_tables.endings(exact, counts)
    return [
        _flow(data, counts),
        _characteristics(data, counts),
        _follow_up(data, endings, counts),
        _missingness(data, counts),
    ]


def weights(data: FitData, counts: SmallCounts) -> list[str]:
    """The sections on overlap, balance and positivity diagnostics."""
    return [_overlap(data, counts), _balance(data), _diagnostics(data, counts)]


def _flow(data: FitData, counts: SmallCounts) -> str:
    text = "Counts on this page are means over the imputations." * (data.metadata.imputations > 1)
    return section("Flow", flow_diagram(data.metadata, counts.least is not None), text=text)


def _characteristics(data: FitData, counts: SmallCounts) -> str:
    if (stored := data.tables.characteristics) is None:
        return section("Baseline characteristics", text=_NOT_KEPT)
    start = "on each unit's first row" if data.metadata.eligible is None else "at each time zero"
    text = f"The mean (standard deviation) or the count (share) {start}, among those with a value"
    text += ", and by the treatment received there." if stored["group"].is_not_null().any() else "."
    text += " Standardised differences are before weighting." * (stored["group"].n_unique() > 2)
    text += " Survey weights are not applied." * (data.metadata.weights is not None)
    return section(
        "Baseline characteristics", table(cohort_tables.characteristics(stored, counts)), text=text
    )


def _follow_up(data: FitData, endings: pl.DataFrame, counts: SmallCounts) -> str:
    text = "Those at risk at each time, those whose outcome was measured, and those lost after it."
    text += " A unit counts once for each of its time zeros." * (data.metadata.eligible is not None)
    parts = [element("p", text), table(counts.written(data.tables.follow_up))]
    parts += [element("h3", "Why follow-up ended"), table(counts.written(endings))]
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
        parts += [figure, table(counts.written(at_risk), "at_risk()")]
    return section("Follow-up", *parts)


def _missingness(data: FitData, counts: SmallCounts) -> str:
    if (stored := data.tables.missingness) is None:
        return section("Missing values", text=_NOT_KEPT)
    text = (
        "A missing covariate is given its last known value and a flag. Unmeasured outcomes are weighted or "
        "modelled. No row is left out for either. units counts those with some value missing."
    )
    return section(
        "Missing values", table(counts.written(cohort_tables.missingness(stored, counts))), text=text
    )


def _overlap(data: FitData, counts: SmallCounts) -> str:
    if not data.metadata.has_intervals or data.metadata.treatment_type != "discrete":
        return ""
    if (stored := data.tables.overlap) is None:
        return section("Overlap", text=_NOT_KEPT)
    if stored.is_empty():
        return ""
    text = (
        "The modelled chance of each treatment, among the rows that received it and among the others. Where one side "
        "has rows and the other has none, estimates rest on extrapolation."
    )
    text += " Bars of few rows are left out." * (counts.least is not None)
    return section("Overlap", image(plot_overlap(data), "Overlap of the chances of treatment"), text=text)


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


def _diagnostics(data: FitData, counts: SmallCounts) -> str:
    text = (
        "How much each estimate leans on a few units or on extrapolation. Distrust one whose effective sample "
        "size is small, whose mean weight is far from 1, or whose policy moves many rows outside the data."
    )
    text += " A share of too few rows is shown as none." * (counts.least is not None)
    rows = counts.diagnostics(data.tables.diagnostics)
    figure = plot_diagnostics(replace(data, tables=replace(data.tables, diagnostics=rows)))
    parts = [image(figure, "Diagnostics over time"), table(counts.written(rows))]
    if (markov := data.tables.markov_check) is not None:
        parts += [element("p", "Whether one more lag would predict each column better:"), table(markov)]
    return section("Diagnostics", *parts, text=text)
