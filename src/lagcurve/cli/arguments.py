"""Convert the command line's options, which are mostly text, to the library's own arguments."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any, get_args

import polars as pl

import lagcurve as lc
from lagcurve.cli.options import (
    NOT_GIVEN,
    EngineOptions,
    EstimateOptions,
    PanelOptions,
    Study,
    number_or_text,
    split,
)
from lagcurve.cli.periods.arguments import has_outcome_readings, make_periods, period_events, require_timing
from lagcurve.cli.sources import table_source
from lagcurve.engine.interface import Engine
from lagcurve.errors import LagcurveError
from lagcurve.files.columns.provenance import Provenance
from lagcurve.panel.schema.outcomes import CUMULATIVE, ROLE_OF_ARGUMENT, SUMMED, FurtherType, declared

_CRITERION = re.compile(r"""\s*("(?:[^"\\]|\\["\\/bfnrt]|\\u[0-9a-f]{4})*"|[^:'"]+):\s+(.+)""", re.DOTALL)
"""NAME: RULE. Outside quotes, SQL never has a single colon before a space."""


def make_engine(options: EngineOptions) -> Engine:
    if options.scheduler is None:
        return lc.Local(options.memory, options.threads, options.workdir)
    if options.workdir is None:
        raise LagcurveError("A scheduler needs a workdir that every worker sees. Add --workdir.")
    if options.memory is not None or options.threads is not None:
        raise LagcurveError(
            "With a scheduler, memory and threads are the workers' own. Set them in `dask worker`."
        )
    return lc.Dask(options.scheduler, options.workdir)


def make_panel(study: Study, engine: Engine) -> lc.Panel:
    options = asdict(study.panel)
    options["lags"] = number_or_text(study.panel.lags)
    options["summaries"] = {"true": True, "false": False}.get(study.panel.summaries, "auto")
    options["treatment_times"] = [number_or_text(time) for time in study.panel.treatment_times] or None
    options |= {role: further_outcomes(options[role]) for role in ROLE_OF_ARGUMENT}
    periods = study.periods != Study.periods
    if (periods or study.reshape.wide) and study.panel.time is None:
        options["time"] = "time"
    return lc.Panel(_periods(study, engine) if periods else _reshaped(study, engine), **options)


def further_outcomes(items: Sequence[str]) -> dict[str, Any]:
    """Each NAME or NAME=TYPE, as a dict from the name to its type or None."""
    outcomes: dict[str, Any] = {}
    for item in items:
        name, _, kind = map(str.strip, item.rpartition("="))
        # A column's own name may hold an equals sign.
        name, given = (name, kind) if name and kind in (*get_args(FurtherType), "survival") else (item, None)
        if name in outcomes:
            raise LagcurveError(f"Column {name!r} is listed twice among the outcomes. List it once.")
        outcomes[name] = given
    return outcomes


def outcome_types(panel: PanelOptions) -> dict[str, str]:
    """The type of each outcome, as it is declared."""
    further = (
        declared(role, further_outcomes(getattr(panel, role)), panel.outcome_type)
        for role in ROLE_OF_ARGUMENT
    )
    return {panel.outcome: panel.outcome_type} | {name: kind for each in further for name, kind in each}


def estimate_arguments(options: EstimateOptions) -> dict[str, Any]:
    """The keyword arguments of `lc.estimate`, other than the engine."""
    return asdict(options) | {
        "eligible": _eligible(options.eligible),
        "modifiers": options.modifiers or None,
        "times": tuple(map(number_or_text, options.times)) or None,
        "learner": _learner(options.learner),
        "folds": number_or_text(options.folds),
        "min_probability": number_or_text(options.min_probability),
        "calibrate": {"true": True, "false": False}.get(options.calibrate, "auto"),
        "max_weight": None if options.max_weight.lower() == "none" else number_or_text(options.max_weight),
        "progress": "auto" if options.progress is None else options.progress,
    }


def _eligible(items: tuple[str, ...]) -> Any:
    """One rule, or a dict of criteria. Among several, one without a name is called by its text."""
    criteria: dict[str, Any] = {}
    for item in items:
        named = _CRITERION.fullmatch(item)
        name, rule = named.groups() if named else (item, item)
        name, parsed = json.loads(name) if named and name[0] == '"' else name, rule.lower() == "true" or rule
        if len(items) == 1 and not named:
            return parsed
        if name in criteria:
            raise LagcurveError(f"eligible has two criteria called {name!r}. Give each its own name.")
        criteria[name] = parsed
    return criteria or None


def pairs(option: str, example: str, items: Iterable[str]) -> dict[str, str]:
    """Parse an option's NAME=VALUE items into a dict."""
    found: dict[str, str] = {}
    for item in items:
        name, equals, value = map(str.strip, item.partition("="))
        if not equals or name in found:
            raise LagcurveError(f"{option} takes each name once, as in {example}, and {item!r} does not fit.")
        found[name] = value
    return found


def _learner(items: tuple[str, ...]) -> Any:
    """The learner, or stack of learners, for each kind of model."""
    from lagcurve.learners.registry import KINDS

    def stacked(texts: Iterable[str]) -> Any:
        names = [name for text in texts for name in split(text)]
        return names[0] if len(names) == 1 else names

    general = stacked([item for item in items if "=" not in item] or ["auto"])
    by_kind = pairs("learner", "outcome=linear", (item for item in items if "=" in item))
    return dict.fromkeys(KINDS, general) | {kind: stacked([names]) for kind, names in by_kind.items()}


def _periods(study: Study, engine: Engine) -> pl.LazyFrame:
    """The long table that a study's [periods] describes. Its `treatment` is by default the panel's."""
    options, roles = study.periods, study.panel
    if study.reshape != Study.reshape:
        raise LagcurveError("[periods] and [reshape] do not go together: each makes the rows. Drop one.")
    if options.treatment == NOT_GIVEN:
        options = replace(options, treatment=roles.treatment)
    events, competing = period_events(options), (roles.outcome, str(roles.competing))
    # Which columns a table of readings has is known only once it is open.
    within = events + period_events(options, "total")
    if roles.outcome in within or not has_outcome_readings(options):
        require_timing(roles, within)
    # An event that does not end follow-up needs no `first_of`: a death later in its period still counts.
    if len(set(competing) & set(events)) == 2 and not options.first_of and roles.outcome_type not in SUMMED:
        options = replace(options, first_of=competing)
    periods = make_periods(study.data, roles.id, options, study.file, engine)
    provenance = Provenance.of(periods)
    require_timing(roles, provenance.within)
    return provenance.attached_to(_with_time_named(periods, roles.time, "periods"))


def _with_time_named(long: pl.LazyFrame, time: str | None, option: str) -> pl.LazyFrame:
    """Rename the new column `time` to the name that the user gave for it."""
    if time in (None, "time"):
        return long
    if time in long.collect_schema():
        raise LagcurveError(f"With {option}, time names a new column, and {time!r} is taken. Use another.")
    return long.rename({"time": str(time)})


def _reshaped(study: Study, engine: Engine) -> lc.File | lc.Query | pl.LazyFrame:
    """The study's file, as it is or after `from_wide` or `bin_times`."""
    file, options, roles = table_source(study.data, study.file), study.reshape, study.panel
    if options.wide and options.every:
        raise LagcurveError("wide and every do not go together: a wide table is on a grid already. Drop one.")
    if options.wide_times and not options.wide:
        raise LagcurveError("wide_times has no effect without wide. List the wide columns, or leave it out.")
    if options.keep and not options.every:
        raise LagcurveError("keep has no effect without every. Give the width of a bin, or leave it out.")
    if options.wide:
        columns = pairs("wide", "dose=dose1,dose2", options.wide)
        long = lc.from_wide(
            file,
            id=roles.id,
            columns={name: [wide or None for wide in split(wave)] for name, wave in columns.items()},
            times=[number_or_text(time) for time in options.wide_times] or None,
        )
        return _with_time_named(long, roles.time, "wide")
    if options.every:
        if roles.time is None:
            raise LagcurveError(
                "every puts the times into bins, but no time column is given. Name it as time."
            )
        # The last value in a bin would lose an event that is followed by a 0.
        keep: dict[str, Any] = {name: "max" for name in (roles.competing, roles.censored) if name}
        cumulative = {name: kind for name, kind in outcome_types(roles).items() if kind in CUMULATIVE}
        keep |= {name: "sum" if kind == "total" else "max" for name, kind in cumulative.items()}
        keep |= pairs("keep", "died=max", options.keep)
        return lc.bin_times(
            file, id=roles.id, time=roles.time, every=number_or_text(options.every), keep=keep, engine=engine
        )
    return file
