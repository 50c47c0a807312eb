"""What words in a rule stand for: 'yes' for true, a value label for its code, an ordered level for its position."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import polars as pl

from lagcurve.errors import LagcurveError, listed
from lagcurve.files.columns.column_info import TRUTHS

Labels = Mapping[str, float] | None
"""The code of each value label, or None for a boolean column."""


def decoded(words: pl.Series, labels: Labels) -> pl.Series | None:
    """The codes of value labels, or 0 and 1 for yes and no. None if a word is neither a level nor a number."""
    numbers = words.to_frame("word").select(_codes(pl.col("word"), labels, strict=False)).to_series()
    return numbers if numbers.null_count() == words.null_count() else None


def _codes(words: pl.Expr, labels: Labels, strict: bool) -> pl.Expr:
    keys = words.str.strip_chars().str.to_lowercase() if labels is None else words
    codes = {word: str(float(code)) for word, code in (TRUTHS if labels is None else labels).items()}
    # A rule that mixes words with the column's own values has had those turned into text.
    return (keys.replace(codes) if codes else keys).cast(pl.Float64, strict=strict)


@dataclass(frozen=True)
class Levels:
    """The levels of a column that a rule may compare with words: a category, a boolean or labelled codes."""

    column: str = field(compare=False)
    kind: Literal["truths", "labels", "ordered", "unordered", "text", "mixed", "diluted"]
    """The sort of column: "truths" is boolean, "labels" has codes with value labels, and "text" is plain text.

    The last two are not columns but results of a rule that chooses between an ordered category and something else:
    "mixed" with another category, and "diluted" with plain text.
    """
    labels: Labels = None
    order: tuple[str, ...] = ()
    """An ordered category's levels, lowest first."""

    @staticmethod
    def of(column: str, dtype: pl.DataType, labels: Labels) -> "Levels | None":
        if isinstance(dtype, pl.Enum):
            return Levels(column, "ordered", order=tuple(dtype.categories))
        if dtype == pl.Boolean:
            return Levels(column, "truths")
        if dtype in (pl.Categorical, pl.String):
            return Levels(column, "text" if dtype == pl.String else "unordered")
        return None if labels is None else Levels(column, "labels", labels)

    @property
    def coded(self) -> bool:
        """Whether the column holds numbers or booleans, for which the words are only names."""
        return self.kind in ("truths", "labels")

    @property
    def numbers(self) -> pl.Series | None:
        """An ordered category's levels as numbers, if they all are."""
        numbers = pl.Series(self.order, dtype=pl.String).cast(pl.Float64, strict=False)
        return None if numbers.has_nulls() or self.kind != "ordered" else numbers

    def knows(self, word: str) -> bool:
        if self.kind == "truths":
            return word.lower() in TRUTHS
        return word in (self.labels or self.order)

    def require(self, who: str, words: Sequence[str]) -> None:
        """Refuse words that are not among the levels. `who` names the rule in the message."""
        if unknown := {word for word in words if not self.knows(word)}:
            levels = "yes and no" if self.kind == "truths" else listed(self.labels or self.order, 20)
            raise LagcurveError(
                f"{who} compares {self.column!r} with {listed(sorted(unknown))}, but its levels are "
                f"{levels}. Keep to those."
            )

    def code(self, words: pl.Expr) -> pl.Expr:
        """Words as numbers in the levels' order: their codes, or their positions in an ordered category."""
        if self.coded:
            return _codes(words.cast(pl.String), self.labels, strict=True)
        return words.cast(pl.String).cast(pl.Enum(self.order)).to_physical().cast(pl.Int64)

    def word(self, code: pl.Expr) -> pl.Expr:
        """The level at each position of an ordered category: the reverse of `code`."""
        return code.replace_strict(range(len(self.order)), self.order, return_dtype=pl.String)

    def as_words(self, value: pl.Expr, words: Sequence[str]) -> pl.Expr:
        """A boolean or labelled column as text. Yes and no are spelt as they last are in `words`."""
        if self.labels is not None:
            spellings = {code: label for label, code in self.labels.items()}
            return value.cast(pl.Float64).replace_strict(spellings, default=value.cast(pl.String))
        truths = {TRUTHS[word.lower()]: word for word in ("yes", "no", *words) if self.knows(word)}
        return pl.when(value).then(pl.lit(truths[True])).when(~value).then(pl.lit(truths[False]))
