"""Open the user's data, whatever holds it, as a lazy table."""

import math
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import polars as pl

from lagcurve.engine.forks import require_threads_for
from lagcurve.errors import LagcurveError
from lagcurve.files import frames
from lagcurve.files.columns.categories import declared_categories, find_numbered_levels, with_intervals_named
from lagcurve.files.columns.column_info import ColumnInfo
from lagcurve.files.columns.names import rounded_ids
from lagcurve.files.columns.provenance import Provenance
from lagcurve.files.databases.query import Query
from lagcurve.files.discovery.changed_files import Fingerprint
from lagcurve.files.discovery.paths import FoundFiles, NoDataError, discover
from lagcurve.files.options import File
from lagcurve.polars_internals.plans import first_scanned_files

if TYPE_CHECKING:
    from lagcurve.files.spool import Spool

_READ_ERRORS = (pl.exceptions.PolarsError, OSError)


@dataclass(frozen=True)
class Source:
    """The user's data as a lazy table, with what is known of its columns and of the files behind it."""

    frame: pl.LazyFrame
    schema: pl.Schema
    column_info: ColumnInfo
    spool: "Spool | None" = None
    """The owner of any temporary copies. It must stay alive for as long as `frame` is used."""
    fingerprint: Fingerprint | None = None
    """The state of its files when it was opened, if it has any."""
    found: FoundFiles | None = None
    """The files that the path led to, if the data is a path."""
    reopen: Callable[[FoundFiles], "Source"] | None = None
    """Opens the given files with the same options. None unless the data is a path that is scanned in place."""

    @property
    def is_copy(self) -> bool:
        """Whether `frame` reads only a copy, and no longer the files that it came from."""
        return self.found is not None and self.reopen is None

    def changed_path(self) -> str | None:
        """The path or file that has changed since it was opened, or None.

        If `frame` reads only a copy, the deletion of all the files does not count as a change.
        """
        if self.fingerprint is None:
            return None
        if self.found is None:
            file = self.fingerprint.changed_file()
            return None if file is None else str(file)
        try:
            same = self.found.again().files == self.found.files and not self.fingerprint.changed_file()
        except (LagcurveError, OSError) as error:
            same = self.is_copy and isinstance(error, NoDataError)
        return None if same else self.found.pattern

    @contextmanager
    def reading(self) -> Iterator[None]:
        """A context for passes over `frame`. It explains read errors, and refuses if a file changes meanwhile."""
        files = None if self.is_copy else self.fingerprint
        with files.unchanged() if files else nullcontext(), read_errors_explained():
            yield


def open_source(data: Any, roles: Mapping[str, str], alike: Sequence[Sequence[str]] = ()) -> Source:
    """Open a path, `File`, `Query`, frame, or Arrow table or stream.

    `roles` has the role of each column that is asked for, which helps to find a header and to type cells. Each group
    of columns in `alike` gets one type.
    """
    require_threads_for(data)
    with read_errors_explained():
        # Polars remembers a scanned file's layout, so after a rewrite it may take one column's bytes for another's.
        if isinstance(data, pl.LazyFrame) and (files := first_scanned_files(data)):
            return replace(_described(data, ColumnInfo(), roles), fingerprint=Fingerprint.of(files))
        if isinstance(data, Query):
            from lagcurve.files.read_table import read_result

            table = read_result(data, roles, alike)
            return replace(_described(table.frame, table.column_info, roles), spool=table.spool)
        if not isinstance(data, str | os.PathLike | File):
            return _open_stream(data, roles) if (found := _scan(data)) is None else _described(*found, roles)
        file = data if isinstance(data, File) else File(data)
        return _open_files(file, roles, alike, discover(file.path))


def _open_files(
    file: File, roles: Mapping[str, str], alike: Sequence[Sequence[str]], found: FoundFiles
) -> Source:
    from lagcurve.files.read_table import read_table

    fingerprint = Fingerprint.of(found.files)
    with fingerprint.unchanged(), read_errors_explained():
        table = read_table(found, file, roles, alike)
        source = _described(table.frame, table.column_info, roles)
    reopen = partial(_open_files, file, roles, alike) if table.in_place else None
    return replace(source, spool=table.spool, fingerprint=fingerprint, found=found, reopen=reopen)


def _described(frame: pl.LazyFrame, column_info: ColumnInfo, roles: Mapping[str, str]) -> Source:
    """A `Source` for the frame. Its categories, and its columns of unusable types, are added to `column_info`."""
    frame = with_intervals_named(frame)
    schema = frame.collect_schema()
    find_numbered_levels(frame, roles, column_info)
    for name, dtype in schema.items():
        if dtype.is_float() and roles.get(name) in ("id", "cluster") and name not in column_info.problems:
            _warn_of_rounded_ids(frame, name, dtype, column_info)
        elif dtype in (pl.Categorical, pl.Enum):
            column_info.categories.add(name)
        elif isinstance(dtype, pl.BaseExtension):
            column_info.problems[name] = (
                f"Column {name!r} has the Arrow extension type {dtype.ext_name()!r}. Convert it to plain numbers, "
                f"dates or text."
            )
    return Source(frame, schema, column_info)


def _warn_of_rounded_ids(frame: pl.LazyFrame, name: str, dtype: pl.DataType, column_info: ColumnInfo) -> None:
    """Warn of ids so large that their floating-point type no longer holds every whole number."""
    position = frame.collect_schema().names().index(name)
    largest = frame.select(pl.nth(position).abs().max()).collect(engine="streaming").item()
    if largest is not None and math.isfinite(largest) and largest >= 2 ** (53 if dtype == pl.Float64 else 24):
        column_info.warnings[name] = rounded_ids(name, f"{largest:.15g}")


def _scan(data: Any) -> tuple[pl.LazyFrame, ColumnInfo] | None:
    """A Polars, pandas or Arrow table or dataset as a lazy table, or None for any other object."""
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return data.lazy(), ColumnInfo(provenance=Provenance.of(data))
    # A library that is not imported cannot have made `data`.
    pandas, arrow, dataset = (sys.modules.get(name) for name in ("pandas", "pyarrow", "pyarrow.dataset"))
    if pandas and isinstance(data, pandas.DataFrame):
        return frames.from_pandas(data)
    if arrow and isinstance(data, arrow.Table | arrow.RecordBatch):
        return frames.from_arrow(data)
    if dataset and isinstance(data, dataset.Dataset):
        return frames.from_dataset(data)
    return None


def _open_stream(data: Any, roles: Mapping[str, str]) -> Source:
    """Copy an Arrow stream or DuckDB relation, which may be readable only once. Any other object is refused."""
    import pyarrow as pa

    from lagcurve.files.spool import Spool

    duckdb, spool = sys.modules.get("duckdb"), Spool()
    from_duckdb = (duckdb.Error,) if duckdb else ()
    try:
        # Left to itself, DuckDB makes batches of a million rows.
        if duckdb and isinstance(data, duckdb.DuckDBPyRelation) and hasattr(data, "to_arrow_reader"):
            reader = data.to_arrow_reader(frames.STREAM_ROWS)
        else:
            reader = pa.RecordBatchReader.from_stream(data)
    except from_duckdb as error:
        raise _unreadable(error) from error
    except (TypeError, pa.ArrowInvalid):
        raise LagcurveError(
            f"Cannot read a panel from a {type(data).__name__}. Pass a path, an lc.Query, a Polars or pandas frame, "
            f"a DuckDB relation, or an Arrow table, dataset or stream."
        ) from None
    frame = spool.keep_table(frames.stream_batches(reader))
    if isinstance(data, pa.RecordBatchReader) and not spool.on_disk and frame.collect().is_empty():
        raise LagcurveError(
            "The Arrow stream has no rows. It can be read only once, so if it was used before, make it again."
        )
    return replace(
        _described(frame, ColumnInfo(categories=declared_categories(reader.schema)), roles), spool=spool
    )


@contextmanager
def read_errors_explained() -> Iterator[None]:
    """Turn an error from Polars, Arrow or the file system into a refusal that says the data cannot be read."""
    try:
        yield
    except Exception as error:
        arrow = sys.modules.get("pyarrow")
        if not (isinstance(error, _READ_ERRORS) or (arrow and isinstance(error, arrow.ArrowException))):
            raise
        raise _unreadable(error) from error
    except pl.exceptions.PanicException as error:
        raise _unreadable(error) from error


def _unreadable(error: BaseException) -> LagcurveError:
    cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
    return LagcurveError(f"Cannot read the data: {cause}. Check the files, and that their columns agree.")
