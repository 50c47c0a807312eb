"""The table that a command's FILE names: a path, or with a database one of its tables or a query."""

import re
from dataclasses import asdict
from pathlib import Path

import lagcurve as lc
from lagcurve.cli.options import FileOptions
from lagcurve.errors import LagcurveError, listed
from lagcurve.files.databases.address import quoted
from lagcurve.files.discovery.paths import format_of


def is_in_database(data: str, database: str | None) -> bool:
    """Whether `data` names a database's table or a query. A name with a data file's extension is always a file."""
    return database is not None and (_is_query(data) or format_of(Path(data)) is None)


def table_source(data: str, options: FileOptions) -> lc.File | lc.Query:
    reading = asdict(options)
    if not is_in_database(data, database := reading.pop("database")):
        return lc.File(data, **reading)
    if given := [name for name, value in reading.items() if value]:
        raise LagcurveError(
            f"A database's columns have types, so {listed(given)} has no use. Convert them in a query."
        )
    return lc.Query(data if _is_query(data) else f"SELECT * FROM {quoted(*data.split('.'))}", database)


def local_paths(source: object) -> list[str]:
    """The path that a source reads, if it has one, so that no output replaces it."""
    return [source.path] if isinstance(source, lc.File) else []


def _is_query(data: str) -> bool:
    return bool(re.match(r"[\s(]*(select|with|from)\s|\s*(--|/\*)", data, re.IGNORECASE))
