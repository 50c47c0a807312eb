"""The method call behind an operation of a Polars expression, read from its serialised form (`Operation.outline`)."""

import io
import re
from collections.abc import Callable
from functools import cache
from typing import Any

import polars as pl

from lagcurve.polars_internals import tree
from lagcurve.polars_internals.self_test import require_passing

Writer = Callable[[Any], str]
"""Gives the text of an argument: a plain value, the list of a Series' values, or the bytes of a pickled function."""

_ARROW_STREAM = b"\xff\xff\xff\xff"
"""How the bytes of a serialised Series start."""
_PICKLE = re.compile(rb"\x80[\x04\x05]\x95")
_METHODS = {
    "EqValidity": "eq_missing",
    "NotEqValidity": "ne_missing",
    "Not": "not_",
    "StringExpr": "str",
    "TemporalExpr": "dt",
    "ListExpr": "list",
    "ArrayExpr": "arr",
    "StructExpr": "struct",
    "Categorical": "cat",
    "AnonymousFunction": "map_batches",
}
_DEFAULTS = (
    ("nulls_equal", False),
    ("closed", "Both"),
    ("options", "Strict"),
    ("mode", "HalfToEven"),
    ("return_dtype", None),
)
"""Arguments at their defaults, which are left out."""


def method_call(operation: tree.Operation, write: Writer) -> tuple[str, list[str]]:
    """The name of the operation's method, such as `str.contains`, and its arguments other than expressions."""
    require_passing(_first_fault, "serialises expressions", "a rule could be misread")
    return _call(operation.outline, write)


def pickled_functions(operation: tree.Operation) -> list[bytes]:
    """The pickle of each Python function that the operation calls, apart from those in its inputs."""
    require_passing(_first_fault, "serialises expressions", "a rule could be misread")
    return [pickled for part in tree.nested_parts(operation.outline) if (pickled := _pickle_in(part))]


def _call(outline: Any, write: Writer) -> tuple[str, list[str]]:
    path: list[str] = []
    content = outline
    while True:
        if isinstance(content, str):
            path, content = [*path, content], {}
        kind = next(iter(content)) if isinstance(content, dict) and len(content) == 1 else ""
        if not kind or not kind[0].isupper():
            break
        path, content = [*path, kind], content[kind]
        if kind in ("Function", "BinaryExpr"):
            content = content["function" if kind == "Function" else "op"]
        elif isinstance(content, str) and kind not in (*_METHODS, *tree.FAMILIES):
            break
    names = [name for name in path if name not in ("Function", "BinaryExpr", *tree.FAMILIES)]
    method = ".".join(_METHODS.get(name, _snake_case(name)) for name in names)
    if names == ["AnonymousFunction"]:
        content = content["function"]
    if (names, content) == (["Pow"], "Generic"):
        content = {}
    if names == ["Clip"]:
        return {(True, False): "clip_min", (False, True): "clip_max"}.get(tuple(content.values()), method), []
    if not isinstance(content, dict) or content == tree.INPUT:
        return method, [] if _is_input(content) else [_option(content, write)]
    kept = {
        key: value for key, value in content.items() if not _is_input(value) and (key, value) not in _DEFAULTS
    }
    return method, [_argument(key, value, write) for key, value in kept.items()]


def _argument(key: str, value: Any, write: Writer) -> str:
    if (key, value) == ("options", "NonStrict"):
        return "strict=False"
    if key in ("closed", "mode") and isinstance(value, str):
        value = _snake_case(value)
    return _option(value, write) if key == "dtype" else f"{key}={_option(value, write)}"


def _is_input(value: Any) -> bool:
    return value == tree.INPUT or (isinstance(value, list) and bool(value) and all(map(_is_input, value)))


def _option(value: Any, write: Writer) -> str:
    if (raw := _as_bytes(value)).startswith(_ARROW_STREAM):
        return write(pl.read_ipc_stream(io.BytesIO(raw)).to_series().to_list())
    if pickled := _pickle_in(value):
        return write(pickled)
    if isinstance(value, list):
        return f"[{', '.join(_option(each, write) for each in value)}]"
    if not isinstance(value, dict):
        return write(value)
    if list(value) in (["Literal"], ["strings"]):
        (inner,) = value.values()
        return inner if isinstance(inner, str) else _option(inner, write)
    return ", ".join(f"{name}({_option(each, write)})" for name, each in value.items())


def _snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()


def _as_bytes(part: Any) -> bytes:
    """The bytes that a part of an outline lists as integers. Empty if it is anything else."""
    is_bytes = isinstance(part, list) and all(type(each) is int and 0 <= each < 256 for each in part)
    return bytes(part) if is_bytes else b""


def _pickle_in(part: Any) -> bytes:
    """The pickled Python function in a part of an outline, without Polars' header. Empty if there is none."""
    raw = _as_bytes(part)
    start = None if raw.startswith(_ARROW_STREAM) else _PICKLE.search(raw)
    return raw[start.start() :] if start else b""


@cache
def _first_fault() -> str | None:
    x = pl.col("x")
    for expression, expected in (
        (x.is_between(x, x), ("is_between", [])),
        (x.is_between(x, x, closed="left"), ("is_between", ["closed=left"])),
        (x.cast(pl.Int8, strict=False), ("cast", ["Int8", "strict=False"])),
        (x.clip(x), ("clip_min", [])),
        (x.str.to_lowercase(), ("str.lowercase", [])),
    ):
        if (found := _call(tree.take_apart(expression).outline, str)) != expected:
            return f"the call {expected} is read as {found}"
    parts = tree.nested_parts(tree.take_apart(x.cast(pl.Enum(["level"]))).outline)
    found_levels = any(_as_bytes(part).startswith(_ARROW_STREAM) for part in parts)
    return None if found_levels else "the levels of an Enum cannot be found"
