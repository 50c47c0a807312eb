"""The parts of an HTML page that needs nothing else: no script, no font and no request."""

import base64
import io
from html import escape

import matplotlib
import polars as pl
from matplotlib.figure import Figure

from lagcurve.results.report.html import element, table_html

_MOST_OPEN_ROWS = 25
_MOST_ROWS = 5_000
_CONTENT_SECURITY_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem; margin: 2rem auto;
  padding: 0 1.25rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.25; margin-bottom: .4rem }
h2 { font-size: 1.15rem; margin: 2.2rem 0 .6rem; padding-bottom: .2rem; border-bottom: 1px solid #ccc }
h3 { font-size: 1rem; margin: 1.4rem 0 .3rem }
details { margin: .6rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem 1.1rem .15rem 0; vertical-align: top }
th, .scroll td { white-space: nowrap }
thead th { border-bottom: 1px solid #888 }
.scroll { overflow-x: auto; font-size: 13.5px; margin: .6rem 0 }
.scroll tbody tr:nth-child(even) { background: #f5f5f5 }
.warnings { background: #fff6e5; border-left: 4px solid #e69f00; padding: .1rem 1rem; margin-top: 1.5rem }
.warnings h2 { margin-top: .6rem; border: 0 }
section:first-of-type > p { font-size: 1.1em }
.flow { max-width: 46rem; font-size: 13.5px }
.flow .box, .flow .arrow div { border: 1px solid #555; border-radius: 4px; padding: .35rem .7rem }
.flow .box { width: 44%; box-sizing: border-box; text-align: center }
.flow .box strong, .flow code { display: block }
.flow code { color: #555; font-size: .9em }
.flow .arrow { position: relative; margin-left: 22%; border-left: 1px solid #555; min-height: 1.2rem; padding: .5rem 0 }
.flow .arrow::after { content: ""; position: absolute; left: -4.5px; bottom: 1px; width: 7px; height: 7px;
  border: solid #555; border-width: 0 1px 1px 0; transform: rotate(45deg) }
.flow .arrow div { position: relative; margin-left: 34%; color: #444 }
.flow .arrow div::before { content: ""; position: absolute; right: 100%; top: 50%; width: 52%;
  border-top: 1px solid #555 }
.flow ul { margin: 0; padding: 0; list-style: none }
img { display: block; max-width: 100%; margin: .8rem 0 }
summary { cursor: pointer; color: #0072b2 }
footer { margin-top: 2.5rem; color: #666; font-size: 13px }
@media print {
  body { font-size: 10.5pt; max-width: none; margin: 0; padding: 0 }
  .scroll { overflow: visible; font-size: 8pt }
  .scroll th, .scroll td { padding-right: .5rem; white-space: normal; overflow-wrap: break-word }
  img { max-height: 23cm; object-fit: contain; object-position: left }
  section:first-of-type img { max-height: 14cm }
  img, tr, li, p, .flow { break-inside: avoid }
  h2, h3, summary, section > p { break-after: avoid }
  summary { color: #666; list-style: none }
  details::details-content { content-visibility: visible }
}
"""


def page(title: str, body: list[str]) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_CONTENT_SECURITY_POLICY}">'
        f"{element('title', title)}<style>{_STYLE}</style></head>\n<body>\n"
        + "\n".join(filter(None, body))
        + "\n</body></html>\n"
    )


def section(title: str, *parts: str, text: str = "") -> str:
    """A titled section: a paragraph of `text`, if there is any, followed by the HTML in `parts`."""
    return f"<section>{element('h2', title)}{text and element('p', text)}{''.join(parts)}</section>"


def table(rows: pl.DataFrame, whole: str = "") -> str:
    """`rows` as an HTML table, without the columns that do not apply, and folded away if it is long.

    `whole` names the method that gives all the rows, for a table that may be too long for any page.
    """
    shown = pl.DataFrame([each for each in rows if each.name != "measure" and each.null_count() < len(each)])
    summary = f"Table of {rows.height:,} rows"
    if whole and rows.height > _MOST_ROWS:
        shown = shown.head(_MOST_ROWS)
        summary = f"The first {_MOST_ROWS:,} of {rows.height:,} rows of {whole}"
    markup = f'<div class="scroll">{table_html(shown)}</div>'
    if rows.height <= _MOST_OPEN_ROWS:
        return markup
    return f"<details>{element('summary', summary)}{markup}</details>"


def image(figure: Figure, label: str) -> str:
    """The figure as an `<img>` that holds its own SVG, with `label` as its alternative text."""
    drawing = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "lagcurve"}):
        figure.savefig(drawing, format="svg", metadata={"Date": None})
    source = base64.b64encode(drawing.getvalue()).decode()
    width = round(110 * figure.get_figwidth())
    return f'<img alt="{escape(label)}" width="{width}" src="data:image/svg+xml;base64,{source}">'
