"""Polars' printed text of a rule: made readable, and checked for parts that Polars left out.

A saved fit that has no fingerprint of a rule can compare it by this text alone.
"""

import re
from dataclasses import dataclass, field
from functools import cache

import polars as pl

from lagcurve.polars_internals.self_test import require_passing

_TOKEN = re.compile(r'"[^"]*"|[()\[\]]|[^()\[\]"]+|"')
_CLOSING = {"(": ")", "[": "]"}
_UNTYPED = re.compile(r"\bdyn (?:int|float): ")
_QUOTED = re.compile(r"""\"[^"]*\"|'[^']*'""")
_PRINTED_WHOLE = {
    *("at", "during", "when", "then", "otherwise", "alias", "cast", "strict_cast", "coalesce", "fill_null"),
    *("is_in", "is_nan", "is_not_nan", "is_null", "is_not_null", "not", "starts_with", "ends_with", "year"),
    *("abs", "ceil", "floor", "exp", "log", "negate", "pow", "sqrt", "clip", "clip_max", "clip_min", "month"),
    *("max_horizontal", "min_horizontal"),
}
"""The methods whose arguments Polars prints in full."""


@dataclass
class _Group:
    """The text between a pair of brackets, with the groups nested in it."""

    opening: str
    parts: list["_Group | str"] = field(default_factory=list)

    @property
    def shape(self) -> str:
        return "".join(part.opening if isinstance(part, _Group) else "." for part in self.parts)

    def inside(self) -> str:
        """The group's text without redundant brackets.

        Polars writes an operation as [(left) operator (right)], and a method's arguments as ([arguments]).
        """
        if self.opening == "[" and self.shape == "(.(":
            return "".join(
                part if isinstance(part, str) else "".join(map(str, part.parts)) for part in self.parts
            )
        only = self.parts[0] if self.shape == "[" else None
        if isinstance(only, _Group) and (self.opening == "(" or only.shape == "(.("):
            return only.inside()
        return "".join(map(str, self.parts))

    def __str__(self) -> str:
        opening = "(" if self.shape == "(.(" else self.opening
        return opening + self.inside() + _CLOSING[opening]


def readable(text: str) -> str:
    """A printed expression without the brackets and type names that only Polars needs.

    Text whose brackets do not pair up, as when a name holds a quote, stays as it is.
    """
    require_passing(_first_fault, "prints expressions", "a rule could be misread")
    return _simplified(text)


def may_omit(text: str) -> bool:
    """Whether Polars may have left part of a rule out of this text. SQL is kept as it was written."""
    require_passing(_first_fault, "prints expressions", "a rule could be misread")
    return _looks_abridged(text)


def _simplified(text: str) -> str:
    groups = [_Group("")]
    for token in _TOKEN.findall(text):
        if token in _CLOSING:
            groups.append(_Group(token))
            groups[-2].parts.append(groups[-1])
        elif token in _CLOSING.values():
            if _CLOSING.get(groups.pop().opening) != token:
                return text
        else:
            groups[-1].parts.append(token if token[0] == '"' else _UNTYPED.sub("", token))
    return groups[0].inside() if len(groups) == 1 else text


def _looks_abridged(text: str) -> bool:
    bare = _QUOTED.sub("", text)
    methods = set(re.findall(r"\.([a-z_]+)\(", bare))
    return "…" in text or "Series" in bare or "[...]" in bare or not methods <= _PRINTED_WHOLE


@cache
def _first_fault() -> str | None:
    x = pl.col("x")
    printed = str(pl.coalesce(x, (x > 1) & x.is_null()))
    if _simplified(printed) != 'col("x").coalesce((col("x") > 1) & col("x").is_null())':
        return f"a known rule is printed as {printed}"
    if _looks_abridged(printed) or not _looks_abridged(str(x + pl.Series([1, 2]))):
        return "an abridged rule cannot be told from a whole one"
    return None
