"""A fit, and its tables, as plain text."""

import math
import textwrap

import polars as pl

from lagcurve.panel.rows.flow import flow_lines
from lagcurve.results.metadata import FitMetadata

_WIDTH = 100
_MOST_ROWS = 120
_LIMITS = ("conf_low", "conf_high", "band_low", "band_high")


def printable(text: str) -> str:
    """`text` with control characters escaped, which would otherwise reach the terminal as commands."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def cells(table: pl.DataFrame) -> dict[str, list[str]]:
    """Each column as text. Estimates and limits share their decimals, chosen to show the typical error."""
    if "joint_p_value" in table.columns and table.height > 1:
        # Each outcome has a scale of its own.
        rows = list(map(cells, table.iter_slices(1)))
        return {name: [row[name][0] for row in rows] for name in table.columns}
    decimals = 3
    if "estimate" in table.columns:
        std_errors = table.get_column("std_error", default=pl.Series(dtype=pl.Float64))
        std_errors = std_errors.filter(std_errors > 0)
        typical = std_errors.median() if len(std_errors) else (table["estimate"].abs().max() or 1.0) / 100  # type: ignore[operator]
        decimals = min(max(1 - math.floor(math.log10(typical)), 0), 12)  # type: ignore[arg-type]

    def cell(name: str, value: object) -> str:
        if value is None:
            return "–"
        if not isinstance(value, float) or name in ("time", "start", "end"):
            return printable(str(value))
        if name in ("estimate", "std_error", *_LIMITS, "calibrated_low", "calibrated_high"):
            return f"{value:z.{decimals}f}" if abs(value) < 1e12 else f"{value:.3g}"
        if name.endswith("p_value"):
            return "<0.001" if value < 0.001 else f"{value:.3f}"
        # A number of four digits may be a year.
        return f"{value:{',' * (abs(value) >= 10_000)}.0f}" if 1_000 <= abs(value) < 1e9 else f"{value:z.3g}"

    return {column.name: [cell(column.name, value) for value in column] for column in table}


def table_text(table: pl.DataFrame) -> str:
    columns = []
    for name, texts in cells(table).items():
        header = printable(name)
        width = max(map(len, [header, *texts]))
        align = str.ljust if table.schema[name] == pl.String else str.rjust
        columns.append([align(text, width) for text in (header, *texts)])
    lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    if len(lines) > _MOST_ROWS + 1:
        half = _MOST_ROWS // 2
        lines = [*lines[: half + 1], f"... {len(lines) - 1 - 2 * half:,} more rows ...", *lines[-half:]]
    return "\n".join(lines)


def sections(metadata: FitMetadata) -> dict[str, list[str]]:
    """The summary's bulleted lists, by title, without the empty ones."""
    every = {
        "Policies": [f"{name}: {policy}" for name, policy in metadata.written_policies.items()],
        "Flow": list(flow_lines(metadata.attrition)) if len(metadata.attrition) > 1 else [],
        "Assumptions": metadata.assumptions(),
        "Notes": metadata.notes,
        "Warnings": metadata.warnings,
    }
    return {title: items for title, items in every.items() if items}


def curves_caption(metadata: FitMetadata, level: float = 0.95) -> str:
    limits = f", with {100 * level:g}% intervals (conf) and whole-curve bands (band)"
    return f"Estimated {metadata.quantity}{limits if metadata.has_intervals else ''}"


def as_text(metadata: FitMetadata, curves: pl.DataFrame, level: float = 0.95) -> str:
    """The printed summary of a fit. `level` is the one at which `curves` was computed."""

    def wrapped(text: str, first: str = "") -> str:
        indent = " " * len(first)
        return textwrap.fill(printable(text), _WIDTH, initial_indent=first, subsequent_indent=indent)

    parts = [wrapped(metadata.question), ""]
    parts += [wrapped(value, f"{label:<11}") for label, value in metadata.overview().items()]
    for title, items in sections(metadata).items():
        parts += ["", title, *(wrapped(item, "  - ") for item in items)]
    hidden = () if metadata.has_intervals else _LIMITS
    shown = curves.drop("measure", *hidden, strict=False)
    return "\n".join([*parts, "", wrapped(curves_caption(metadata, level)), table_text(shown)])
