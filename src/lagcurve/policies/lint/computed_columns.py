"""The columns that a rule reads and that were computed from treatment: an adoption flag or year, or "ever treated"."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import polars as pl

from lagcurve.arrays import Array
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.engine.unit_keys import stable_keys
from lagcurve.kernels.random import uniforms
from lagcurve.panel.ingest import read_rows
from lagcurve.panel.rows.follow_up import MISSED
from lagcurve.panel.rows.indicators import CHANGES_NEXT
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema import within
from lagcurve.panel.schema.roles import CLUSTER, ID
from lagcurve.panel.schema.within import STEP, UNIT
from lagcurve.polars_internals import tree
from lagcurve.policies.compile.bind import BoundPolicy, Reads
from lagcurve.policies.compile.evaluate import assigned_treatments, inputs_of
from lagcurve.policies.compile.treatment_codes import level_positions
from lagcurve.policies.lint.treatment_paths import TreatmentPaths

_ROWS_PER_STRATUM, _FEWEST_UNITS, _MOST_UNITS = 8_000, 100, 1_000
_MOST_FLAGS = 3
"""How many of the columns that a rule reads are used to stratify the sample."""
_STRATUM, _DRAW = "stratum", "draw"


def suspects(reads: Reads, facts: PanelMetadata) -> Reads:
    """The reads of baseline, covariate and undeclared columns, which are only assumed to precede treatment."""
    roles = facts.roles
    columns = {column for role in ("baseline", "covariates", "undeclared") for column in roles.columns(role)}
    return {name: read for name, read in reads.items() if read[0] in columns - {roles.clock}}


def changes_treatment(shards: Shards, policy: BoundPolicy, facts: PanelMetadata) -> bool:
    """Whether the policy changes the treatment of any row.

    One that does not is the natural course, whose curve is right whatever is adjusted for.
    """
    return bool(policy.steps) and shards.sum(_changes_treatment, policy, facts) > 0


def _changes_treatment(shard: Shard, policy: BoundPolicy, facts: PanelMetadata) -> bool:
    rows = read_rows(shard, facts)
    return any((given != rows[given.name]).any() for given in assigned_treatments(policy, rows, facts))


@dataclass(frozen=True)
class UnitSample:
    """All the rows of a stratified sample of units. The sample does not depend on shards or on row order."""

    rows: pl.DataFrame
    reads: Reads
    facts: PanelMetadata

    @classmethod
    def draw(cls, shards: Shards, reads: Reads, facts: PanelMetadata) -> "UnitSample":
        quota = int(np.clip(_ROWS_PER_STRATUM // facts.schedule.steps, _FEWEST_UNITS, _MOST_UNITS))

        def both(left: pl.DataFrame, right: pl.DataFrame) -> pl.DataFrame:
            return pl.concat([left, right]).filter(pl.col(_DRAW).rank("dense").over(_STRATUM) <= quota)

        rows = reduce(both, shards.map(_draw, reads, facts, quota)).sort(_DRAW, ID, STEP)
        return cls(rows.with_columns(pl.col(ID).rle_id().alias(UNIT)), reads, facts)

    def computed_columns(self, rules: Sequence[pl.Expr] = ()) -> dict[str, str]:
        """The internal columns that are a function of present or later treatment, each with words for which one.

        The words are for a message, as in "the next row's". If no column is found by itself, the comparisons within
        `rules` are tested.
        """
        found: dict[str, str] = {}
        varying = {
            name: read
            for name, read in suspects(self.reads, self.facts).items()
            if not self.follows_from_past_treatment(name)
        }
        for name, (column, _) in varying.items():
            transforms = map(_dense_ranks, self._transforms(self._read(name)))
            if aspect := next(filter(None, map(self._paths.computed_from, transforms)), None):
                found.setdefault(column, aspect)
        own = {name for name, read in self.reads.items() if read[0] in self.facts.roles.columns("treatment")}
        for comparison in (each for rule in rules if not found for each in _comparisons(rule)):
            names = set(comparison.meta.root_names())
            if not names & varying.keys() or any(self.reads[name][1] == 0 for name in names & own):
                continue
            # One inside a list's eval cannot stand alone.
            with suppress(pl.exceptions.PolarsError):
                compared = self._inputs.select(compared=comparison).to_series()
                if aspect := self._paths.computed_from(_dense_ranks(compared)):
                    found |= {varying[name][0]: aspect for name in varying if name in names}
        return found

    def follows_from_past_treatment(self, name: str) -> bool:
        """Whether what the rules read as `name` is a function of the step and of the treatment on earlier rows."""
        return self._paths.follows_from_the_past(_dense_ranks(self._read(name)))

    def _read(self, name: str) -> pl.Series:
        # The methods of a Series would take its name for a pattern.
        return self._inputs.get_column(name).alias("read")

    @cached_property
    def _inputs(self) -> pl.DataFrame:
        return inputs_of(self.reads, self.rows)

    @cached_property
    def _paths(self) -> TreatmentPaths:
        rows, facts = self.rows, self.facts
        units = rows[UNIT].to_numpy().astype(np.int64)
        decision_rows = facts.schedule.deciding & (within.step >= facts.scope.starts[0]) & ~pl.col(MISSED)
        return TreatmentPaths(
            units,
            _dense_ranks(rows[CLUSTER]) if facts.roles.cluster else units,
            rows[STEP].to_numpy(),
            np.unique(_coarse_codes(rows, facts), return_inverse=True)[1],
            rows.select(decision_rows).to_series().to_numpy(),
            rows[CHANGES_NEXT].to_numpy(),
        )

    def _transforms(self, values: pl.Series) -> Iterator[pl.Series]:
        """Transforms of a column that may reveal treatment, if it is a dose, a running total or a start date."""
        yield values
        if values.has_nulls():
            yield values.is_null()
        if values.dtype.is_numeric():
            numbers = values.cast(pl.Float64)
            yield numbers == 0
            change = pl.lit(numbers) - within.lagged(pl.lit(numbers), 1)
            yield self.rows.select(change.cast(pl.Float32)).to_series()
        calendar = self.facts.schedule.calendar
        alike = values.dtype.is_numeric() and calendar.dtype.is_numeric()
        if self.facts.roles.entry != "align" and (alike or values.dtype == calendar.dtype):
            times, calendar = (each.to_physical().cast(pl.Float64) for each in (values, calendar))
            yield calendar.search_sorted(times, "left") == self.rows[STEP]
            yield calendar.search_sorted(times, "right") == self.rows[STEP] + 1


def _draw(shard: Shard, reads: Reads, facts: PanelMetadata, quota: int) -> pl.DataFrame:
    """A shard's sample of whole units, stratified by treatment and by the flags that the rule reads.

    Each stratum has a quota, so that rare treatments and rare flags are as well seen as common ones.
    """
    rows = read_rows(shard, facts)
    recorded = facts.roles.outcome_first and not facts.treatment_is_continuous
    rows = rows.select(
        (pl.col(CHANGES_NEXT) & within.is_last if recorded else pl.lit(False)).alias(CHANGES_NEXT),
        *dict.fromkeys(
            (ID, UNIT, STEP, MISSED, *facts.roles.present(CLUSTER), *facts.roles.columns("treatment"))
        ),
        *sorted({column for column, _ in reads.values()} - {ID, CLUSTER, *facts.roles.columns("treatment")}),
    )
    starts = rows.select(within.is_first).to_series().to_numpy()
    firsts, codes = np.flatnonzero(starts), _coarse_codes(rows, facts)
    marks = [codes != 0, ((codes != np.roll(codes, 1)) & ~starts) | rows[CHANGES_NEXT].to_numpy()]
    for column in sorted({column for column, _ in suspects(reads, facts).values()})[:_MOST_FLAGS]:
        profile, values = facts.profiles[column], rows[column]
        if profile.is_text:
            marked = values != min(profile.levels, default="")
        else:
            marked = (values.to_physical() if values.dtype.is_temporal() else values).cast(pl.Float64) != 0
        marks.append(marked.fill_null(False).to_numpy())
    strata = np.zeros(len(firsts), np.int64)
    for mark in marks if rows.height else ():
        strata = 2 * strata + np.logical_or.reduceat(mark, firsts)
    units = pl.DataFrame(
        {
            UNIT: rows[UNIT].gather(firsts),
            _STRATUM: strata,
            _DRAW: uniforms(stable_keys(rows[ID].gather(firsts)), np.zeros(len(firsts), np.int64)),
        }
    ).filter(pl.col(_DRAW).rank("dense").over(_STRATUM) <= quota)
    return rows.filter(pl.col(UNIT).is_in(units[UNIT].implode())).join(units, on=UNIT)


def _coarse_codes(rows: pl.DataFrame, facts: PanelMetadata) -> Array:
    """Each row's treatments as one whole number. A continuous dose counts only by whether it exceeds its minimum."""
    codes = np.zeros(rows.height, np.int64)
    for column in facts.roles.columns("treatment"):
        if (levels := facts.levels.get(column)) is not None:
            codes = codes * len(levels) + level_positions(rows[column], levels).clip(0)
        else:
            codes = codes * 2 + (rows[column] > facts.profiles[column].low).fill_null(False).to_numpy()
    return codes


def _dense_ranks(values: pl.Series) -> Array:
    return values.rank("dense").fill_null(0).to_numpy().astype(np.int64)


def _comparisons(rule: pl.Expr) -> list[pl.Expr]:
    def visit(operation: tree.Operation, inputs: list[list[pl.Expr]]) -> list[pl.Expr]:
        own = [operation.expression] if operation.name in tree.COMPARISONS else []
        return [comparison for each in inputs for comparison in each] + own

    return tree.fold(rule, visit)
