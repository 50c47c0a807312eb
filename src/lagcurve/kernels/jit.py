"""How every kernel is compiled."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


class _OptionalCache:
    """numba's cache of one kernel. If its disk is full or its files are damaged, the kernel is just compiled."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return self._cache.load_overload(*arguments)
        except Exception:
            self._forget()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            self._cache.save_overload(*arguments)
        except Exception:
            self._forget()

    def _forget(self) -> None:
        """Remove the cache's index. It is written first, so it may point at older code, or that for other types."""
        with suppress(OSError, AttributeError):
            Path(self._cache._cache_file._index_path).unlink()


def kernel(function: Function, **options: Any) -> Function:
    """Compile without the GIL, cached on disk wherever numba finds a folder it may write to."""
    try:
        compiled = numba.njit(function, cache=True, nogil=True, error_model="numpy", **options)
    except (RuntimeError, OSError):
        return cast(Function, numba.njit(function, nogil=True, error_model="numpy", **options))
    if hasattr(compiled, "_cache"):
        compiled._cache = _OptionalCache(compiled._cache)
    return cast(Function, compiled)


def summing_kernel(function: Function) -> Function:
    """A kernel whose sums may be taken in another order, which lets them use vector instructions."""
    return kernel(function, fastmath={"reassoc", "contract"})
