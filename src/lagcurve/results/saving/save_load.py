"""A fit as a folder: one JSON manifest, and Parquet files that are named after their contents.

Replacing the manifest is the one step that switches a folder from an old fit to a new one.
"""

import hashlib
import json
import os
import random
import re
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import polars as pl

from lagcurve.engine.forks import require_threads
from lagcurve.engine.shards import Shards, Threads
from lagcurve.engine.storage.store import DiskShard, MemoryShard, Shard
from lagcurve.errors import LagcurveError, as_path
from lagcurve.panel.rows.flow import ELIGIBLE, FlowStep, migrated
from lagcurve.results.inference.fit_data import FitData, FurtherOutcome, Tables
from lagcurve.results.metadata import FitMetadata
from lagcurve.results.saving.staging import clear_abandoned, is_staged, staged
from lagcurve.shard_keys import INFLUENCE

FORMAT = 3
"""The version of the saved format. Earlier ones lack some fields and columns, which then have their defaults. They
also have one row for each unit and one count of its time zeros, so their readers would misread this one."""
MANIFEST = "lagcurve-fit.json"
IN_MEMORY_BYTES = 64_000_000
_SWITCHING = "switching"
_PATIENCE_SECONDS = 10.0
_FILE_NAME = re.compile(r"[a-z_]+-([0-9a-f]{32})\.parquet")


@dataclass(frozen=True)
class _SavedShard(DiskShard):
    """A shard of a loaded fit that is too large to hold in memory, read from its Parquet file at each use."""

    file: str

    def table(self, name: str, columns: list[str] | None = None) -> pl.DataFrame:
        try:
            return _read(self.folder / self.file, columns)
        except (OSError, pl.exceptions.PolarsError) as error:
            raise LagcurveError(
                f"This fit reads its units from {self.folder}, which has changed since it was loaded. Load it again."
            ) from error


def require_target(path: str | os.PathLike[str]) -> Path:
    """The folder to save to, if nothing there would be lost but an earlier fit."""
    folder = as_path("path", path).resolve()
    if (folder / MANIFEST).is_file():
        _require_known_format(folder, _parsed(folder) or {})
    elif folder.exists() and not (folder.is_dir() and all(map(_is_left_by_a_save, folder.iterdir()))):
        raise LagcurveError(
            f"{folder} exists and is not a saved fit, so it is left alone. Choose a new folder."
        )
    elif not folder.parent.is_dir():
        raise LagcurveError(f"Cannot save to {folder}: there is no folder {folder.parent}. Create it first.")
    return folder


def _is_left_by_a_save(path: Path) -> bool:
    """Whether `path` is left from a killed or running save. Digests tell such files from the user's own."""
    if match := _FILE_NAME.fullmatch(path.name):
        return path.is_file() and _digest(path) == match[1]
    # A save that is running may have put the manifest there just now.
    return is_staged(path) or path.name == MANIFEST


def write_fit(path: str | os.PathLike[str], data: FitData) -> None:
    """Save to a folder, which keeps any earlier fit whole until the new one is complete."""
    require_threads(files=True)
    try:
        folder = require_target(path)
        clear_abandoned(folder.parent)
        if not folder.exists():
            with staged(folder.parent) as staging:
                _write_contents(staging, data)
                try:
                    staging.rename(folder)
                    return
                except OSError:
                    # Another save may have made the folder in the meantime.
                    if not require_target(folder).exists():
                        raise
        with staged(folder) as staging:
            _write_contents(staging, data)
            _wait_for_turn(staging)
            _replace_contents(staging, folder)
    except (OSError, pl.exceptions.PolarsError) as error:
        raise LagcurveError(
            f"Cannot save to {path} ({getattr(error, 'strerror', None) or error}). Check the folder's "
            f"permissions and free space."
        ) from error


def _write_contents(staging: Path, data: FitData) -> None:
    staging.mkdir()
    first, *others = (
        [_write(staging, "units", shard.table(INFLUENCE)) for shard in units.items]
        for units in data.imputations
    )
    description = asdict(data.metadata)
    files = {
        name: _write(staging, name, table) for name, table in vars(data.tables).items() if table is not None
    }
    content: dict[str, Any] = {
        "description": description,
        "tables": files,
        "units": first,
        "further_imputations": others,
    }
    # A further outcome records only what it does not share with the primary.
    content["further_outcomes"] = [
        {
            "description": {
                key: value for key, value in asdict(each.metadata).items() if value != description[key]
            },
            "tables": {
                name: _write(staging, name, table)
                for name, table in vars(each.tables).items()
                if table is not None and not _is_same(table, getattr(data.tables, name))
            },
            "weights_of": each.weights_of,
        }
        for each in data.further
    ]
    manifest = {"format": FORMAT, **content, "checksum": _checksum(content)}
    (staging / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n", "utf-8")
    _flush(staging / MANIFEST)


def _is_same(table: pl.DataFrame, other: pl.DataFrame) -> bool:
    return table.schema == other.schema and table.equals(other)


def _wait_for_turn(staging: Path) -> None:
    """Wait until no other save is switching the folder. Two at once would each remove the other's files."""
    folder, deadline = staging.parent, time.monotonic() + _PATIENCE_SECONDS
    while True:
        (staging / _SWITCHING).touch()
        running = (each for each in folder.iterdir() if each != staging and is_staged(each))
        others = [each for each in running if (each / _SWITCHING).exists()]
        if not others:
            return
        (staging / _SWITCHING).unlink()
        if time.monotonic() > deadline:
            raise LagcurveError(
                f"Another process is saving to {folder}. Wait for it, or choose another folder. If none is, "
                f"delete {others[0]}."
            )
        time.sleep(random.SystemRandom().uniform(0.01, 0.1))
        clear_abandoned(folder)


def read_fit(path: str | os.PathLike[str]) -> FitData:
    """Load a saved fit, after checking its manifest and files against their digests."""
    require_threads(files=True)
    folder = as_path("path", path).resolve()
    if not (folder / MANIFEST).is_file():
        why = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
        raise LagcurveError(f"{folder} is not a saved fit: {why}. Give the folder that fit.save wrote.")
    manifest = _parsed(folder)
    if manifest is None:
        raise _damaged(folder, f"{MANIFEST} cannot be read")
    _require_known_format(folder, manifest)
    content = {key: value for key, value in manifest.items() if key not in ("format", "checksum")}
    if manifest.get("checksum") != _checksum(content) or manifest.get("format") not in range(1, FORMAT + 1):
        raise _damaged(folder, f"{MANIFEST} has been changed")
    try:
        metadata = _metadata(content["description"])
        tables = _read_tables(folder, content["tables"])
        further = tuple(
            FurtherOutcome(
                _metadata(content["description"] | each["description"]),
                Tables.of(tables | _read_tables(folder, each["tables"])),
                tuple(each["weights_of"]),
            )
            for each in content.get("further_outcomes", ())
        )
        if not metadata.floored:
            metadata = metadata.with_floored(tables["diagnostics"])
        unit_files = [
            [_verified(folder, file) for file in files]
            for files in (content["units"], *content.get("further_imputations", ()))
        ]
        room, threads = IN_MEMORY_BYTES / len(unit_files), Threads(pl.thread_pool_size())
        imputations = tuple(Shards(_shards(files, room), threads) for files in unit_files)
        return FitData(metadata, Tables.of(tables), imputations, further)
    except (KeyError, TypeError, AttributeError, OSError, pl.exceptions.PolarsError) as error:
        raise _damaged(folder, f"it cannot be read ({error!r})") from error


def _read_tables(folder: Path, files: dict[str, str]) -> dict[str, pl.DataFrame]:
    return {name: _read(_verified(folder, file)) for name, file in files.items()}


def _metadata(description: dict[str, Any]) -> FitMetadata:
    # A later version may add to the description without changing the format.
    known = {field.name for field in fields(FitMetadata)}
    metadata = FitMetadata(**{key: value for key, value in description.items() if key in known})
    if metadata.attrition:
        return replace(metadata, attrition=[FlowStep(*step) for step in metadata.attrition])
    return replace(
        metadata,
        attrition=migrated(description.get("flow", {}), metadata.rows, metadata.units),
        criteria={} if metadata.eligible is None else {ELIGIBLE: metadata.eligible},
    )


def _shards(files: list[Path], room: float) -> tuple[Shard, ...]:
    """The files as shards: in memory if together they take at most `room` bytes, and otherwise left on disk."""
    held: list[Shard] = []
    size = 0.0
    for file in files:
        table = _read(file) if file.stat().st_size <= room else None
        if table is None or (size := size + table.estimated_size()) > room:
            return tuple(_SavedShard(file.parent, file.name) for file in files)
        held.append(MemoryShard(tables={INFLUENCE: table}))
    return tuple(held)


def _read(file: Path, columns: list[str] | None = None) -> pl.DataFrame:
    frame = pl.scan_parquet(file, glob=False, hive_partitioning=False)
    return (frame if columns is None else frame.select(columns)).collect().rechunk()


def _write(folder: Path, name: str, table: pl.DataFrame) -> str:
    """Write a table as `{name}-{digest}.parquet`, and return that file name."""
    partial = folder / "partial"
    with partial.open("wb") as file:
        table.write_parquet(file)
    _flush(partial)
    return partial.replace(folder / f"{name}-{_digest(partial)}.parquet").name


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _replace_contents(staging: Path, folder: Path) -> None:
    new = {file.name for file in staging.iterdir()} - {_SWITCHING}
    for name in [*(new - {MANIFEST}), MANIFEST]:
        (staging / name).replace(folder / name)
    for file in folder.iterdir():
        if _FILE_NAME.fullmatch(file.name) and file.name not in new:
            file.unlink()


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def _checksum(content: Mapping[str, Any]) -> str:
    # The order of the keys counts: that of the policies says which values are whose.
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def _verified(folder: Path, name: str) -> Path:
    match = _FILE_NAME.fullmatch(name)
    if match is None or not (folder / name).is_file():
        raise _damaged(folder, f"{name!r} is missing")
    if _digest(folder / name) != match[1]:
        raise _damaged(folder, f"{name!r} has been changed or cut short")
    return folder / name


def _parsed(folder: Path) -> dict[str, Any] | None:
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except (ValueError, OSError, RecursionError):
        return None
    return manifest if isinstance(manifest, dict) else None


def _require_known_format(folder: Path, manifest: dict[str, Any]) -> None:
    number = manifest.get("format")
    if isinstance(number, int) and number > FORMAT:
        raise LagcurveError(
            f"{folder} was saved by a newer lagcurve, in format {number}, and this one knows formats up to "
            f"{FORMAT}. Upgrade lagcurve."
        )


def _damaged(folder: Path, what: str) -> LagcurveError:
    return LagcurveError(
        f"The saved fit in {folder} is damaged: {what}. Restore the folder, or save the fit again."
    )
