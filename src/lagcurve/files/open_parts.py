"""Open every file of a table, and give them the same column names and types that can be concatenated."""

import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import reduce

import polars as pl

from lagcurve.errors import LagcurveError, listed
from lagcurve.files.columns.categories import common_category, order_lost
from lagcurve.files.columns.column_info import matching
from lagcurve.files.columns.names import is_text
from lagcurve.files.discovery.paths import FoundFiles
from lagcurve.files.discovery.spark_output import check_committed
from lagcurve.files.discovery.table_formats import DELTA, ICEBERG
from lagcurve.files.formats.base import Part, failures_explained, with_partitions
from lagcurve.files.formats.csv.read import read_delimited
from lagcurve.files.formats.delta_iceberg import read_lakehouse
from lagcurve.files.formats.excel import read_workbook
from lagcurve.files.formats.jsonl import read_json_lines
from lagcurve.files.formats.parquet_arrow import read_columnar
from lagcurve.files.formats.r.read import read_r_data
from lagcurve.files.formats.stata_sas_spss.read import read_statistical
from lagcurve.files.options import File
from lagcurve.files.spool import IN_MEMORY_BYTES, Spool
from lagcurve.files.type_inference.decide import Conversion

COLUMNAR = ("Parquet", "Arrow", DELTA, ICEBERG)
_READERS = {
    "delimited text": read_delimited,
    "JSON Lines": read_json_lines,
    "workbook": read_workbook,
    "Stata, SAS or SPSS": read_statistical,
    "R": read_r_data,
}
_OPTIONS_OF_SOME_FORMATS = {
    "encoding": ("delimited text", "JSON Lines", "Stata, SAS or SPSS", "R"),
    "delimiter": ("delimited text",),
    "header_row": ("delimited text", "workbook"),
    "sheet": ("workbook", "R"),
}
_CSV_CHUNK_BYTES = 2_000_000


def read_parts(found: FoundFiles, file: File, wanted: Mapping[str, str], spool: Spool) -> list[Part]:
    """Open each file with its format's reader. The parts all have the same columns, each in its own order."""
    for name, kinds in _OPTIONS_OF_SOME_FORMATS.items():
        if getattr(file, name) is not None and found.kind not in kinds:
            raise LagcurveError(f"{name} does not apply to {found.files[0]} ({found.kind}). Leave it out.")
    if found.kind in (DELTA, ICEBERG):
        return [read_lakehouse(found)]
    if found.searched:
        check_committed(found.searched, found.files)
    if found.kind in COLUMNAR:
        with failures_explained(found.files[0], found.kind):
            return [read_columnar(found, spool)]
    parts: list[Part] = []
    for index, path in enumerate(found.files):
        part = _READERS[found.kind](path, file, wanted, spool)
        keys = {key: pl.lit(values[index], pl.String) for key, values in found.partitions.items()}
        part = _renamed(with_partitions(part, keys), wanted)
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
    return _of_common_types(parts)


def _of_common_types(parts: list[Part]) -> list[Part]:
    """Cast to one type the columns whose types differ between files in a way that Polars cannot concatenate."""
    types = [dict(zip(part.names, part.frame.collect_schema().dtypes(), strict=True)) for part in parts]
    for name in parts[0].names:
        found = {each[name] for each in types}
        steps: list[pl.DataType]
        if {dtype.base_type() for dtype in found} == {pl.Time, pl.Duration}:
            steps = [pl.Duration("us")]
        elif len(found) > 1 and all(map(is_text, found)):
            steps = [pl.String(), common_category(found)]
            if steps[1] != pl.Enum and any(dtype == pl.Enum for dtype in found):
                conversion = parts[0].conversions.get(name, Conversion())
                parts[0].conversions[name] = replace(conversion, warn=order_lost(name, "files"))
        else:
            continue
        for part in parts:
            part.frame = part.frame.with_columns(reduce(pl.Expr.cast, steps, pl.nth(part.names.index(name))))
    return parts


def _renamed(part: Part, wanted: Collection[str]) -> Part:
    """The part with each header renamed that differs from a wanted name only in letter case or spacing."""
    headers = set(part.names)
    spelt = {matching(name, headers): name for name in wanted if name not in headers}
    spelt = {header: name for header, name in spelt.items() if header not in wanted}
    return replace(
        part,
        names=[spelt.get(name, name) for name in part.names],
        untyped={spelt.get(name, name) for name in part.untyped},
        labels={spelt.get(name, name): labels for name, labels in part.labels.items()},
        repeated={spelt.get(name, name) for name in part.repeated},
        conversions={spelt.get(name, name): conversion for name, conversion in part.conversions.items()},
    )
