"""A policy's treatment on a shard's rows."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from lagcurve.arrays import Array, Flags
from lagcurve.errors import LagcurveError, listed
from lagcurve.expressions.category_levels import decoded
from lagcurve.expressions.checks import rule_errors_explained
from lagcurve.expressions.coercion import wide_type
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema import within
from lagcurve.panel.schema.roles import OUTCOME
from lagcurve.panel.validation.row_checks import Check, Inspection
from lagcurve.policies.compile.bind import BoundPolicy, Reads
from lagcurve.policies.compile.treatment_codes import level_positions, treatment_codes

_NUDGE = 1e-6
"""The step by which a rule is probed for flatness, as a share of the dose's range."""


@dataclass(frozen=True)
class Assignment:
    """The treatments that a policy's rules give on one shard. Arrays run over the rows on which it may act."""

    rows: Array
    """The positions of those rows in the table that was evaluated."""
    treatments: pl.DataFrame
    changed: Flags
    """Whether the rules give another treatment than the one received."""
    outside: Flags
    """Whether a dose was moved beyond the observed range."""
    flat: Flags
    """Whether a dose was moved to the same value as nearby doses, as by a cap. Such a rule has no density ratio."""
    codes: Array | None
    """For discrete treatment, the position of the policy's treatment in `PanelMetadata.combinations`."""
    sources: Flags | None
    """For discrete treatment, 1{d(z, H) = Z} for each z (combinations × rows)."""
    alters: Flags | None
    """For discrete treatment, 1{d(z, H) ≠ z} for each z (combinations × rows)."""


def assign(
    policy: BoundPolicy, rows: pl.DataFrame, facts: PanelMetadata, inspection: Inspection
) -> Assignment | None:
    """Evaluate the policy, or record in `inspection` why it cannot be."""
    acting = rows.select(within.step.is_in(policy.steps)).to_series()
    inputs = inputs_of(policy.reads, rows)
    rows, inputs = rows.filter(acting), inputs.filter(acting) if policy.reads else inputs
    observed = rows.select(facts.roles.columns("treatment"))
    assigned = _evaluate(policy, inputs, observed, facts)
    inspection.check(rows, _checks(policy, inputs, observed, assigned, facts))
    if inspection.failed:
        return None

    changed, outside, flat = np.zeros((3, rows.height), bool)
    for column in policy.rules:
        if (levels := facts.levels.get(column)) is not None:
            assigned = assigned.with_columns(
                levels.gather(level_positions(assigned[column], levels)).alias(column)
            )
        else:
            profile = facts.profiles[column]
            outside |= ~assigned[column].is_between(profile.low, profile.high).to_numpy()
            flat |= _is_flat(policy, inputs, observed, column, facts)
        changed |= (assigned[column] != observed[column]).to_numpy()
    positions = acting.arg_true().to_numpy()
    if facts.treatment_is_continuous:
        return Assignment(positions, assigned, changed, outside, flat, None, None, None)

    codes, received = treatment_codes(assigned, facts), treatment_codes(observed, facts)
    reads_treatment = any(lag == 0 and column in observed for column, lag in policy.reads.values())
    sources, alters = np.empty((2, facts.combinations.height, rows.height), bool)
    for code in range(len(sources)):
        images = codes
        if reads_treatment or len(policy.rules) < observed.width:
            images = _images(policy, inputs, facts.combinations[np.full(rows.height, code)], facts)
        sources[code], alters[code] = images == received, images != code
    return Assignment(positions, assigned, changed, outside, flat, codes, sources, alters)


def assigned_treatments(policy: BoundPolicy, rows: pl.DataFrame, facts: PanelMetadata) -> pl.DataFrame:
    """Every row's value of the treatment columns that a policy sets. `assign` must have accepted the policy."""
    acting = rows.select(within.step.is_in(policy.steps)).to_series()
    observed = rows.select(facts.roles.columns("treatment"))
    inputs = inputs_of(policy.reads, rows).filter(acting if policy.reads else True)
    assigned = _evaluate(policy, inputs, observed.filter(acting), facts)
    position = acting.cum_sum().cast(pl.Int64).set(~acting, None) - 1
    columns = []
    for column in policy.rules:
        values = assigned[column]
        if (levels := facts.levels.get(column)) is not None:
            values = levels.gather(level_positions(values, levels))
        columns.append(values.gather(position).fill_null(observed[column].cast(values.dtype)).alias(column))
    return pl.DataFrame(columns)


def inputs_of(reads: Reads, rows: pl.DataFrame) -> pl.DataFrame:
    """The lagged columns that some rules read, under the rules' own names and with integers widened."""
    return rows.select(
        within.lagged(pl.col(column), lag).cast(wide_type(rows.schema[column])).alias(name)
        for name, (column, lag) in reads.items()
    )


def with_natural(reads: Reads, inputs: pl.DataFrame, natural: pl.DataFrame) -> pl.DataFrame:
    """The rules' `inputs`, with each row's own treatments replaced by those in `natural`."""
    return inputs.with_columns(
        natural[column].cast(wide_type(natural.schema[column])).alias(name)
        for name, (column, lag) in reads.items()
        if lag == 0 and column in natural
    )


def _images(policy: BoundPolicy, inputs: pl.DataFrame, natural: pl.DataFrame, facts: PanelMetadata) -> Array:
    """The position in `facts.combinations` of d(natural, H) on each row, or -1."""
    return treatment_codes(_evaluate(policy, inputs, natural, facts), facts)


def _evaluate(
    policy: BoundPolicy, inputs: pl.DataFrame, natural: pl.DataFrame, facts: PanelMetadata
) -> pl.DataFrame:
    """The treatments that the rules give when the natural ones are `natural`."""
    frame = with_natural(policy.reads, inputs, natural) if policy.reads else natural
    assigned = []
    for column, rule in policy.rules.items():
        with rule_errors_explained(policy.who):
            values = frame.with_columns(rule.alias("assigned by the rule")).get_column("assigned by the rule")
        assigned.append(_as_treatment(values, column, policy, facts).alias(column))
    return natural.with_columns(assigned)


def _as_treatment(values: pl.Series, column: str, policy: BoundPolicy, facts: PanelMetadata) -> pl.Series:
    """A rule's values in the treatment's terms: text if it is text, and otherwise floats. Other types are refused."""
    numeric = values.dtype.is_numeric() or values.dtype in (pl.Boolean, pl.Null)
    if facts.profiles[column].is_text and not values.dtype.is_nested():
        return _as_words(values, facts.levels[column]) if numeric else values.cast(pl.String)
    if not numeric:
        labels = facts.roles.column_info.labels.get(facts.roles.names[column])
        if values.dtype == pl.String and (labels or facts.profiles[column].dtype == pl.Boolean):
            if (numbers := decoded(values, labels)) is not None:
                return numbers
            raise LagcurveError(
                f"Policy {policy.name!r} gives {listed(values.drop_nulls().unique().sort())}, but the levels of "
                f"treatment {facts.roles.names[column]!r} are {listed(labels or ('yes', 'no'))}. Keep to those."
            )
        levels = facts.levels.get(column)
        raise LagcurveError(
            f"Policy {policy.name!r} gives values of type {values.dtype}, but treatment "
            f"{facts.roles.names[column]!r} has type {facts.profiles[column].dtype}. "
            f"Give it {'numbers' if levels is None else f'one of {listed(levels)}'}."
        )
    return values.cast(pl.Float64).fill_nan(None)


def _as_words(numbers: pl.Series, levels: pl.Series) -> pl.Series:
    """Numbers as levels of a text treatment. 1, 1.0 and true all mean '1', unless their own spelling is a level."""
    words, spelt = numbers.cast(pl.String), levels.cast(pl.Float64, strict=False)
    clear = spelt.is_not_null() & spelt.is_unique()
    if not clear.any():
        return words
    alike = numbers.cast(pl.Float64).replace_strict(spelt.filter(clear), levels.filter(clear), default=words)
    return words.zip_with(words.is_in(levels.implode()).fill_null(True), alike)


def _checks(
    policy: BoundPolicy,
    inputs: pl.DataFrame,
    observed: pl.DataFrame,
    assigned: pl.DataFrame,
    facts: PanelMetadata,
) -> list[Check]:
    checks, who = [], policy.who
    for column in policy.rules:
        values, name = assigned[column], facts.roles.names[column]
        remedy = (
            "Cover every case with otherwise or ELSE, and fill nulls: a lag is null on a unit's first row."
        )
        checks.append(Check(pl.lit(values.is_null()), f"{who} yields null for {name!r}", remedy))
        if (levels := facts.levels.get(column)) is not None:
            unknown = pl.Series(level_positions(values, levels) < 0)
            remedy = f"Keep to the levels {listed(levels)}, for example by a shift's lower and upper limits."
            checks.append(
                Check(
                    pl.lit(unknown),
                    f"{who} sets {name!r} to a level that nobody received",
                    remedy,
                    pl.lit(values),
                )
            )
            continue
        checks.append(
            Check(pl.lit(values.is_infinite()), f"{who} yields an infinite {name!r}", "Give it limits.")
        )
    if not facts.treatment_is_continuous and observed.width > 1:
        unknown = pl.Series(treatment_codes(assigned, facts) < 0)
        problem = f"{who} gives a combination of {listed(facts.roles.treatment)} that nobody received"
        checks.append(Check(pl.lit(unknown), problem, "Keep to combinations that occur in the data."))
    for name, (column, lag) in policy.reads.items():
        if column in facts.profiles and not (column == OUTCOME and facts.roles.survival):
            missing = pl.lit(inputs.get_column(name).alias("read").is_null()) & (pl.col(within.AGE) >= lag)
            problem = f"{who} reads {facts.roles.names[column]!r} where it is missing"
            remedy = "A comparison with null is never true; check that the rule then does what you mean."
            checks.append(Check(missing, problem, remedy, severity="note"))
    return checks


def _is_flat(
    policy: BoundPolicy, inputs: pl.DataFrame, observed: pl.DataFrame, column: str, facts: PanelMetadata
) -> Flags:
    """The rows that the rule moves, and whose neighbouring doses it moves to the very same value."""
    profile, dose = facts.profiles[column], observed[column].cast(pl.Float64)
    nudge = _NUDGE * (profile.high - profile.low or 1.0)
    below, values, above = (
        _evaluate(policy, inputs, observed.with_columns(dose + by), facts)[column]
        for by in (-nudge, 0, nudge)
    )
    return (((below == values) | (above == values)) & (values != dose)).fill_null(False).to_numpy()
