"""Run every check for a table that is valid, but probably not laid out as its user meant."""

from lagcurve.arrays import Array
from lagcurve.engine.shards import Shards
from lagcurve.errors import Messages
from lagcurve.panel.lint.leakage import draw_sample, sampling_for, warnings_about_leakage
from lagcurve.panel.lint.outcome_coding import OutcomeCounts, warnings_about_endings, warnings_about_outcomes
from lagcurve.panel.lint.period_timing import warnings_about_timing
from lagcurve.panel.lint.row_sample import merged
from lagcurve.panel.lint.treatment_timing import warnings_about_decisions
from lagcurve.panel.rows.metadata import PanelMetadata


def lint_layout(
    shards: Shards, facts: PanelMetadata, outcomes: OutcomeCounts, endings: Array, messages: Messages
) -> None:
    warnings = warnings_about_outcomes(outcomes, facts) + warnings_about_endings(endings, facts.roles)
    warnings += warnings_about_timing(facts.roles) + warnings_about_decisions(shards, facts)
    for treatment in facts.roles.columns("treatment"):
        if (sampling := sampling_for(facts, treatment)) is not None:
            warnings += warnings_about_leakage(merged(shards.map(draw_sample, sampling)), sampling)
    for text in warnings:
        messages.warn(text)
