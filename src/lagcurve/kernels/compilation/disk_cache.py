"""numba's cache on disk, made safe against a full disk and against files that are damaged or out of date."""

from contextlib import suppress
from pathlib import Path
from typing import Any


class OptionalCache:
    """numba's cache of one kernel. If its disk is full or its files are damaged, the kernel is just compiled."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    @property
    def is_empty(self) -> bool:
        """Whether it holds nothing for the kernel's present source."""
        try:
            return not self._cache._cache_file._load_index()
        except Exception:
            return True

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return self._cache.load_overload(*arguments)
        except Exception:
            self._forget()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            if self.is_empty:
                self._forget()
            self._cache.save_overload(*arguments)
        except Exception:
            self._forget()

    def _forget(self) -> None:
        """Remove the cache's files. Its index is written before the code, so it could point at older code."""
        with suppress(OSError, AttributeError):
            index = Path(self._cache._cache_file._index_path)
            for path in index.parent.iterdir():
                if path.name.startswith(f"{index.stem}.") and path.suffix in (".nbi", ".nbc"):
                    path.unlink(missing_ok=True)
