"""Open the user's data, whatever holds it, as a lazy table."""

import glob
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from lagcurve.errors import LagcurveError, listed

_FORMATS = {
    ".parquet": "parquet",
    ".pq": "parquet",
    ".arrow": "ipc",
    ".ipc": "ipc",
    ".feather": "ipc",
    ".csv": "csv",
}


def scan(data: Any) -> pl.LazyFrame:
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return data.lazy()
    if isinstance(data, str | os.PathLike):
        return _scan_files(_files(os.fspath(data)))
    # A library that is not imported cannot have made `data`.
    pandas, arrow, dataset = (sys.modules.get(name) for name in ("pandas", "pyarrow", "pyarrow.dataset"))
    if pandas and isinstance(data, pandas.DataFrame):
        return _from_pandas(data)
    if arrow and isinstance(data, arrow.Table | arrow.RecordBatch):
        return pl.DataFrame(data).lazy()
    if dataset and isinstance(data, dataset.Dataset):
        return pl.scan_pyarrow_dataset(data)
    raise LagcurveError(
        f"Cannot read a panel from a {type(data).__name__}. Pass a path, a Polars or pandas frame, "
        f"or an Arrow table or dataset."
    )


@contextmanager
def read_errors_explained() -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, FileNotFoundError, PermissionError) as error:
        cause = str(error).strip().splitlines()[0]
        raise LagcurveError(
            f"Cannot read the data: {cause}. Check the files, and that their columns agree."
        ) from error


def _from_pandas(frame: Any) -> pl.LazyFrame:
    import pyarrow as pa

    named_levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if named_levels:
        frame = frame.reset_index(level=named_levels)
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise LagcurveError(f"The table has more than one column called {listed(repeated)}. Rename them.")
    columns = []
    for name, values in frame.items():
        try:
            columns.append(pl.Series(str(name), pa.array(values, from_pandas=True)))
        except (pa.ArrowException, OverflowError):
            # Mixed Python objects matter only if the column is given a role, which refuses this type.
            columns.append(pl.Series(str(name), values.to_list(), dtype=pl.Object))
    return pl.DataFrame(columns).lazy()


def _files(pattern: str) -> list[Path]:
    path = Path(pattern).expanduser()
    if path.is_dir():
        found = [
            file
            for file in path.rglob("*")
            if file.suffix.lower() in _FORMATS
            and not any(part[0] in "._" for part in file.relative_to(path).parts)
        ]
    elif path.exists():
        found = [path]
    else:
        found = [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    files = sorted(file.absolute() for file in found if file.is_file())
    if not files:
        raise LagcurveError(f"No data file found at {pattern!r}. Check the path.")
    return files


def _scan_files(files: list[Path]) -> pl.LazyFrame:
    formats = {_FORMATS.get(file.suffix.lower()) for file in files}
    if formats == {"parquet"}:
        return pl.scan_parquet(files, glob=False)
    if formats == {"ipc"}:
        return pl.scan_ipc(files, glob=False)
    if formats == {"csv"}:
        frames = [
            pl.scan_csv(file, glob=False, infer_schema_length=None, try_parse_dates=True, null_values=["NA"])
            for file in files
        ]
        return pl.concat(frames, how="vertical_relaxed")
    raise LagcurveError(
        f"Cannot read files ending in {listed(sorted({file.suffix for file in files}))} as one table. "
        f"Use files of one format among {listed(_FORMATS)}."
    )
