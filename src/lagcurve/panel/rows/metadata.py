"""Everything that is known of the whole panel once its rows are checked."""

from dataclasses import dataclass, replace
from functools import cached_property

import polars as pl

from lagcurve.errors import LagcurveError, Messages, counted, listed
from lagcurve.panel.rows.size_scan import FEW_VALUES, FEW_WHOLE_VALUES, MOST_TREATMENTS, too_many_levels
from lagcurve.panel.rows.wide_tables import set_aside
from lagcurve.panel.schema.column_stats import MOST_CODES, MOST_LEVELS, ColumnStats
from lagcurve.panel.schema.outcomes import BOUNDED, Outcome
from lagcurve.panel.schema.roles import WEIGHT, Roles
from lagcurve.panel.schema.scope import Scope
from lagcurve.panel.schema.time_index import Schedule
from lagcurve.panel.schema.within import STEP
from lagcurve.panel.validation.value_rules import largest_number

_LEVELS_ALWAYS_ALLOWED = 20


@dataclass(frozen=True)
class PanelTotals:
    """The column statistics, counts by step and treatment values of some shards, which add up to the panel's."""

    profiles: dict[str, ColumnStats]
    counts: pl.DataFrame
    combinations: pl.DataFrame
    values: dict[str, frozenset[object]]
    """Each treatment's distinct values. Like `combinations`, cut off above `MOST_TREATMENTS`."""

    def __add__(self, other: "PanelTotals") -> "PanelTotals":
        return PanelTotals(
            {column: profile + other.profiles[column] for column, profile in self.profiles.items()},
            pl.concat([self.counts, other.counts]).group_by(STEP).sum(),
            pl.concat([self.combinations, other.combinations]).unique().head(MOST_TREATMENTS + 1),
            {
                column: values if len(values) > MOST_TREATMENTS else values | other.values[column]
                for column, values in self.values.items()
            },
        )


@dataclass(frozen=True)
class PanelMetadata:
    """All that is known of the whole panel once its rows are checked. Variables of this type are called `facts`."""

    roles: Roles
    schedule: Schedule
    profiles: dict[str, ColumnStats]
    counts: pl.DataFrame
    """Counts of rows at risk, measured, lost and so on, with a row per step; see `indicators.count_by_step`."""
    outcome_type: str
    levels: dict[str, pl.Series]
    """The sorted values of each discrete treatment column."""
    combinations: pl.DataFrame
    """The distinct treatments received, a row each. It has no rows if any treatment column is continuous."""
    scope: Scope
    units: int
    """The number of units studied, even those that enter after the last step that a curve needs."""
    has_derived: bool = False
    """Whether the shards hold `shard_keys.DERIVED`, the further columns that rules ask for."""
    units_given: int = 0
    """The number of units in the data, before late entrants and units of weight 0 were left out."""
    rows_after_events: int = 0
    """The number of rows with an outcome of 0 after a survival event, which show that follow-up went on."""
    set_aside: frozenset[str] = frozenset()
    """The columns of a wide table that reach the learners only through the screen."""

    @cached_property
    def lists_of_codes(self) -> list[str]:
        return [each for each in self.roles.columns("baseline", "covariates") if self.profiles[each].is_list]

    @property
    def kept_baseline(self) -> list[str]:
        """The baseline columns that a fit keeps for each unit, to form subgroups by: all but lists of codes."""
        return [each for each in self.roles.columns("baseline") if not self.profiles[each].is_list]

    @property
    def is_wide(self) -> bool:
        return bool(self.set_aside or self.lists_of_codes)

    def is_sparse(self, column: str) -> bool:
        """Whether a column is screened as indicators: of its codes, its levels or itself."""
        profile = self.profiles[column]
        return profile.is_list or (column in self.set_aside and (profile.is_category or profile.is_indicator))

    def plain_columns(self, *roles: str) -> list[str]:
        """The columns with these roles that the learners get as they are."""
        columns = self.roles.columns(*roles)
        return [each for each in columns if each not in self.set_aside and not self.profiles[each].is_list]

    @cached_property
    def outcomes(self) -> tuple[Outcome, ...]:
        """The panel's outcomes, with any type "auto" resolved to binary or continuous."""
        return tuple(_settled(each, self.profiles) for each in self.roles.outcomes)

    @property
    def steps(self) -> int:
        """The number of steps in use: the schedule's, unless the later ones were cut off as needless."""
        return self.counts.height

    @property
    def rows(self) -> int:
        return int(self.counts["at_risk"].sum())

    @property
    def treatment_is_continuous(self) -> bool:
        """Whether any treatment column is continuous. Weights then come from densities, and not from probabilities."""
        return len(self.levels) < len(self.roles.treatment)

    @property
    def horizons(self) -> tuple[int, ...]:
        return self.scope.horizons

    @property
    def bounded(self) -> bool:
        """Whether the primary outcome's curve is a probability."""
        return self.outcome_type in BOUNDED

    @property
    def binary_treatment(self) -> bool:
        first, *others = self.roles.columns("treatment")
        return not others and first in self.levels and self.profiles[first].is_indicator

    def range_of(self, outcome: Outcome) -> tuple[float, float]:
        """The range of an outcome in one period. A total's holds 0, which is its value after a competing event."""
        if outcome.type in BOUNDED:
            return 0.0, 1.0
        low, high = self.profiles[outcome.column].low, self.profiles[outcome.column].high
        return (min(low, 0.0), max(high, 0.0)) if outcome.type == "total" else (low, high)

    def steps_with(self, count: str) -> tuple[int, ...]:
        """The steps at which this column of `counts` is not 0."""
        return tuple(self.counts[count].to_numpy().nonzero()[0].tolist())

    def follow_up(self) -> pl.DataFrame:
        """The table that `Panel.summary` returns."""
        return self.counts.select(
            self.schedule.outcome_times[: self.steps].alias("time"),
            "at_risk",
            "measured",
            lost=pl.col("lost_unmeasured") + pl.col("lost_measured"),
            events=pl.col("events") if self.bounded else pl.lit(None, pl.Int64),
            **({"competing": pl.col("competing")} if self.roles.competing else {}),
        )


def make_metadata(totals: PanelTotals, roles: Roles, schedule: Schedule, messages: Messages) -> PanelMetadata:
    """The metadata from the totals of all shards, after the checks that need the whole panel."""
    steps = pl.DataFrame({STEP: pl.int_range(schedule.steps, dtype=pl.Int32, eager=True)})
    counts = steps.join(totals.counts, on=STEP, how="left", maintain_order="left").fill_null(0)
    counts = counts.with_columns(unmeasured=pl.col("at_risk") - pl.col("measured"))
    units, rows = int(counts["entered"].sum()), int(counts["at_risk"].sum())
    if units == 0:
        raise LagcurveError("No unit is left to analyse. Check the weights and the entry option.")
    if counts["measured"].sum() == 0:
        raise LagcurveError(
            f"Outcome {roles.outcome!r} is never measured after a treatment: it is null on all "
            f"{counted(rows, 'row')} of {counted(units, 'unit')}. Check the column and outcome_timing."
        )
    _check_magnitudes(totals.profiles, roles)
    _check_covariates(totals.profiles, roles, units, rows, messages)

    outcome_type = _settled(roles.outcomes[0], totals.profiles).type
    levels = {
        column: pl.Series(sorted(values), dtype=totals.profiles[column].dtype)
        for column, values in totals.values.items()
        if _is_discrete(roles, column, totals.profiles[column], len(values))
    }
    discrete = len(levels) == len(roles.treatment)
    combinations = totals.combinations.sort(pl.all()) if discrete else pl.DataFrame()
    if max([len(combinations), *map(len, levels.values())]) > MOST_TREATMENTS:
        raise LagcurveError(
            f"Discrete treatment {listed(roles.treatment)} takes more than {MOST_TREATMENTS} values. "
            f'Group them, or use treatment_type="continuous" for a dose.'
        )
    profiles = _with_numbered_levels(totals.profiles, roles)
    scope = Scope(schedule.outcome_times, tuple((counts["measured"] > 0).arg_true()))
    facts = PanelMetadata(
        roles,
        schedule,
        profiles,
        counts,
        outcome_type,
        levels,
        combinations,
        scope,
        units,
        set_aside=set_aside(profiles, roles, schedule.steps),
    )
    if roles.propensity and not facts.binary_treatment:
        raise LagcurveError(
            f"propensity={roles.propensity!r} needs one binary treatment, coded 0/1 or as booleans, and "
            f"{listed(roles.treatment)} is not. Recode it, or leave the probabilities to be estimated."
        )
    return facts


def _settled(outcome: Outcome, profiles: dict[str, ColumnStats]) -> Outcome:
    if outcome.type != "auto":
        return outcome
    return replace(outcome, type="binary" if profiles[outcome.column].is_indicator else "continuous")


def _with_numbered_levels(profiles: dict[str, ColumnStats], roles: Roles) -> dict[str, ColumnStats]:
    """`profiles` with the levels of the numeric columns that are declared to be categories."""
    declared = roles.column_info.levels
    return profiles | {
        column: replace(profiles[column], levels=frozenset(declared[roles.names[column]]))
        for column in roles.columns("baseline", "covariates", "undeclared")
        if roles.names[column] in declared
    }


def _is_discrete(roles: Roles, column: str, profile: ColumnStats, distinct: int) -> bool:
    if not profile.dtype.is_numeric():
        if roles.treatment_type == "continuous" and len(roles.treatment) == 1:
            raise LagcurveError(
                f'treatment_type="continuous" needs numbers, but {roles.names[column]!r} has type '
                f"{profile.dtype}. Convert the column, or leave treatment_type out."
            )
        return True
    if roles.treatment_type == "auto":
        return distinct <= (FEW_WHOLE_VALUES if profile.whole else FEW_VALUES)
    return roles.treatment_type == "discrete"


def _check_magnitudes(profiles: dict[str, ColumnStats], roles: Roles) -> None:
    for column, profile in profiles.items():
        if column != WEIGHT and 0 < max(abs(profile.low), abs(profile.high)) < 1 / largest_number(column):
            raise LagcurveError(
                f"Column {roles.names[column]!r} has only values too small to compute with, from {profile.low:.3g} "
                f"to {profile.high:.3g}. Rescale it."
            )


def _check_covariates(
    profiles: dict[str, ColumnStats], roles: Roles, units: int, rows: int, messages: Messages
) -> None:
    for role in ("baseline", "covariates", "undeclared"):
        among, noun = (units, "unit") if role == "baseline" else (rows, "row")
        for column in roles.columns(role):
            profile, name = profiles[column], roles.names[column]
            if len(profile.levels) > min(max(_LEVELS_ALWAYS_ALLOWED, among / 2), MOST_LEVELS):
                raise too_many_levels(name, len(profile.levels), among, noun, min(profile.levels))
            if len(profile.codes) > MOST_CODES:
                raise LagcurveError(
                    f"Column {name!r} has more than {MOST_CODES:,} different codes, too many to learn from. Group "
                    f"them, as by their first characters."
                )
            if role == "undeclared":
                continue
            if profile.count == 0:
                messages.warn(f"Column {name!r} is null on every row, so nothing is adjusted for it.")
            elif profile.nulls:
                messages.note(
                    f"Column {name!r} is missing on {counted(profile.nulls, 'row')}; models see its last "
                    f"known value and a flag."
                )
