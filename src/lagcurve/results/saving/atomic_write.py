"""Files that appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from lagcurve.errors import LagcurveError, as_path
from lagcurve.results.saving.staging import staged


def require_writable(path: str | os.PathLike[str]) -> Path:
    """The resolved path, if a file can be written there."""
    target = as_path("path", path).resolve()
    if target.exists() and not target.is_file():
        raise LagcurveError(f"Cannot write {path}: it is a folder or a device. Give a file's name.")
    if not target.parent.is_dir():
        raise LagcurveError(f"Cannot write {path}: there is no folder {target.parent}. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise LagcurveError(f"Cannot write {path}: its folder is read-only. Choose another.")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path`, and its permissions, if all goes well."""
    target = require_writable(path)
    try:
        with staged(target.parent, target.suffix) as partial:
            if target.exists():
                partial.touch(mode=0o600)
                partial.chmod(target.stat().st_mode & 0o777 | 0o200)
            yield partial
            partial.replace(target)
    except (OSError, pl.exceptions.PolarsError) as error:
        cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise LagcurveError(
            f"Cannot write {path} ({cause}). Check the folder's permissions and space."
        ) from error
