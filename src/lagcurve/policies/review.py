"""Tell of policies that can be estimated, but do not do what their rules seem to say."""

from collections.abc import Sequence

from lagcurve.engine.shards import Shards
from lagcurve.errors import Messages
from lagcurve.panel.facts import PanelFacts
from lagcurve.policies.binding import BoundPolicy, Reads
from lagcurve.policies.freezing import caution_about_freezing
from lagcurve.policies.levels import Levels
from lagcurve.policies.shifted import review_shifted_columns


def review_policies(
    shards: Shards, policies: Sequence[BoundPolicy], facts: PanelFacts, messages: Messages
) -> None:
    """The policies must have been evaluated without error."""
    for policy in policies:
        comment_on_wording(policy.who, policy.alphabetical, policy.reads, facts, messages)
        if policy.rules and not policy.steps:
            messages.caution(
                f"{policy.who} never acts, since treatment is decided at none of its times within the curve. It "
                f"is the natural course. Check its at() or during() against follow_up and treatment_times."
            )
        elif policy.steps and policy.odds_ratio is None:
            review_shifted_columns(shards, policy, facts, messages)
            caution_about_freezing(shards, policy, facts, messages)


def comment_on_wording(
    who: str, alphabetical: Sequence[Levels], reads: Reads, facts: PanelFacts, messages: Messages
) -> None:
    roles = facts.roles
    for levels in alphabetical:
        # Codes and ISO dates are often meant to be compared as text; a category hardly ever is.
        (messages.note if levels.kind == "text" else messages.caution)(
            f"{who} compares {levels.column!r} alphabetically, since its levels have no order. "
            f"For another order, make it a pl.Enum or an ordered pandas category, or list the levels with IN."
        )
    if any(column == roles.clock for column, _ in reads.values()):
        messages.note(
            f"{who} reads the table's own values of {roles.time!r}, and not the steps since entry that at() takes."
        )
