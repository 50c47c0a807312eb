"""Check the paths of outputs, and write a table in the format of its file's extension."""

import sys
from collections.abc import Iterable
from pathlib import Path

import polars as pl

from lagcurve.cli.options import NUMBER
from lagcurve.errors import LagcurveError, listed
from lagcurve.files.columns.names import is_text
from lagcurve.files.discovery.paths import discover
from lagcurve.results.saving.atomic_write import require_writable

TABLES = (".csv", ".tsv", ".parquet", ".arrow", ".ipc", ".feather", ".jsonl", ".ndjson")
FIGURES = (".png", ".pdf", ".svg")
PAGES = (".html", ".htm")
STANDARD_OUTPUT = Path("-")


def check_targets(targets: Iterable[tuple[str, Path, tuple[str, ...]]], inputs: Iterable[str]) -> None:
    """Refuse, before any work is done, paths that could not be written, or that would replace an input or each other.

    Each target is an option's name, its path and the extensions that it allows.
    """
    taken = {file.resolve(): "the data" for data in inputs for file in discover(data).files}
    for option, path, extensions in targets:
        to_screen = path == STANDARD_OUTPUT and extensions == TABLES
        if not to_screen and path.suffix.lower() not in extensions:
            raise LagcurveError(
                f"Cannot tell a format for {option} from {str(path)!r}. End it in {listed(extensions)}."
            )
        target = path if to_screen else require_writable(path)
        if target in taken:
            raise LagcurveError(
                f"{option} would write to {path}, which is also {taken[target]}. Choose another."
            )
        taken[target] = option


def write_table(table: pl.LazyFrame, path: Path) -> None:
    extension = path.suffix.lower()
    if path == STANDARD_OUTPUT:
        sys.stdout.flush()
        safe = _without_formulas(table)
        sys.stdout.buffer.write(safe.clear().collect().write_csv().encode())
        for batch in safe.collect_batches():
            sys.stdout.buffer.write(batch.write_csv(include_header=False).encode())
    elif extension in (".csv", ".tsv"):
        _without_formulas(table).sink_csv(path, separator="," if extension == ".csv" else "\t")
    elif extension == ".parquet":
        table.sink_parquet(path)
    elif extension in (".jsonl", ".ndjson"):
        table.sink_ndjson(path)
    else:
        table.sink_ipc(path)


def _escape_formula(text: pl.Expr) -> pl.Expr:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    formula = text.str.contains(r"^(\s*[=+\-@]|[\t\r])") & ~text.str.contains(f"^({NUMBER.pattern})$")
    return pl.when(formula).then("'" + text).otherwise(text)


def _without_formulas(table: pl.LazyFrame) -> pl.LazyFrame:
    """The table made safe for CSV: an apostrophe before text that a spreadsheet would run, and durations as text."""
    schema = table.collect_schema()
    names = pl.select(_escape_formula(pl.lit(pl.Series(schema.names())))).to_series()
    columns = []
    for index, (name, dtype) in enumerate(zip(names, schema.dtypes(), strict=True)):
        column = pl.nth(index)
        if is_text(dtype):
            column = _escape_formula(column.cast(pl.String))
        elif dtype == pl.List:
            raise LagcurveError(
                f"Column {name!r} holds lists, which CSV cannot. Write a .parquet or .arrow file."
            )
        elif dtype == pl.Duration:
            column = column.dt.to_string("iso")
        columns.append(column.alias(name))
    return table.select(columns)
