"""Scan Delta and Iceberg tables through their logs, each fixed at the version that was current when opened."""

import os
import re
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from lagcurve.engine.batched_scan import count_rows
from lagcurve.errors import LagcurveError
from lagcurve.files.batched import scan_batches
from lagcurve.files.discovery.paths import FoundFiles
from lagcurve.files.discovery.table_formats import DELTA
from lagcurve.files.formats.base import Part, failures_explained, import_extra
from lagcurve.polars_internals.plans import plan_without_running


def read_lakehouse(found: FoundFiles) -> Part:
    folder = found.files[0].parent.parent
    remedy = "Check that the table is complete. If it is, export it to Parquet in another folder."
    with failures_explained(folder, f"a table in {found.kind} format", remedy):
        frame = _scan_delta(folder) if found.kind == DELTA else _scan_iceberg(found.files[0])
        # Planning the scan reads the log, so its faults come to light here.
        _choose_planner()
        plan_without_running(frame)
        return Part(folder, scan_batches(frame, _slices), frame.collect_schema().names(), in_place=True)


def _slices(query: pl.LazyFrame, rows: int) -> Iterator[pl.DataFrame]:
    """Read a query in slices of `rows` rows. One long query would keep all that it has read resident."""
    _choose_planner()
    for start in range(0, count_rows(query), rows):
        yield query.slice(start, rows).collect(engine="streaming")


def _choose_planner() -> None:
    """Name the Iceberg planner, or Polars would recommend its optional one at every query.

    Only an environment variable does this.
    """
    if find_spec("polars_iceberg") is None:
        os.environ.setdefault("POLARS_ICEBERG_PLANNER", "pyiceberg")


def _scan_delta(folder: Path) -> pl.LazyFrame:
    table = import_extra("deltalake", f"the Delta table {folder}", "delta").DeltaTable(folder)
    files = pl.DataFrame(table.get_add_actions()).select("path", "size_bytes")
    _require_sizes((folder / unquote(path), size) for path, size in files.iter_rows() if ":/" not in path)
    return pl.scan_delta(str(folder), version=table.version())


def _scan_iceberg(metadata: Path) -> pl.LazyFrame:
    folder = metadata.parent.parent
    iceberg = import_extra("pyiceberg.table", f"the Iceberg table {folder}", "iceberg")
    table = iceberg.StaticTable.from_metadata(str(metadata))
    location = table.location()
    if folder.resolve() not in (_local(location).resolve(), _local(unquote(location)).resolve()):
        raise LagcurveError(
            f"The Iceberg table {folder} was written at {location}, and its metadata names the files there, not "
            f"those here. Read it where it was written, or export it to Parquet."
        )
    files = [task.file for task in table.scan().plan_files() if task.file.file_path.startswith(location)]
    _require_sizes((_local(file.file_path), file.file_size_in_bytes) for file in files)
    return pl.scan_iceberg(str(metadata))


def _local(uri: str) -> Path:
    """The path in a `file:` URI, in which a slash comes before any Windows drive."""
    return Path(re.sub(r"^file:(//)?(/(?=[A-Za-z]:))?", "", uri))


def _require_sizes(files: Iterable[tuple[Path, int]]) -> None:
    """Raise unless each file has the size that the log gives. Polars trusts those, and panics at a shorter file."""
    for path, size in files:
        if (found := path.stat().st_size) != size:
            raise ValueError(f"{path} has {found:,} bytes, but the log says {size:,}")
