"""The OMOP Common Data Model of OHDSI, versions 5.3 and 5.4."""

import datetime as dt
import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl

from lagcurve.engine import batched_scan
from lagcurve.errors import LagcurveError, counted, listed, require_choice, require_flag, warn
from lagcurve.files.databases.address import Address
from lagcurve.files.source import Source
from lagcurve.reshape.data_models import by_name
from lagcurve.reshape.data_models.omop_people import people_of
from lagcurve.reshape.data_models.omop_tables import OmopTables
from lagcurve.reshape.inputs.open_table import DerivedTable
from lagcurve.reshape.records.code_lists import CodeGroup, CodeList
from lagcurve.reshape.records.declarations import Codes, Events, Readings, Spells

_ID = "person_id"
_START, _LAST_DAY, _SUPPLY = "drug_exposure_start_date", "drug_exposure_end_date", "days_supply"
_END, _UNIT = "drug_exposure_end_date + 1", "unit_concept_id"
_DOMAINS = {
    "conditions": ("condition_occurrence", "condition_start_date"),
    "drugs": ("drug_exposure", _START),
    "procedures": ("procedure_occurrence", "procedure_date"),
    "measurements": ("measurement", "measurement_date"),
}
"""The table of each kind of record, and its column of times."""


class Omop:
    """An OMOP database, as the tables and joins of `to_periods`.

    `people` gives its `data`, and the other methods give its joins. A concept stands for itself and its descendants
    in `concept_ancestor`. Arguments and rules name columns in lower case.

    Args:
        source: A folder with a file or subfolder for each table, or a database as `Query` takes it.
        schema: The database's schema, if several have a `person` table.
    """

    def __init__(self, source: str | os.PathLike[str] | Address, *, schema: str | None = None) -> None:
        self._tables = OmopTables(source, schema)
        if "person" not in self._tables:
            raise LagcurveError(
                f"There is no table person in {self._tables.name}. Give the folder that has person.csv or the like."
            )
        self._records: dict[str, _Records] = {}
        self._ancestry: Source | None = None

    def __repr__(self) -> str:
        return f"Omop({self._tables.name!r})"

    def _paths(self) -> list[str]:
        """The local paths that the tables are read from. A database has none."""
        return self._tables.paths

    def people(self) -> pl.LazyFrame:
        """A row for each observation period, with the columns `person_id, start, end, died, born, sex`.

        `start` is the first day observed, and `end` the day after the last. If the person died within the observation
        period, `died` is 1 and `end` is the day of death. `born` is the date of birth, with the 15th for an unknown
        day and 1 July for an unknown month. `sex` is `"male"`, `"female"`, `"other"` or `"unknown"`. What is left out
        is counted in a warning.
        """
        return people_of(self._tables)

    def drugs(
        self, concepts: Any, *, name: str | None = None, descendants: bool = True, **options: Any
    ) -> Any:
        """`Spells` from `drug_exposure`, or a list of them.

        A spell includes its end date. Without one it lasts for its `days_supply`, or else for a day.

        Args:
            concepts: One concept id or several. A dict of them gives the levels of the column `name`, or without
                `name` a join for each key.
            name: The name of the new column. By default `"drug"`.
            descendants: Whether a concept also stands for its descendants.
            **options: Other arguments of `Spells`. `supply="days_supply"` ignores the end dates, and stockpiles.
        """
        ends = {} if options.get("supply") else {"end": _END}
        given = {"start": _START, "value": False} | ends | options
        return self._joins(Spells, "drug_exposure", "drug", concepts, name, descendants, given)

    def conditions(
        self, concepts: Any, *, name: str | None = None, descendants: bool = True, **options: Any
    ) -> Any:
        """`Events` from `condition_occurrence`, at their start dates, or a list of them.

        Args:
            concepts: One concept id or several, or a dict of them, as for `drugs`.
            name: The name of the new column. By default `"condition"`.
            descendants: Whether a concept also stands for its descendants.
            **options: Other arguments of `Events`, such as `window` or `outcome`.
        """
        given = {"time": "condition_start_date"} | options
        return self._joins(Events, "condition_occurrence", "condition", concepts, name, descendants, given)

    def procedures(
        self, concepts: Any, *, name: str | None = None, descendants: bool = True, **options: Any
    ) -> Any:
        """`Events` from `procedure_occurrence`, or a list of them.

        Args:
            concepts: One concept id or several, or a dict of them, as for `drugs`.
            name: The name of the new column. By default `"procedure"`.
            descendants: Whether a concept also stands for its descendants.
            **options: Other arguments of `Events`, such as `window` or `outcome`.
        """
        given = {"time": "procedure_date"} | options
        return self._joins(Events, "procedure_occurrence", "procedure", concepts, name, descendants, given)

    def measurements(
        self, concepts: Any, *, name: str | None = None, descendants: bool = True, **options: Any
    ) -> Readings:
        """`Readings` of `value_as_number` from `measurement`. A test in several `unit_concept_id` is refused.

        Args:
            concepts: One test's concept id or ids, or a dict from each new column to its ids.
            name: The name of the new column, unless `concepts` is a dict. By default `"measurement"`.
            descendants: Whether a concept also stands for its descendants.
            **options: Other arguments of `Readings`, such as `max_age`.
        """
        records = self._table("measurement", "measurement")
        columns = self._expanded(by_name.columns(concepts, name, "measurement"), descendants, records)
        options = {"time": "measurement_date", "value": "value_as_number", "unit": _UNIT} | options
        return Readings(records, id=_ID, code=records.code, columns=columns, **options)

    def codes(
        self,
        domain: str,
        *,
        name: str | None = None,
        exclude: Any = None,
        descendants: bool = True,
        **options: Any,
    ) -> Codes:
        """`Codes` of every concept in one domain.

        Args:
            domain: `"conditions"`, `"drugs"`, `"procedures"` or `"measurements"`.
            name: The name of the new column. By default that of the domain.
            exclude: Concept ids to leave out, such as the treatments that are compared.
            descendants: Whether the descendants of `exclude` are left out too.
            **options: Other arguments of `Codes`, such as `window`.
        """
        require_choice("domain", domain, tuple(_DOMAINS))
        table, time = _DOMAINS[domain]
        records = self._table(table, domain.removesuffix("s"))
        if exclude is not None:
            exclude = self._expanded(CodeList.of("exclude", exclude).entries, descendants, records)
        records.wants_all = True
        given: dict[str, Any] = {"time": time, "code": records.code} | options
        return Codes(records, id=_ID, name=domain if name is None else name, exclude=exclude, **given)

    def _joins(
        self,
        kind: Any,
        table: str,
        domain: str,
        concepts: Any,
        name: str | None,
        descendants: bool,
        given: Any,
    ) -> Any:
        """The `Spells` or `Events` (`kind`) of these concepts in `table`, with the further arguments `given`."""
        records = self._table(table, domain)
        make = partial(kind, records, id=_ID, code=records.code, **given)
        return by_name.joins(make, self._expanded(concepts, descendants, records), name, domain)

    def _table(self, table: str, domain: str) -> "_Records":
        return self._records.setdefault(table, _Records(self._tables, table, f"{domain}_concept_id"))

    def _expanded(self, concepts: Any, descendants: bool, records: "_Records") -> Any:
        """The concepts, or each list of them in a dict, with their descendants. `records` is told to fetch them."""
        require_flag("descendants", descendants)
        given = concepts if isinstance(concepts, Mapping) else {None: concepts}
        lists = {key: _concept_ids(each) for key, each in given.items()}
        ids = {concept for each in lists.values() for concept in each}
        below = self._descendants(ids) if descendants and ids else {}
        groups = {
            concept: CodeGroup(concept, tuple(sorted({concept, *below.get(concept, ())}))) for concept in ids
        }
        records.concepts.update(member for group in groups.values() for member in group.members)
        expanded = {key: [groups[concept] for concept in each] for key, each in lists.items()}
        return expanded if isinstance(concepts, Mapping) else expanded[None]

    def _descendants(self, ids: set[int]) -> dict[int, list[int]]:
        """Each concept's descendants in `concept_ancestor`. Warns of the concepts that it lacks."""
        table, above, below = "concept_ancestor", "ancestor_concept_id", "descendant_concept_id"
        found: dict[int, list[int]] = {}
        if table in self._tables:
            source = self._ancestry or self._tables.open(table, [above, below], among=(above, ids))
            # A file has all the rows, and a large one is slow to open.
            self._ancestry = source if self._tables.paths else None
            with source.reading():
                pieces = batched_scan.answers(
                    source.frame, lambda rows: rows.filter(pl.col(above).is_in(list(ids)))
                )
            found = dict(pl.concat(pieces).drop_nulls().group_by(above).agg(below).rows())
        if alone := sorted(ids - set(found)):
            warn(
                f"concept_ancestor has no row for {counted(len(alone), 'concept')}, {listed(alone)}, so no descendant "
                f"counts, such as the products of an ingredient. Load the vocabulary and use standard concepts; or "
                f"list every concept, and pass descendants=False."
            )
        return found


def _concept_ids(concepts: object) -> list[int]:
    ids = CodeList.of("concepts", concepts).as_numbers().entries
    if others := [each for each in ids if not isinstance(each, int)]:
        raise LagcurveError(
            f"A concept id is a whole number, but the list has others: {counted(len(others), 'code')}, such as "
            f"{listed(others[:1])}. Look up the standard concepts of such codes."
        )
    return [each for each in ids if isinstance(each, int)]


class _Records(DerivedTable):
    """One table of coded records. All its joins share it, so a database is asked once, for all their concepts."""

    def __init__(self, tables: OmopTables, table: str, code: str) -> None:
        self._tables, self._table, self.code = tables, table, code
        self.concepts: set[int] = set()
        self.wants_all = False

    def open(self, columns: Collection[str]) -> Source:
        required = [name for name in columns if name not in (_END, _UNIT)]
        optional = [_START, _LAST_DAY, _SUPPLY] * (_END in columns) + [_UNIT] * (_UNIT in columns)
        source = self._tables.open(
            self._table, required, optional, None if self.wants_all else (self.code, self.concepts)
        )
        frame = source.frame
        if _END in columns:
            # The specification's own fallbacks for an end date: the days' supply, and then a single day.
            supplied = pl.col(_START) + pl.duration(days=pl.col(_SUPPLY).fill_null(1).replace(0, 1))
            frame = frame.with_columns(pl.coalesce(pl.col(_LAST_DAY) + dt.timedelta(1), supplied).alias(_END))
        if _UNIT in columns:
            frame = frame.with_columns(pl.col(_UNIT).replace(0, None))
        return replace(source, frame=frame, schema=frame.collect_schema())
