"""A query's rows, copied once into a spool."""

from collections.abc import Iterator
from itertools import groupby

import polars as pl

from lagcurve.errors import LagcurveError
from lagcurve.files.databases import drivers
from lagcurve.files.databases.query import Query
from lagcurve.files.spool import Spool

_DRIVERS = {
    "SQLite": drivers.from_sqlite,
    "DuckDB": drivers.from_duckdb,
    "PostgreSQL": drivers.from_postgresql,
}


def read_query(query: Query, spool: Spool) -> pl.LazyFrame:
    """Run the query, and give its rows from the spool. A column whose type varies gets one that holds them all."""
    runs = groupby(_batches(query), key=lambda batch: batch.schema)
    pieces = [spool.keep_table(batches) for _, batches in runs]
    return pieces[0] if len(pieces) == 1 else pl.concat(pieces, how="vertical_relaxed")


def _batches(query: Query) -> Iterator[pl.DataFrame]:
    address = query.address
    try:
        yield from _DRIVERS[address.kind](query.sql, address.target)
    except (LagcurveError, MemoryError, Warning):
        raise
    except drivers.NotOneSelectError:
        refusal = "lc.Query only reads, so it takes one SELECT and nothing else. Make any table beforehand."
    except Exception as error:
        cause = " ".join(address.scrubbed(str(error)).strip().split("\n\n")[0].split())[:400].rstrip(".")
        remedy = "Check the SQL, and that the database can be reached."
        if "Out of Memory" in cause:
            remedy = (
                "Simplify the query; or run it on a connection of your own, and pass connection.sql(query)."
            )
        refusal = f"Cannot query {address}: {cause}. {remedy}"
    else:
        return
    # Raised here, it does not carry the driver's own error, which may quote the password.
    raise LagcurveError(refusal)
