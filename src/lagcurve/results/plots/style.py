"""What all figures share: colours, axes and legends."""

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

from lagcurve.arrays import Floats
from lagcurve.results.metadata import FitMetadata
from lagcurve.results.text import printable

# Okabe and Ito's colours, which stay distinct under colour blindness; markers do the same in greyscale.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F3C8D", "#8C6D31", "#222222")
_MARKERS = "os^Dv<>P"
INK, GREY, GRID = "#333333", "#888888", "#e6e6e6"
_MOST_MARKED_TIMES = 30
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.7,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "grid.color": GRID,
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
}


class _Figure(Figure):
    """A figure that shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


@contextmanager
def new_figure(width: float, height: float) -> Iterator[Figure]:
    with matplotlib.rc_context(_STYLE | {"text.parse_math": False}):
        yield _Figure(figsize=(width, height), dpi=130, layout="constrained")


def grid(panels: int, most_columns: int) -> tuple[int, int]:
    """The rows and columns of a grid for this many panels."""
    rows = -(-panels // most_columns)
    return rows, -(-panels // rows)


def wrapped(text: str, width: int) -> str:
    return textwrap.fill(printable(text), width)


def look(metadata: FitMetadata, policy: str, points: int = 1) -> dict[str, Any]:
    """A policy's line style. Colour and marker depend on its place in the fit alone, so every figure agrees."""
    place = list(metadata.policies).index(policy)
    return {
        "color": _COLOURS[place % len(_COLOURS)],
        "marker": _MARKERS[place % len(_MARKERS)] if points <= _MOST_MARKED_TIMES else "",
        "markersize": 3.2,
        "linewidth": 1.3,
    }


def positions(times: pl.Series) -> Floats:
    """Times as coordinates: Matplotlib's date numbers, days for durations, and hours for times of day."""
    if times.dtype in (pl.Date, pl.Datetime):
        local = times.cast(pl.Datetime("us")) if times.dtype == pl.Date else times.dt.replace_time_zone(None)
        return dates.date2num(local.to_numpy())  # type: ignore[no-untyped-call]
    if times.dtype == pl.Duration:
        return times.dt.total_days(fractional=True).to_numpy()
    if times.dtype == pl.Time:
        return times.to_physical().to_numpy() / 3.6e12
    return times.cast(pl.Float64).to_numpy()


def name_axes(axes: Axes, across: str, up: str) -> None:
    """Label the x and y axes.

    An empty label gets a fixed place, since Matplotlib would measure every tick to place it, at each drawing.
    """
    for axis, text in ((axes.xaxis, across), (axes.yaxis, up)):
        axis.set_label_text(text)
        if not text:
            axis.set_label_coords(0.5, 0.5)


def label(
    axes: Axes, metadata: FitMetadata, times: pl.Series, quantity: str, names_time: bool = True
) -> None:
    """Label a panel of `quantity` over time, and choose ticks that suit `times`."""
    unit = " (days)" if times.dtype == pl.Duration else " (hours)" if times.dtype == pl.Time else ""
    name_axes(axes, wrapped(metadata.time_label + unit, 40) * names_time, wrapped(quantity, 30))
    if times.dtype in (pl.Date, pl.Datetime):
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    else:
        whole = bool(np.all(positions(times) % 1 == 0))
        axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=whole, steps=[1, 2, 5, 10]))
        if whole and (period := np.gcd.reduce(positions(times).clip(-1e15, 1e15).astype(np.int64))) > 2:
            # Such as every 14 days.
            axes.xaxis.set_major_locator(
                ticker.MultipleLocator(period * (np.ptp(positions(times)) // (6 * period) + 1))
            )
        axes.ticklabel_format(axis="x", useOffset=False)


def same_times(panels: Sequence[Axes]) -> None:
    """Give the panels one range of times. Sharing their axes would cost with the square of their number."""
    limits = np.array([axes.get_xlim() for axes in panels])
    for axes in panels:
        axes.set_xlim(limits.min(), limits.max())


def legend(figure: Figure, entries: Sequence[tuple[Artist, str]]) -> None:
    labels = [wrapped(text, 40) for _, text in entries]
    longest = max(len(line) for text in labels for line in text.splitlines() or [""])
    across = max(int(figure.get_figwidth() / (0.5 + 0.062 * longest)), 1)
    columns = grid(len(labels), across)[1]
    keys = [key for key, _ in entries]
    figure.legend(keys, labels, loc="outside lower center", ncols=columns, columnspacing=1.4)
