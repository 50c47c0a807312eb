"""Canonical rows, each with a history, a treatment and the outcome that follows; and their flags M, C and D."""

import polars as pl

from lagcurve.panel.rows.follow_up import MISSED, any_value, has_ended, has_survived, lacks_treatment
from lagcurve.panel.schema import within
from lagcurve.panel.schema.outcomes import Outcome
from lagcurve.panel.schema.roles import Roles
from lagcurve.panel.schema.time_index import Schedule
from lagcurve.panel.schema.within import STEP, is_first, is_last, step
from lagcurve.panel.validation.value_rules import number

RESPONSE = "response"
"""Y: the outcome that follows the row's treatment."""
MEASURED = "measured"
"""M: whether the outcome that follows the row's treatment was measured."""
STAYS = "stays"
"""C: false if the unit drops out before that outcome, so on a last row with a null outcome before the final step."""
MAY_LEAVE = "may_leave"
"""Whether the unit could drop out after the row's outcome: that is measured or known to have been survived, and no
event ends follow-up there. D is modelled on these rows."""
RETURNS = "returns"
"""D: false if the unit drops out after the row's outcome, so on a last row that `MAY_LEAVE` before the final step."""
EVENT = "event"
"""Whether the outcome that follows the row's treatment is the event of a survival outcome."""
ENDED = "ended"
"""Whether the outcome that follows the row's treatment is the event of a survival outcome, or a competing event."""
CHANGES_NEXT = "changes_next"
"""With the outcome first: treatment differs on the table's next row, which may be kept only for its outcome."""
_SURVIVED = "survived"


def value_of(outcome: Outcome) -> pl.Expr:
    """An outcome on its own row, as a number. An event's is 1 wherever its column is above 0."""
    value = number(outcome.column)
    return (value > 0).cast(pl.Float64) if outcome.type == "event" else value


def response_of(outcome: Outcome, roles: Roles) -> pl.Expr:
    """On canonical rows, this outcome's value after the row's treatment."""
    if not outcome.index:
        return pl.col(RESPONSE)
    return pl.col(_next_value(outcome)) if roles.outcome_first else value_of(outcome)


def _next_value(outcome: Outcome) -> str:
    return f"{RESPONSE} {outcome.index}"


def canonical(rows: pl.DataFrame, roles: Roles, schedule: Schedule) -> pl.DataFrame:
    """Rows from `follow_up.settle`, with `RESPONSE` and the flags above.

    With the outcome first, each response comes from the next row, and a last row that gave only that is dropped.
    """
    primary, *further = roles.outcomes
    response, ended = value_of(primary), has_ended(roles)
    frame = rows.lazy().with_columns(has_survived(roles).alias(_SURVIVED))
    if roles.outcome_first:
        nothing_new = ~schedule.deciding & ~any_value(roles.columns("covariates")) & ~is_first
        outcome_only = is_last & (
            (step == schedule.steps) | ended | lacks_treatment(roles, schedule) | nothing_new
        )
        differs = (within.following(value) != value for value in map(pl.col, roles.columns("treatment")))
        frame = frame.with_columns(pl.any_horizontal(differs).fill_null(False).alias(CHANGES_NEXT))
        frame = frame.with_columns(
            within.following(response).alias(RESPONSE),
            within.following(ended).fill_null(False).alias(ENDED),
            within.following(pl.col(_SURVIVED)).fill_null(False),
            *(within.following(value_of(each)).alias(_next_value(each)) for each in further),
        ).filter(~outcome_only)
    else:
        frame = frame.with_columns(response.alias(RESPONSE), ended.alias(ENDED))
    measured = pl.col(RESPONSE).is_not_null()
    leaves = is_last & (step < schedule.steps - 1)
    seen_out = measured | pl.col(_SURVIVED) | pl.col(ENDED)
    may_leave = seen_out & ~pl.col(ENDED)
    return (
        frame.with_columns(
            measured.alias(MEASURED),
            (seen_out | ~leaves).alias(STAYS),
            may_leave.alias(MAY_LEAVE),
            (~(may_leave & leaves)).alias(RETURNS),
            (pl.col(ENDED) & pl.col(RESPONSE).eq_missing(1.0) & roles.survival).alias(EVENT),
        )
        .drop(_SURVIVED)
        .collect(engine="in-memory")
    )


def count_by_step(rows: pl.DataFrame, changed: pl.Expr) -> pl.DataFrame:
    """For each step, the rows at risk, entering, measured, lost, missed, with events, and where treatment `changed`."""
    by_step = rows.with_columns(changes=changed).group_by(STEP)
    counts = by_step.agg(
        changes=pl.col("changes").sum(),
        entered=(pl.col(within.AGE) == 0).sum(),
        at_risk=pl.len(),
        measured=pl.col(MEASURED).sum(),
        lost_unmeasured=(~pl.col(STAYS)).sum(),
        lost_measured=(~pl.col(RETURNS)).sum(),
        missed=pl.col(MISSED).sum(),
        events=(pl.col(RESPONSE) == 1).sum(),
        competing=(pl.col(ENDED) & ~pl.col(EVENT)).sum(),
    )
    return counts.with_columns(pl.exclude(STEP).cast(pl.Int64))
