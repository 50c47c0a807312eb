"""Any file system as an Arrow one that sees what other processes have just written."""

from typing import Any

import pyarrow as pa
from pyarrow import fs

from lagcurve.errors import LagcurveError


def as_arrow_system(system: Any) -> fs.FileSystem:
    """An Arrow or fsspec file system as an Arrow one that caches no listings."""
    if isinstance(system, fs.PyFileSystem) and type(system.handler) is fs.FSSpecHandler:
        system = system.handler.fs
    if isinstance(system, fs.SubTreeFileSystem):
        return fs.SubTreeFileSystem(system.base_path, as_arrow_system(system.base_fs))
    if isinstance(system, fs.FileSystem):
        return system
    if isinstance(system, type) or not hasattr(system, "invalidate_cache"):
        raise LagcurveError(
            f"filesystem={system!r} is not a file system. Pass an Arrow or fsspec one, such as "
            f"s3fs.S3FileSystem(), or give workdir as a URI."
        )
    return fs.PyFileSystem(_Uncached(system))


class _Uncached(fs.FSSpecHandler):  # type: ignore[misc]
    """fsspec remembers a folder's listing, and would deny a file that another worker has added since."""

    def _forget_listings(self) -> None:
        layer = self.fs
        # A file system may wrap another, which has a cache of its own.
        while hasattr(layer, "invalidate_cache"):
            layer.invalidate_cache()
            layer.dircache.clear()
            layer = vars(layer).get("fs")

    def open_input_stream(self, path: str) -> Any:
        self._forget_listings()
        return pa.BufferReader(self.fs.cat_file(path))

    def get_file_info_selector(self, selector: Any) -> Any:
        self._forget_listings()
        return super().get_file_info_selector(selector)

    def delete_file(self, path: str) -> None:
        self._forget_listings()
        super().delete_file(path)

    def delete_dir(self, path: str) -> None:
        self._forget_listings()
        super().delete_dir(path)
