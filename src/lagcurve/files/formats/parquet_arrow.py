"""Parquet and Arrow files, which are scanned where they lie."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa
from pyarrow import parquet

from lagcurve.errors import warn
from lagcurve.files.columns.categories import declared_categories, with_order
from lagcurve.files.discovery.paths import FoundFiles
from lagcurve.files.formats.base import Part, with_partitions
from lagcurve.files.spool import Spool

_PATH = "lagcurve: the row's file"


def read_columnar(found: FoundFiles, spool: Spool) -> Part:
    """All the files as one part. They are copied only if Polars cannot scan their categories."""
    scan: Any = pl.scan_parquet if found.kind == "Parquet" else pl.scan_ipc
    names = scan(found.files, glob=False, hive_partitioning=False).collect_schema().names()
    schema = _arrow_schema(found)
    # Polars' own Hive parsing would read 007 as 7, and take keys from above the table's folder.
    paths = None if found.partitions.keys() <= set(names) else _PATH
    copied = schema is not None and found.kind == "Arrow" and _has_missing_categories(found, schema)
    if copied:
        frame = spool.keep_table(_through_arrow(found, paths))
    else:
        frame = scan(found.files, glob=False, hive_partitioning=False, include_file_paths=paths)
    part = Part(found.files[0], frame, names, in_place=not copied)
    if paths:
        files = [file.as_posix() for file in found.files]
        keys = {
            key: pl.col(paths).replace_strict(files, pl.Series(values, dtype=pl.String))
            for key, values in found.partitions.items()
        }
        part = with_partitions(part, keys)
        part.frame = part.frame.drop(paths)
    if schema is not None:
        part.frame = with_order(part.frame, schema, partial(_first_rows, found))
        part.categories = declared_categories(schema)
    return part


def _arrow_schema(found: FoundFiles) -> Any:
    """The first file's Arrow schema, or None if pyarrow cannot read it."""
    try:
        if found.kind == "Parquet":
            return parquet.read_schema(found.files[0])
        with pa.memory_map(str(found.files[0])) as file:
            return pa.ipc.open_file(file).schema
    except (pa.ArrowException, OSError):
        # Polars has just read it, so Polars wrote it, with a type of its own such as Int128.
        return None
    except TypeError:
        # Once pandas has registered its intervals with Arrow, Arrow cannot read a category of them.
        if pl.Categorical in pl.scan_ipc(found.files[0], glob=False).collect_schema().dtypes():
            warn(
                f"{found.files[0]} has bands from pd.cut, which hide whether its other categories are ordered. "
                f"Pass the pandas frame itself, or save the bands as text."
            )
        return None


def _batches(found: FoundFiles, path: Path, names: list[str] | None) -> Iterator[Any]:
    if found.kind == "Parquet":
        with parquet.ParquetFile(path) as file:
            yield from file.iter_batches(1_000, columns=names)
        return
    with pa.OSFile(str(path)) as file:
        stored = pa.ipc.open_file(file).schema.names
        options = pa.ipc.IpcReadOptions(included_fields=names and [*map(stored.index, names)])
        reader = pa.ipc.open_file(file, options=options)
        yield from map(reader.get_batch, range(reader.num_record_batches))


def _first_rows(found: FoundFiles, names: list[str]) -> Iterator[Any]:
    """The first batch of these columns from each file. It carries the whole dictionary of a category."""
    for path in found.files:
        yield from islice(_batches(found, path, names), 1)


def _has_missing_categories(found: FoundFiles, schema: Any) -> bool:
    """Whether a category in an Arrow file from pandas has nulls. Polars cannot scan their code of -1."""
    names = sorted(declared_categories(schema)) if schema.pandas_metadata else []
    batches = (batch for path in found.files if names for batch in _batches(found, path, names))
    return any(column.null_count for batch in batches for column in batch.columns)


def _through_arrow(found: FoundFiles, paths: str | None) -> Iterator[pl.DataFrame]:
    """Yield the rows as pyarrow reads them. `paths` names a column to add with each row's file, if any."""
    for path in found.files:
        for batch in _batches(found, path, None):
            rows = pl.DataFrame(batch)
            yield rows.with_columns(pl.lit(path.as_posix()).alias(paths)) if paths else rows
