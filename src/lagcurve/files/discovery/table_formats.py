"""Recognise Delta, Iceberg and like tables, in which a log says which rows of which data files count."""

import gzip
import re
from collections.abc import Iterable
from pathlib import Path

from lagcurve.errors import LagcurveError, listed

DELTA, ICEBERG = "Delta", "Iceberg"
_DELTA_LOG = "_delta_log"
_ICEBERG_METADATA = re.compile(r"(?:v?(\d+)\b)?.*\.metadata\.json(\.gz)?")
_HEAD_BYTES = 4_096


def table_format(folder: Path) -> str | None:
    """The format of the table whose top folder this is, if it is one."""
    try:
        if (folder / _DELTA_LOG).is_dir():
            return DELTA
        # Hudi may publish Iceberg metadata too, which can lag behind its own.
        if (folder / ".hoodie").is_dir():
            return "Hudi"
        if (folder / "schema" / "schema-0").is_file() and (folder / "snapshot").is_dir():
            return "Paimon"
        return ICEBERG if _iceberg_versions(folder) else None
    except PermissionError:
        return None


def is_iceberg_metadata(path: Path) -> bool:
    return bool(_ICEBERG_METADATA.fullmatch(path.name))


def log_files(folder: Path, kind: str) -> list[Path]:
    """The log or metadata files that define a table's current version. Only Delta and Iceberg are accepted."""
    if kind == ICEBERG:
        return [_current_metadata(folder)]
    if kind != DELTA:
        raise _not_readable(folder, kind)
    files = sorted(
        file for file in (folder / _DELTA_LOG).glob("[0-9]*") if file.suffix in (".json", ".parquet")
    )
    if not files:
        raise LagcurveError(
            f"The Delta table {folder} has an empty log, so nothing says which of its files count. Copy the "
            f"table again, with all of {_DELTA_LOG}."
        )
    return files


def require_outside_tables(pattern: str, files: Iterable[Path]) -> None:
    """Refuse data files that lie inside a Delta, Iceberg or like table.

    Read without its log, they would bring back rows that were deleted or replaced.
    """
    files = list(files)
    parents = {file.parent for file in files} | {file.resolve().parent for file in files if file.is_symlink()}
    for folder in sorted({above for each in map(Path.resolve, parents) for above in (each, *each.parents)}):
        if (kind := table_format(folder)) in (DELTA, ICEBERG):
            raise LagcurveError(
                f"{pattern!r} takes in data files of the {kind} table {folder}, and only its log says which of "
                f"their rows still count. Pass that folder itself; for a part of it, filter "
                f"pl.scan_{str(kind).lower()}(...) and pass the frame."
            )
        if kind:
            raise _not_readable(folder, kind)


def _not_readable(folder: Path, kind: str) -> LagcurveError:
    return LagcurveError(
        f"{folder} is a {kind} table, whose data files also hold rows that were deleted or replaced, and "
        f"lagcurve cannot read its log. Export the table to Parquet in another folder, or pass it as a frame."
    )


def _iceberg_versions(folder: Path) -> dict[Path, int]:
    """An Iceberg table's metadata files, each with the version number in its name or -1. Empty for other folders."""
    names = ((file, _ICEBERG_METADATA.fullmatch(file.name)) for file in (folder / "metadata").glob("[!.]*"))
    versions = {file: int(name[1] or -1) for file, name in names if name}
    # Other programs also write files called *.metadata.json.
    is_table = any(number >= 0 and _field(file, "table-uuid") for file, number in versions.items())
    return versions if is_table or (versions and any((folder / "metadata").glob("*.avro"))) else {}


def _current_metadata(folder: Path) -> Path:
    """The Iceberg metadata file with the highest version.

    Only a catalog knows for certain which is current, so any sign of another answer is refused.
    """
    everything = _iceberg_versions(folder)
    versions = _of_last_table(everything)
    highest = max(versions.values())
    newest = sorted(file for file, number in versions.items() if number == highest)
    hint_file = folder / "metadata" / "version-hint.text"
    hint = hint_file.read_text("utf-8", "replace").strip() if hint_file.is_file() else ""
    hinted = [
        file
        for file in newest
        if not hint or hint in (str(highest), file.name, file.name.removesuffix(".metadata.json"))
    ]
    if highest <= 0 and len(versions) < len(everything):
        doubt = "it has the metadata of several tables, and the last may be only a failed attempt to make one"
    elif not hinted:
        doubt = f"its {hint_file.name} says {hint[:80]!r}, but the newest is {newest[0].name}"
    elif len(hinted) > 1:
        doubt = f"{listed(file.name for file in hinted)} have the same number"
    else:
        return hinted[0]
    raise LagcurveError(
        f"Cannot tell which version of the Iceberg table {folder} is current: {doubt}. Pass the path of the "
        f".metadata.json file that its catalog names, or pl.scan_iceberg(table)."
    )


def _of_last_table(versions: dict[Path, int]) -> dict[Path, int]:
    """The versions of the newest table in the folder.

    A table that is dropped and made again leaves its predecessor's versions, which may be higher.
    """
    ids = {file: _field(file, "table-uuid") for file in versions}
    if len(set(ids.values()) - {""}) < 2:
        return versions
    last = max(versions, key=lambda file: int(_field(file, "last-updated-ms") or 0))
    return {file: number for file, number in versions.items() if ids[file] in (ids[last], "")}


def _field(metadata: Path, key: str) -> str:
    """The value of `key` near the start of an Iceberg metadata file, or "". The whole file may be very long."""
    try:
        with (gzip.open if ".gz" in metadata.suffixes else open)(metadata, "rb") as file:
            head = file.read(_HEAD_BYTES).decode("latin1")
    except (OSError, EOFError):
        return ""
    found = re.search(rf'"{key}"\s*:\s*"?([0-9a-fA-F-]+)', head)
    return found[1] if found else ""
