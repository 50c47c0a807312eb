"""A Python function inside a rule, known by a digest of its code and of the values that it reads."""

import hashlib
import pickle
import sys
import sysconfig
from collections.abc import Collection, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import polars as pl

from lagcurve.polars_internals.method_calls import pickled_functions
from lagcurve.polars_internals.tree import Operation

_PLAIN = (type(None), bool, int, float, complex, str, bytes)


def function_text(pickled: bytes) -> str:
    """How a transcript writes a pickled function: by a digest, in which its file, lines and name do not count."""
    return f"<Python function {hashlib.sha256(_function_parts(pickled).encode()).hexdigest()[:16]}>"


def words_in_functions(operation: Operation, words: Collection[str]) -> list[str]:
    """The `words` that occur as strings in a Python function that the operation calls."""
    functions = map(_function_parts, pickled_functions(operation))
    return [word for parts in functions for word in words if repr(word) in parts]


def _function_parts(pickled: bytes) -> str:
    """A function's code and the values that it reads, as text. Polars has just made the pickle, in this process."""
    return repr(list(_parts(pickle.loads(pickled), [])))


def _parts(value: Any, within: list[int]) -> Iterator[object]:
    """A value taken apart into plain ones that are the same in every process.

    `within` has the ids of the objects that lead to this one, since a function may refer to itself.
    """
    if type(value) in _PLAIN:
        yield value
    elif id(value) in within:
        yield within.index(id(value))
    elif isinstance(value, set | frozenset):
        yield sorted(repr(list(_parts(each, [*within, id(value)]))) for each in value)
    else:
        yield [part for each in _contents(value) for part in _parts(each, [*within, id(value)])]


def _contents(value: Any) -> list[Any]:
    """The members that identify a value: a container's items, a function's code and inputs, or its pickled state."""
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, FunctionType):
        return _of_function(value)
    if isinstance(value, type):
        own = [] if _is_installed(value.__module__) else vars(value).values()
        return [value.__qualname__, *(each for each in own if isinstance(each, FunctionType))]
    if isinstance(value, pl.Series):
        return [str(value.dtype), value.to_list()]
    if isinstance(value, pl.DataFrame):
        return [value.to_dict()]
    try:
        reduced = value.__reduce_ex__(4)
    except (TypeError, pickle.PicklingError):
        return [type(value)]
    if isinstance(reduced, str):
        return [reduced]
    return [list(each) if isinstance(each, Iterator) else each for each in reduced]


def _of_function(function: FunctionType) -> list[Any]:
    held = [[cell.cell_contents for cell in function.__closure__ or ()], function.__defaults__]
    if _is_installed(function.__module__):
        return [function.__module__, function.__qualname__, *held]
    names = sorted(set(_names(function.__code__)))
    read = {name: function.__globals__[name] for name in names if name in function.__globals__}
    # A module of the user's own may be edited between two runs.
    modules = [each for each in read.values() if isinstance(each, ModuleType)]
    members = [vars(each).get(name) for each in modules if not _is_installed(each.__name__) for name in names]
    return [function.__code__, function.__kwdefaults__, read, members, *held]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_installed(module: str | None) -> bool:
    """Whether a module is a library's. Its functions are known by name, as their globals vary from run to run."""
    if module == "__main__":
        return False
    file = Path(getattr(sys.modules.get(module or ""), "__file__", None) or "")
    package = (module or "").partition(".")[0]
    in_library = file.is_relative_to(sysconfig.get_path("purelib")) or "site-packages" in file.parts
    return in_library or package in (*sys.stdlib_module_names, "polars")
