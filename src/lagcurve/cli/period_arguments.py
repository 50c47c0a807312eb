"""Convert the options for periods, and the tables that they join, to a call of `lc.to_periods`."""

from collections.abc import Collection
from dataclasses import MISSING, asdict, fields
from typing import Any

import polars as pl

import lagcurve as lc
from lagcurve.cli.options import NOT_GIVEN, FileOptions, PanelOptions, PeriodOptions, number_or_text, split
from lagcurve.engine.interface import Engine
from lagcurve.errors import LagcurveError, listed, suggestion
from lagcurve.reshape.records.declarations import Records

KINDS = {"readings": lc.Readings, "spells": lc.Spells, "events": lc.Events}
_FILE_KEYS = [field.name for field in fields(FileOptions)]
_LISTS = ("missing", "text", "numbers")
_EXAMPLE = "readings=labs.csv,time=day"


def parse_join(text: str, missing: tuple[str, ...] = ()) -> Records:
    """The records that a `--join` declares. `missing` are the main file's codes, which apply unless it has its own."""
    given: dict[str, Any] = {}
    for item in split(text):
        key, equals, value = item.partition("=")
        key = key.strip().replace("-", "_")
        if not equals or (key in given and key not in _LISTS):
            raise LagcurveError(f"join takes each key once, as in {_EXAMPLE}, and {item!r} does not fit.")
        given[key] = [*given.get(key, ()), value] if key in _LISTS else _typed(key, value)
    kinds = [key for key in given if key in KINDS]
    if len(kinds) != 1:
        raise LagcurveError(f"Each join names one file, under one of {listed(KINDS)}, as in {_EXAMPLE}.")
    kind, path = kinds[0], given.pop(kinds[0])
    own = {field.name: field.default for field in fields(KINDS[kind]) if field.name != "data"}
    if unknown := [key for key in given if key not in own and key not in _FILE_KEYS]:
        hint = suggestion(unknown[0], [*own, *_FILE_KEYS])
        raise LagcurveError(f"The join of {path} has an unknown key {unknown[0]!r}. {hint}")
    if absent := [key for key, default in own.items() if default is MISSING and key not in given]:
        raise LagcurveError(f"The join of {path} lacks {listed(absent)}. Add what is missing.")
    arguments = {key: given.pop(key) for key in own if key in given}
    # A file that needs any other option is refused without it, but a code for missing would pass as a number.
    given.setdefault("missing", missing)
    return KINDS[kind](lc.File(path, **given), **arguments)


def _typed(key: str, value: str) -> Any:
    if key == "outcome":
        return {"true": True, "false": False}.get(value.lower(), value)
    return number_or_text(value) if key in ("max_age", "gap", "header_row") else value


def input_paths(data: str, options: PeriodOptions) -> list[str]:
    """The paths of the main data and of every joined table."""
    return [data, *(parse_join(text).data.path for text in options.join)]


def make_periods(
    data: str, id: str, options: PeriodOptions, file: FileOptions, engine: Engine
) -> pl.LazyFrame:
    if options.end is None or options.every is None:
        raise LagcurveError("Periods need end, the column of times at which rows end, and every. Give both.")
    arguments: dict[str, Any] = asdict(options) | {
        "every": number_or_text(options.every),
        "join": [parse_join(text, file.missing) for text in options.join],
        "treatment": () if options.treatment == NOT_GIVEN else options.treatment,
        "until": None if options.until is None else number_or_text(options.until),
    }
    return lc.to_periods(lc.File(data, **asdict(file)), id=id, engine=engine, **arguments)


def period_events(options: PeriodOptions) -> list[str]:
    """The names of the periods' 0/1 outcomes: `events`, and the joined events that have outcome=true."""
    joins = [each for each in map(parse_join, options.join) if isinstance(each, lc.Events)]
    return [*options.events, *(each.name for each in joins if each.outcome)]


def has_outcome_readings(options: PeriodOptions) -> bool:
    return any(isinstance(each, lc.Readings) and each.outcome for each in map(parse_join, options.join))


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
