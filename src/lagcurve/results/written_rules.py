"""Rewrite the recorded text of a policy or rule, which is in Polars' terms, as the user would have typed it."""

import ast
import json

from lagcurve.panel.schema.within import split_lag_name
from lagcurve.policies.rules import UNIFORM


def as_written(text: str) -> str:
    """`text` with `lag(...)`, `uniform` and `~` for Polars' `col(...)` and `.not_()`, and with SQL unquoted."""
    if "col(" not in text and not text.startswith("policy("):
        return text
    try:
        return (
            _written(ast.parse(text, mode="eval").body, text.encode(), None) if text.isprintable() else text
        )
    except (SyntaxError, ValueError, RecursionError):
        return text


def _written(node: ast.expr, source: bytes, parent: ast.expr | None) -> str:
    """A node's own text, in which each of its parts is rewritten in turn."""
    match node:
        case ast.Call(func=ast.Name(id="policy"), args=[ast.Constant(value=str(sql))]):
            return f"policy({sql})"
        case ast.Call(func=ast.Name(id="col"), args=[ast.Constant(value=str(name))]):
            column, lag = split_lag_name(name)
            if lag:
                return f"lag({json.dumps(column, ensure_ascii=False)}{f', {lag}' * (lag > 1)})"
            if name == UNIFORM:
                return name
    parts = (each for each in ast.iter_child_nodes(node) if isinstance(each, ast.expr))
    text, place = "", node.col_offset
    for part in sorted(parts, key=lambda each: each.col_offset):
        text += source[place : part.col_offset].decode() + _written(part, source, node)
        place = part.end_col_offset or 0
    text += source[place : node.end_col_offset].decode()
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr == "not_":
        negated = "~" + text.removesuffix(".not_()")
        return f"({negated})" if isinstance(parent, ast.Attribute) else negated
    return text
