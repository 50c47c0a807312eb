"""Warnings of columns from `to_periods` whose role in the panel contradicts when they were measured."""

from lagcurve.errors import listed
from lagcurve.panel.schema.roles import Roles


def warnings_about_timing(roles: Roles) -> list[str]:
    known = roles.column_info.provenance
    warnings = [known.uncut[name] for name in roles.treatment if name in known.uncut]
    outcomes = [each.name for each in roles.outcomes]
    if roles.outcome_first and (later := [name for name in outcomes if name in known.within]):
        warnings.append(
            f"Outcome {listed(later)} lies within its period, after that period's treatment, but "
            f'outcome_timing="before" adjusts the treatment for it. Use outcome_timing="after".'
        )
    if not roles.outcome_first and (earlier := [name for name in outcomes if name in known.at_start]):
        warnings.append(
            f"Outcome {listed(earlier)} has its value at each period's start, before that period's treatment, but "
            f'outcome_timing="after" takes it for the result. Join it with outcome=True, or use "before".'
        )
    if early := [name for name in (*roles.baseline, *roles.covariates) if name in known.within]:
        warnings.append(
            f"The outcomes of the periods follow their treatment, so adjusting for {listed(early)} hides its effect. "
            f"Join the records without outcome=True, under another name, for their values at the period's start."
        )
    return warnings
