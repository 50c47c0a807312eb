"""Named code lists, written out or read from a file."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import polars as pl

import lagcurve as lc
from lagcurve.cli.options import split
from lagcurve.errors import LagcurveError, counted, listed
from lagcurve.files.columns.column_info import folded
from lagcurve.files.discovery.paths import format_of
from lagcurve.files.source import open_source
from lagcurve.reshape.records.code_lists import Untyped

_USUAL_COLUMNS = ("code", "concept id")
_COLUMN = "column="


def list_file(items: list[str]) -> str | None:
    """The file that a list's items name, if they are not codes."""
    return items[0] if items and format_of(Path(items[0])) else None


def parsed_lists(options: Iterable[str]) -> dict[str, list[str]]:
    """The items of each NAME=CODE,CODE or NAME=FILE."""
    lists: dict[str, list[str]] = {}
    for option in options:
        name, equals, items = option.partition("=")
        if not equals or name.strip() in lists or not split(items):
            raise LagcurveError(
                f"codes takes each name once, as in diabetes=E10*,E11* or statins=statins.csv, and {option!r} does "
                f"not fit."
            )
        lists[name.strip()] = split(items)
    return lists


def named_lists(options: Iterable[str]) -> dict[str, list[str]]:
    """The codes of each list, by its name."""
    return {
        name: _read(name, *items) if list_file(items) else items
        for name, items in parsed_lists(options).items()
    }


def resolved(items: Iterable[str], lists: Mapping[str, list[str]]) -> list[Untyped]:
    """The codes that these items stand for. Each is the name of a list, or else a code."""
    return [Untyped(code) for item in items for code in lists.get(item, [item])]


def _read(name: str, path: str, *rest: str) -> list[str]:
    if rest[1:] or (rest and not rest[0].startswith(_COLUMN)):
        raise LagcurveError(
            f"The code list {name!r} is a file, so only column=NAME may follow. Remove the rest."
        )
    names = open_source(path, {}).schema.names()
    usual = [each for each in names if folded(each) in _USUAL_COLUMNS]
    if not rest and len(usual) != 1:
        raise LagcurveError(
            f"Cannot tell which column of {path} has the codes; its first row is {listed(names)}. Head that column "
            f"code, or name it as column."
        )
    column = rest[0].removeprefix(_COLUMN) if rest else usual[0]
    source = open_source(lc.File(path, text=column), {column: "code"})
    with source.reading():
        codes = (
            source.frame.select(pl.nth(source.schema.names().index(column)).cast(pl.String))
            .collect()
            .to_series()
        )
    if codes.has_nulls() or codes.is_empty():
        what = f"{counted(codes.null_count(), 'row')} without a code" if len(codes) else "no rows"
        raise LagcurveError(f"The code list {name!r} in {path} has {what}. Correct the file.")
    return codes.to_list()
