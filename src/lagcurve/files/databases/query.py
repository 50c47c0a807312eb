"""`Query`: the result of an SQL query, as a source of data."""

import os
from dataclasses import dataclass

from lagcurve.errors import LagcurveError, with_uris_scrubbed
from lagcurve.files.databases.address import Address


@dataclass(frozen=True, init=False, repr=False)
class Query:
    """The result of an SQL query. Pass it wherever a path is taken.

    The query runs once for each call that is given it, read-only, and its rows are copied in batches: to a temporary
    file if they are many. DuckDB and PostgreSQL need the `databases` extra. No message shows a password.

    Args:
        sql: One `SELECT`, in the database's own dialect.
        uri: `sqlite:///claims.db`, `duckdb:///claims.duckdb` or `postgresql://user:password@host:5432/database`;
            or just the path of a database's file. `duckdb://` alone opens none, for a query that reads files.
    """

    sql: str
    address: Address

    def __init__(self, sql: str, uri: str | os.PathLike[str] | Address) -> None:
        if not isinstance(sql, str) or not sql.strip() or "\0" in sql:
            raise LagcurveError('lc.Query takes SQL first, as text: lc.Query("SELECT * FROM people", uri).')
        if "://" in sql.split()[0]:
            raise LagcurveError("lc.Query takes the SQL first, and then the URI. Swap them.")
        object.__setattr__(self, "sql", sql)
        object.__setattr__(self, "address", Address.of(uri))

    def __repr__(self) -> str:
        return f"Query({with_uris_scrubbed(self.sql)!r}, {str(self.address)!r})"
