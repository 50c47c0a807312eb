"""A policy's treatment on a shard's rows."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from lagcurve.arrays import Array, Flags
from lagcurve.errors import LagcurveError, listed
from lagcurve.panel import within
from lagcurve.panel.roles import OUTCOME
from lagcurve.panel.rules import Inspection, Rule
from lagcurve.panel.survey import Survey
from lagcurve.policies.binding import BoundPolicy
from lagcurve.policies.codes import level_positions, treatment_codes
from lagcurve.policies.drafts import rule_errors_explained
from lagcurve.policies.levels import decoded

_NUDGE = 1e-6
"""As a share of a dose's range: the step by which a rule is probed for flatness."""


@dataclass(frozen=True)
class Assignment:
    """Arrays over the rows on which the policy may act, which `rows` lists."""

    rows: Array
    treatments: pl.DataFrame
    changed: Flags
    outside: Flags
    """Whether a dose was moved beyond the observed range."""
    codes: Array | None
    """For discrete treatment, the position of the policy's treatment in `Survey.combinations`."""
    sources: Flags | None
    """For discrete treatment, 1{d(z, H) = Z} for each z (combinations × rows)."""
    acts: Flags
    """Whether the rule changes this or any other value of treatment on the row."""


def assign(
    policy: BoundPolicy, rows: pl.DataFrame, survey: Survey, needs_ratio: bool, inspection: Inspection
) -> Assignment | None:
    """Evaluate the policy, or record in `inspection` why it cannot be."""
    acting = rows.select(within.step.is_in(policy.steps)).to_series()
    inputs = rows.select(
        _widened(within.lagged(pl.col(column), lag), rows.schema[column]).alias(name)
        for name, (column, lag) in policy.reads.items()
    )
    rows, inputs = rows.filter(acting), inputs.filter(acting) if policy.reads else inputs
    observed = rows.select(survey.roles.columns("treatment"))
    assigned = _evaluate(policy, inputs, observed, survey)
    inspection.check(rows, _rules(policy, inputs, observed, assigned, survey, needs_ratio))
    if inspection.failed:
        return None

    changed, outside = np.zeros(rows.height, bool), np.zeros(rows.height, bool)
    for column in policy.rules:
        if (levels := survey.levels.get(column)) is not None:
            assigned = assigned.with_columns(
                levels.gather(level_positions(assigned[column], levels)).alias(column)
            )
        else:
            profile = survey.profiles[column]
            outside |= ~assigned[column].is_between(profile.low, profile.high).to_numpy()
        changed |= (assigned[column] != observed[column]).to_numpy()
    positions = acting.arg_true().to_numpy()
    if survey.combinations is None:
        return Assignment(positions, assigned, changed, outside, None, None, changed)

    codes, received = treatment_codes(assigned, survey), treatment_codes(observed, survey)
    reads_treatment = any(lag == 0 and column in observed for column, lag in policy.reads.values())
    sources, acts = np.empty((survey.combinations.height, rows.height), bool), np.zeros(rows.height, bool)
    for code in range(len(sources)):
        images = codes
        if reads_treatment or len(policy.rules) < observed.width:
            images = _images(policy, inputs, survey.combinations[np.full(rows.height, code)], survey)
        sources[code] = images == received
        acts |= images != code
    return Assignment(positions, assigned, changed, outside, codes, sources, acts)


def _images(policy: BoundPolicy, inputs: pl.DataFrame, natural: pl.DataFrame, survey: Survey) -> Array:
    return treatment_codes(_evaluate(policy, inputs, natural, survey), survey)


def _evaluate(
    policy: BoundPolicy, inputs: pl.DataFrame, natural: pl.DataFrame, survey: Survey
) -> pl.DataFrame:
    """The treatments that the rules give when the natural ones are `natural`."""
    current = [
        natural.select(_widened(pl.col(column), natural.schema[column]).alias(name)).to_series()
        for name, (column, lag) in policy.reads.items()
        if lag == 0 and column in natural
    ]
    frame = inputs.with_columns(current) if policy.reads else natural
    assigned = []
    for column, rule in policy.rules.items():
        with rule_errors_explained(policy.name):
            values = frame.with_columns(rule.alias("assigned by the rule")).get_column("assigned by the rule")
        assigned.append(_as_treatment(values, column, policy, survey).alias(column))
    return natural.with_columns(assigned)


def _widened(value: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """Small integers would wrap around in a rule's arithmetic without a word."""
    return (
        value.cast(pl.Int64)
        if dtype in (pl.Int8, pl.Int16, pl.Int32, pl.UInt8, pl.UInt16, pl.UInt32)
        else value
    )


def _as_treatment(values: pl.Series, column: str, policy: BoundPolicy, survey: Survey) -> pl.Series:
    numeric = values.dtype.is_numeric() or values.dtype in (pl.Boolean, pl.Null)
    if survey.profiles[column].is_text and not values.dtype.is_nested():
        return values.cast(pl.String)
    if not numeric:
        labels = survey.roles.findings.labels.get(survey.roles.names[column])
        if values.dtype == pl.String and (labels or survey.profiles[column].dtype == pl.Boolean):
            if (numbers := decoded(values, labels)) is not None:
                return numbers
            raise LagcurveError(
                f"Policy {policy.name!r} gives {listed(values.drop_nulls().unique().sort())}, but the levels of "
                f"treatment {survey.roles.names[column]!r} are {listed(labels or ('yes', 'no'))}. Keep to those."
            )
        levels = survey.levels.get(column)
        raise LagcurveError(
            f"Policy {policy.name!r} gives values of type {values.dtype}, but treatment "
            f"{survey.roles.names[column]!r} has type {survey.profiles[column].dtype}. "
            f"Give it {'numbers' if levels is None else f'one of {listed(levels)}'}."
        )
    return values.cast(pl.Float64).fill_nan(None)


def _rules(
    policy: BoundPolicy,
    inputs: pl.DataFrame,
    observed: pl.DataFrame,
    assigned: pl.DataFrame,
    survey: Survey,
    needs_ratio: bool,
) -> list[Rule]:
    rules, who = [], f"Policy {policy.name!r}"
    for column in policy.rules:
        values, name = assigned[column], survey.roles.names[column]
        remedy = (
            "Cover every case with otherwise or ELSE, and fill nulls: a lag is null on a unit's first row."
        )
        rules.append(Rule(pl.lit(values.is_null()), f"{who} yields null for {name!r}", remedy))
        if (levels := survey.levels.get(column)) is not None:
            unknown = pl.Series(level_positions(values, levels) < 0)
            remedy = f"Keep to the levels {listed(levels)}, for example by a shift's lower and upper limits."
            rules.append(
                Rule(
                    pl.lit(unknown),
                    f"{who} sets {name!r} to a level that nobody received",
                    remedy,
                    pl.lit(values),
                )
            )
            continue
        rules.append(
            Rule(pl.lit(values.is_infinite()), f"{who} yields an infinite {name!r}", "Give it limits.")
        )
        if needs_ratio:
            problem = (
                f"{who} sends a whole range of the continuous treatment {name!r} to one value, as a static "
                f"value or a cap does, so it has no density ratio"
            )
            remedy = (
                "Use a shift, such as lc.shift(-1, lower=0); or group the doses into a discrete treatment; "
                'or use method="gcomp", which gives no intervals.'
            )
            flat = _is_flat(policy, inputs, observed, values, survey)
            rules.append(Rule(pl.lit(pl.Series(flat)), problem, remedy, pl.lit(values)))
    if survey.combinations is not None and observed.width > 1:
        unknown = pl.Series(treatment_codes(assigned, survey) < 0)
        problem = f"{who} gives a combination of {listed(survey.roles.treatment)} that nobody received"
        rules.append(Rule(pl.lit(unknown), problem, "Keep to combinations that occur in the data."))
    for name, (column, lag) in policy.reads.items():
        if column in survey.profiles and not (column == OUTCOME and survey.roles.survival):
            missing = pl.lit(inputs.get_column(name).alias("read").is_null()) & (within.step >= lag)
            problem = f"{who} reads {survey.roles.names[column]!r} where it is missing"
            remedy = "A comparison with null is never true; check that the rule then does what you mean."
            rules.append(Rule(missing, problem, remedy, severity="note"))
    return rules


def _is_flat(
    policy: BoundPolicy, inputs: pl.DataFrame, observed: pl.DataFrame, values: pl.Series, survey: Survey
) -> Flags:
    """The rows that the rule moves, and whose neighbouring doses it moves to the very same value."""
    column = values.name
    profile, dose = survey.profiles[column], observed[column].cast(pl.Float64)
    nudge = _NUDGE * (profile.high - profile.low or 1.0)
    flat = pl.repeat(False, len(dose), eager=True)
    for nudged in (dose - nudge, dose + nudge):
        flat |= _evaluate(policy, inputs, observed.with_columns(nudged), survey)[column] == values
    return (flat & (values != dose)).fill_null(False).to_numpy()
