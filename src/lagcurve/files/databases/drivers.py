"""Run a query on each kind of database, read-only, and yield its rows in batches."""

import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import polars as pl

from lagcurve.errors import LagcurveError
from lagcurve.files import frames
from lagcurve.files.databases.address import IN_MEMORY
from lagcurve.files.formats.base import import_extra

_SQLITE_CELLS = 500_000
_SQLITE_READS = {
    sqlite3.SQLITE_SELECT,
    sqlite3.SQLITE_READ,
    sqlite3.SQLITE_FUNCTION,
    sqlite3.SQLITE_RECURSIVE,
}
_DUCKDB_LIMITS = {"memory_limit": "200MB", "threads": 2}
"""These keep DuckDB within the smallest useful memory budget. It sorts and joins on disk where it must."""
_POSTGRESQL_INFINITY = -2_147_472_692
"""What the date 'infinity' wraps around to, in days from 1970."""
_POSTGRESQL_BATCH_BYTES = 4_000_000


class NotOneSelectError(Exception):
    """The SQL would do more than read."""


def from_sqlite(sql: str, path: str) -> Iterator[pl.DataFrame]:
    """Yield a query's rows from an SQLite file. Each cell has its own type there, so batches may differ in theirs.

    ADBC fixes the types by the first batch, and fails or rounds after it, so Python's own driver is used.
    """
    with closing(sqlite3.connect(f"{Path(path).as_uri()}?mode=ro", uri=True)) as connection:
        # Even on a file that is read-only, ATTACH and VACUUM INTO would write others.
        connection.set_authorizer(
            lambda action, *_: sqlite3.SQLITE_OK if action in _SQLITE_READS else sqlite3.SQLITE_DENY
        )
        try:
            cursor = connection.execute(sql)
        except sqlite3.Error as error:
            if "authoriz" in str(error) or "one statement" in str(error):
                raise NotOneSelectError from None
            raise
        if cursor.description is None:
            raise NotOneSelectError
        names = [column[0] for column in cursor.description]
        frames.require_distinct(names)
        yield pl.DataFrame(schema=dict.fromkeys(names, pl.Null()))
        while rows := cursor.fetchmany(max(_SQLITE_CELLS // len(names), 1)):
            yield pl.DataFrame(dict(zip(names, map(_sqlite_column, zip(*rows, strict=True)), strict=True)))


def _sqlite_column(cells: tuple[Any, ...]) -> pl.Series:
    kinds = set(map(type, cells)) - {type(None)}
    if kinds == {int, float}:
        return pl.Series(cells, dtype=pl.Float64, strict=False)
    return pl.Series(cells if len(kinds) < 2 else [cell if cell is None else str(cell) for cell in cells])


def from_duckdb(sql: str, path: str) -> Iterator[pl.DataFrame]:
    duckdb = import_extra("duckdb", "from DuckDB", "databases")
    settings = _DUCKDB_LIMITS | {"autoinstall_known_extensions": False, "python_enable_replacements": False}
    with tempfile.TemporaryDirectory() as spill:
        try:
            connection = duckdb.connect(
                path, read_only=path != IN_MEMORY, config=settings | {"temp_directory": spill}
            )
        except duckdb.ConnectionException:
            raise LagcurveError(
                f"{path} is already open in this process. Close that connection, or pass a relation from it: "
                f"connection.sql(query)."
            ) from None
        with connection:
            if [each.type for each in connection.extract_statements(sql)] != [duckdb.StatementType.SELECT]:
                raise NotOneSelectError
            yield from frames.stream_batches(connection.sql(sql).to_arrow_reader(frames.STREAM_ROWS))


def from_postgresql(sql: str, uri: str) -> Iterator[pl.DataFrame]:
    """Yield a query's rows from a PostgreSQL server, in a read-only transaction that is never committed."""
    driver = import_extra("adbc_driver_postgresql.dbapi", "from PostgreSQL", "databases")
    with driver.connect(uri) as connection, connection.cursor() as cursor:
        cursor.execute("SET TRANSACTION READ ONLY")
        cursor.adbc_statement.set_options(
            **{"adbc.postgresql.batch_size_hint_bytes": _POSTGRESQL_BATCH_BYTES}
        )
        # The driver puts the query in brackets, and a last line may be a comment.
        cursor.execute(sql.rstrip("; \t\r\n") + "\n")
        if not cursor.description:
            raise NotOneSelectError
        reader = cursor.fetch_record_batch()
        yield from frames.stream_batches(reader, _plain_postgresql)


def _plain_postgresql(values: Any, field: Any) -> Any:
    """A column of one of PostgreSQL's own types, as plain numbers, dates or text."""
    import pyarrow as pa

    kind = (field.metadata or {}).get(b"POSTGRESQL:type") or (field.metadata or {}).get(
        b"ADBC:postgresql:typname"
    )
    kind = kind.decode() if kind else getattr(field.type, "type_name", "")
    if kind not in ("numeric", "bpchar", "uuid", "date"):
        return values
    column = pl.Series(values.cast(getattr(field.type, "storage_type", field.type)))
    if kind == "numeric":
        whole = column.str.replace(r"\.0*$", "").cast(pl.Int64, strict=False)
        column = whole if whole.null_count() == column.null_count() else column.cast(pl.Float64)
    elif kind == "bpchar":
        column = column.str.strip_chars_end(" ")
    elif kind == "uuid":
        column = column.bin.encode("hex").str.replace(r"(.{8})(.{4})(.{4})(.{4})", "$1-$2-$3-$4-")
    else:
        column = column.to_physical().replace(_POSTGRESQL_INFINITY, 2**31 - 1).cast(pl.Date)
    return pa.chunked_array([column.to_arrow()])
