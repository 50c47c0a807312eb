"""R's `.rds` and `.RData` files. No code in them is run."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from lagcurve.errors import LagcurveError
from lagcurve.files.formats.base import Part, failures_explained, whole_numbers_as_integers
from lagcurve.files.formats.field_encodings import FieldDecoder
from lagcurve.files.formats.headers import choose_table, column_names, names_found
from lagcurve.files.formats.r.columns import RColumns
from lagcurve.files.formats.r.objects import RObject, classes, words
from lagcurve.files.formats.r.parser import parse
from lagcurve.files.options import File
from lagcurve.files.spool import Spool

_REMEDY = (
    "Check that the file is complete. If R reads it, save the table alone with "
    "saveRDS(as.data.frame(table), path)."
)


class _Member(NamedTuple):
    name: str
    item: RObject
    embedded: bool = False
    """Whether it is a part of an object with a class, as the rows that a fitted model keeps are."""


def read_r_data(path: Path, file: File, wanted: Collection[str], spool: Spool) -> Part:
    with failures_explained(path, "R data", _REMEDY):
        return _table(path, file, wanted, spool)


def _table(path: Path, file: File, wanted: Collection[str], spool: Spool) -> Part:
    saved, encoding = parse(path.read_bytes())
    decoder = FieldDecoder(path, file.encoding, encoding, wanted)
    tables = {table.name: table for table in _data_frames(_Member(path.stem, saved), decoder)}
    if not tables:
        raise LagcurveError(
            f"{path} holds no data frame. In R, save the table with saveRDS(as.data.frame(table), path)."
        )

    def header(name: str) -> list[str | None]:
        return words(tables[name].item.attributes.get("names"), decoder)

    def fit(name: str) -> int:
        """A data frame's score: by the wanted columns, and at a tie, a table of its own before a model's copy."""
        found = names_found(header(name), wanted)
        return found and 2 * found - tables[name].embedded

    chosen = choose_table(path, "data frame", list(tables), file.sheet, fit)
    names, repeated = column_names(path, header(chosen))
    if not names:
        raise LagcurveError(f"Data frame {chosen!r} of {path} has no columns. Save the table again.")
    columns = RColumns(tables[chosen].item, names, decoder)
    return Part(
        path,
        whole_numbers_as_integers(spool.keep_table([columns.table])),
        names,
        labels=columns.labels,
        repeated=repeated,
        conversions=columns.conversions,
    )


def _data_frames(saved: _Member, decoder: FieldDecoder) -> Iterator[_Member]:
    """Every data frame in a saved object: those of a workspace by their names, those in a list as `list$name`."""
    waiting = [saved]
    while waiting:
        name, item, embedded = member = waiting.pop()
        inner = []
        if item.kind == "LIST":
            inner = [_Member(decoder.text(tag), each) for tag, each in item.value]
        elif item.kind == "VEC" and "data.frame" in classes(item):
            yield member
        elif item.kind == "VEC":
            tags = words(item.attributes.get("names"), decoder) or [None] * len(item.value)
            inner = [
                _Member(f"{name}${label or number}", each, embedded or bool(classes(item)))
                for number, (label, each) in enumerate(zip(tags, item.value, strict=False), 1)
                if each.kind == "VEC"
            ]
        waiting += reversed(inner)
