"""Warn of a table that passes every rule, but describes another study than its owner can have meant."""

from lagcurve.arrays import Array
from lagcurve.engine.shards import Shards
from lagcurve.errors import Messages
from lagcurve.panel.decisions import cautions_about_decisions
from lagcurve.panel.facts import PanelFacts
from lagcurve.panel.giveaways import cautions_about_giveaways, draw_sample, sampling_for
from lagcurve.panel.outcomes import OutcomeCounts, cautions_about_endings, cautions_about_outcomes
from lagcurve.panel.period_timing import cautions_about_timing
from lagcurve.panel.sample import merged


def review_layout(
    shards: Shards, table: str, facts: PanelFacts, outcomes: OutcomeCounts, endings: Array, messages: Messages
) -> None:
    cautions = cautions_about_outcomes(outcomes, facts) + cautions_about_endings(endings, facts.roles)
    cautions += cautions_about_timing(facts.roles) + cautions_about_decisions(shards, table, facts)
    for treatment in facts.roles.columns("treatment"):
        if (sampling := sampling_for(facts, treatment)) is not None:
            cautions += cautions_about_giveaways(merged(shards.map(draw_sample, table, sampling)), sampling)
    for caution in cautions:
        messages.caution(caution)
