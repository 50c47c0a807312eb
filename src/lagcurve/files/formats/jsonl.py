"""JSON Lines: one object to a line."""

import json
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

import polars as pl

from lagcurve.errors import LagcurveError
from lagcurve.files.formats.base import Part
from lagcurve.files.formats.headers import column_names
from lagcurve.files.formats.text_encodings import Text, open_text
from lagcurve.files.options import File
from lagcurve.files.spool import Spool

_Types = dict[str, set[pl.DataType]]


def read_json_lines(path: Path, file: File, wanted: Collection[str], spool: Spool) -> Part:
    text = open_text(path, file.encoding, wanted)
    blocks: Callable[[Text], Iterator[bytes]] = Text.utf8_blocks
    try:
        types = _types(blocks(text))
    except pl.exceptions.PolarsError:
        blocks = _normalised
        types = _types(blocks(text))
    if not types:
        raise LagcurveError(f"{path} is empty. Export the table again.")
    schema = {key: _common(found - {pl.Null()}, key in wanted) for key, found in types.items()}
    names, repeated = column_names(path, list(schema))
    return Part(
        path,
        # A scan of the file itself would map all of it into memory.
        spool.keep_table(pl.read_ndjson(block, schema=schema) for block in blocks(text) if block.strip()),
        names,
        untyped={name for name, dtype in zip(names, schema.values(), strict=True) if dtype == pl.String},
        guessed_encoding=text.encoding if text.guessed else None,
        repeated=repeated,
    )


def _types(blocks: Iterator[bytes]) -> _Types:
    """Every key of every line, with the types that it takes."""
    types: _Types = {}
    for block in blocks:
        if block.strip():
            for key, dtype in pl.scan_ndjson(block, infer_schema_length=None).collect_schema().items():
                types.setdefault(key, set()).add(dtype)
    return types


def _common(types: set[pl.DataType], is_wanted: bool) -> pl.DataType:
    """One type for a key: a plain number, a boolean or, if it has a role, a list of codes.

    Anything else is read as text, and typed like the cells of a CSV file.
    """
    if is_wanted and types and all(dtype == pl.List for dtype in types):
        return pl.List(pl.Int64() if types <= {pl.List(pl.Int64), pl.List(pl.Null)} else pl.String())
    if types == {pl.Int64(), pl.Float64()}:
        return pl.Float64()
    return types.pop() if types in ({pl.Int64()}, {pl.Float64()}, {pl.Boolean()}) else pl.String()


def _normalised(text: Text) -> Iterator[bytes]:
    """Blocks of strict JSON from what Python and R write, with NaN and Infinity. A line that is wrong is refused."""
    number = 0
    for block in text.blocks():
        lines = []
        for line in block.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\n").split("\n"):
            number += 1
            if not line.strip():
                continue
            try:
                record = json.loads(line, parse_constant=str)
            except (ValueError, RecursionError):
                record = None
            if not isinstance(record, dict):
                raise LagcurveError(
                    f"Line {number:,} of {text.path} is not one JSON object: {line[:60]!r}. JSON Lines has an "
                    f"object on each line, with no brackets around them and no commas between them."
                )
            lines.append(json.dumps(record) + "\n")
        yield "".join(lines).encode()
