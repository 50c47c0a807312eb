"""What Spark and Hadoop jobs leave among their output: files that were never committed, or were replaced."""

import re
from collections.abc import Iterable
from pathlib import Path

from lagcurve.errors import LagcurveError, counted, warn

STAGING_FOLDERS = ("_temporary", "__magic", "_impala_insert_staging")
_REMOVED = re.compile(r'"removed"\s*:\s*\[([^\]]*)\]')


def check_committed(root: Path, files: list[Path]) -> None:
    """Refuse files under `root` that Spark's records do not count, and warn if the job has not finished."""
    below = {above for parent in {file.parent for file in files} for above in (parent, *parent.parents)}
    for folder in sorted(each for each in below if each.is_relative_to(root)):
        if stale := _not_in_stream_log(folder, files) or _not_in_commit_markers(folder, files):
            raise LagcurveError(
                f"{folder} has {counted(len(stale), 'file')} that Spark's records there do not count as part of "
                f"the table, such as {stale[0].name}. Remove what is left over, or export the table again to an "
                f"empty folder."
            )
        staged = (file for name in STAGING_FOLDERS for file in (folder / name).rglob("part*"))
        if not (folder / "_SUCCESS").exists() and (file := next(staged, None)):
            warn(
                f"The job that wrote {folder} has not finished: there is no _SUCCESS, and files such as "
                f"{file.relative_to(folder)} are left out. Rows may be missing. Run the job again, or remove "
                f"the staging folder if the table is complete."
            )


def _not_in_stream_log(folder: Path, files: list[Path]) -> list[Path]:
    """The files that are missing from a Spark streaming query's log of the batches that it completed."""
    log = folder / "_spark_metadata"
    if not log.is_dir():
        return []
    committed = set(re.findall(r'/([^/"]+)"', _joined(log.glob("[0-9]*"))))
    return [file for file in files if file.is_relative_to(folder) and file.name not in committed]


def _not_in_commit_markers(folder: Path, files: list[Path]) -> list[Path]:
    """The files that Databricks' markers show to be replaced or never committed.

    It marks the start and the commit of each write, whose number is in its files' names.
    """
    started = {marker.name.removeprefix("_started_") for marker in folder.glob("_started_*")}
    aborted = [f"-tid-{number}-" for number in started if not (folder / f"_committed_{number}").exists()]
    removed = set(re.findall(r'"([^"]+)"', ",".join(_REMOVED.findall(_joined(folder.glob("_committed_*"))))))
    if not (aborted or removed):
        return []
    return [
        file
        for file in files
        if file.parent == folder and (file.name in removed or any(tid in file.name for tid in aborted))
    ]


def _joined(records: Iterable[Path]) -> str:
    return "\n".join(record.read_text("utf-8", "replace") for record in records if record.is_file())
