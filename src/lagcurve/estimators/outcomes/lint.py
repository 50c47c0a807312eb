"""Notes and warnings about events, totals and further outcomes."""

from lagcurve.errors import Messages, counted, listed
from lagcurve.estimators.outcomes.census import Census
from lagcurve.estimators.setup.settings import Settings
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.outcomes import SUMMED, Outcome
from lagcurve.panel.schema.roles import Roles
from lagcurve.panel.schema.scope import Scope

_MANY_IGNORED = 0.05
_MANY_NULLS = 0.2
_FEWEST_ROWS = 20
_STRAY_FALLS = 0.01
_MANY_REPEATS = 0.1
"""The share of an outcome's events that are not their unit's first, from which recurrence matters."""


def comment_on_outcomes(facts: PanelMetadata, rows: int, messages: Messages) -> None:
    """Say what the outcomes share. `rows` are all those under study, and `facts` has the curve's scope."""
    roles = facts.roles
    if facts.scope.starts != (0,) and facts.rows_after_events >= max(_MANY_IGNORED * rows, _FEWEST_ROWS):
        messages.warn(
            f'With outcome_type="survival" a unit ends at its first {roles.outcome!r} ever, so '
            f"{counted(facts.rows_after_events, 'later row')} without it are ignored, and none can be a time zero. For "
            f'the first event after time zero, whatever came before, use outcome_type="event".'
        )
    if len(roles.outcomes) == 1:
        return
    if unseen := [each.name for each in roles.outcomes if not _has_past_in_history(each, roles)]:
        messages.note(
            f"All outcomes share one history, which lacks the past of {listed(unseen)}. If such an outcome affects "
            f"later treatment or dropout, list it under covariates too."
        )
    if roles.survival:
        messages.note(
            f"A unit's rows end at {roles.outcome!r}, which is therefore a competing event for the other outcomes."
        )


def comment_on_outcome(
    outcome: Outcome,
    census: Census,
    scope: Scope,
    ends_when_unknown: bool,
    facts: PanelMetadata,
    settings: Settings,
    messages: Messages,
) -> None:
    """Warn of what is amiss with one outcome, whose own `scope` this is."""
    name, last = outcome.name, facts.horizons[-1]
    measured = facts.counts["at_risk"].to_numpy() - census.null
    if measured[last + 1 :].any() and outcome.index:
        messages.warn(
            f"Outcome {name!r} is measured after the last {facts.roles.outcome!r} that is used, and has no estimates "
            f"there. Make the outcome that is followed longest the primary."
        )
    if census.hidden_with and outcome.index:
        messages.warn(
            f"Outcome {name!r} is missing wherever {listed(census.hidden_with)} is, as at a missed visit, so no "
            f"row can stand in for those. Missed visits are recognised by the primary outcome: make this the primary."
        )
    if outcome.type not in SUMMED:
        return
    if scope.leads[-1] < scope.periods - 1 and measured[scope.horizons[-1] + 1 :].any():
        messages.warn(
            f"Outcome {name!r} adds up over the periods, so it has no estimates from time "
            f"{scope.times[scope.leads[-1] + 1]} on, where nobody has it measured. Put 0 where nothing happened."
        )
    nulls = int(census.null.sum())
    if nulls > _MANY_NULLS * facts.rows and census.positive and not census.zeros:
        messages.warn(
            f"Outcome {name!r} is null on {counted(nulls, 'row')} and never 0. Null means unknown, so rows like the "
            f"others stand in for those. If nothing happened there, put 0."
        )
    elif ends_when_unknown:
        messages.note(
            f"Event {name!r} is unknown on some rows that have a later one. For its curve a trial is lost there."
        )
    if census.followed >= _FEWEST_ROWS and census.falls <= _STRAY_FALLS * census.followed:
        messages.warn(
            f"Outcome {name!r} hardly ever falls from one row of a unit to the next. If it counts all so far, the "
            f"same {'event' if outcome.type == 'event' else 'amount'} is counted again in each period. Give each row "
            f"only what happened within it."
        )
    endings = int((facts.counts["competing"] + facts.counts["events"] * facts.roles.survival).sum())
    if (
        2 * (at_ending := int(census.null_at_ending.sum())) > endings
        and at_ending > 2 * endings * nulls / facts.rows
    ):
        messages.warn(
            f"Total {name!r} is null on {at_ending:,} of the {counted(endings, 'row')} that end with a competing "
            f"event, so survivors stand in for that period. Put the amount until the event there, or 0."
        )
    _warn_of_recurrence(outcome, census, facts, settings, messages)


def _has_past_in_history(outcome: Outcome, roles: Roles) -> bool:
    return not outcome.index or outcome.name in (*roles.in_history, *roles.covariates)


def _warn_of_recurrence(
    outcome: Outcome, census: Census, facts: PanelMetadata, settings: Settings, messages: Messages
) -> None:
    roles = facts.roles
    recurs = census.positive - census.units_with_positive >= max(
        _MANY_REPEATS * census.positive, _FEWEST_ROWS
    )
    is_held = roles.lags == "all" and _has_past_in_history(outcome, roles)
    if outcome.type == "event" and recurs and not is_held and not settings.method.uses_weights:
        messages.warn(
            "Events recur, and g-computation relies on the history to say who has them again. If some units are prone "
            'to them for other reasons, the risk of a first event is too high. method="sdr" does not need that.'
        )
