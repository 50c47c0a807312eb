"""`Panel`: a long table, and the part that each column plays."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import polars as pl

from lagcurve.engine.budget import Footprint
from lagcurve.engine.local import checked_engine
from lagcurve.engine.store import Shard
from lagcurve.engine.stream import scan_shards
from lagcurve.engine.workspace import Engine, Job, Workspace
from lagcurve.errors import LagcurveError, Remarks, listed
from lagcurve.panel import within
from lagcurve.panel.roles import ID, OUTCOME, Roles, as_names, as_times
from lagcurve.panel.sources import open_source, read_errors_explained

if TYPE_CHECKING:
    from lagcurve.panel.survey import Survey


class Panel:
    """A long table with one row per unit and time.

    Column names and types are checked at once, which takes a pass over a file of text, and values on first
    use. The data is never modified.

    Args:
        data: A path, glob or folder, perhaps as a `File` with options; a Polars or pandas frame; or an
            Arrow table or dataset.
        id: The column that identifies a unit.
        time: The column of times: numbers or dates.
        treatment: The treatment column, or several.
        outcome: The outcome column. Null means unmeasured.
        outcome_timing: Whether a row's outcome comes `"after"` or `"before"` its treatment.
        baseline: Columns fixed at a unit's first row.
        covariates: Time-varying columns, measured before the row's treatment.
        lags: How many past steps matter (the Markov order), or `"all"`.
        outcome_type: `"continuous"`, `"binary"` or `"survival"` (1 on the event's row). `"auto"` picks
            between the first two.
        treatment_type: `"discrete"` or `"continuous"`. Under `"auto"` a number is discrete if it takes at
            most 20 whole values, or at most 10 values of any kind.
        treatment_times: The times at which treatment is decided. By default all of them, or only the
            first if treatment never changes within a unit.
        competing: A 0/1 column that marks a competing event.
        censored: A 0/1 column that marks the row on which a unit is lost. An outcome on that row counts.
        cluster: A column of clusters, constant within a unit.
        weights: A column of survey weights, constant within a unit.
        propensity: A column with the known probability that a binary treatment is 1, or null where it
            is to be estimated.
        gaps: At a skipped time or null treatment, `"error"`, `"censor"` there, or `"carry"` forward.
        entry: For units that start late, `"error"`, `"drop"` them, or `"align"` all on steps since entry.
    """

    def __init__(
        self,
        data: Any,
        *,
        id: str,
        time: str,
        treatment: str | Sequence[str],
        outcome: str,
        outcome_timing: Literal["after", "before"],
        baseline: str | Sequence[str] = (),
        covariates: str | Sequence[str] = (),
        lags: int | Literal["all"] = 1,
        outcome_type: Literal["auto", "continuous", "binary", "survival"] = "auto",
        treatment_type: Literal["auto", "discrete", "continuous"] = "auto",
        treatment_times: Iterable[Any] | None = None,
        competing: str | None = None,
        censored: str | None = None,
        cluster: str | None = None,
        weights: str | None = None,
        propensity: str | None = None,
        gaps: Literal["error", "censor", "carry"] = "error",
        entry: Literal["error", "drop", "align"] = "error",
    ) -> None:
        self._roles = Roles(
            id=id,
            time=time,
            outcome=outcome,
            treatment=as_names("treatment", treatment),
            outcome_timing=outcome_timing,
            baseline=as_names("baseline", baseline),
            covariates=as_names("covariates", covariates),
            lags=lags,
            outcome_type=outcome_type,
            treatment_type=treatment_type,
            treatment_times=None if treatment_times is None else as_times(treatment_times),
            competing=competing,
            censored=censored,
            cluster=cluster,
            weights=weights,
            propensity=propensity,
            gaps=gaps,
            entry=entry,
        )
        self._source = open_source(data, self._roles.given())
        self._frame, self._schema = self._source.frame, self._source.schema
        self._roles = replace(self._roles, findings=self._source.findings)
        self._roles.check(self._schema)

    def __repr__(self) -> str:
        roles = self._roles
        return (
            f"Panel(id={roles.id!r}, time={roles.time!r}, treatment={listed(roles.treatment)}, "
            f"outcome={roles.outcome!r}, outcome_timing={roles.outcome_timing!r}, "
            f"baseline=[{listed(roles.baseline)}], covariates=[{listed(roles.covariates)}], lags={roles.lags!r})"
        )

    def summary(self, *, engine: Engine | None = None) -> pl.DataFrame:
        """Follow-up at each time of the curve: `time, at_risk, measured, lost, events`.

        `lost` counts the units that drop out after that time. `events` counts outcomes of 1, and is null
        for a continuous outcome. A panel with a competing event also has `competing`.
        """
        return self._survey(self._roles, engine, Remarks()).follow_up()

    def lagged(self, *, engine: Engine | None = None) -> pl.LazyFrame:
        """The rows under study, sorted by unit and time, with lags called `name[t-1]`, `name[t-2]`, ...

        Lags are null before a unit's first row. Padding and rows after a unit's end are left out, and the
        `gaps` and `entry` options are applied.
        """
        from lagcurve.panel.ingest import ROWS, ingest

        roles = self._roles
        with self._open(roles, engine, ordered=True) as workspace:
            survey = ingest(workspace.shards, roles, Remarks(), keep_timing=True)
            kept = workspace.keep(ROWS)
        columns = {name: pl.col(roles.internal[name]) for name in self._schema if name in roles.internal}
        steps = len(survey.schedule.times)
        for lag in range(1, (roles.depth(steps) if roles.lags == "all" else min(roles.lags, 10 * steps)) + 1):
            for column in (*roles.columns("covariates"), *roles.columns("treatment"), OUTCOME):
                name = within.lag_name(roles.names[column], lag)
                if name in columns:
                    raise LagcurveError(
                        f"Column {name!r} has the name of a lag that lagcurve adds. Rename it."
                    )
                columns[name] = within.lagged(pl.col(column), lag)

        def with_lags(shard: Shard) -> Iterator[pl.DataFrame]:
            yield shard.table(ROWS).select(value.alias(name) for name, value in columns.items())

        return scan_shards(kept, with_lags)

    def _survey(self, roles: Roles, engine: Engine | None, remarks: Remarks) -> "Survey":
        from lagcurve.panel.ingest import ingest

        with self._open(roles, engine, ordered=False) as workspace:
            return ingest(workspace.shards, roles, remarks)

    @contextmanager
    def _open(self, roles: Roles, engine: Engine | None, ordered: bool) -> Iterator[Workspace]:
        from lagcurve.panel.sizing import measure

        engine = checked_engine(engine)
        with ExitStack() as stack:
            with read_errors_explained():
                source = roles.select(self._frame)
                size = measure(source, roles, engine)
                lags = size.row_bytes * roles.depth(size.times) if ordered else 0
                footprint = Footprint(
                    size.rows, 2 * size.row_bytes, 6 * size.row_bytes + 4 * lags, streams=True
                )
                workspace = stack.enter_context(engine.open(Job(source, ID, footprint, ordered)))
            yield workspace
