"""A fit, and its tables, as HTML. Every piece of text is escaped here."""

import re
from html import escape

import polars as pl

from lagcurve.results.metadata import FitMetadata
from lagcurve.results.text import cells, curves_caption, sections

_NUMBER = re.compile(r"[-<]?\d|–|reference$|$")


def element(tag: str, text: str) -> str:
    return f"<{tag}>{escape(text)}</{tag}>"


def bullets(items: list[str]) -> str:
    return f"<ul>{''.join(element('li', item) for item in items)}</ul>"


def key_value_table(values: dict[str, str]) -> str:
    left = 'style="text-align:left"'
    rows = (
        f"<tr><th {left}>{escape(label)}</th><td {left}>{escape(value)}</td></tr>"
        for label, value in values.items()
    )
    return f'<table class="facts">{"".join(rows)}</table>'


def table_html(table: pl.DataFrame) -> str:
    aligns = ["right" if _has_numbers(column) else "left" for column in table]

    def row(tag: str, texts: tuple[str, ...]) -> str:
        pairs = zip(aligns, texts, strict=True)
        joined = "".join(f'<{tag} style="text-align:{align}">{escape(text)}</{tag}>' for align, text in pairs)
        return f"<tr>{joined}</tr>"

    body = "".join(row("td", texts) for texts in zip(*cells(table).values(), strict=True))
    return f"<table><thead>{row('th', tuple(table.columns))}</thead><tbody>{body}</tbody></table>"


def _has_numbers(column: pl.Series) -> bool:
    """Whether a column is other than text, or is text that starts as a number does."""
    return column.dtype != pl.String or all(_NUMBER.match(text or "") for text in column)


def as_html(metadata: FitMetadata, curves: pl.DataFrame) -> str:
    parts = [element("p", metadata.question), key_value_table(metadata.overview())]
    parts += [element("h4", title) + bullets(items) for title, items in sections(metadata).items()]
    parts += [element("h4", curves_caption(metadata)), table_html(curves.drop("measure", strict=False))]
    # The classes keep a notebook from reading dollar signs in names as mathematics.
    return f'<div class="lagcurve tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
