"""How every kernel is compiled: once, for the types that its annotations give, and when it is first needed.

A kernel allocates nothing and uses no whole-array operation, since each of those takes as long to compile as a loop.
"""

import gc
import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import update_wrapper
from typing import Annotated, Any, NamedTuple, TypeVar, cast, get_args

import numba
import numpy as np

from lagcurve.arrays import Array
from lagcurve.kernels.compilation.disk_cache import OptionalCache

Function = TypeVar("Function", bound=Callable[..., Any])
_Array = TypeVar("_Array")


class Form(NamedTuple):
    """The type of an array's elements, and its number of axes."""

    dtype: type
    axes: int = 1


Vector = Annotated[Array, Form(np.float64)]
Table = Annotated[Array, Form(np.float64, 2)]
Tables = Annotated[Array, Form(np.float64, 3)]
Stored = Annotated[Array, Form(np.float32, 2)]
"""Rows × columns of a design matrix."""
Indices = Annotated[Array, Form(np.int64)]
IndexTable = Annotated[Array, Form(np.int64, 2)]
RowNumbers = Annotated[Array, Form(np.int32)]
Mask = Annotated[Array, Form(np.bool_)]
Bytes = Annotated[Array, Form(np.uint8)]
Out = Annotated[_Array, "written to"]
"""An array that the kernel writes to. It must be contiguous and of the right type; other arrays are converted."""

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_ANY_ORDER = {"reassoc", "contract"}
_compiling = threading.RLock()


class Kernel:
    """A function that runs compiled, without the GIL. It is cached on disk wherever numba may write."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(self, function)
        self.name = f"{function.__module__}.{function.__name__}"
        self._dispatcher, self._is_ready = _dispatcher(function, _OPTIONS | options), False
        self._hints = [each.annotation for each in inspect.signature(function).parameters.values()]
        self._converted = [
            (place, form.dtype)
            for place, (form, is_written) in enumerate(map(_form_of, self._hints))
            if form and not is_written
        ]

    def __call__(self, *given: Any) -> Any:
        arguments = list(given)
        for place, dtype in self._converted:
            arguments[place] = np.ascontiguousarray(arguments[place], dtype)
        return (self._dispatcher if self._is_ready else self.compile())(*arguments)

    def __reduce__(self) -> str:
        return self.name.rpartition(".")[2]

    def compile(self) -> Any:
        """Compile it or load it from the cache, unless that is done. Returns numba's dispatcher."""
        dispatcher = self._dispatcher
        if hasattr(dispatcher, "compile"):
            with _compiling, _without_collection():
                if not dispatcher.signatures:
                    dispatcher.compile(tuple(map(_numba_type, self._hints)))
                    dispatcher.disable_compile()
        self._is_ready = True
        return dispatcher

    @property
    def is_uncached(self) -> bool:
        """Whether it has yet to be compiled, and another process that did so could leave it in the cache."""
        cache = None if self._is_ready else getattr(self._dispatcher, "_cache", None)
        return isinstance(cache, OptionalCache) and cache.is_empty


def kernel(function: Function) -> Function:
    """Make the function a `Kernel`, compiled for the types of its annotations."""
    return cast(Function, Kernel(function))


def summing_kernel(function: Function) -> Function:
    """A kernel whose sums may be taken in another order, which lets them use vector instructions."""
    return cast(Function, Kernel(function, fastmath=_ANY_ORDER))


def subroutine(function: Function) -> Function:
    """A function that only kernels call."""
    return cast(Function, _dispatcher(function, _OPTIONS | {"no_cpython_wrapper": True}))


def summing_subroutine(function: Function) -> Function:
    """A `subroutine` whose sums may be taken in another order."""
    options = {"no_cpython_wrapper": True, "fastmath": _ANY_ORDER}
    return cast(Function, _dispatcher(function, _OPTIONS | options))


def _dispatcher(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    try:
        dispatcher = numba.njit(function, cache=True, **options)
    except (RuntimeError, OSError):
        return numba.njit(function, **options)
    if hasattr(dispatcher, "_cache"):
        dispatcher._cache = OptionalCache(dispatcher._cache)
    return dispatcher


def _form_of(hint: Any) -> tuple[Form | None, bool]:
    """The form of an annotated array, and whether it is written to."""
    _, *notes = get_args(hint) or [None]
    return (notes[0], len(notes) > 1) if notes else (None, False)


def _numba_type(hint: Any) -> Any:
    form, is_written = _form_of(hint)
    if form is not None:
        return numba.types.Array(numba.from_dtype(np.dtype(form.dtype)), form.axes, "C", not is_written)
    if hasattr(hint, "_fields"):
        return numba.types.NamedTuple(list(map(_numba_type, hint.__annotations__.values())), hint)
    return numba.typeof(hint())


@contextmanager
def _without_collection() -> Iterator[None]:
    """Compiling makes so many objects that looking for garbage among them would take a seventh of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
