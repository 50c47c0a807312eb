"""Matplotlib figures. They never touch pyplot's state, and names are never read as mathtext."""

import io
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
import polars as pl
from matplotlib import dates, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from lagcurve.results.description import Description
from lagcurve.results.text import printable

# Okabe and Ito's colours, which stay distinct under colour blindness; markers do the same in greyscale.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F3C8D", "#8C6D31", "#222222")
_MARKERS = "os^Dv<>P"
_INK = "#333333"
_MOST_MARKED_TIMES = 30
_MOST_CURVES_WITH_BANDS = 3
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.7,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
}


class _Figure(Figure):
    """Shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


@contextmanager
def _figure(width: float, height: float) -> Iterator[Figure]:
    with matplotlib.rc_context(_STYLE | {"text.parse_math": False}):
        yield _Figure(figsize=(width, height), dpi=130, layout="constrained")


def plot_curves(description: Description, curves: pl.DataFrame, level: float, by: str | None) -> Figure:
    panels = [curves] if by is None else curves.with_columns(curves.get_column(by).alias("")).partition_by("")
    rows, columns = _grid(len(panels), 3)
    bands = len(description.policies) <= _MOST_CURVES_WITH_BANDS
    with _figure(
        6.6 if by is None else 0.8 + 3.0 * columns, 4.2 if by is None else 0.9 + 2.7 * rows
    ) as figure:
        first = None
        for index, panel in enumerate(panels):
            axes = figure.add_subplot(rows, columns, index + 1, sharey=first)
            first = first or axes
            lines = [
                _draw(axes, panel.filter(pl.col("policy") == name), position, bands)
                for position, name in enumerate(description.policies)
            ]
            _label(axes, description, panel["time"], description.quantity if index % columns == 0 else "")
            if by is not None:
                axes.set_title(_wrapped(f"{by} = {panel.get_column(by)[0]}", 36))
        _legend(
            figure, lines, list(description.policies), level if description.has_intervals else None, bands
        )
    return figure


def plot_contrasts(
    description: Description, curves: pl.DataFrame, contrasts: pl.DataFrame, scale: str, level: float
) -> Figure:
    reference, panels = contrasts["reference"][0], contrasts.partition_by("policy")
    rows, columns = _grid(len(panels), 4)
    with _figure(max(0.6 + 2.3 * columns, 6.4), 0.5 + (4.6 if len(panels) == 1 else 3.4) * rows) as figure:
        grid = figure.add_gridspec(3 * rows - 1, columns, height_ratios=([1.25, 1, 0.02] * rows)[:-1])
        top = bottom = None
        for index, contrast in enumerate(panels):
            row, column = divmod(index, columns)
            above = figure.add_subplot(grid[3 * row, column], sharex=top, sharey=top)
            top = top or above
            below = figure.add_subplot(grid[3 * row + 1, column], sharex=top, sharey=bottom)
            bottom = bottom or below
            name = contrast["policy"][0]
            lines = [
                _draw(above, curves.filter(pl.col("policy") == policy), position, bands=False)
                for position, policy in enumerate((reference, name))
            ]
            above.set_title(_wrapped(name, 30 if columns > 2 else 45), fontweight="bold")
            _label(above, description, contrast["time"], "" if column else description.quantity)
            above.set_xlabel("")
            above.tick_params(labelbottom=False, labelleft=column == 0)
            below.axhline(0.0 if scale == "difference" else 1.0, color="#888888", linewidth=0.8)
            lines.append(_draw_contrast(below, contrast))
            _label(below, description, contrast["time"], "" if column else scale.replace("_", " "))
            below.tick_params(labelleft=column == 0)
        labels = [reference, name if len(panels) == 1 else "the panel's policy", scale.replace("_", " ")]
        if description.has_intervals:
            lines.append(Patch(color=_INK, alpha=0.12, linewidth=0))
            labels = [
                *(f"{label}, {100 * level:g}% interval" for label in labels),
                f"{100 * level:g}% whole-curve band",
            ]
        _legend(figure, lines, labels, None, False)
        figure.align_ylabels()
    return figure


def plot_diagnostics(description: Description, diagnostics: pl.DataFrame) -> Figure:
    titles = {
        "changed": "treatment changed (share of rows)",
        "outside": "moved outside the data (share)",
        "effective_n": "effective sample size",
        "max_weight": "largest weight",
        "mean_weight": "mean weight (about 1 is right)",
        "floored": "probability at the floor (share)",
    }
    shown = {column: title for column, title in titles.items() if diagnostics[column].is_not_null().any()}
    rows, columns = _grid(len(shown), 3)
    with _figure(max(3.0 * columns, 6.4), 0.7 + 2.3 * rows) as figure:
        for index, (column, title) in enumerate(shown.items()):
            axes = figure.add_subplot(rows, columns, index + 1)
            lines = [
                _line(axes, table["time"], table[column], position)
                for position, table in enumerate(diagnostics.drop_nulls(column).partition_by("policy"))
            ]
            _label(axes, description, diagnostics["time"], "")
            axes.set_title(title)
            top = max(axes.get_ylim()[1], 0.05)
            axes.set_ylim(-0.03 * top, 1.03 * top)
        _legend(figure, lines, list(description.policies), None, False)
    return figure


def _grid(panels: int, most_columns: int) -> tuple[int, int]:
    rows = -(-panels // most_columns)
    return rows, -(-panels // rows)


def _wrapped(text: str, width: int) -> str:
    return textwrap.fill(printable(text), width)


def _positions(times: pl.Series) -> Any:
    if times.dtype in (pl.Date, pl.Datetime):
        return times.to_list()
    if times.dtype == pl.Duration:
        return times.dt.total_days(fractional=True).to_numpy()
    return (
        times.to_physical().to_numpy() / 3.6e12
        if times.dtype == pl.Time
        else times.cast(pl.Float64).to_numpy()
    )


def _line(axes: Axes, times: pl.Series, values: pl.Series, position: int) -> Artist:
    marker = _MARKERS[position % len(_MARKERS)] if len(times) <= _MOST_MARKED_TIMES else ""
    colour = _COLOURS[position % len(_COLOURS)]
    return axes.plot(
        _positions(times), values.to_numpy(), color=colour, marker=marker, markersize=3.2, linewidth=1.3
    )[0]


def _limits(table: pl.DataFrame, kind: str) -> tuple[Any, Any]:
    return table[f"{kind}_low"].to_numpy(), table[f"{kind}_high"].to_numpy()


def _draw(axes: Axes, curve: pl.DataFrame, position: int, bands: bool) -> Artist:
    curve = curve.drop_nulls("estimate")
    times, colour = _positions(curve["time"]), _COLOURS[position % len(_COLOURS)]
    if curve.height == 1:
        axes.vlines(times, *_limits(curve, "conf"), color=colour, linewidth=1.3)
    axes.fill_between(times, *_limits(curve, "conf"), color=colour, alpha=0.18, linewidth=0)
    for limit in _limits(curve, "band") if bands else ():
        axes.plot(times, limit, color=colour, linewidth=0.7, linestyle=(0, (3, 2)))
    return _line(axes, curve["time"], curve["estimate"], position)


def _draw_contrast(axes: Axes, contrast: pl.DataFrame) -> Artist:
    contrast = contrast.drop_nulls("estimate")
    times = _positions(contrast["time"])
    axes.fill_between(times, *_limits(contrast, "band"), color=_INK, alpha=0.12, linewidth=0)
    axes.vlines(times, *_limits(contrast, "conf"), color=_INK, linewidth=1.0)
    return axes.plot(times, contrast["estimate"].to_numpy(), "o", color=_INK, markersize=3.2)[0]


def _label(axes: Axes, description: Description, times: pl.Series, quantity: str) -> None:
    unit = " (days)" if times.dtype == pl.Duration else " (hours)" if times.dtype == pl.Time else ""
    axes.set_xlabel(_wrapped(description.time_label + unit, 40))
    axes.set_ylabel(_wrapped(quantity, 30))
    if times.dtype in (pl.Date, pl.Datetime):
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    else:
        whole = bool(np.all(_positions(times) % 1 == 0))
        axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=whole, steps=[1, 2, 5, 10]))
        axes.ticklabel_format(axis="x", useOffset=False)


def _legend(
    figure: Figure, lines: Sequence[Artist], names: Sequence[str], level: float | None, bands: bool
) -> None:
    handles, labels = list(lines), [_wrapped(name, 40) for name in names]
    if level is not None:
        handles.append(Patch(color=_INK, alpha=0.18, linewidth=0))
        labels.append(f"{100 * level:g}% interval")
        if bands:
            handles.append(Line2D([], [], color=_INK, linewidth=0.7, linestyle=(0, (3, 2))))
            labels.append(f"{100 * level:g}% whole-curve band")
    longest = max(len(line) for label in labels for line in label.splitlines() or [""])
    across = max(int(figure.get_figwidth() / (0.45 + 0.056 * longest)), 1)
    figure.legend(
        handles, labels, loc="outside lower center", ncols=_grid(len(labels), across)[1], columnspacing=1.4
    )
