"""A rule as a summary shows it: Polars' own text, without the brackets and type names that only Polars needs."""

import re
from dataclasses import dataclass, field

_TOKEN = re.compile(r'"[^"]*"|[()\[\]]|[^()\[\]"]+|"')
_CLOSING = {"(": ")", "[": "]"}
_UNTYPED = re.compile(r"\bdyn (?:int|float): ")


@dataclass
class _Group:
    opening: str
    parts: list["_Group | str"] = field(default_factory=list)

    @property
    def shape(self) -> str:
        return "".join(part.opening if isinstance(part, _Group) else "." for part in self.parts)

    def inside(self) -> str:
        """Polars writes an operation as [(left) operator (right)], and a method's arguments as ([arguments])."""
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
    """Text whose brackets do not pair up, as when a name holds a quote, stays as it is."""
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
