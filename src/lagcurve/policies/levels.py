"""Levels in the file's own words: 'yes' for a boolean column, and value labels for a column of codes."""

import io
from collections.abc import Iterator, Mapping

import polars as pl

from lagcurve.errors import LagcurveError, listed
from lagcurve.panel.findings import TRUTHS

Labels = Mapping[str, float] | None
"""The code of each value label, or None for a boolean column."""


def decoded(words: pl.Series, labels: Labels) -> pl.Series | None:
    """The numbers that the words stand for, or None if one of them is not a level."""
    codes = TRUTHS if labels is None else labels
    keys = words.str.strip_chars().str.to_lowercase() if labels is None else words
    # A rule that mixes words with the column's own values has had those turned into text.
    numbers = keys.replace_strict(
        {word: float(code) for word, code in codes.items()},
        default=words.cast(pl.Float64, strict=False),
        return_dtype=pl.Float64,
    )
    return numbers if numbers.null_count() == words.null_count() else None


def with_words_understood(policy: str, rule: pl.Expr, coded: Mapping[str, Labels]) -> pl.Expr:
    """The rule, with each coded column spelt out wherever it meets a word.

    Polars compares true with 'yes' without complaint, and finds them different.
    """
    if not coded:
        return rule
    everywhere = [word for node in _nodes(rule) for word in _words(node)]
    changes: list[tuple[str, str]] = []
    for node in _nodes(rule) if everywhere else ():
        inputs = node.meta.pop()
        words = [word for each in inputs for word in _words(each)]
        if not words or str(node).startswith(".when("):
            continue
        for each in inputs:
            reads = each.meta.root_names()
            if each.meta.is_column() and reads[0] in coded:
                spelt = _spelt(policy, each, words, everywhere, coded[reads[0]])
                changes.append((_as_json(node), _as_json(node).replace(_as_json(each), _as_json(spelt))))
            elif _hides_a_code(each, words, coded, changes):
                raise LagcurveError(
                    f"Policy {policy!r} compares {listed(words)} with something computed from {listed(reads)}, "
                    f"which is read as true and false or as codes. Compare the column itself."
                )
    if not changes:
        return rule
    text = _as_json(rule)
    for old, new in reversed(changes):
        text = text.replace(old, new)
    return pl.Expr.deserialize(io.StringIO(text), format="json")


def _nodes(rule: pl.Expr) -> Iterator[pl.Expr]:
    """Inputs first."""
    pending, order = [rule], []
    while pending:
        order.append(pending.pop())
        pending += order[-1].meta.pop()
    return reversed(order)


def _words(node: pl.Expr) -> list[str]:
    """The text in a constant, or in a constant list."""
    if node.meta.root_names() or str(node).startswith(".when("):
        return []
    try:
        values = pl.select(node).to_series()
    except pl.exceptions.PolarsError:
        return []
    values = values.explode() if values.dtype == pl.List else values
    return values.drop_nulls().to_list() if values.dtype == pl.String else []


def _as_json(node: pl.Expr) -> str:
    return node.meta.serialize(format="json")


def _hides_a_code(
    node: pl.Expr, words: list[str], coded: Mapping[str, Labels], changes: list[tuple[str, str]]
) -> bool:
    reads = node.meta.root_names()
    if (
        not reads
        or not all(read in coded for read in reads)
        or any(old == _as_json(node) for old, _ in changes)
    ):
        return False
    return any(decoded(pl.Series([word]), coded[read]) is not None for word in words for read in reads)


def _spelt(policy: str, column: pl.Expr, words: list[str], everywhere: list[str], labels: Labels) -> pl.Expr:
    name = column.meta.output_name()
    known = [word for word in words if (word.lower() in TRUTHS if labels is None else word in labels)]
    if unknown := set(words) - set(known):
        levels = "yes and no" if labels is None else listed(labels)
        raise LagcurveError(
            f"Policy {policy!r} compares {name!r} with {listed(sorted(unknown))}, but its levels are {levels}."
        )
    if labels is not None:
        spellings = {code: label for label, code in labels.items()}
        return column.cast(pl.Float64).replace_strict(spellings, default=column.cast(pl.String))
    truths = {
        TRUTHS[word.lower()]: word for word in ("yes", "no", *everywhere, *words) if word.lower() in TRUTHS
    }
    return pl.when(column).then(pl.lit(truths[True])).when(~column).then(pl.lit(truths[False]))
