"""Convert the options for periods, and the tables that they join, to a call of `lc.to_periods`."""

from collections.abc import Collection
from dataclasses import asdict
from typing import Any

import polars as pl

import lagcurve as lc
from lagcurve.cli.options import NOT_GIVEN, FileOptions, PanelOptions, PeriodOptions, number_or_text
from lagcurve.cli.periods.code_lists import list_file, named_lists, parsed_lists
from lagcurve.cli.periods.joins import JoinText
from lagcurve.cli.sources import local_paths, table_source
from lagcurve.engine.interface import Engine
from lagcurve.errors import LagcurveError

_OF_A_MODEL = {"start": "start", "end": "end", "events": ("died",), "born": "born"}
"""The defaults of these options under a data model: the columns of its table of people."""


def _joins(options: PeriodOptions) -> list[JoinText]:
    return [JoinText.parse(text, options.model) for text in options.join]


def _index(options: PeriodOptions) -> JoinText | None:
    """The index, if it is written as a join and is not just the name of one."""
    return JoinText.parse(options.index, options.model) if options.index and "=" in options.index else None


def _model(data: str, options: PeriodOptions, file: FileOptions) -> lc.Omop | lc.Meds | None:
    if options.schema is not None and options.model != "omop":
        raise LagcurveError(
            "schema is that of an OMOP database. Give model omop, or write the table as SCHEMA.TABLE."
        )
    if options.model is None:
        return None
    if file != FileOptions():
        raise LagcurveError(
            "A data model reads its own tables. Give its folder or URI as the data, and no option for reading."
        )
    return lc.Omop(data, schema=options.schema) if options.model == "omop" else lc.Meds(data)


def input_paths(data: str, options: PeriodOptions, file: FileOptions) -> list[str]:
    """The paths of the main data, of every joined table and of the code lists."""
    model = _model(data, options, file)
    paths = local_paths(table_source(data, file)) if model is None else model._paths()
    paths += (
        path for each in (*_joins(options), _index(options)) if each for path in local_paths(each.table(file))
    )
    return paths + list(filter(None, map(list_file, parsed_lists(options.codes).values())))


def make_periods(
    data: str, id: str, options: PeriodOptions, file: FileOptions, engine: Engine
) -> pl.LazyFrame:
    arguments: dict[str, Any] = asdict(options)
    if options.model is not None:
        arguments |= {name: column for name, column in _OF_A_MODEL.items() if not arguments[name]}
    if arguments["end"] is None or options.every is None:
        raise LagcurveError("Periods need end, the column of times at which rows end, and every. Give both.")
    for name in ("every", "until", "washout"):
        arguments[name] = arguments[name] and number_or_text(arguments[name])
    for name in ("codes", "model", "schema"):
        del arguments[name]
    lists, model = named_lists(options.codes), _model(data, options, file)
    arguments["join"] = [each.declared(file, lists, model) for each in _joins(options)]
    arguments["treatment"] = () if options.treatment == NOT_GIVEN else options.treatment
    if index := _index(options):
        arguments["index"], *others = index.declared(file, lists, model)
        if others:
            raise LagcurveError(
                "The index has several lists of codes. Give it a name, and they are its levels."
            )
    people = table_source(data, file) if model is None else model.people()
    return lc.to_periods(people, id=id, engine=engine, **arguments)


def period_events(options: PeriodOptions, outcome: object = True) -> list[str]:
    """The names of the periods' 0/1 outcomes or, with `outcome="total"`, of the joined events that are totals."""
    own = options.events or (_OF_A_MODEL["events"] if options.model else ())
    joins = [each for each in _joins(options) if each.records is lc.Events]
    joined = [name for each in joins if each.arguments.get("outcome") == outcome for name in each.names]
    return [*own, *joined] if outcome is True else joined


def has_outcome_readings(options: PeriodOptions) -> bool:
    return any(each.records is lc.Readings and each.arguments.get("outcome") for each in _joins(options))


def require_timing(panel: PanelOptions, within: Collection[str]) -> None:
    """Refuse an `outcome_timing` that contradicts the periods, which settle whether outcome or treatment is first.

    `within` are the columns that are measured within a period, and so after its treatment.
    """
    if panel.outcome in within:
        if panel.outcome_timing != "after":
            raise LagcurveError(
                f'Outcome {panel.outcome!r} follows its period\'s treatment. Use outcome_timing="after".'
            )
    elif panel.outcome_timing == "after":
        raise LagcurveError(
            f"Column {panel.outcome!r} is not an outcome of the periods, so it has its value at each period's start. "
            f'List it under events, or join its events or readings with outcome = true; or use "before".'
        )
