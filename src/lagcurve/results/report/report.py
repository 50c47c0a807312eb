"""A fit as one HTML page: the answer first, and then what the TARGET guideline asks a paper to show."""

import os
import warnings
from dataclasses import dataclass
from typing import Any

from lagcurve.errors import LagcurveError, LagcurveWarning
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.post_estimation.sensitivity import check_decay
from lagcurve.results.report import checks
from lagcurve.results.report.estimates import Estimates
from lagcurve.results.report.html import bullets, element, key_value_table
from lagcurve.results.report.outcomes import outcomes_section
from lagcurve.results.report.page import page, section
from lagcurve.results.report.small_counts import SmallCounts
from lagcurve.results.report.thin_times import releasable
from lagcurve.results.report.wording import Labels, column_names, in_real_time
from lagcurve.results.saving.atomic_write import replacing
from lagcurve.results.subgroups.grouping import subgroups

_WITHHELD = "No estimate is shown, since at every time some policy rests on too few units or events."


@dataclass(frozen=True)
class ReportOptions:
    """The arguments of `Fit.report`, as the user gave them."""

    reference: str | None
    scale: str
    level: float
    decay: float
    by: Any
    title: Any
    labels: Any
    period: Any
    min_count: Any


def write_report(path: str | os.PathLike[str], fit: FitData, options: ReportOptions) -> None:
    check_decay(options.decay)
    if not isinstance(options.title, str | None):
        raise LagcurveError(f"title must be text, not {options.title!r}.")
    counts, labels = SmallCounts.of(options.min_count, fit), Labels.of(options.labels, fit)

    def worded(data: FitData) -> FitData:
        return in_real_time(labels.applied(data), options.period)

    shown = worded(counts.applied(fit))
    metadata = shown.metadata
    # Warnings raised while computing the sections belong on the page as well.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LagcurveWarning)
        # The reader's browser draws the text, with fonts that Matplotlib need not have.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        answer, results = _results(fit, shown, labels, counts, options)
        people = checks.people(shown, worded(fit), counts)
        weights = checks.weights(shown, counts)
    distinct = {str(warning.message): warning for warning in caught}
    for warning in distinct.values():
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    names = [*column_names(fit), *column_names(shown), *fit.policies]
    raised = [
        counts.message(text, names) for text, each in distinct.items() if each.category is LagcurveWarning
    ]
    raised = list(dict.fromkeys(metadata.warnings + raised))

    title = (
        options.title or f"{metadata.quantity[:1].upper()}{metadata.quantity[1:]} under treatment policies"
    )
    body = [
        element("h1", title),
        element("p", metadata.question),
        answer,
        f'<div class="warnings">{section("Warnings", bullets(raised))}</div>' if raised else "",
        section("Small counts", text=counts.note) if counts.least else "",
        section("Policies", key_value_table(metadata.written_policies)),
        section("Data and method", key_value_table(metadata.overview())),
        section("Assumptions", bullets(metadata.assumptions())),
        section("Notes", bullets(metadata.notes)) if metadata.notes else "",
        *people,
        *results,
        *weights,
        element("footer", "Estimated with " + ", ".join(map(" ".join, metadata.versions.items()))),
    ]
    with replacing(path) as partial:
        partial.write_text(page(title, body), "utf-8", "backslashreplace")


def _results(
    fit: FitData, shown: FitData, labels: Labels, counts: SmallCounts, options: ReportOptions
) -> tuple[str, list[str]]:
    """The answer, and the further sections of estimates. What may be shown is decided on `fit`'s exact counts."""
    reference, groups = (
        fit.reference(options.reference),
        list(map(labels.of_subgroup, subgroups(fit, options.by))),
    )
    if (overall := releasable(fit, counts.least, shown)) is None:
        return section("The answer", text=_WITHHELD), []
    of_groups = releasable(fit, counts.least, overall, groups) if groups else None
    estimates = Estimates(overall, shown, reference, options.scale, options.level, options.decay, counts)
    caveat, outcomes = outcomes_section(fit, estimates, labels)
    later = [
        outcomes,
        estimates.subgroups(groups, of_groups),
        estimates.sensitivity(groups, of_groups),
    ]
    return estimates.answer(caveat), [*estimates.details(), *later]
