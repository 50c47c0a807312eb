"""`Panel`: a long table, and the part that each column plays."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import polars as pl

from lagcurve.engine.interface import Engine, Job, Workspace
from lagcurve.engine.local import checked_engine
from lagcurve.engine.memory_plan import Footprint
from lagcurve.engine.shard_scan import scan_shards
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError, Messages, listed
from lagcurve.files.columns.names import as_names
from lagcurve.files.source import Source, open_source, read_errors_explained
from lagcurve.panel.schema import within
from lagcurve.panel.schema.outcomes import Further, declared
from lagcurve.panel.schema.roles import ID, OUTCOME, TIME, Roles, as_times
from lagcurve.shard_keys import ROWS

if TYPE_CHECKING:
    from lagcurve.panel.rows.metadata import PanelMetadata


class Panel:
    """A long table with one row per unit and time.

    Column names and types are checked at once, which for a text file such as a CSV takes one pass over it. Values
    are checked when the panel is used. The data is never modified. If its files change afterwards they are read
    afresh, or refused if the panel holds a copy of their rows or was given a lazy frame.

    Args:
        data: A path, glob or folder, perhaps as a `File` with options; a `Query`; a Polars or pandas frame; or an
            Arrow table, dataset or stream, such as a DuckDB relation.
        id: The column that identifies a unit.
        time: The column of times: numbers or dates. Its sorted distinct values are the panel's steps. A table with
            one row per unit needs none; its time is 1.
        treatment: The treatment column, or several.
        outcome: The outcome column. Null means unmeasured.
        outcome_timing: Whether a row's outcome comes `"after"` or `"before"` its treatment. With `"before"` a
            treatment first shows in the next row's outcome, so the curve starts at the second time.
        baseline: Time-fixed covariates. Each takes its value on the unit's first row. Text columns are categories.
        covariates: Time-varying columns, measured before the row's treatment. Here and at baseline, a column may hold
            lists of codes, as `Codes` makes them.
        lags: How many past steps of the covariates, treatment and outcome the models see (the Markov order), or
            `"all"`. They see the latest outcome even with 0.
        summaries: Which summaries of a unit's whole past (running and recent means, and the steps since
            treatment changed) the models also see: those that clearly improve prediction (`"auto"`), all (`True`),
            or none (`False`).
        outcome_type: `"continuous"` or `"binary"`, between which `"auto"` picks; `"survival"`, 1 on the row of an
            event that ends follow-up; `"event"`, above 0 on rows with an event that does not, for the risk of a
            first one after time zero; or `"total"`, each period's count or cost, for the sum since time zero.
        secondary: Further outcomes, which share the rows, history and weights: columns, or a dict from each to its
            type. By default they have the primary's type, or `"event"` beside a survival outcome. List one under
            `covariates` too if its earlier values affect treatment or dropout.
        negative_controls: Outcomes that treatment cannot affect, given like `secondary`. Their estimated effects
            measure bias, and calibrate the table of `Fit.outcomes`.
        treatment_type: `"discrete"` or `"continuous"`. Under `"auto"` a number is discrete if it takes at
            most 20 whole values, or at most 10 values of any kind.
        treatment_times: The times at which treatment is decided. By default all of them, or only the
            first if treatment never changes within a unit. At other times no policy acts, and a null treatment is
            carried forward.
        competing: A 0/1 column that marks a competing event, which ends the unit's follow-up. Every outcome must
            then be of type `"survival"`, `"event"` or `"total"`.
        censored: A 0/1 column that marks the row on which a unit is lost to follow-up. An outcome on that row
            counts, and later rows are ignored. A unit whose rows end early is censored without it.
        cluster: A column of clusters, constant within a unit, for cluster-robust standard errors.
        weights: A column of survey weights, constant within a unit. Units of weight 0 are left out.
        propensity: A column with the known probability that a binary treatment is 1, or null where it
            is to be estimated.
        gaps: What to do where a unit skips a time, or its treatment is null at a decision: raise an `"error"`,
            `"censor"` the unit there, or `"carry"` its covariates and treatment forward.
        entry: What to do with units that start after the first time: raise an `"error"`, `"drop"` them, `"align"` all
            units so that time is 0, 1, ... steps since entry, or `"keep"` their own times, which needs `eligible` in
            `estimate`.
    """

    def __init__(
        self,
        data: Any,
        *,
        id: str,
        time: str | None = None,
        treatment: str | Sequence[str],
        outcome: str,
        outcome_timing: Literal["after", "before"],
        baseline: str | Sequence[str] = (),
        covariates: str | Sequence[str] = (),
        lags: int | Literal["all"] = 1,
        summaries: bool | Literal["auto"] = "auto",
        outcome_type: Literal["auto", "continuous", "binary", "survival", "event", "total"] = "auto",
        secondary: Further = (),
        negative_controls: Further = (),
        treatment_type: Literal["auto", "discrete", "continuous"] = "auto",
        treatment_times: Iterable[Any] | None = None,
        competing: str | None = None,
        censored: str | None = None,
        cluster: str | None = None,
        weights: str | None = None,
        propensity: str | None = None,
        gaps: Literal["error", "censor", "carry"] = "error",
        entry: Literal["error", "drop", "align", "keep"] = "error",
    ) -> None:
        others = declared("secondary", secondary, outcome_type)
        controls = declared("negative_controls", negative_controls, outcome_type)
        self._roles = Roles(
            id=id,
            time=TIME if time is None else time,
            timeless=time is None,
            outcome=outcome,
            treatment=as_names("treatment", treatment),
            outcome_timing=outcome_timing,
            baseline=as_names("baseline", baseline),
            covariates=as_names("covariates", covariates),
            lags=lags,
            summaries=summaries,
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
            secondary=tuple(name for name, _ in others),
            negative_controls=tuple(name for name, _ in controls),
            further_types=tuple(kind for _, kind in others + controls),
        )
        self._given = self._roles.with_outcomes_in_history()
        self._latest: Panel | None = None
        self._take(open_source(data, self._given.given()))

    def _take(self, source: Source) -> None:
        self._source, self._frame, self._schema = source, source.frame, source.schema
        self._roles = replace(self._given, column_info=source.column_info)
        if self._roles.timeless:
            self._add_time()
        self._roles.check(self._schema)

    def _current(self) -> "Panel":
        """This panel or, if its files have changed, a copy that reads their current contents.

        A run calls this once and keeps the result, so that its column types and its rows come from the same files.
        """
        latest = self._latest or self
        source = latest._source
        if (path := source.changed_path()) is None:
            return latest
        changed = f"{path!r} has changed since the panel was made"
        if source.found is None:
            raise LagcurveError(
                f"{changed}, and the lazy frame remembers its old layout. Scan it and make the Panel again."
            )
        if source.reopen is None:
            raise LagcurveError(
                f"{changed}, and the panel holds a copy of the old rows. Make the Panel again."
            )
        latest = copy(self)
        latest._latest = None
        try:
            with read_errors_explained():
                latest._take(source.reopen(source.found.again()))
        except LagcurveError as error:
            raise LagcurveError(f"{changed}, and can no longer be used. {error}") from error
        self._latest = latest
        return latest

    def _add_time(self) -> None:
        """Add a time column of 1s, under a name that the table does not use."""
        name = TIME
        while name in self._schema or name in self._roles.given():
            name += "_"
        self._frame = self._frame.with_columns(pl.lit(1, pl.Int64).alias(name))
        self._schema = pl.Schema({**self._schema, name: pl.Int64()})
        self._roles = replace(self._roles, time=name)

    def __repr__(self) -> str:
        roles = self._roles
        time = None if roles.timeless else roles.time
        return (
            f"Panel(id={roles.id!r}, time={time!r}, treatment={listed(roles.treatment)}, "
            f"outcome={roles.outcome!r}, outcome_timing={roles.outcome_timing!r}, "
            f"baseline=[{listed(roles.baseline)}], covariates=[{listed(roles.covariates)}], lags={roles.lags!r})"
        )

    def summary(self, *, engine: Engine | None = None) -> pl.DataFrame:
        """Check the data, and count the follow-up of the primary outcome. Nothing is fitted, and counts are unweighted.

        Args:
            engine: Where the work runs: `Local`, the default, or `Dask`.

        Returns:
            A row for each `time` of the curve. `at_risk` counts the units under follow-up at the treatment before
                that outcome, and `measured` those of them whose outcome is not null. `lost` counts those that drop
                out, measured or not, and so are not at risk at the next time; it is 0 at the last time. `events`
                counts those with an event or a 1, and is null for a continuous outcome or a total. A panel with a
                competing event also has `competing`, the number of those.
        """
        panel = self._current()
        return panel._facts(panel._roles, engine, Messages()).follow_up()

    def lagged(self, *, engine: Engine | None = None) -> pl.LazyFrame:
        """The rows under study, sorted by unit and time, with lags called `name[t-1]`, `name[t-2]`, ...

        Trailing rows with no outcome, covariate or treatment decision are left out, as are rows after a unit's
        follow-up has ended. The `gaps` and `entry` options are applied.

        Args:
            engine: Where the work runs: `Local`, the default, or `Dask`.

        Returns:
            The columns that have a role, then `lags` lags of the covariates, the treatment and the outcome, which are
                null before a unit's first row. With `summaries=True` these are followed by `name[mean]`,
                `name[recent]` and, for a treatment, `name[since change]`.
        """
        from lagcurve.panel.features.history_summaries import all_summaries
        from lagcurve.panel.ingest import ingest

        panel = self._current()
        roles = panel._roles
        with panel._open(roles, engine, ordered=True) as workspace:
            facts = ingest(workspace.shards, roles, Messages(), keep_timing=True)
            kept = workspace.keep(ROWS)
        columns = {name: pl.col(roles.internal[name]) for name in panel._schema if name in roles.internal}
        steps = len(facts.schedule.times)
        depth = roles.depth(steps) if roles.lags == "all" else min(roles.lags, 10 * steps)
        added = [
            ("lag", within.lag_name(roles.names[column], lag), within.lagged(pl.col(column), lag))
            for lag in range(1, depth + 1)
            for column in dict.fromkeys(
                [*roles.columns("covariates", "treatment"), OUTCOME, *roles.outcomes_in_history]
            )
        ]
        if roles.summaries and roles.summaries != "auto":
            added += [("summary", each.name(roles), each.value(facts)) for each in all_summaries(facts)]
        for what, name, value in added:
            if name in columns:
                raise LagcurveError(
                    f"Column {name!r} has the name of a {what} that lagcurve adds. Rename it."
                )
            columns[name] = value

        def with_lags(shard: Shard) -> Iterator[pl.DataFrame]:
            yield shard.table(ROWS).select(value.alias(name) for name, value in columns.items())

        return scan_shards(kept, with_lags)

    def _facts(self, roles: Roles, engine: Engine | None, messages: Messages) -> "PanelMetadata":
        from lagcurve.panel.ingest import ingest

        with self._open(roles, engine, ordered=False, messages=messages) as workspace:
            return ingest(workspace.shards, roles, messages)

    @contextmanager
    def _open(
        self, roles: Roles, engine: Engine | None, ordered: bool, messages: Messages | None = None
    ) -> Iterator[Workspace]:
        """Split the table into shards of whole units for as long as the block runs; with `ordered`, in order of id."""
        from lagcurve.panel.lint.start_stop_rows import intervals_recognised
        from lagcurve.panel.rows.size_scan import measure

        engine = checked_engine(engine)
        with ExitStack() as stack:
            stack.enter_context(intervals_recognised(self._frame, roles, engine, messages or Messages()))
            with self._source.reading():
                source = roles.select(self._frame)
                size = measure(source, roles, engine)
                copies = roles.depth(size.times) + 2 * (roles.summaries not in ("auto", False))
                lags = size.row_bytes * copies if ordered else 0
                footprint = Footprint(
                    size.rows, 2 * size.row_bytes, 6 * size.row_bytes + 4 * lags, streams=True
                )
                workspace = stack.enter_context(engine.open(Job(source, ID, footprint, ordered)))
            yield workspace
