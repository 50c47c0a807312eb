"""Open every file of a table, and line their columns up."""

import os
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import polars as pl

from lagcurve.errors import LagcurveError, listed
from lagcurve.panel.files.delimited import read_delimited
from lagcurve.panel.files.discovery import Found
from lagcurve.panel.files.json_lines import read_json_lines
from lagcurve.panel.files.options import File
from lagcurve.panel.files.part import Part
from lagcurve.panel.files.spool import IN_MEMORY_BYTES, Spool
from lagcurve.panel.files.statistical import read_statistical
from lagcurve.panel.files.workbook import read_workbook
from lagcurve.panel.findings import matching

COLUMNAR = ("Parquet", "Arrow")
_READERS = {
    "delimited text": read_delimited,
    "JSON Lines": read_json_lines,
    "workbook": read_workbook,
    "Stata, SAS or SPSS": read_statistical,
}
_OPTIONS_OF_SOME_FORMATS = {
    "encoding": ("delimited text", "JSON Lines"),
    "delimiter": ("delimited text",),
    "header_row": ("delimited text", "workbook"),
    "sheet": ("workbook",),
}
_CSV_CHUNK_BYTES = 2_000_000
_PATH = "lagcurve: the row's file"


def read_parts(found: Found, file: File, wanted: Collection[str], spool: Spool) -> list[Part]:
    """Parts that all have the same names, each in its own order."""
    for name, kinds in _OPTIONS_OF_SOME_FORMATS.items():
        if getattr(file, name) is not None and found.kind not in kinds:
            raise LagcurveError(f"{name} does not apply to {found.files[0]} ({found.kind}). Leave it out.")
    if found.kind in COLUMNAR:
        return [_columnar(found)]
    parts: list[Part] = []
    for index, path in enumerate(found.files):
        part = _READERS[found.kind](path, file, wanted, spool)
        keys = {key: pl.lit(values[index], pl.String) for key, values in found.partitions.items()}
        part = _renamed(_with_partitions(part, keys), wanted)
        parts.append(_renamed(part, parts[0].names) if parts else part)
        if differing := set(parts[-1].names) ^ set(parts[0].names):
            raise LagcurveError(
                f"{path} and {found.files[0]} do not have the same columns: only one has "
                f"{listed(sorted(differing))}. Give every file the same ones, or narrow the path."
            )
    if found.kind == "delimited text" and (
        spool.on_disk or sum(map(os.path.getsize, found.files)) > IN_MEMORY_BYTES
    ):
        # Left alone, Polars reads some 300 MB ahead of a slow consumer, and it has no argument for this.
        os.environ.setdefault("POLARS_CSV_CHUNK_SIZE", str(_CSV_CHUNK_BYTES))
    return parts


def _columnar(found: Found) -> Part:
    scan: Any = pl.scan_parquet if found.kind == "Parquet" else pl.scan_ipc
    frame = scan(found.files, glob=False, hive_partitioning=False)
    part = Part(found.files[0], frame, frame.collect_schema().names())
    if found.partitions.keys() <= set(part.names):
        return part
    # Polars' own Hive parsing would read 007 as 7, and take keys from above the table's folder.
    frame = scan(found.files, glob=False, hive_partitioning=False, include_file_paths=_PATH)
    paths = [file.as_posix() for file in found.files]
    keys = {
        key: pl.col(_PATH).replace_strict(paths, pl.Series(values, dtype=pl.String))
        for key, values in found.partitions.items()
    }
    part = _with_partitions(replace(part, frame=frame), keys)
    return replace(part, frame=part.frame.drop(_PATH))


def _with_partitions(part: Part, keys: dict[str, pl.Expr]) -> Part:
    new = {key: value for key, value in keys.items() if key not in part.names}
    if not new:
        return part
    frame = part.frame.with_columns(value.alias(f"lagcurve: {key}") for key, value in new.items())
    return replace(part, frame=frame, names=[*part.names, *new], untyped=part.untyped | set(new))


def _renamed(part: Part, wanted: Collection[str]) -> Part:
    """With the wanted spelling of each header that differs from it only in letter case or spacing."""
    headers = set(part.names)
    spelt = {matching(name, headers): name for name in wanted if name not in headers}
    spelt = {header: name for header, name in spelt.items() if header not in wanted}
    return replace(
        part,
        names=[spelt.get(name, name) for name in part.names],
        untyped={spelt.get(name, name) for name in part.untyped},
        labels={spelt.get(name, name): labels for name, labels in part.labels.items()},
        repeated={spelt.get(name, name) for name in part.repeated},
    )
