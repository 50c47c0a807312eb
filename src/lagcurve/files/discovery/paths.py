"""The files behind a path, glob or folder, their format, and the columns in Hive folder names."""

import glob
import re
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

from lagcurve.engine.storage.scratch import FOLDER_PREFIXES
from lagcurve.errors import LagcurveError, listed, without_password
from lagcurve.files.discovery import table_formats
from lagcurve.files.discovery.spark_output import STAGING_FOLDERS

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


class NoDataError(LagcurveError):
    """A path that leads to no data file."""


@dataclass(frozen=True)
class FoundFiles:
    """The files that a path, glob or folder leads to, and their format."""

    pattern: str
    base: Path
    """The folder in which a relative `pattern` starts."""
    kind: str
    """The format: a value of `FORMATS`, or Delta or Iceberg."""
    files: list[Path]
    """The data files; or, for a Delta or Iceberg table, the files of its log."""
    partitions: dict[str, list[str | None]] = field(default_factory=dict)
    """For each key of a Hive layout, every file's value."""
    searched: Path | None = None
    """The folder that was searched. None if the path names one file, or a Delta or Iceberg table."""

    def again(self) -> "FoundFiles":
        """Search the same path again, for the files that it leads to now."""
        return discover(self.pattern, self.base)


def discover(pattern: str, base: Path | None = None) -> FoundFiles:
    """Find the data files at a path, glob or folder. A relative one starts in `base`, or the working folder."""
    if re.match(r"[a-zA-Z][\w+:]+://", pattern):
        raise LagcurveError(
            f"{without_password(pattern)!r} is not a local path. Download the data, or pass a Polars LazyFrame that "
            f"scans it. For a database, use lc.Query or --database."
        )
    try:
        given = Path(pattern).expanduser()
    except RuntimeError:
        # There is no such user, as with the "~$book.xlsx" that Excel leaves, so the name stands as it is.
        given = Path(pattern)
    base = base or (Path(given.anchor) if given.is_absolute() else Path.cwd())
    path, root = base / given, None
    if not pattern:
        files = []
    elif path.is_dir():
        if logged := table_formats.table_format(path):
            return FoundFiles(pattern, base, logged, table_formats.log_files(path, logged))
        root, files = path, _in_folder(path)
    elif path.exists():
        if not path.is_file():
            raise LagcurveError(
                f"{pattern!r} is a pipe or device, and the data is read twice. Save it to a file."
            )
        if table_formats.is_iceberg_metadata(path):
            return FoundFiles(pattern, base, table_formats.ICEBERG, [path])
        files = [path]
    else:
        root = base.joinpath(*takewhile(lambda part: not set("*?[") & set(part), given.parts))
        files = _matching(given, base, root)
    if not files:
        raise NoDataError(f"No data file found at {pattern!r}. Check the path.")
    files.sort()
    table_formats.require_outside_tables(pattern, (file for file in files if format_of(file) == "Parquet"))
    kind, *others = {format_of(file) for file in files}
    if kind is None or others:
        raise LagcurveError(
            f"Cannot read files ending in {listed(sorted({file.suffix for file in files}))} as one table. "
            f"Use files of one format among {listed(FORMATS, len(FORMATS))}."
        )
    return FoundFiles(pattern, base, kind, files, _partitions(root, files) if root else {}, root)


def format_of(file: Path) -> str | None:
    """The format that a file's name stands for, if any."""
    if file.suffix.lower() not in _COMPRESSED:
        return FORMATS.get(file.suffix.lower())
    kind = FORMATS.get(Path(file.stem).suffix.lower())
    return kind if kind in ("delimited text", "JSON Lines") else None


def _is_hidden(name: str) -> bool:
    """Whether a name is hidden, as Spark's _SUCCESS and Excel's lock files are. A partition key like _k=1 is not."""
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)


def _in_folder(folder: Path) -> list[Path]:
    return [
        file
        for file in folder.rglob("*")
        if format_of(file)
        and file.is_file()
        and not any(map(_is_hidden, file.relative_to(folder).parts))
        and not _is_staged(file, folder)
        and file.name.lower() != "readme.txt"
    ]


def _matching(pattern: Path, base: Path, root: Path) -> list[Path]:
    # A pattern with ** twice matches a file more than once.
    matches = {base / match for match in glob.glob(str(pattern), root_dir=base, recursive=True)}  # noqa: PTH207
    return [
        file
        for file in matches
        if file.is_file() and (format_of(file) or not _is_hidden(file.name)) and not _is_staged(file, root)
    ]


def _is_staged(file: Path, root: Path) -> bool:
    """Whether a file is a job's unfinished output, or lagcurve's own work in a `workdir` among the data."""
    folders = file.relative_to(root).parts[:-1]
    return any(name in STAGING_FOLDERS or name.startswith(FOLDER_PREFIXES) for name in folders)


def _partitions(root: Path, files: list[Path]) -> dict[str, list[str | None]]:
    """For each Hive partition key in the folder names, every file's value."""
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
