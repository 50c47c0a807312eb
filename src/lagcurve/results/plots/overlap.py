"""The figure of overlap: each treatment's chance among the rows that received it, and among the others."""

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy.special import logit

from lagcurve.errors import LagcurveError
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.plots.style import INK, legend, new_figure, wrapped

_GROUPS = {True: ("received it", "#0072B2", 1), False: ("did not", "#D55E00", -1)}
_CHANCES = (0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999)
_NEAR_EVEN = (0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.99)


def plot_overlap(data: FitData) -> Figure:
    """Mirrored histograms: a row of panels for each level, at time zero and at any other decisions."""
    data.require_influence("plot_overlap", "a treatment model")
    if data.metadata.treatment_type != "discrete":
        raise LagcurveError(
            "plot_overlap draws the chance of each level of treatment, and a dose has no levels. "
            "plot_diagnostics() shows its weights, and the rows that a policy moves outside the data."
        )
    table = data.recorded("overlap", "plot_overlap")
    if table.is_empty():
        raise LagcurveError(
            "There is no overlap to draw: no policy changes the treatment, so its chance was not modelled. "
            "Estimate with a policy that does."
        )
    levels, moments = (
        table["level"].unique(maintain_order=True),
        table["at_time_zero"].unique().sort(descending=True),
    )
    extent = table.select(pl.col("low").min(), pl.col("high").max()).row(0)
    treatment = ", ".join(data.metadata.treatment)
    with new_figure(1.2 + 4.0 * len(moments), 0.6 + 2.4 * len(levels)) as figure:
        grid = figure.subplots(len(levels), len(moments), squeeze=False)
        for row, level in zip(grid, levels, strict=True):
            for axes, at_time_zero in zip(row, moments, strict=True):
                _draw(axes, table.filter(level=level, at_time_zero=at_time_zero), *extent)
                axes.set_title("at time zero" if at_time_zero else "at the other decisions")
                axes.set_xlabel(wrapped(f"chance of {treatment} = {level}", 60))
            row[0].set_ylabel("share of each group's rows")
        legend(figure, [(Patch(color=colour, alpha=0.75), text) for text, colour, _ in _GROUPS.values()])
    return figure


def _draw(axes: Axes, bins: pl.DataFrame, lowest: float, highest: float) -> None:
    for received, (_, colour, side) in _GROUPS.items():
        own = bins.filter(received=received).group_by("low", "high").agg(pl.col("rows").sum()).sort("low")
        low, high, rows = own.to_numpy().T
        axes.bar(low, side * rows / max(rows.sum(), 1), high - low, align="edge", color=colour, alpha=0.75)
    chances = _NEAR_EVEN if max(-lowest, highest) < 5 else _CHANCES
    axes.set_xticks(logit(chances), [f"{chance:g}" for chance in chances])
    axes.set_xlim(lowest - 1, highest + 1)
    axes.axhline(0, color=INK, linewidth=0.7)
    axes.yaxis.set_major_formatter(lambda share, _: f"{np.abs(share):.0%}")
