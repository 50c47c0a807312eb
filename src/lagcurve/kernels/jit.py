"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function, **options: Any) -> Function:
    """Compile without the GIL, cached on disk wherever numba finds a folder it may write to."""
    try:
        return cast(Function, numba.njit(function, cache=True, nogil=True, error_model="numpy", **options))
    except RuntimeError:
        return cast(Function, numba.njit(function, nogil=True, error_model="numpy", **options))


def summing_kernel(function: Function) -> Function:
    """A kernel whose sums may be taken in another order, which lets them use vector instructions."""
    return kernel(function, fastmath={"reassoc", "contract"})
