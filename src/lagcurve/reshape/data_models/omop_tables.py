"""The tables of an OMOP database, in files or on a server, with their names in lower case and their dates as dates."""

import os
from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path

import polars as pl

from lagcurve.errors import LagcurveError, as_path, listed, without_password
from lagcurve.files.columns.column_info import ColumnInfo
from lagcurve.files.columns.names import is_text
from lagcurve.files.databases.address import Address, quoted
from lagcurve.files.databases.query import Query
from lagcurve.files.discovery.paths import discover
from lagcurve.files.source import Source, open_source, read_errors_explained

_CATALOGUE = (
    "SELECT table_schema, table_name, table_schema = current_schema() AS own FROM information_schema.tables"
)
_SQLITE_CATALOGUE = "SELECT 'main' AS s, name, 1 AS own FROM sqlite_master WHERE type IN ('table', 'view')"
_VOCABULARY = "concept_ancestor"
"""The one table that may lie in another schema."""
_TEXT_FORMATS = ("delimited text", "JSON Lines", "workbook")


class OmopTables:
    """Finds the tables in a folder, or in one schema of a database, whatever the case of their names."""

    def __init__(self, source: str | os.PathLike[str] | Address, schema: str | None) -> None:
        self._address: Address | None = None
        self._places: dict[str, str] = {}
        """For each table, its path, or its name in SQL."""
        if isinstance(source, str | os.PathLike) and _is_folder(source):
            if schema is not None:
                raise LagcurveError("schema is for a database, and this is a folder. Leave it out.")
            self.name = os.fspath(source)
            self._find_files(as_path("source", source).absolute())
        else:
            self._address = Address.of(source)
            self.name = str(self._address)
            self._find_tables(self._address, schema)

    def __contains__(self, table: str) -> bool:
        return table in self._places

    @property
    def paths(self) -> list[str]:
        return list(self._places.values()) if self._address is None else []

    def _find_files(self, folder: Path) -> None:
        for path in sorted(folder.iterdir()):
            table = path.name.partition(".")[0].lower()
            if table in _TABLES and self._places.setdefault(table, str(path)) != str(path):
                raise LagcurveError(
                    f"{self._places[table]} and {path} are both the table {table}. Move one away."
                )

    def _find_tables(self, address: Address, schema: str | None) -> None:
        found = open_source(Query(_SQLITE_CATALOGUE if address.kind == "SQLite" else _CATALOGUE, address), {})
        rows = [row for row in found.frame.collect().rows() if row[1].lower() in _TABLES]
        homes = {home: own for home, table, own in rows if table.lower() == "person"}
        chosen = [home for home in homes if home == schema or home.lower() == str(schema).lower()]
        if schema is None:
            chosen = [home for home, own in homes.items() if own] or list(homes)
        if len(chosen := [schema] if schema in chosen else chosen) != 1:
            where = (
                f"It is in {listed(sorted(homes))}. Give one as schema." if homes else "Check the database."
            )
            raise LagcurveError(f"Cannot tell which person table of {address} is meant. {where}")
        self._places = {table.lower(): quoted(home, table) for home, table, _ in rows if home == chosen[0]}
        if len(others := [row[:2] for row in rows if row[1].lower() == _VOCABULARY]) == 1:
            self._places.setdefault(_VOCABULARY, quoted(*others[0]))

    def open(
        self,
        table: str,
        required: Collection[str],
        optional: Collection[str] = (),
        among: tuple[str, Iterable[int]] | None = None,
    ) -> Source:
        """Open these columns of a table. An `optional` one that it lacks is all null.

        `among` is a column and some ids. A database returns only the rows that have one; files return all rows.
        """
        if table not in self._places:
            raise LagcurveError(
                f"There is no table {table} in {self.name}. Check that it is an OMOP database."
            )
        place = self._places[table]
        if self._address is None:
            roles = {
                name: "id"
                for name in required
                if name == "person_id" and discover(place).kind in _TEXT_FORMATS
            }
            source = open_source(place, roles)
        else:
            source = open_source(Query(f"SELECT * FROM {place} LIMIT 0", self._address), {})
        spelt = {name.lower(): name for name in source.schema}
        if absent := [name for name in required if name not in spelt]:
            raise LagcurveError(
                f"The OMOP table {table} has no column {absent[0]!r}. It has {listed(spelt, 30)}."
            )
        spelt = {name: spelt[name] for name in (*required, *optional) if name in spelt}
        if self._address is not None:
            sql = f"SELECT {', '.join(map(quoted, spelt.values()))} FROM {place}"
            if among is not None:
                sql += f" WHERE {quoted(spelt[among[0]])} IN ({', '.join(str(int(each)) for each in sorted(among[1]))})"
            source = open_source(Query(sql, self._address), {})
        source.column_info.require_usable(spelt.values())
        columns = {name: self._typed(name, pl.col(own), source.schema[own]) for name, own in spelt.items()}
        columns |= {
            name: self._typed(name, pl.lit(None), pl.Null()) for name in optional if name not in spelt
        }
        with read_errors_explained():
            frame = source.frame.select(**columns)
            return replace(source, frame=frame, schema=frame.collect_schema(), column_info=ColumnInfo())

    def _typed(self, name: str, value: pl.Expr, dtype: pl.DataType) -> pl.Expr:
        """A column with the type that the specification gives it, which exports often lose."""
        if name.endswith(("_date", "birth_datetime")):
            if dtype in (pl.Date, pl.Datetime):
                return value.dt.date()
            if dtype.is_numeric() and self._address is not None and self._address.kind == "SQLite":
                # OHDSI's own tools store dates there as seconds since 1970.
                return (value // 86_400).cast(pl.Int32).cast(pl.Date)
            text = (value.cast(pl.Int64) if dtype.is_numeric() else value).cast(pl.String).replace("", None)
            return text.str.replace_all("-", "").str.slice(0, 8).str.to_date("%Y%m%d")
        if name.endswith(("_concept_id", "_of_birth")) or name in _NUMBERS:
            value = value.cast(pl.String).replace("", None) if is_text(dtype) else value
            return value.cast(pl.Float64) if name in _NUMBERS[1:] else value.cast(pl.Float64).cast(pl.Int64)
        return value


_NUMBERS = ("days_supply", "quantity", "value_as_number", "range_low", "range_high")
_TABLES = {"person", "observation_period", "death", _VOCABULARY, "measurement"}
_TABLES |= {"drug_exposure", "condition_occurrence", "procedure_occurrence"}


def _is_folder(source: str | os.PathLike[str]) -> bool:
    text = os.fspath(source)
    return "://" not in text and without_password(text) == text and as_path("source", text).is_dir()
