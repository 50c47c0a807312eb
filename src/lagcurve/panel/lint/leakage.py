"""Treatment leakage: columns that are adjusted for as if they came before treatment, but were computed from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.panel.lint.functional_dependence import FEWEST_BREAKS, Kind, determine, follow_from
from lagcurve.panel.lint.row_sample import MOST_STEPS, Sampling, groups, numbers, previous
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.within import AGE, STEP, earlier, lagged
from lagcurve.shard_keys import ROWS

_TOTAL, _TREATED, _LENGTH = "total treatment", "treated rows", "rows in all"
_ITSELF, _CHANGE = "its value", "its change since the row before"
_ZERO, _NULL = "whether it is zero", "whether it is missing"


def kind_of(facts: PanelMetadata, treatment: str) -> Kind:
    """Whether a treatment is text, a discrete number ("levels") or continuous ("dose")."""
    return "text" if facts.profiles[treatment].is_text else "levels" if treatment in facts.levels else "dose"


def sampling_for(facts: PanelMetadata, treatment: str) -> Sampling | None:
    """The plan for sampling rows to check for leakage, or None if there is no column or decision to check.

    It samples at the first decision, the first change of treatment, and the steps with the most changes.
    """
    roles, changes = facts.roles, facts.counts["changes"]
    # The screen finds the codes and sparse columns that give treatment away.
    columns = tuple(each for each in roles.columns("baseline", "covariates") if not facts.is_sparse(each))
    first, *later = facts.schedule.decisions or (None,)
    if not columns or first is None:
        return None
    changing = [step for step in later if changes[step]]
    busiest = sorted(changing[1:], key=lambda step: -changes[step])[: MOST_STEPS - 2]
    return Sampling(facts, treatment, (first, *changing[:1], *sorted(busiest)), columns)


def draw_sample(shard: Shard, sampling: Sampling) -> pl.DataFrame:
    """One shard's rows for the leakage sample.

    Rows on which treatment changes are sampled apart, and so are the first rows of units where it ever does.
    """
    rows, value = _first_decisions_together(shard.table(ROWS), sampling), pl.col(sampling.treatment)
    changed = rows.select((value != lagged(value, 1)).fill_null(False)).to_series().to_numpy(writable=True)
    firsts = np.flatnonzero(rows[AGE].to_numpy() == 0)
    changed[firsts] = np.logical_or.reduceat(changed, firsts)
    if not _may_leak_the_future(sampling):
        return sampling.draw(rows, changed)
    amounts = rows[sampling.treatment].cast(pl.Float64).fill_null(0.0).to_numpy()
    lengths = np.diff(firsts, append=rows.height)
    totals = {
        _TOTAL: np.add.reduceat(amounts, firsts),
        _TREATED: np.add.reduceat(amounts != 0, firsts, dtype=np.int64),
        _LENGTH: lengths,
    }
    rows = rows.with_columns(pl.Series(name, values.repeat(lengths)) for name, values in totals.items())
    return replace(sampling, columns=(*sampling.columns, *totals)).draw(rows, changed)


def _first_decisions_together(rows: pl.DataFrame, sampling: Sampling) -> pl.DataFrame:
    """`rows` with late entrants' first decisions at the first step, so that staggered entry does not thin them out."""
    if sampling.facts.roles.entry != "keep":
        return rows
    deciding = sampling.facts.schedule.deciding
    first = pl.lit(sampling.steps[0], rows.schema[STEP])
    return rows.with_columns(pl.when(deciding & ~earlier(deciding)).then(first).otherwise(STEP).alias(STEP))


def _may_leak_the_future(sampling: Sampling) -> bool:
    facts = sampling.facts
    return not facts.profiles[sampling.treatment].is_text and facts.schedule.treatment_varies


@dataclass(frozen=True)
class Views:
    """Transforms of columns that may leak a treatment (value, change, is zero, is missing), over a sample's rows."""

    values: Floats
    is_text: Flags
    labels: list[tuple[str, str]]
    """For each column of `values`, the panel's column behind it and the words for its transform."""

    @staticmethod
    def of(sample: pl.DataFrame, columns: Sequence[str]) -> "Views":
        now, before = numbers(sample, columns), numbers(sample, list(map(previous, columns)))
        text = np.array([sample.get_column(column).dtype == pl.String for column in columns], bool)
        change = np.where(text, 0.0, now - np.nan_to_num(before))
        views = {_NULL: np.isnan(now), _ITSELF: now, _ZERO: now == 0, _CHANGE: change}
        values = np.hstack(list(views.values()))
        varies = (values != values[:1]).any(axis=0)
        varies[-len(columns) :] &= (now != before)[sample[AGE].to_numpy() > 0].any(axis=0)
        labels = [(column, how) for how in views for column in columns]
        is_text = np.concatenate([text & (how == _ITSELF) for how in views])
        return Views(values[:, varies], is_text[varies], [labels[index] for index in np.flatnonzero(varies)])

    def tied_to(self, target: Floats, kind: Kind, strata: Sequence[Array]) -> dict[str, str]:
        """The columns that determine the target or follow from it, each with the simplest transform that does."""
        tied = determine(self.values, self.is_text, target, kind, strata)
        if len(np.unique(target)) > 2:
            tied |= follow_from(self.values, self.is_text, target, kind, strata)
        return dict(self.labels[index] for index in np.flatnonzero(tied)[::-1])


def leaking_columns(sample: pl.DataFrame, sampling: Sampling, columns: Sequence[str]) -> dict[str, str]:
    """The columns that leak the row's treatment beyond what the previous treatment tells, each with how it does."""
    found = _leaking(sample, sampling, columns)
    for column in columns:
        if column not in found and sample[column].has_nulls():
            known = pl.col(previous(column)).is_not_null() | (pl.col(AGE) == 0)
            recorded = sample.filter(pl.col(column).is_not_null() & known)
            found |= _leaking(recorded, sampling, [column])
    return found


def _leaking(sample: pl.DataFrame, sampling: Sampling, columns: Sequence[str]) -> dict[str, str]:
    if sample.height < FEWEST_BREAKS:
        return {}
    kind, steps = kind_of(sampling.facts, sampling.treatment), sample[STEP].to_numpy()
    treatment, before = numbers(sample, [sampling.treatment, previous(sampling.treatment)]).T
    views = Views.of(sample, columns)
    if kind == "dose":
        strata = [rows[treatment[rows] != before[rows]] for rows in groups(steps)]
    else:
        strata = groups(steps, before)
    strata = [rows for rows in strata if len(rows) > 2 and np.ptp(treatment[rows]) > 0]
    if not strata:
        return {}
    # Where treatment first varies, every running total, mean or maximum of it is still a plain copy.
    earliest = [rows for rows in strata if steps[rows[0]] == steps[strata[0][0]]]
    has_past = sample[AGE].to_numpy() > 0
    later = [rows[has_past[rows]] for rows in strata if has_past[rows].any()]
    found: dict[str, str] = {}
    for among in (later, earliest):
        if kind != "dose" or not determine(before[:, None], np.array([False]), treatment, kind, among):
            found = views.tied_to(treatment, kind, among) | found
    if kind == "dose":
        found = views.tied_to(treatment - np.nan_to_num(before), kind, later) | found
    return found


def _leaking_the_future(sample: pl.DataFrame, sampling: Sampling) -> dict[str, str]:
    """The columns that from the start leak a unit's later treatment, each with what it tells, such as the total."""
    sample = sample.filter(pl.col(STEP) == sampling.steps[0])
    views = Views.of(sample, sampling.columns)
    total, treated, length, first = numbers(sample, [_TOTAL, _TREATED, _LENGTH, sampling.treatment]).T
    # Sums of the same doses in another order may differ in their last digit.
    total = total.astype(np.float32).astype(np.float64)
    everyone = [np.arange(sample.height)]
    found: dict[str, str] = {}
    # Where treatment hardly changes, whatever comes with the first treatment comes with its total too.
    if not determine(first[:, None], np.array([False]), total, "dose", everyone):
        for what, target in (("mean", total / length), ("total", total)):
            tied = determine(views.values, views.is_text, target, "dose", everyone)
            found |= {views.labels[index][0]: f"its {what} treatment" for index in np.flatnonzero(tied)}
    # If few were treated only once, hardly anyone who could be treated never was: the column may be eligibility.
    if np.count_nonzero(treated == 1) >= FEWEST_BREAKS:
        ever = views.tied_to((treated > 0).astype(np.float64), "levels", everyone)
        found = dict.fromkeys(ever, "whether it is ever treated") | found
    return found


def warnings_about_leakage(sample: pl.DataFrame, sampling: Sampling) -> list[str]:
    roles = sampling.facts.roles
    found, treatment = leaking_columns(sample, sampling, sampling.columns), roles.names[sampling.treatment]
    warnings = []
    for column in sampling.columns:
        if column not in found:
            continue
        remedy = (
            "If it is a copy or summary of treatment, leave it out; for the effect on the treated, use eligible=."
            if column in roles.columns("baseline")
            else "If it is computed from treatment, as a running total is, use its value from the row before."
        )
        warnings.append(
            f"Column {roles.names[column]!r} gives away its row's treatment {treatment!r}, by {found[column]}. "
            f"Models cannot tell the two apart, so estimates are biased and intervals too narrow. {remedy} If it "
            f"truly comes first and decides treatment, only policies that agree with it can be estimated."
        )
    future = _leaking_the_future(sample, sampling) if _may_leak_the_future(sampling) and sample.height else {}
    return warnings + [
        f"Column {roles.names[column]!r} gives away a unit's later treatment {treatment!r}: it tells "
        f"{future[column]}. Adjusting for the future biases the estimates. Leave it out."
        for column in sampling.columns
        if column in future and column not in found
    ]
