"""Open the user's data, whatever holds it, as a lazy table."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import polars as pl

from lagcurve.errors import LagcurveError, listed
from lagcurve.panel.files.options import File
from lagcurve.panel.findings import Findings

if TYPE_CHECKING:
    from lagcurve.panel.files.spool import Spool
    from lagcurve.panel.files.verdicts import Purpose

_PURPOSES: dict[str, "Purpose"] = {"id": "id", "cluster": "label", "time": "time", "treatment": "treatment"}
_PURPOSES |= dict.fromkeys(("outcome", "competing", "censored", "weights", "propensity"), "number")


@dataclass(frozen=True)
class Source:
    frame: pl.LazyFrame
    schema: pl.Schema
    findings: Findings
    spool: "Spool | None"
    """Must stay alive for as long as `frame` is used."""


def open_source(data: Any, roles: Mapping[str, str], alike: Sequence[Sequence[str]] = ()) -> Source:
    """`roles` has the role of each column that is asked for. It helps to find a header and to type cells."""
    with read_errors_explained():
        if isinstance(data, str | os.PathLike | File):
            from lagcurve.panel.files.table import read_table

            purposes = {name: _PURPOSES.get(role, "any") for name, role in roles.items()}
            file = data if isinstance(data, File) else File(data)
            frame, findings, spool = read_table(file, roles, purposes, alike)
        else:
            frame, findings, spool = _scan(data), Findings(), None
        schema = frame.collect_schema()
    findings.categories = {name for name, dtype in schema.items() if dtype in (pl.Categorical, pl.Enum)}
    return Source(frame, schema, findings, spool)


def _scan(data: Any) -> pl.LazyFrame:
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return data.lazy()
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
