"""Detect a rule that reads a column computed from the row's own treatment, such as lmtp's `shifted`.

Whatever a rule reads is adjusted for. Such a column determines the treatment received, which violates positivity: no
unit with the same value of it has received the treatment that the policy gives.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError, Messages
from lagcurve.panel.ingest import read_rows
from lagcurve.panel.lint.functional_dependence import FEWEST_BREAKS, Kind
from lagcurve.panel.lint.leakage import Views, kind_of, leaking_columns
from lagcurve.panel.lint.row_sample import Sampling, groups, merged, numbers, previous
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.within import STEP
from lagcurve.policies.compile.bind import BoundPolicy
from lagcurve.policies.compile.evaluate import assigned_treatments

_ASSIGNED, _MOVED = "assigned", "moved"
_MOST_STEPS = 4
_MOST_LEVELS = 20
_FEWEST_EXPECTED = 7
_SINGLE_PRECISION = 1e-5
_NEARLY_ALL = 0.95
_REMEDY = (
    "Write the change itself as the policy, as in lc.shift(1, upper=3), lc.scale(0.9) or "
    "lc.policy('CASE WHEN ... THEN {0} + 1 ELSE {0} END')."
)


def review_shifted_columns(
    shards: Shards, policy: BoundPolicy, facts: PanelMetadata, messages: Messages
) -> None:
    """Refuse a policy that reads a column surely computed from the row's own treatment, and warn of a likely one."""
    roles = facts.roles
    read = dict.fromkeys(column for column, lag in policy.reads.values() if lag == 0)
    history = [
        each for each in roles.columns("baseline", "covariates") if each in read or not facts.is_sparse(each)
    ]
    undeclared = [
        column for column in roles.columns("undeclared") if column in read and column != roles.clock
    ]
    suspects = [*undeclared, *(column for column in history if column in policy.takes_values_from)]
    for treatment in policy.rules if suspects else ():
        columns = (*history, *undeclared, _ASSIGNED, _MOVED)
        sampling = Sampling(facts, treatment, policy.steps[:_MOST_STEPS], columns)
        sample = merged(shards.map(_draw, policy, sampling))
        if not sample[_MOVED].any():
            continue
        tied, name = leaking_columns(sample, sampling, suspects), roles.names[treatment]
        for column in suspects:
            others = [other for other in (*history, *undeclared) if other != column]
            suspect = _Suspect(sample, sampling, column, others, column in tied)
            reads = f"Policy {policy.name!r} reads column {roles.names[column]!r}"
            remedy = _REMEDY.format(name if name.isidentifier() else f'"{name}"')
            if column in policy.takes_values_from and suspect.is_certainly_shifted():
                raise LagcurveError(
                    f"{reads}, which is computed from the row's own treatment {name!r}. What a rule reads is "
                    f"adjusted for, and this column gives the treatment away, so its effect would be lost. {remedy}"
                )
            if column not in undeclared:
                continue
            replaces = column in policy.takes_values_from and treatment not in policy.takes_values_from
            if (seems := suspect.seems_shifted()) or (replaces and suspect.may_be_a_shifted_dose()):
                messages.warn(
                    f"{reads}, which {'seems to' if seems else 'has no role and may'} be computed from the row's "
                    f"own treatment {name!r}. What a rule reads is adjusted for, so the estimate would then be "
                    f"biased. {remedy} If the column was settled before the treatment, list it under covariates."
                )


def _draw(shard: Shard, policy: BoundPolicy, sampling: Sampling) -> pl.DataFrame:
    rows = read_rows(shard, sampling.facts)
    assigned = assigned_treatments(policy, rows, sampling.facts)[sampling.treatment]
    moved = (assigned != rows[sampling.treatment]).fill_null(False)
    return sampling.draw(rows.with_columns(assigned.alias(_ASSIGNED), moved.alias(_MOVED)), moved.to_numpy())


@dataclass(frozen=True)
class _Suspect:
    """A column that a rule reads, on a sample of the rows where the policy acts."""

    sample: pl.DataFrame
    sampling: Sampling
    column: str
    history: list[str]
    tied: bool
    """Whether the column determines the treatment, or follows from it."""

    def is_certainly_shifted(self) -> bool:
        """Whether the evidence that the column is computed from treatment is strong enough to refuse the policy."""
        if self.tied and self._violates_positivity:
            return True
        if not self._is_dose or not self._is_copied:
            return False
        values, received = self._values[self._moved], self._received[self._moved]
        return not self._is_rounded and (
            self._is_shifted_or_scaled(signed=True) or _unexplained(received, values, self._past) < 1e-8
        )

    def seems_shifted(self) -> bool:
        """Whether the evidence that the column is computed from treatment is strong enough for a warning."""
        if self.tied and self._violates_positivity:
            return True
        if not self._is_copied:
            return False
        if self._is_dose:
            alike = self._is_shifted_or_scaled(signed=False, ways=1 if self._is_rounded else 3)
            return alike or self._is_truncated_dose() or self._is_dose_plus_something()
        if self._violates_positivity:
            return True
        if len(self.sampling.facts.levels[self.sampling.treatment]) > 2:
            return self._is_shifted_or_scaled(signed=False) or self._follows_a_covariate()
        # If the column only ever starts treatment, or only stops it, the units that comply with it identify the effect.
        return len(np.unique(self._received[self._moved])) > 1 and self._follows_a_covariate()

    def may_be_a_shifted_dose(self) -> bool:
        """Whether the column could be a function of a continuous dose.

        No test finds every formula of the dose, so a column is cleared only if the history accounts for it.
        """
        if not self._is_dose:
            return False
        values = self._values[self._moved]
        if not len(values) or len(np.unique(self._values)) == 1:
            return False
        residuals = _residuals(values, self._past)
        if residuals is not None and residuals @ residuals <= 1e-8 * len(values) * values.var():
            return False
        return not self._determining_columns(groups(self.sample[STEP].to_numpy()))

    @cached_property
    def _values(self) -> Floats:
        return numbers(self.sample, [self.column])[:, 0]

    @cached_property
    def _received(self) -> Floats:
        return numbers(self.sample, [self.sampling.treatment])[:, 0]

    @cached_property
    def _moved(self) -> Flags:
        return self.sample[_MOVED].to_numpy() & ~np.isnan(self._values)

    @property
    def _is_dose(self) -> bool:
        return kind_of(self.sampling.facts, self.sampling.treatment) == "dose"

    @property
    def _is_rounded(self) -> bool:
        """Whether doses are whole, so that equal steps may be chance."""
        return self.sampling.facts.profiles[self.sampling.treatment].whole

    @property
    def _is_numeric(self) -> bool:
        return pl.String not in (self.sample[self.column].dtype, self.sample[_ASSIGNED].dtype)

    @cached_property
    def _is_copied(self) -> bool:
        """Whether the column's value is the treatment that the policy gives, where that is a change."""
        rows = self.sample.filter(self._moved)
        if rows.height < FEWEST_BREAKS:
            return False
        if self._is_numeric:
            values, assigned = numbers(rows, [self.column, _ASSIGNED]).T
            same = np.isclose(values, assigned, rtol=_SINGLE_PRECISION, atol=0)
        else:
            same = (rows[self.column].cast(pl.String) == rows[_ASSIGNED].cast(pl.String)).to_numpy()
        return bool(same.mean() >= _NEARLY_ALL)

    @cached_property
    def _violates_positivity(self) -> bool:
        """Whether units are given a treatment that nobody with their value of the column received.

        For a continuous dose it is enough that the policy moves some.
        """
        treatment = self.sampling.treatment
        if self._is_dose:
            return bool(self.sample[_MOVED].sum() >= FEWEST_BREAKS)
        received = self.sample.select(STEP, self.column, pl.col(treatment).alias(_ASSIGNED))
        ever = self.sample.join(received, on=[self.column, _ASSIGNED], how="anti", nulls_equal=True)
        # At a single step, a cell may be empty only because it is small.
        shares = (
            received.group_by(STEP, _ASSIGNED)
            .len()
            .with_columns(share=pl.col("len") / pl.sum("len").over(STEP))
        )
        then = (
            self.sample.join(shares, on=[STEP, _ASSIGNED])
            .filter(pl.col("share") * pl.len().over(STEP, self.column) >= _FEWEST_EXPECTED)
            .join(received, on=received.columns, how="anti", nulls_equal=True)
        )
        return max(ever.height, then.height) >= FEWEST_BREAKS

    def _is_shifted_or_scaled(self, signed: bool, ways: int = 1) -> bool:
        """Whether the column is nearly always the treatment plus, or times, one of `ways` constants.

        Without `signed`, adding and subtracting a constant count as one way.
        """
        values, received = self._values[self._moved], self._received[self._moved]
        if not self._is_numeric or len(np.unique(received)) <= ways:
            return False
        steps = values - received if signed else np.abs(values - received)
        with np.errstate(divide="ignore", invalid="ignore"):
            factors = np.where(values == 0, np.nan, values / received)
        by_step = _modal_share(steps, 2e-7 * np.abs(values), ways)
        return max(by_step, _modal_share(factors, np.zeros(len(values)), ways)) >= _NEARLY_ALL

    def _is_truncated_dose(self) -> bool:
        """Whether the column is the dose itself on many rows, and to one side of it on all the others."""
        same = np.isclose(self._values, self._received, rtol=_SINGLE_PRECISION, atol=0)
        sides = np.unique(np.sign(self._values - self._received)[self._moved])
        return len(sides) == 1 and len(np.unique(self._received[same])) >= 2 * FEWEST_BREAKS

    def _is_dose_plus_something(self) -> bool:
        """Whether the column looks like the dose received plus independent noise.

        With a prescription it is the other way round: the dose is the column plus noise. Given the history, the slope
        of the column on the dose is near 1 in the first case, and that of the dose on the column in the second.
        """
        residuals = _residuals(np.column_stack([self._values, self._received])[self._moved], self._past)
        if residuals is None:
            return False
        (of_column, shared), (_, of_dose) = residuals.T @ residuals
        if of_column <= 1e-8 * len(residuals) * np.nanvar(self._values) or shared <= 0:
            return False
        explained = shared**2 / (of_column * of_dose)
        from_dose, from_column = abs(shared / of_dose - 1), abs(shared / of_column - 1)
        return bool(from_dose < from_column and explained > (0.5 if from_dose < 0.1 else 0.9))

    def _follows_a_covariate(self) -> bool:
        """Whether some covariate determines the column given the treatment, but not without it."""
        steps = self.sample[STEP].to_numpy()
        given_treatment = self._determining_columns(groups(steps, self._received))
        return bool(given_treatment - self._determining_columns(groups(steps)))

    def _determining_columns(self, strata: list[Array]) -> set[str]:
        """The columns of the history that determine this one, or are a function of it, within the strata."""
        if not self.history:
            return set()
        values = np.nan_to_num(self._values, nan=np.nanmin(self._values) - 1)
        kind: Kind = "dose" if len(np.unique(values)) > _MOST_LEVELS else "levels"
        return set(Views.of(self.sample, self.history).tied_to(values, kind, strata))

    @cached_property
    def _past(self) -> Floats:
        """The step and history, as regressors, of the rows whose treatment the policy changes."""
        columns = [*self.history, *map(previous, (*self.history, self.sampling.treatment))]
        values, steps = numbers(self.sample, columns)[self._moved], self.sample[STEP].to_numpy()[self._moved]
        return np.column_stack([steps[:, None] == np.unique(steps), np.nan_to_num(values)])


def _modal_share(amounts: Floats, slack: Floats, ways: int) -> float:
    """The share of the amounts that equal one of `ways` values, within `slack` and rounding.

    Each value is the median of the amounts not yet matched, which is their mode if most of them agree.
    """
    rest = np.isfinite(amounts)
    finite = rest.sum()
    for _ in range(ways):
        if rest.any():
            middle = np.sort(amounts[rest])[rest.sum() // 2]
            rest &= np.abs(amounts - middle) > slack + _SINGLE_PRECISION * abs(middle)
    return float((finite - rest.sum()) / len(amounts))


def _residuals(targets: Floats, regressors: Array) -> Floats | None:
    """The residuals of least squares, or None if too few degrees of freedom are left for them to mean something."""
    scaled = regressors / np.abs(regressors).max(axis=0).clip(np.finfo(float).tiny)
    coefficients, _, rank, _ = np.linalg.lstsq(scaled, targets)
    return targets - scaled @ coefficients if len(targets) - rank >= 2 * FEWEST_BREAKS else None


def _unexplained(dose: Floats, values: Floats, past: Floats) -> float:
    """The share of the dose's residual variance, given the history, that is left once the column is added."""
    without, given = _residuals(dose, past), _residuals(dose, np.column_stack([past, values]))
    if without is None or given is None or without @ without <= 1e-8 * len(dose) * dose.var():
        return 1.0
    return float(given @ given / (without @ without))
