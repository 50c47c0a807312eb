"""Run the checks for policies that can be estimated, but do not do what their rules seem to say."""

from collections.abc import Sequence

from lagcurve.engine.shards import Shards
from lagcurve.errors import LagcurveError, Messages, listed
from lagcurve.expressions.category_levels import Levels
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.policies.compile.bind import BoundPolicy, Reads
from lagcurve.policies.lint.computed_columns import UnitSample, changes_treatment, suspects
from lagcurve.policies.lint.frozen_treatment import warn_of_frozen_treatment
from lagcurve.policies.lint.shifted_column import review_shifted_columns
from lagcurve.policies.lint.treatment_paths import OWN


def review_policies(
    shards: Shards, policies: Sequence[BoundPolicy], facts: PanelMetadata, messages: Messages
) -> None:
    """Warn of, or refuse, policies that are likely mistakes. They must have been evaluated without error."""
    for policy in policies:
        review_wording(policy.who, policy.alphabetical, policy.reads, facts, messages)
        if policy.rules and not policy.steps:
            messages.warn(
                f"{policy.who} never acts, since treatment is decided at none of its times within the curve. It "
                f"is the natural course. Check its at() or during() against follow_up and treatment_times."
            )
        elif policy.steps and not policy.shifts_propensity:
            review_shifted_columns(shards, policy, facts, messages)
            warn_of_frozen_treatment(shards, policy, facts, messages)
    _refuse_later_treatment(shards, [policy for policy in policies if policy.steps], facts)


def _refuse_later_treatment(shards: Shards, policies: list[BoundPolicy], facts: PanelMetadata) -> None:
    """Refuse a policy that reads an undeclared column computed from later treatment, such as the adoption year.

    Declared columns are checked with the panel.
    """
    roles = facts.roles
    reads = {
        name: read
        for policy in policies
        for name, read in suspects(policy.reads, facts).items()
        if read[0] in roles.columns("undeclared")
    }
    if not reads or len(facts.schedule.decisions) < 2:
        return
    for column, aspect in UnitSample.draw(shards, reads, facts).computed_columns().items():
        readers = [each for each in policies if any(read[0] == column for read in each.reads.values())]
        for reader in (each for each in readers if aspect != OWN and changes_treatment(shards, each, facts)):
            raise LagcurveError(
                f"{reader.who} reads column {roles.names[column]!r}, which is computed from {aspect} treatment "
                f"{listed(roles.treatment)}, or fixes it. What a rule reads is adjusted for, and this column gives "
                f"the treatment away, so its effect would be lost. Write the rule on the treatment itself, with "
                f"lc.lag, lc.since or lc.delay."
            )


def review_wording(
    who: str, alphabetical: Sequence[Levels], reads: Reads, facts: PanelMetadata, messages: Messages
) -> None:
    """Tell the user if a rule orders text alphabetically, or reads the table's own time column."""
    roles = facts.roles
    for levels in alphabetical:
        # Codes and ISO dates are often meant to be compared as text; a category hardly ever is.
        (messages.note if levels.kind == "text" else messages.warn)(
            f"{who} compares {levels.column!r} alphabetically, since its levels have no order. "
            f"For another order, make it a pl.Enum or an ordered pandas category, or list the levels with IN."
        )
    if any(column == roles.clock for column, _ in reads.values()):
        messages.note(
            f"{who} reads the table's own values of {roles.time!r}, and not the steps since entry that at() takes."
        )
