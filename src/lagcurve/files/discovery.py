"""The files behind a path, glob or folder, their format, and the columns in Hive folder names."""

import glob
import re
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

from lagcurve.errors import LagcurveError, listed

FORMATS = {
    extension: kind
    for kind, extensions in {
        "Parquet": ".parquet .pq",
        "Arrow": ".arrow .ipc .feather",
        "delimited text": ".csv .tsv .txt .tab",
        "JSON Lines": ".jsonl .ndjson",
        "workbook": ".xlsx .xlsm .xls .ods",
        "Stata, SAS or SPSS": ".dta .sas7bdat .xpt .sav .zsav .por",
        "R": ".rds .rdata .rda",
    }.items()
    for extension in extensions.split()
}
_COMPRESSED = (".gz", ".bz2", ".xz")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Found:
    kind: str
    files: list[Path]
    partitions: dict[str, list[str | None]]
    """For each key of a Hive layout, every file's value."""


def discover(pattern: str) -> Found:
    if re.match(r"[a-z][a-z0-9]+://", pattern):
        raise LagcurveError(
            f"{pattern!r} is not a local path. Download the data, or pass a Polars LazyFrame that scans it."
        )
    path = Path(pattern).expanduser().absolute()
    if not pattern:
        root, files = path, []
    elif path.is_dir():
        root, files = path, _in_folder(path)
    elif path.exists():
        if not path.is_file():
            raise LagcurveError(
                f"{pattern!r} is a pipe or device, and the data is read twice. Save it to a file."
            )
        root, files = path.parent, [path]
    else:
        root = Path(*takewhile(lambda part: not set("*?[") & set(part), path.parts))
        matches = map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207
        files = [file for file in matches if file.is_file() and (_kind(file) or not _is_hidden(file.name))]
    if not files:
        raise LagcurveError(f"No data file found at {pattern!r}. Check the path.")
    files.sort()
    kind, *others = {_kind(file) for file in files}
    if kind is None or others:
        raise LagcurveError(
            f"Cannot read files ending in {listed(sorted({file.suffix for file in files}))} as one table. "
            f"Use files of one format among {listed(FORMATS, len(FORMATS))}."
        )
    return Found(kind, files, _partitions(root, files))


def _kind(file: Path) -> str | None:
    if file.suffix.lower() not in _COMPRESSED:
        return FORMATS.get(file.suffix.lower())
    kind = FORMATS.get(Path(file.stem).suffix.lower())
    return kind if kind in ("delimited text", "JSON Lines") else None


def _is_hidden(name: str) -> bool:
    """Such as Spark's _SUCCESS and Excel's lock files. A partition key may start with an underscore."""
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)


def _in_folder(folder: Path) -> list[Path]:
    return [
        file
        for file in folder.rglob("*")
        if _kind(file)
        and file.is_file()
        and not any(map(_is_hidden, file.relative_to(folder).parts))
        and file.name.lower() != "readme.txt"
    ]


def _partitions(root: Path, files: list[Path]) -> dict[str, list[str | None]]:
    keyed = [
        {unquote(key): unquote(value) for key, value in pairs}
        for file in files
        for pairs in [[part.split("=", 1) for part in file.relative_to(root).parts[:-1] if "=" in part]]
    ]
    for file, keys in zip(files, keyed, strict=True):
        if keys.keys() != keyed[0].keys():
            raise LagcurveError(
                f"{file} and {files[0]} lie under different partition keys. Move the one that is not part of "
                f"the table."
            )
    return {key: [None if keys[key] == _HIVE_NULL else keys[key] for keys in keyed] for key in keyed[0]}
