"""The text of a `--join` or `--index`, and the `Readings`, `Spells`, `Events` or `Codes` that it declares."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from typing import Any

import lagcurve as lc
from lagcurve.cli.options import FileOptions, number_or_text, split
from lagcurve.cli.periods.code_lists import resolved
from lagcurve.cli.sources import is_in_database, table_source
from lagcurve.errors import LagcurveError, listed, require_choice, suggestion
from lagcurve.reshape.records.declarations import Records, flattened

_ALL = "all_codes"
"""Under a data model, and without a time, this key names a kind of record in place of a table."""
KINDS = {"readings": lc.Readings, "spells": lc.Spells, "events": lc.Events, _ALL: lc.Codes}
"""The keys that name a table, and what each makes of it."""
_OF_MODELS = {
    "omop": {
        "drugs": lc.Spells,
        "conditions": lc.Events,
        "procedures": lc.Events,
        "measurements": lc.Readings,
    },
    "meds": {"events": lc.Events, "readings": lc.Readings},
}
"""The keys that take codes in place of a table. Each is a method of its data model."""
_FILE_KEYS = [field.name for field in fields(FileOptions)]
_LISTS = ("missing", "text", "numbers")
_CODES = ("codes", "columns", "exclude")
_EXAMPLE = "readings=labs.csv,time=day"


def takes_codes(key: str, keys: Mapping[str, Any], model: str | None) -> bool:
    """Whether `key`, among a join's `keys`, has codes for its value.

    Under MEDS, `events` and `readings` do unless the join has a `time`, in which case they name a table.
    """
    return key in _CODES or (key in _OF_MODELS.get(str(model), ()) and not (key in KINDS and "time" in keys))


def is_in_model(kind: str, keys: Mapping[str, Any], model: str | None) -> bool:
    """Whether a join of this kind takes its records from the data model, and names no table."""
    return takes_codes(kind, keys, model) or (kind == _ALL and model is not None and "time" not in keys)


@dataclass(frozen=True)
class JoinText:
    """A join as it was written, checked as far as is possible without opening anything."""

    kind: str
    source: Any
    """The table, or for a data model the codes."""
    records: type
    arguments: dict[str, Any]
    reading: dict[str, Any] | None
    """The options for reading its table, if it has one of its own."""

    @staticmethod
    def parse(text: str, model: str | None) -> "JoinText":
        given, known = _items(text, model), KINDS | _OF_MODELS.get(str(model), {})
        if len(kinds := [key for key in given if key in known]) != 1:
            omop = " With model omop, it may have codes under drugs, conditions, procedures or measurements."
            raise LagcurveError(
                f"Each join names one file, under one of {listed(KINDS)}, as in {_EXAMPLE}.{omop * (model != 'meds')}"
            )
        (kind,), in_model = kinds, is_in_model(kinds[0], given, model)
        source, own = given.pop(kind), {field.name: field.default for field in fields(known[kind])[1:]}
        who, allowed = f"The join of {kind if in_model else source}", [*own, *_FILE_KEYS]
        if in_model:
            allowed = [key for key in own if key not in ("id", "code", "codes", "columns")]
            allowed += ["descendants", "name"] if model == "omop" else ["name"]
        if unknown := [key for key in given if key not in allowed]:
            raise LagcurveError(f"{who} has an unknown key {unknown[0]!r}. {suggestion(unknown[0], allowed)}")
        if absent := [
            key for key, default in own.items() if default is MISSING and key not in given and not in_model
        ]:
            raise LagcurveError(f"{who} lacks {listed(absent)}. Add what is missing.")
        reading = {key: given.pop(key) for key in _FILE_KEYS if key in given}
        return JoinText(kind, source, known[kind], given, None if in_model else reading)

    @property
    def names(self) -> list[str]:
        """The names of its columns, if it is of spells or events."""
        if "name" in self.arguments or not isinstance(self.source, dict):
            return [self.arguments.get("name", self.kind.removesuffix("s"))]
        return list(self.source)

    def table(self, main: FileOptions) -> lc.File | lc.Query | None:
        """Its own table. By default that is in the `main` table's database, and has its codes for missing."""
        if self.reading is None:
            return None
        reading: dict[str, Any] = {"database": main.database} | self.reading
        # A file that needs any other option is refused without it, but a code for missing would pass as a number.
        if not is_in_database(self.source, reading["database"]):
            reading.setdefault("missing", main.missing)
        return table_source(self.source, FileOptions(**reading))

    def declared(self, main: FileOptions, lists: Mapping[str, list[str]], model: object) -> list[Records]:
        """The library's declarations of this join, with the names of code `lists` looked up.

        `model` is the open data model, if there is one.
        """

        def codes(items: Any, levels: bool) -> Any:
            if not isinstance(items, dict):
                return resolved(items, lists)
            keys = [number_or_text(key) for key in items]
            keys = keys if levels and not any(isinstance(key, str) for key in keys) else list(items)
            return {key: resolved(each, lists) for key, each in zip(keys, items.values(), strict=True)}

        levels = "name" in self.arguments and self.records is not lc.Readings
        arguments = {
            key: codes(value, levels) if key in _CODES else value for key, value in self.arguments.items()
        }
        if self.reading is None and self.kind == _ALL:
            if isinstance(model, lc.Omop):
                return [model.codes(self.source, **arguments)]
            assert isinstance(model, lc.Meds)
            require_choice(_ALL, self.source, ("events",))
            return [model.codes(**arguments)]
        if self.reading is None:
            return list(flattened(getattr(model, self.kind)(codes(self.source, levels), **arguments)))
        return [self.records(self.table(main), **arguments)]


def _items(text: str, model: str | None) -> dict[str, Any]:
    """Parse a join's KEY=VALUE items. A key that takes codes gets a list or, written KEY.NAME, a dict of lists."""
    pairs: list[tuple[str, str | None, str | None, str]] = []
    for item in split(text):
        written, equals, rest = item.partition("=")
        key, dot, part = written.strip().partition(".")
        pairs.append((key.replace("-", "_"), part if dot else None, rest if equals else None, item))
    given: dict[str, Any] = {}
    for key, name, value, item in pairs:
        coded = takes_codes(key, {key: value for key, _, value, _ in pairs}, model)
        form = dict if coded and name else list if (coded or key in _LISTS) else None
        if (
            value is None
            or (name is not None and form is not dict)
            or (key in given and type(given[key]) is not form)
        ):
            raise LagcurveError(
                f"join takes each key once, as in {_EXAMPLE}, and {item!r} does not fit. A rule with a comma goes in "
                f'double quotes, key and all: "where=code IN (1, 2)".'
            )
        if form is None:
            given[key] = _typed(key, value)
        else:
            (given.setdefault(key, {}).setdefault(name, []) if name else given.setdefault(key, [])).append(
                value
            )
    return given


def _typed(key: str, value: str) -> Any:
    if key in ("outcome", "stockpile", "descendants"):
        return {"true": True, "false": False}.get(value.lower(), value)
    if key in ("value", "amount", "unit"):
        return False if value.lower() == "false" else value
    return (
        number_or_text(value)
        if key in ("max_age", "gap", "window", "default_supply", "header_row")
        else value
    )
