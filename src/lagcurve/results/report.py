"""A fit as one HTML page that needs nothing else: no script, no font and no request."""

import base64
import io
import warnings
from html import escape
from typing import TYPE_CHECKING

import matplotlib
import polars as pl
from matplotlib.figure import Figure

from lagcurve.errors import LagcurveWarning
from lagcurve.results.description import Description
from lagcurve.results.html import bullets, element, facts_html, table_html
from lagcurve.results.plots import plot_contrasts, plot_curves
from lagcurve.results.text import curves_caption

if TYPE_CHECKING:
    from lagcurve.results.fit import Fit, Scale

_MOST_OPEN_ROWS = 40
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem; margin: 2rem auto;
  padding: 0 1.25rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.25; margin-bottom: .4rem }
h2 { font-size: 1.15rem; margin: 2.2rem 0 .6rem; padding-bottom: .2rem; border-bottom: 1px solid #ccc }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem 1.1rem .15rem 0; vertical-align: top }
th, .scroll td { white-space: nowrap }
thead th { border-bottom: 1px solid #888 }
.scroll { overflow-x: auto; font-size: 13.5px; margin: .6rem 0 }
.scroll tbody tr:nth-child(even) { background: #f5f5f5 }
.warnings { background: #fff6e5; border-left: 4px solid #e69f00; padding: .1rem 1rem; margin-top: 1.5rem }
.warnings h2 { margin-top: .6rem; border: 0 }
img { display: block; max-width: 100%; margin: .8rem 0 }
summary { cursor: pointer; color: #0072b2 }
footer { margin-top: 2.5rem; color: #666; font-size: 13px }
@media print { img, tr { break-inside: avoid } h2 { break-after: avoid } }
"""


def report_html(fit: "Fit", reference: str | None, scale: "Scale", level: float) -> str:
    description = fit._description
    # What the contrasts warn of belongs on the page as well.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LagcurveWarning)
        curves = fit.curves(level=level)
        contrasts = fit._contrasts(reference, scale=scale, level=level)
    for warning in caught:
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    cautions = [
        *description.warnings,
        *(str(each.message) for each in caught if each.category is LagcurveWarning),
    ]

    title = description.quantity[:1].upper() + description.quantity[1:]
    with warnings.catch_warnings():
        # The reader's browser draws the text, with fonts that Matplotlib need not have.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        body = [
            element("h1", f"{title} under treatment policies"),
            element("p", description.question),
            f'<div class="warnings">{_section("Warnings", bullets(cautions))}</div>' if cautions else "",
            _section("Policies", facts_html(description.policies)),
            _section("Data and method", facts_html(description.facts())),
            _section("Assumptions", bullets(description.assumptions())),
            _section("Notes", bullets(description.notes)) if description.notes else "",
            _follow_up(fit._tables.follow_up),
            _curves(description, curves, level),
            "" if contrasts is None else _contrasts(description, curves, contrasts, scale, level),
            _diagnostics(fit),
            element("footer", "Estimated with " + ", ".join(map(" ".join, description.versions.items()))),
        ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"{element('title', title)}<style>{_STYLE}</style></head>\n<body>\n"
        + "\n".join(filter(None, body))
        + "\n</body></html>\n"
    )


def _section(title: str, *parts: str) -> str:
    return f"<section>{element('h2', title)}{''.join(parts)}</section>"


def _table(table: pl.DataFrame) -> str:
    """Without the columns that do not apply, and folded away if it is long."""
    shown = [column for column in table if column.name != "measure" and column.null_count() < len(column)]
    markup = f'<div class="scroll">{table_html(pl.DataFrame(shown))}</div>'
    if table.height <= _MOST_OPEN_ROWS:
        return markup
    return f"<details><summary>Table of {table.height:,} rows</summary>{markup}</details>"


def _image(figure: Figure, label: str) -> str:
    drawing = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "lagcurve"}):
        figure.savefig(drawing, format="svg", metadata={"Date": None})
    source = base64.b64encode(drawing.getvalue()).decode()
    width = round(110 * figure.get_figwidth())
    return f'<img alt="{escape(label)}" width="{width}" src="data:image/svg+xml;base64,{source}">'


def _follow_up(table: pl.DataFrame) -> str:
    text = "Units at risk at each time, those whose outcome was measured, and those lost after it."
    return _section("Follow-up", element("p", text), _table(table))


def _curves(description: Description, curves: pl.DataFrame, level: float) -> str:
    caption = curves_caption(description, level)
    text = f"{caption}."
    if description.has_intervals:
        text += " An interval covers the truth at its own time; a band covers it at all times at once."
    figure = plot_curves(description, curves, level, None)
    return _section("Curves", element("p", text), _image(figure, caption), _table(curves))


def _contrasts(
    description: Description, curves: pl.DataFrame, contrasts: pl.DataFrame, scale: str, level: float
) -> str:
    text = f"Each policy against {contrasts['reference'][0]!r}: the {scale.replace('_', ' ')} at each time."
    figure = _image(plot_contrasts(description, curves, contrasts, scale, level), text)
    if description.has_intervals:
        text += " band_p_value is adjusted for looking at every time, but not at several policies."
    return _section("Contrasts", element("p", text), figure, _table(contrasts.drop("reference")))


def _diagnostics(fit: "Fit") -> str:
    text = (
        "How much each estimate leans on a few units or on extrapolation. Distrust one whose effective sample "
        "size is small, whose mean weight is far from 1, or whose policy moves many rows outside the data."
    )
    parts = [
        element("p", text),
        _image(fit.plot_diagnostics(), "Diagnostics over time"),
        _table(fit.diagnostics()),
    ]
    if (markov := fit._tables.markov_check) is not None:
        parts += [element("p", "Whether one more lag would predict each column better:"), _table(markov)]
    return _section("Diagnostics", *parts)
