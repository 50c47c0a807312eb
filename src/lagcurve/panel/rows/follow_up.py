"""Settle where each unit's follow-up starts and ends: entry, events, padding and gaps."""

from collections.abc import Sequence

import polars as pl

from lagcurve.panel.schema import within
from lagcurve.panel.schema.roles import CENSORED, CLUSTER, COMPETING, FOLD, ID, OUTCOME, TIME, WEIGHT, Roles
from lagcurve.panel.schema.time_index import Schedule
from lagcurve.panel.schema.within import STEP, UNIT, is_first, is_last, step
from lagcurve.panel.validation.row_checks import Check, Inspection, OffGridError, Severity
from lagcurve.panel.validation.value_rules import number

MISSED = "missed"
"""The column that says whether the row is a missed visit; see `missed_visits`."""
_INSERTED = "inserted"


def is_one(roles: Roles, *columns: str) -> pl.Expr:
    """Whether any of these 0/1 columns, of those that the panel has, is 1."""
    tests = [number(column).eq_missing(1.0) for column in roles.present(*columns)]
    return pl.any_horizontal(tests) if tests else pl.repeat(False, pl.len())


def has_ended(roles: Roles) -> pl.Expr:
    """Whether the row has the event of a survival outcome, or a competing event."""
    return is_one(roles, OUTCOME, COMPETING) if roles.survival else is_one(roles, COMPETING)


def has_survived(roles: Roles) -> pl.Expr:
    """Whether the competing column shows that the unit outlived the row's period, whatever is known of its total."""
    return number(COMPETING).eq_missing(0.0) if roles.records_survivors else pl.repeat(False, pl.len())


def any_value(columns: list[str]) -> pl.Expr:
    tests = [pl.col(column).is_not_null() for column in columns]
    return pl.any_horizontal(tests) if tests else pl.repeat(False, pl.len())


def lacks_treatment(roles: Roles, schedule: Schedule) -> pl.Expr:
    """Whether a treatment is null at a step where it is decided."""
    return schedule.deciding & _null_treatment(roles)


def _null_treatment(roles: Roles) -> pl.Expr:
    return pl.any_horizontal(pl.col(roles.columns("treatment")).is_null())


def treatment_changes(roles: Roles) -> pl.Expr:
    """Whether any treatment differs from its last recorded value."""
    treatments = map(pl.col, roles.columns("treatment"))
    return pl.any_horizontal(value != within.lagged(within.carried(value), 1) for value in treatments)


def cut_after_end(rows: pl.DataFrame, roles: Roles, inspection: Inspection) -> pl.DataFrame:
    """`rows` without those that follow a unit's survival event, competing event or censoring."""
    if not (roles.survival or roles.competing or roles.censored):
        return rows
    beyond = within.earlier(has_ended(roles) | is_one(roles, CENSORED))
    ending = (
        "event or censoring"
        if roles.survival
        else "competing event or " * bool(roles.competing) + "censoring"
    )
    return without(rows, beyond, f"Rows after a unit's {ending} are ignored", inspection)


def settle(
    rows: pl.DataFrame, roles: Roles, schedule: Schedule, inspection: Inspection
) -> pl.DataFrame | None:
    """The rows with `entry` and `gaps` applied, so that each unit's steps have no gap; None if a check fails."""
    rows = rows.with_columns(schedule.calendar.search_sorted(rows[TIME]).cast(pl.Int32).alias(STEP))
    if roles.weights:
        rows = without(
            rows, within.at_first(number(WEIGHT)) == 0, "Units of weight 0 are left out", inspection
        )
    for stage in (_enter, _trim_padding, _close_gaps, _complete):
        rows = stage(rows, roles, schedule, inspection)
        if inspection.failed:
            return None
    return rows


def without(rows: pl.DataFrame, dropped: pl.Expr, note: str, inspection: Inspection) -> pl.DataFrame:
    """`rows` without those where `dropped` holds, which are counted in a note to the user."""
    found = inspection.check(rows, [Check(dropped, note, severity="note")])
    return rows.filter(~dropped.fill_null(False)) if found else rows


def _severity(option: str) -> Severity:
    return "error" if option == "error" else "note" if option == "keep" else "warning"


def _enter(rows: pl.DataFrame, roles: Roles, schedule: Schedule, inspection: Inspection) -> pl.DataFrame:
    """Apply the `entry` option, and check each unit's first row."""
    problem = f"Units enter late, after the first time in {roles.time!r} ({schedule.calendar[0]})"
    remedy = {
        "error": 'Use entry="drop" to leave them out, or entry="align" to count time from each unit\'s entry. '
        'With eligible=, entry="keep" lets them join the later trials.',
        "drop": 'They are left out (entry="drop").',
        "align": 'Time is counted in steps from each unit\'s entry (entry="align").',
        "keep": 'They keep their own times (entry="keep").',
    }[roles.entry]
    late = Check(is_first & (step > 0), problem, remedy, severity=_severity(roles.entry), error=OffGridError)
    found = inspection.check(rows, [late])
    if roles.entry == "align":
        rows = rows.with_columns((step - within.at_first(step)).alias(STEP))
    elif found and roles.entry == "drop":
        rows = rows.filter(within.at_first(step) == 0)

    treatments = ", ".join(map(repr, roles.treatment))
    # Between decisions a null treatment is carried forward, but a late entrant has none to carry.
    needs_treatment = schedule.deciding | step.is_between(1, schedule.steps - 1)
    checks = [
        Check(
            is_first & needs_treatment & _null_treatment(roles),
            f"Treatment {treatments} is null on a unit's first row",
            "Remove those units, or remove the rows before their entry and set entry=.",
        )
    ]
    if roles.outcome_first and (roles.survival or roles.competing):
        name = roles.outcome if roles.survival else roles.competing
        problem = f"Column {name!r} records an event before any treatment, on a unit's first row"
        remedy = (
            'Remove those units, or use outcome_timing="after" if the event followed the row\'s treatment.'
        )
        checks.append(Check(is_first & has_ended(roles), problem, remedy))
    inspection.check(rows, checks)
    return rows


def _no_event(rows: pl.DataFrame, proved: pl.Expr, columns: Sequence[str] = (OUTCOME,)) -> pl.DataFrame:
    """`rows` with 0 for null in these outcome columns, wherever `proved` shows that there was no event."""
    return rows.with_columns(
        pl.when(proved)
        .then(pl.col(column).fill_null(pl.lit(0).cast(rows.schema[column])))
        .otherwise(column)
        .alias(column)
        for column in columns
        if rows[column].has_nulls()
    )


def _padding(roles: Roles, schedule: Schedule) -> pl.Expr:
    """Whether the row is padding: neither it nor a later one has an outcome, covariate, decision or competing event."""
    informative = (
        is_first
        | any_value([OUTCOME, *roles.columns("covariates")])
        | (schedule.deciding & any_value(roles.columns("treatment")))
        | is_one(roles, COMPETING)
        | has_survived(roles)
    )
    return ~within.from_here(informative)


def _trim_padding(
    rows: pl.DataFrame, roles: Roles, schedule: Schedule, inspection: Inspection
) -> pl.DataFrame:
    if roles.survival and roles.censored:
        # The row that records censoring may be empty otherwise, and still shows survival until then.
        rows = _no_event(rows, within.later(is_one(roles, CENSORED)) & ~lacks_treatment(roles, schedule))
    if further := [each.column for each in roles.outcomes[1:]]:
        problem = (
            f"Further outcomes are left out on trailing rows with no {roles.outcome!r}, covariate or decision"
        )
        remedy = "Follow-up ends with the primary outcome. Make the one that is followed longest the primary."
        left_out = _padding(roles, schedule) & any_value(further)
        inspection.check(rows, [Check(left_out, problem, remedy, severity="warning")])
    problem = "Trailing rows with no outcome, covariate or decision count as dropout"
    return without(rows, _padding(roles, schedule), problem, inspection)


def _close_gaps(rows: pl.DataFrame, roles: Roles, schedule: Schedule, inspection: Inspection) -> pl.DataFrame:
    """Apply the `gaps` option to skipped times and null treatments."""
    skips = (step - within.lagged(step, 1) > 1).fill_null(False)
    untreated = lacks_treatment(roles, schedule)
    if roles.outcome_first:
        untreated &= ~is_last
    remedy = {
        "error": 'Use gaps="censor" to end follow-up there, or gaps="carry" to carry covariates and treatment forward. '
        "If visits are irregular, put them on a grid with lc.bin_times.",
        "censor": 'Their follow-up ends at the first gap (gaps="censor").',
        "carry": 'Covariates and treatment are carried forward (gaps="carry").',
    }[roles.gaps]
    treatments = ", ".join(map(repr, roles.treatment))
    problem = (
        f"Follow-up has gaps, where a time in {roles.time!r} was skipped or treatment {treatments} is null"
    )
    gap = Check(skips | untreated, problem, remedy, severity=_severity(roles.gaps), error=OffGridError)
    found = inspection.check(rows, [gap])
    if not found or roles.gaps == "error":
        return rows
    if roles.gaps == "carry":
        return _carry_over_gaps(rows, roles, untreated)
    # An outcome read before the missing treatment still counts.
    beyond = within.earlier(untreated) if roles.outcome_first else within.so_far(untreated)
    return rows.filter(~(beyond | within.so_far(skips))).filter(~_padding(roles, schedule))


def _carry_over_gaps(rows: pl.DataFrame, roles: Roles, untreated: pl.Expr) -> pl.DataFrame:
    """Insert a row for each skipped step. Carry values forward onto those, and onto the `untreated` rows."""
    skipped = (
        rows.lazy()
        .select(UNIT, ID, pl.int_ranges(step + 1, within.following(step), dtype=pl.Int32).alias(STEP))
        .explode(STEP)
        .drop_nulls(STEP)
        .with_columns(pl.lit(True).alias(_INSERTED))
    )
    columns = roles.columns("covariates", "treatment", "undeclared")
    unrecorded = [pl.col(column).is_null() for column in roles.columns("covariates")] or [pl.lit(True)]
    return (
        pl.concat([rows.lazy().with_columns(untreated.alias(_INSERTED)), skipped], how="diagonal")
        .sort(UNIT, STEP)
        .with_columns((pl.col(_INSERTED) & pl.any_horizontal(unrecorded)).alias(MISSED))
        .with_columns(
            pl.when(_INSERTED).then(within.carried(pl.col(column))).otherwise(column).alias(column)
            for column in columns
        )
        .drop(_INSERTED)
        .collect(engine="in-memory")
    )


def _complete(rows: pl.DataFrame, roles: Roles, schedule: Schedule, inspection: Inspection) -> pl.DataFrame:
    """Fill in what a unit's other rows imply: no event before the last, fixed columns, and carried treatment."""
    if roles.survival:
        rows = _no_event(rows, ~is_last | is_one(roles, COMPETING))
    rows = _no_event(rows, has_ended(roles), [each.column for each in roles.outcomes if each.type == "event"])
    treatments = roles.columns("treatment")
    if roles.treatment_times is not None:
        undecided = ~schedule.deciding & (step < schedule.steps)
        problem = f"Treatment {', '.join(map(repr, roles.treatment))} changes outside treatment_times"
        remedy = "No policy acts there, and the recorded value is kept. Add those times if it was a decision."
        changes = undecided & treatment_changes(roles)
        inspection.check(rows, [Check(changes, problem, remedy, severity="warning")])
    if roles.clock:
        # Counted from entry, so that it is also right on the rows that fill a gap.
        entered = schedule.calendar.search_sorted(rows.select(within.at_first(pl.col(TIME))).to_series())
        rows = rows.with_columns(schedule.calendar.gather(entered + rows[STEP]).alias(roles.clock))
    fixed = [*roles.columns("baseline"), *roles.present(CLUSTER, WEIGHT, FOLD)]
    return rows.with_columns(
        schedule.times.gather(rows[STEP]).alias(TIME),
        (step - within.at_first(step) if roles.entry == "keep" else step).alias(within.AGE),
        *(within.at_first(pl.col(column)).alias(column) for column in within.varying(rows, fixed)),
        *(
            pl.when(schedule.deciding).then(column).otherwise(within.carried(pl.col(column))).alias(column)
            for column in treatments
            if rows[column].has_nulls()
        ),
    )
