"""Find the header row, sheet or data frame that has the wanted columns, and make its names distinct."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from lagcurve.errors import LagcurveError, listed
from lagcurve.files.columns.column_info import folded
from lagcurve.files.options import option

MOST_FILE_COLUMNS = 50_000
HEADER_ROWS = 100
"""How many rows from the top are searched for a header."""


def names_found(row: Sequence[str | None], wanted: Collection[str]) -> int:
    """How many of the wanted names a row has, whatever their letter case and spacing."""
    return len({folded(cell) for cell in row if cell} & {folded(name) for name in wanted})


def find_header(rows: Sequence[Sequence[str | None]], wanted: Collection[str]) -> int:
    """The index of the header: the first row with the most wanted names, or else with the most filled cells."""
    scores = [(names_found(row, wanted), 0) for row in rows]
    if not any(found for found, _ in scores):
        scores = [(0, sum(bool(cell and cell.strip()) for cell in row)) for row in rows]
    return scores.index(max(scores))


def choose_table(
    path: Path, noun: str, names: list[str], chosen: str | int | None, found: Callable[[str], int]
) -> str:
    """The name of the sheet or data frame to read: the one `chosen` by name or number, or the best by `found`.

    `found` scores a table by the wanted columns that it has. A tie between tables that have some is refused.
    """
    if chosen is not None:
        choices = {str(number): name for number, name in enumerate(names, 1)}
        if isinstance(chosen, str):
            choices |= {name: name for name in names}
        if str(chosen) not in choices:
            raise LagcurveError(f"{path} has no {noun} {chosen!r}. Choose from {listed(names, 20)}.")
        return choices[str(chosen)]
    if len(names) == 1:
        return names[0]
    scores = {name: found(name) for name in names}
    best = [name for name in names if scores[name] == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise LagcurveError(
            f"{noun.capitalize()}s {listed(best)} of {path} all have the panel's columns. Choose one, as in "
            f"{option('sheet', best[0])}."
        )
    return best[0]


def column_names(path: Path, header: Sequence[str | None]) -> tuple[list[str], set[str]]:
    """A distinct name for every column, and the headers that were repeated."""
    if len(header) > MOST_FILE_COLUMNS:
        raise LagcurveError(
            f"{path} has {len(header):,} columns, and the limit is {MOST_FILE_COLUMNS:,}. Save only those you need."
        )
    cells = [unicodedata.normalize("NFC", cell or "").strip().lstrip("\ufeff") for cell in header]
    taken, names = set(cells), []
    seen = {""}
    for position, cell in enumerate(cells, 1):
        name = cell
        while name in seen or (name != cell and name in taken):
            name = f"{name} (column {position})".strip()
        seen.add(name)
        names.append(name)
    return names, {cell for cell, count in Counter(cells).items() if cell and count > 1}
