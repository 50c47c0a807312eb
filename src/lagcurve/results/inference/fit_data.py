"""A fit's metadata, tables and influence values, and the look-ups of policies and times in them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import polars as pl

from lagcurve.arrays import Floats
from lagcurve.engine.shards import Shards
from lagcurve.errors import LagcurveError, suggestion, warn
from lagcurve.results.inference.curves import Curves
from lagcurve.results.inference.few_clusters import warnings_for_question
from lagcurve.results.inference.moments import Subgroup
from lagcurve.results.inference.one_outcome import one_outcome
from lagcurve.results.inference.rubin import Replicates
from lagcurve.results.metadata import FitMetadata


@dataclass(frozen=True)
class Tables:
    """A fit's small tables. One is None if it was not asked for, or the version that saved the fit lacked it."""

    follow_up: pl.DataFrame
    diagnostics: pl.DataFrame
    learners: pl.DataFrame
    markov_check: pl.DataFrame | None = None
    balance: pl.DataFrame | None = None
    at_risk: pl.DataFrame | None = None
    characteristics: pl.DataFrame | None = None
    missingness: pl.DataFrame | None = None
    overlap: pl.DataFrame | None = None

    @classmethod
    def of(cls, tables: dict[str, pl.DataFrame]) -> "Tables":
        """The tables by name. Unknown names are ignored, since a later version may save more."""
        return cls(**{field.name: tables[field.name] for field in fields(cls) if field.name in tables})


@dataclass(frozen=True)
class FurtherOutcome:
    """A secondary outcome or negative control. Its influence values are further columns of the primary's table."""

    metadata: FitMetadata
    tables: Tables
    weights_of: tuple[int, ...]
    """For each imputation, the index of the outcome whose columns hold its weights."""


@dataclass(frozen=True)
class FitData:
    """All that a `Fit` holds, in the form that the functions behind its methods take."""

    metadata: FitMetadata
    tables: Tables
    imputations: tuple[Shards, ...]
    """The table of the units' influence values for each imputation; just one without imputation."""
    further: tuple[FurtherOutcome, ...] = ()

    @property
    def metadata_by_outcome(self) -> list[FitMetadata]:
        """The metadata of each outcome, with the primary's first."""
        return [self.metadata, *(each.metadata for each in self.further)]

    def outcome(self, index: int) -> "FitData":
        """One of the outcomes, as a fit that has no other."""
        if not self.further:
            return self
        alone = replace(self.metadata, secondary={}, negative_controls={})
        own = (
            self.further[index - 1]
            if index
            else FurtherOutcome(alone, self.tables, (0,) * len(self.imputations))
        )
        each = zip(self.imputations, own.weights_of, strict=True)
        return FitData(
            own.metadata, own.tables, tuple(one_outcome(units, index, owner) for units, owner in each)
        )

    @property
    def replicates(self) -> Replicates:
        return Replicates(self.imputations, self.metadata.repeats, self.metadata.seed)

    @property
    def policies(self) -> list[str]:
        return list(self.metadata.policies)

    @property
    def times(self) -> pl.Series:
        return self.tables.follow_up["time"]

    @property
    def before_time_zero(self) -> "FitData":
        """The placebos, as a fit whose times end with -1 and 0.

        Its horizons are negative, so they index those times from the end.
        """
        metadata = self.metadata
        times = pl.int_range(metadata.placebos[0] + 1, 1, eager=True) * self.times[0]
        tables = replace(self.tables, follow_up=pl.DataFrame({"time": times}))
        of_one_period = {"event": "binary", "total": "continuous"}.get(
            metadata.outcome_type, metadata.outcome_type
        )
        metadata = replace(metadata, horizons=metadata.placebos, omitted=[], outcome_type=of_one_period)
        return replace(self, metadata=metadata, tables=tables)

    @property
    def estimated_times(self) -> pl.Series:
        return self.times.gather(self.metadata.horizons)

    def position(self, policy: str) -> int:
        """A policy's index in the fit. An unknown name is refused."""
        if not isinstance(policy, str) or policy not in self.metadata.policies:
            raise LagcurveError(f"The fit has no policy {policy!r}. {suggestion(str(policy), self.policies)}")
        return self.policies.index(policy)

    def reference(self, name: str | None) -> str:
        """The reference policy's name: `name`, or by default the natural course, or failing that the first policy."""
        natural = [each for each, rule in self.metadata.policies.items() if rule == "natural()"]
        return (natural or self.policies)[0] if name is None else self.policies[self.position(name)]

    def unchecked_curves(
        self, names: Sequence[str], subgroup: Subgroup | None = None, extra_columns: Sequence[str] = ()
    ) -> Curves:
        """The curves of the named policies, without the warning of few clusters that `curves` gives."""
        policies = [self.position(name) for name in names]
        if subgroup is not None:
            subgroup = replace(subgroup, needs_followers=not self.metadata.estimator.models_outcome)
        return Curves(
            self.metadata, self.tables.diagnostics, self.replicates, policies, subgroup, tuple(extra_columns)
        )

    def curves(
        self,
        names: list[str],
        subgroup: Subgroup | None = None,
        extra_columns: Sequence[str] = (),
    ) -> Curves:
        """The curves of the named policies, after a warning if they rest on few clusters."""
        curves = self.unchecked_curves(names, subgroup, extra_columns)
        for text in warnings_for_question(curves, names, self.estimated_times):
            warn(text)
        return curves

    def over_time(
        self, names: dict[str, str], columns: dict[str, Floats], of: Curves | None = None
    ) -> pl.DataFrame:
        """A result table with a row for each time of the curve, which is null where there is no estimate.

        `names` gives constant columns, such as the policy, and `columns` has a value for each horizon. Where the
        population changes with time, a last column has the `time_zeros` of the curves `of`.
        """
        times = self.times
        table = [pl.repeat(name, len(times), eager=True).alias(role) for role, name in names.items()]
        table.append(times)
        for name, values in columns.items():
            every_time = np.full(len(times), np.nan)
            every_time[self.metadata.horizons] = values
            table.append(pl.Series(name, every_time, nan_to_null=True))
        if of is not None and (self.metadata.starts == "all" or self.metadata.horizons[0] < 0):
            counts = np.zeros(len(times), np.int64)
            counts[self.metadata.horizons] = of.time_zeros.round()
            table.append(pl.Series("time_zeros", counts))
        return pl.DataFrame(table).filter(~np.isin(np.arange(len(times)), self.metadata.omitted))

    def labelled(self, table: pl.DataFrame, measure: str) -> pl.DataFrame:
        """The table, with a column `measure` if the outcome is a risk or a total."""
        return table.with_columns(measure=pl.lit(measure)) if self.metadata.cumulative else table

    def require_influence(self, question: str, needed: str = "influence values") -> None:
        """Refuse `question` under g-computation, which lacks what is `needed`."""
        if not self.metadata.has_intervals:
            raise LagcurveError(
                f'{question} needs {needed}, which g-computation does not have. Estimate with method="sdr".'
            )

    def recorded(self, name: str, question: str | None = None) -> pl.DataFrame:
        """A copy of the named table, or a refusal if the fit was saved by a version that did not keep it."""
        if (table := getattr(self.tables, name)) is None:
            raise self.not_kept(question or name)
        return table.clone()

    def not_kept(self, question: str) -> LagcurveError:
        return LagcurveError(
            f"This fit lacks the data for {question}(): it was saved by a version of lagcurve that did not keep "
            f"them. Estimate it again."
        )
