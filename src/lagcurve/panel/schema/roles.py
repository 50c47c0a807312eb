"""Which column plays which part, and the internal names that stand in for the user's.

Columns are renamed by position as soon as they are read, so that a name is never taken for a pattern
and never collides with a working column.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import polars as pl

from lagcurve.errors import LagcurveError, is_one_of, require_choice, require_count
from lagcurve.files.columns.column_info import ColumnInfo
from lagcurve.files.columns.names import is_text, no_such_column, require_name
from lagcurve.panel.schema.outcomes import PRIMARY, ROLE_OF_ARGUMENT, Outcome, require_values_after_ending

ID, TIME, OUTCOME = "id", "time", "outcome"
COMPETING, CENSORED = "competing", "censored"
CLUSTER, WEIGHT, PROPENSITY, FOLD = "cluster", "weights", "propensity", "folds"

# Design variables are often adjusted for as well, and a unit may be its own cluster.
_MAY_SHARE_A_COLUMN = [
    {CLUSTER, ID},
    {CLUSTER, "baseline"},
    {WEIGHT, "baseline"},
    {PROPENSITY, "baseline"},
    {PROPENSITY, "covariates"},
    {FOLD, "baseline"},
    {FOLD, CLUSTER},
    *({role, "covariates"} for role in ROLE_OF_ARGUMENT),
]
OUTCOME_ROLES = {OUTCOME, *ROLE_OF_ARGUMENT}


@dataclass(frozen=True)
class Roles:
    """The arguments of `Panel`, and the further columns that one call of `estimate` reads."""

    id: str
    time: str
    outcome: str
    treatment: tuple[str, ...]
    outcome_timing: str
    baseline: tuple[str, ...]
    covariates: tuple[str, ...]
    lags: int | Literal["all"]
    outcome_type: str
    treatment_type: str
    treatment_times: tuple[Any, ...] | None
    competing: str | None
    censored: str | None
    cluster: str | None
    weights: str | None
    propensity: str | None
    gaps: str
    entry: str
    summaries: bool | Literal["auto"] = "auto"
    timeless: bool = False
    """Whether `time` names a column that was added, to a table with one row per unit."""
    secondary: tuple[str, ...] = ()
    negative_controls: tuple[str, ...] = ()
    further_types: tuple[str, ...] = ()
    """The type of each of `secondary`, and then of `negative_controls`."""
    in_history: tuple[str, ...] = ()
    """The further outcomes whose past the history holds, as it holds the primary's."""
    records_survivors: bool = False
    """For a total, whether the competing column is null where it is unknown, so that a 0 beside a null total shows
    that the unit outlived the period. The rows decide it."""
    folds: str | None = None
    undeclared: tuple[str, ...] = ()
    """The further columns that rules read, which are not among those declared for the history."""
    column_info: ColumnInfo = field(default_factory=ColumnInfo, compare=False, repr=False)

    @cached_property
    def names(self) -> dict[str, str]:
        """The user's name for each internal column."""
        names = {ID: self.id, TIME: self.time}
        for role in ("baseline", "covariates", "treatment", "undeclared"):
            names |= dict(zip(self.columns(role), getattr(self, role), strict=True))
        for role in (OUTCOME, COMPETING, CENSORED, CLUSTER, WEIGHT, PROPENSITY, FOLD):
            if getattr(self, role) is not None:
                names[role] = getattr(self, role)
        for role in ROLE_OF_ARGUMENT:
            names |= dict(zip(self.columns(role), getattr(self, role), strict=True))
        return names

    @cached_property
    def outcomes(self) -> tuple[Outcome, ...]:
        """The primary outcome and then the further ones, with their types as declared."""
        further = zip(self.columns(*ROLE_OF_ARGUMENT), self.further_types, strict=True)
        return Outcome(0, OUTCOME, self.outcome, PRIMARY, self.outcome_type), *(
            Outcome(index, column, self.names[column], ROLE_OF_ARGUMENT[role_of(column)], kind)
            for index, (column, kind) in enumerate(further, 1)
        )

    @property
    def outcomes_in_history(self) -> list[str]:
        """The columns of the outcomes whose past the models see. Under survival, those at risk have had no event."""
        further = [each.column for each in self.outcomes if each.name in self.in_history]
        return [OUTCOME] * (not self.survival) + further

    def with_outcomes_in_history(self) -> "Roles":
        """A copy in which a covariate that is also an outcome, and follows the treatment, gives only its past."""
        further = (*self.secondary, *self.negative_controls)
        both = (
            ()
            if is_one_of(self.outcome_timing, ["before"])
            else tuple(name for name in self.covariates if name in further)
        )
        return replace(
            self, in_history=both, covariates=tuple(name for name in self.covariates if name not in both)
        )

    @cached_property
    def internal(self) -> dict[str, str]:
        """The internal column for each of the user's names: the first, if it has two roles."""
        return {name: column for column, name in reversed(self.names.items())}

    @property
    def clock(self) -> str | None:
        """The internal column from which a rule reads the table's own times, when `TIME` counts steps since entry."""
        return self.read_as(self.time) if self.time in self.undeclared else None

    def read_as(self, name: str) -> str:
        """The internal column in which a rule finds one of the user's."""
        if name in self.undeclared:
            return self.columns("undeclared")[self.undeclared.index(name)]
        return self.internal[name]

    def columns(self, *roles: str) -> list[str]:
        """The internal names of the columns that have these roles, such as `baseline_0`."""
        return [f"{role}_{index}" for role in roles for index in range(len(getattr(self, role)))]

    def present(self, *columns: str) -> list[str]:
        """Those of the internal `columns` that this panel has."""
        return [column for column in columns if column in self.names]

    @property
    def survival(self) -> bool:
        return self.outcome_type == "survival"

    @property
    def outcome_first(self) -> bool:
        """Whether a row's outcome precedes its treatment."""
        return self.outcome_timing == "before"

    def depth(self, steps: int) -> int:
        """How many lags exist in a panel of this length."""
        return max(steps - 1, 0) if self.lags == "all" else min(self.lags, max(steps - 1, 0))

    def reading(self, names: Iterable[str], folds: str | None) -> "Roles":
        """A copy that also has the columns `names`, which policies read, and a column of folds."""
        declared = {*self.baseline, *self.covariates, *self.treatment, self.outcome, *self.in_history}
        if self.entry != "align":
            declared.add(self.time)
        folds = folds and self.column_info.column(folds)
        return replace(self, folds=folds, undeclared=tuple(sorted(set(names) - declared)))

    def given(self) -> dict[str, str]:
        """The role of each of the user's names: the first, if it has two. Checks what needs no data."""
        self._check_options()
        roles: dict[str, str] = {}
        for column, name in self.names.items():
            if column == TIME and self.timeless:
                continue
            roles.setdefault(require_name(role_of(column), name), role_of(column))
        return roles

    def check(self, schema: pl.Schema) -> None:
        """Refuse a column that is absent, has the wrong type for its role, or has roles that cannot be combined."""
        roles_of: dict[str, list[str]] = {}
        for column, name in self.names.items():
            role = role_of(column)
            if name not in schema:
                raise no_such_column(name, role, schema)
            self.column_info.require_usable([name])
            _check_type(role, name, schema[name])
            if role == "undeclared":
                continue
            for other in roles_of.setdefault(name, []):
                twice = f"twice in {role}" if role == other else f"two roles, {other} and {role}"
                if {role, other} <= OUTCOME_ROLES:
                    raise LagcurveError(
                        f"Column {name!r} is listed twice among the outcomes: it is given {twice}. List it once; "
                        f"to study it as two types, copy the column."
                    )
                if {role, other} not in _MAY_SHARE_A_COLUMN:
                    raise LagcurveError(f"Column {name!r} is given {twice}. Give each column one role.")
            roles_of[name].append(role)

    def _check_options(self) -> None:
        require_choice("outcome_timing", self.outcome_timing, ("after", "before"))
        require_choice(
            "outcome_type", self.outcome_type, ("auto", "continuous", "binary", "survival", "event", "total")
        )
        require_choice("treatment_type", self.treatment_type, ("auto", "discrete", "continuous"))
        require_choice("gaps", self.gaps, ("error", "censor", "carry"))
        require_choice("entry", self.entry, ("error", "drop", "align", "keep"))
        if not is_one_of(self.lags, ["all"]):
            require_count("lags", self.lags, 0, ', or "all"')
        if not is_one_of(self.summaries, ("auto", True, False)):
            raise LagcurveError(f'summaries={self.summaries!r} must be "auto", True or False.')
        if not self.treatment:
            raise LagcurveError("treatment names no column. Give at least one.")
        if self.timeless and self.outcome_first:
            raise LagcurveError(
                'With outcome_timing="before" a treatment shows in the next row\'s outcome, but no time column is '
                'given. Name it, or use outcome_timing="after" if the outcome follows the treatment.'
            )
        if self.treatment_times == ():
            raise LagcurveError("treatment_times is empty. List when treatment is decided, or leave it out.")
        require_values_after_ending(self.outcomes, self.competing)

    def select(self, frame: pl.LazyFrame) -> pl.LazyFrame:
        """The columns in use, under their internal names, with NaN as null and categories as text."""
        schema = frame.collect_schema()
        position = {name: index for index, name in enumerate(schema)}
        return frame.select(
            _normalised(pl.nth(position[name]), schema[name]).alias(column)
            for column, name in self.names.items()
        )


def role_of(column: str) -> str:
    """The argument of `Panel` that gave an internal column, such as "baseline" for `baseline_0`."""
    return column.rstrip("0123456789").removesuffix("_")


def as_times(times: Any) -> tuple[Any, ...]:
    """One time, or any collection of them, as a tuple."""
    return tuple(times) if isinstance(times, Iterable) and not isinstance(times, str) else (times,)


def _normalised(column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    if dtype.is_float():
        return column.fill_nan(None)
    if is_text(dtype):
        return column.cast(pl.String)
    if isinstance(dtype, pl.List) and not dtype.inner.is_integer():
        return column.cast(pl.List(pl.String))
    return column.cast(pl.Float64) if dtype == pl.Null else column


def _check_type(role: str, name: str, dtype: pl.DataType) -> None:
    number = dtype.is_numeric() or dtype == pl.Null
    if role == TIME:
        allowed, wanted = number or dtype.is_temporal(), "numbers or dates, since text has no order in time"
    elif role in (*OUTCOME_ROLES, COMPETING, CENSORED, WEIGHT, PROPENSITY):
        allowed, wanted = number or dtype == pl.Boolean, "numbers or booleans"
    elif role == "treatment":
        allowed, wanted = number or dtype == pl.Boolean or is_text(dtype), "numbers, booleans or text"
    elif role in ("baseline", "covariates") and isinstance(dtype, pl.List):
        inner = dtype.inner
        allowed = (
            inner.is_integer() or inner == pl.Null or (isinstance(inner, pl.DataType) and is_text(inner))
        )
        wanted = "a list of codes, which are text or whole numbers"
    else:
        opaque = dtype == pl.Binary and role not in (ID, CLUSTER)
        allowed = not (dtype.is_nested() or dtype.is_object() or opaque)
        wanted = "numbers, booleans, dates or text, all of one kind"
    if not allowed:
        raise LagcurveError(f"Column {name!r} ({role}) has type {dtype}. Convert it to {wanted}.")
