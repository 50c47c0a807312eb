"""Refusal of a column of numbers that arrives as text because a few of its cells hold words."""

import polars as pl

from lagcurve.errors import LagcurveError, counted
from lagcurve.panel.schema.roles import Roles


def refuse_words_among_numbers(
    source: pl.LazyFrame, roles: Roles, column: str, numbers: int, values: int
) -> None:
    """Refuse a text column if half or more of its `values`, but not all, are `numbers`; unless it is a category."""
    name, text = roles.names[column], pl.col(column)
    if not values / 2 <= numbers < values or name in roles.column_info.categories:
        return
    stray = text.is_not_null() & text.cast(pl.Float64, strict=False).is_null()
    first = source.with_row_index("row", 1).filter(stray).select("row", column).head(1)
    row, word = first.collect(engine="streaming").row(0)
    raise LagcurveError(
        f"Column {name!r} holds numbers as text, but not on {counted(values - numbers, 'row')}, such as row "
        f"{row:,}, with {word!r}. Correct those and convert it to numbers; or, for categories, give it the type "
        f"Categorical."
    )
