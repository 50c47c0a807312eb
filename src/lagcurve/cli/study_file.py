"""Read a study from a TOML file. Its keys are the flags, and anything unknown is an error."""

import datetime as dt
import json
import tomllib
from dataclasses import MISSING, dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

from lagcurve.cli.options import Study
from lagcurve.cli.periods.code_lists import list_file
from lagcurve.cli.periods.joins import KINDS, is_in_model, takes_codes
from lagcurve.cli.sources import is_in_database
from lagcurve.errors import LagcurveError, listed, suggestion
from lagcurve.files.databases.address import Address
from lagcurve.files.formats.text_encodings import open_text

_LARGEST_BYTES = 1_000_000
_TABLES = {name: kind for name, kind in get_type_hints(Study).items() if name not in ("data", "policies")}
_KEYS = {table: [field.name for field in fields(kind)] for table, kind in _TABLES.items()}
_BY_NAME = ("wide", "keep", "learner", "secondary", "negative_controls")
"""The keys that take a table, where their flags take NAME=VALUE."""


@dataclass(frozen=True)
class _Places:
    """What a study file's paths and table names are relative to: its folder, any database, and any data model."""

    folder: Path
    database: str | None = None
    model: str | None = None

    def path(self, text: str) -> str:
        return text if "://" in text else str(self.folder / Path(text).expanduser())

    def uri(self, text: str) -> str:
        """A database's URI, in which a file's path no longer depends on the working folder."""
        address = Address.of(text, self.folder.absolute())
        return (
            address.target if address.kind == "PostgreSQL" else f"{address.kind.lower()}:///{address.target}"
        )

    def table(self, text: str) -> str:
        """A database's table or query as it is, or a file's path from the study's folder."""
        return text if is_in_database(text, self.database) else self.path(text)


def read_study(path: Path) -> Study:
    document = _parse(path)
    try:
        return _study(document, path.parent)
    except LagcurveError as error:
        raise LagcurveError(f"In {path}: {error}") from None


def _parse(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise LagcurveError(f"There is no study file {path}. Check the path.")
    if path.stat().st_size > _LARGEST_BYTES:
        raise LagcurveError(
            f"{path} is over 1 MB, too large for a study file. Give the TOML file, not the data."
        )
    try:
        text = open_text(path, None, ())
        if text.guessed:
            raise LagcurveError(f"{path} is not UTF-8, as TOML must be. Save it as UTF-8.")
        return tomllib.loads("".join(text.blocks()))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise LagcurveError(
            f"{path} is not valid TOML: {error}. Text goes in quotes, and a Windows path in single quotes."
        ) from None


def _study(document: dict[str, Any], folder: Path) -> Study:
    _require_known(document, ["data", "policies", "codes", *_TABLES], "at the top")
    for table in ("policies", "codes", *_TABLES):
        if not isinstance(document.setdefault(table, {}), dict):
            raise LagcurveError(f"{table} must be a table. Start it with a line [{table}].")
    if not isinstance(document.get("data"), str):
        raise LagcurveError(
            'The data is not named. Add a line such as data = "panel.csv" above the first table.'
        )
    policies = tuple((name, _scalar(f"policies.{name}", rule)) for name, rule in document["policies"].items())
    places, data = _Places(folder, model=document["periods"].get("model")), document["data"]
    if "database" in document["file"]:
        document["file"]["database"] = places.uri(_scalar("file.database", document["file"]["database"]))
        places = replace(places, database=document["file"]["database"])
    if (
        document["codes"]
        and document["periods"].setdefault("codes", document["codes"]) is not document["codes"]
    ):
        raise LagcurveError("The code lists are in both [codes] and [periods]. Keep them all in [codes].")
    options = {table: _options(table, document[table], places) for table in _TABLES}
    data = places.uri(data) if places.model == "omop" and "://" in data else places.table(data)
    return Study(data, policies=policies, **options)


def _require_known(given: dict[str, Any], known: list[str], where: str) -> None:
    for key in given:
        if key not in known:
            homes = [f"It belongs in [{table}]." for table, keys in _KEYS.items() if key in keys]
            raise LagcurveError(
                f"Unknown key {key!r} {where}. {homes[0] if homes else suggestion(key, known)}"
            )


def _options(table: str, given: dict[str, Any], places: _Places) -> Any:
    kind = _TABLES[table]
    _require_known(given, _KEYS[table], f"in [{table}]")
    if absent := [
        field.name for field in fields(kind) if field.default is MISSING and field.name not in given
    ]:
        raise LagcurveError(f"[{table}] lacks {listed(absent)}. Add what is missing.")
    hints = get_type_hints(kind)
    return kind(**{key: _value(f"{table}.{key}", value, hints[key], places) for key, value in given.items()})


def _value(key: str, value: Any, hint: Any, places: _Places) -> Any:
    """Convert a TOML value to the option's type, `hint`. Relative paths start from the study's folder."""
    if key == "periods.join":
        return tuple(_join(key, each, places) for each in (value if isinstance(value, list) else [value]))
    if key == "periods.index" and isinstance(value, dict):
        return _join(key, value, places)
    if key == "periods.codes" and isinstance(value, dict):
        return tuple(_code_list(name, each, places) for name, each in value.items())
    if key == "estimate.eligible" and isinstance(value, dict) and value:
        return tuple(f"{json.dumps(name)}: {_scalar(f'{key}.{name}', rule)}" for name, rule in value.items())
    if key == "output.labels" and isinstance(value, dict):
        return tuple(f"{name}={_scalar(f'{key}.{name}', text)}" for name, text in value.items())
    if key == "output.end":
        return _scalar(key, value)
    if key == "periods.model":
        hint = get_args(hint)[0]
    if get_origin(hint) is tuple:
        if isinstance(value, dict) and key.split(".")[1] in _BY_NAME:
            return tuple(f"{name}={_joined(key, items)}" for name, items in value.items())
        return tuple(_scalar(key, item) for item in (value if isinstance(value, list) else [value]))
    if get_origin(hint) is Literal:
        if isinstance(value, bool) and "true" in get_args(hint):
            return str(value).lower()
        if value not in get_args(hint):
            raise LagcurveError(f"{key} = {value!r} is not an option. Choose from {listed(get_args(hint))}.")
        return value
    kind = (get_args(hint) or [hint])[0]
    if key == "engine.workdir" and isinstance(value, str):
        return places.path(value)
    if kind is str and not isinstance(value, bool):
        return _scalar(key, value)
    if kind is Path and isinstance(value, str):
        return Path(value) if value == "-" else places.folder / Path(value).expanduser()
    if kind is float and type(value) is int:
        return float(value)
    if type(value) is not kind:
        wanted = {bool: "true or false", int: "a whole number", float: "a decimal number"}.get(
            kind, "text in quotes"
        )
        raise LagcurveError(f"{key} must be {wanted}, not {value!r}.")
    return value


def _join(key: str, table: Any, places: _Places) -> str:
    """Spell a [[periods.join]] table as the text of a `--join` flag."""
    if not isinstance(table, dict):
        raise LagcurveError("periods.join must be tables. Start each with a line [[periods.join]].")
    if "database" in table:
        places = replace(places, database=places.uri(_scalar(f"{key}.database", table["database"])))
        table = table | {"database": places.database}
    items = []
    for own, value in table.items():
        named = (
            {f"{own}.{name}": each for name, each in value.items()}
            if isinstance(value, dict)
            else {own: value}
        )
        for name, values in named.items():
            if values == [] and takes_codes(own, table, places.model):
                raise LagcurveError(
                    f"{key}.{name} is an empty list, which would match no record. List some codes."
                )
            for each in values if isinstance(values, list) else [values]:
                text = _scalar(f"{key}.{name}", each)
                is_table = name in KINDS and not is_in_model(name, table, places.model)
                items.append(f"{name}={places.table(text) if is_table else text}")
    return _joined(key, items)


def _code_list(name: str, value: Any, places: _Places) -> str:
    """Spell an entry of [codes] as the text of a `--codes` flag."""
    key = f"codes.{name}"
    if isinstance(value, dict):
        if "file" not in value or not set(value) <= {"file", "column"}:
            raise LagcurveError(f'{key} must be a list, a path, or {{ file = "list.csv", column = "code" }}.')
        value = [value["file"], *([f"column={_scalar(key, value['column'])}"] if "column" in value else [])]
    items = [_scalar(key, item) for item in (value if isinstance(value, list) else [value])]
    if path := list_file(items):
        items[0] = places.path(path)
    return f"{name}={_joined(key, items)}"


def _scalar(key: str, value: Any) -> str:
    if not isinstance(value, str | int | float | dt.date):
        raise LagcurveError(f"{key} must be one value, not {json.dumps(value, default=str)}.")
    return str(value)


def _joined(key: str, items: Any) -> str:
    """Spell a TOML value, or a list of them, as a flag's text with commas."""
    if not isinstance(items, list):
        return _scalar(key, items)
    return ",".join('"{}"'.format(_scalar(key, item).replace('"', '""')) for item in items)
