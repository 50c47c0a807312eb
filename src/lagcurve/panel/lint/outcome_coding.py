"""Outcomes and events that are laid out otherwise than the panel's arguments say."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from lagcurve.arrays import Array
from lagcurve.errors import counted
from lagcurve.panel.lint.carried_forward import SuccessiveChanges, warning_about_carrying
from lagcurve.panel.rows.follow_up import is_one
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema import within
from lagcurve.panel.schema.outcomes import SUMMED
from lagcurve.panel.schema.roles import CENSORED, COMPETING, OUTCOME, Roles
from lagcurve.panel.schema.time_index import Schedule
from lagcurve.panel.schema.within import STEP, UNIT
from lagcurve.panel.validation.value_rules import number

_STATUSES = 3
"""The number of status codes: an outcome coded 0, 1 or 2 may be an event status."""
_FEWEST_UNITS = 5
_STRAY_SHARE = 0.01
"""The share of exceptions to a pattern that is tolerated, as a few mistyped cells may account for it."""
_BY_CHANCE = 1e-4


@dataclass(frozen=True)
class OutcomeCounts:
    """Counts over the measured outcomes, which show one that is copied, carried forward, or really an event."""

    repeating: Array
    """The number of units with two measured outcomes or more, by the first one's value: 0, 1, 2 or any other."""
    varying: int
    """The number of units whose measured outcome ever changes."""
    jumps: float
    """The sum of the squared changes between a unit's successive outcomes."""
    repeating_later: Array
    varying_later: int
    jumps_later: float
    """Like the two fields above, it leaves out each unit's first row, where a baseline value may stand."""
    early: Array
    """The number of outcomes before the final time, by value: 0, 1, 2 or any other."""
    followed: Array
    """The number of outcomes that a later one of the same unit follows, by value: 0, 1, 2 or any other."""
    repeats: SuccessiveChanges

    def __add__(self, other: "OutcomeCounts") -> "OutcomeCounts":
        return OutcomeCounts(*(mine + vars(other)[name] for name, mine in vars(self).items()))


def count_outcomes(rows: pl.DataFrame, schedule: Schedule) -> OutcomeCounts:
    measured = rows.select(UNIT, STEP, within.AGE, number(OUTCOME)).drop_nulls()
    unit, step, age, value = (column.to_numpy() for column in measured)
    statuses = [value == code for code in range(_STATUSES)]
    followed = np.append(unit[1:] == unit[:-1], False)[: len(unit)]
    jumps = np.diff(value) * followed[:-1]

    def by_status(among: Array) -> Array:
        counts = [np.count_nonzero(among & status) for status in statuses]
        return np.array([*counts, np.count_nonzero(among) - sum(counts)])

    def repeats(among: Array) -> tuple[Array, int, float]:
        made = jumps * among[:-1]
        changes = unit[np.flatnonzero(made != 0)]
        varying = int(np.count_nonzero(changes[1:] != changes[:-1])) + bool(len(changes))
        return by_status(among & ~np.roll(among, 1)), varying, float(np.einsum("i,i", made, made))

    return OutcomeCounts(
        *repeats(followed),
        *repeats(followed & (age > 0)),
        by_status(step < len(schedule.times) - 1),
        by_status(followed),
        SuccessiveChanges.of(value[followed], value[1:][followed[:-1]]),
    )


def warnings_about_outcomes(counts: OutcomeCounts, facts: PanelMetadata) -> list[str]:
    if facts.roles.survival:
        return []
    later = replace(
        counts, repeating=counts.repeating_later, varying=counts.varying_later, jumps=counts.jumps_later
    )
    repeated = _looks_copied(counts, facts, "") or _looks_copied(later, facts, " after the first time")
    if facts.outcome_type not in SUMMED:
        repeated = repeated or warning_about_carrying(facts.outcomes[0], counts.repeats, facts)
    carried = (warning_about_carrying(each, None, facts) for each in facts.outcomes[1:])
    return list(filter(None, (repeated, _looks_like_event(counts, facts), *carried)))


def _looks_copied(counts: OutcomeCounts, facts: PanelMetadata, when: str) -> str | None:
    """A warning if the outcome is constant within nearly every unit, as a final value copied to each row is."""
    units, profile = int(counts.repeating.sum()), facts.profiles[OUTCOME]
    # A rare event is constant in most units, so only those with another value than the usual one tell.
    telling = units - int(counts.repeating[:_STATUSES].max())
    if profile.low == profile.high or telling < _FEWEST_UNITS or counts.varying > _STRAY_SHARE * telling:
        return None
    if counts.jumps > 0.1 * counts.followed.sum() * profile.deviation**2:
        return None
    but = f" but {counts.varying:,}" if counts.varying else ""
    event = ' For an event, put the 1 on its row only and use outcome_type="survival".' * profile.is_indicator
    return (
        f"Outcome {facts.roles.outcome!r} is the same on every row of a unit{when}, in all{but} of the "
        f"{counted(units, 'unit')} that have it more than once. If it is a final outcome copied onto each row, it "
        f"is adjusted for as its own past, which hides the effect of treatment. Keep it on the row where it was "
        f"measured, and make it null on the others.{event}"
    )


def _looks_like_event(counts: OutcomeCounts, facts: PanelMetadata) -> str | None:
    """A warning if one value of an outcome coded 0, 1 or 2 nearly always ends a unit's measured outcomes."""
    profile = facts.profiles[OUTCOME]
    if not profile.whole or profile.low < 0 or profile.high >= _STATUSES:
        return None
    final = (counts.early > 0) & (counts.followed <= _STRAY_SHARE * counts.early)
    if not final.any() or not counts.followed[~final].any():
        return None
    events = int((counts.early - counts.followed)[final].sum())
    dropout = 1 - counts.followed[~final].sum() / (counts.early[~final].sum() + 1)
    if events < 3 or dropout**events > _BY_CHANCE:
        return None
    codes = np.flatnonzero(final).tolist()
    recode = "Recode it as 1 for the event and 0 otherwise, give any other event as competing=, and use"
    is_not = "may not be" if facts.outcome_type == "event" else "is not"
    if codes == [1] and profile.is_indicator:
        recode = "Use"
    return (
        f"Outcome {facts.roles.outcome!r} looks like an event: a {' or '.join(map(str, codes))} ends a unit's "
        f"follow-up, as it does early for {counted(events, 'unit')}. They count as dropouts, so the curve {is_not} "
        f'the risk of the event. {recode} outcome_type="survival".'
    )


def ending_columns(roles: Roles) -> list[str]:
    """The 0/1 columns whose 1 ends a unit's follow-up."""
    return roles.present(*((OUTCOME, COMPETING, CENSORED) if roles.survival else (COMPETING, CENSORED)))


def count_rows_after_events(rows: pl.DataFrame, roles: Roles) -> int:
    """The number of rows with an outcome of 0 after a survival event, which show that follow-up went on."""
    if not roles.survival:
        return 0
    after = within.earlier(is_one(roles, OUTCOME)) & ~within.earlier(is_one(roles, COMPETING, CENSORED))
    return int(rows.select((after & (number(OUTCOME) == 0)).sum()).item())


def count_endings(rows: pl.DataFrame, roles: Roles) -> Array:
    """For each ending column, the units with a 1 on their first two rows, and the rows where a 1 comes or goes."""
    counts = []
    for column in ending_columns(roles):
        one = number(column).eq_missing(1.0)
        repeated = within.is_first & one & within.following(one)
        before = within.lagged(one, 1)
        turns = (one & ~before) | ((number(column) == 0) & before)
        counts.append(rows.select(repeated=repeated.sum(), turns=turns.sum()).row(0))
    return np.array(counts, np.int64).reshape(-1, 2)


def warnings_about_endings(counts: Array, roles: Roles) -> list[str]:
    return [
        f"Column {roles.names[column]!r} is 1 from the first row on for {counted(int(repeated), 'unit')}, and "
        f"{'hardly ever' if turns else 'never'} changes within a unit. If it is a final status copied onto each row, "
        f"follow-up is cut short at the first time. Keep the 1 on the row where it happened, and 0 before."
        for column, (repeated, turns) in zip(ending_columns(roles), counts, strict=True)
        if repeated >= _FEWEST_UNITS and turns <= _STRAY_SHARE * repeated
    ]
