"""A forest plot: some contrasts at one time, one above the other."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.plots.style import GREY, look, new_figure, wrapped

_BENEATH = 0.3


def plot_forest(data: FitData, table: pl.DataFrame, names: Sequence[str], scale: str, title: str) -> Figure:
    with new_figure(6.6, 1.2 + 0.26 * len(names)) as figure:
        axes = figure.add_subplot()
        draw_forest(
            axes, table, names, scale, [look(data.metadata, table["policy"][0])["color"]] * len(names), {}
        )
        axes.set_xlabel(wrapped(f"{scale.replace('_', ' ')} in {data.metadata.quantity}", 70))
        figure.suptitle(wrapped(title, 95), fontsize=9.5, fontweight="bold")
    return figure


def draw_forest(
    axes: Axes,
    table: pl.DataFrame,
    names: Sequence[str],
    scale: str,
    colours: Sequence[str],
    further: Mapping[str, str],
    logarithmic: bool = False,
) -> None:
    """A line for each row of a table of contrasts. A limit that is infinite runs off the axis.

    `further` maps the prefix of other limits' columns, such as "calibrated", to a colour. Those are drawn beneath.
    """
    null, places = float(scale != "difference"), np.arange(len(names))
    limits = [f"{kind}_{side}" for kind in ("conf", *further) for side in ("low", "high")]
    values = table.select("estimate", *limits).cast(pl.Float64).to_numpy().T
    # A ratio whose limits reach 0 or infinity may itself lie anywhere.
    telling = values[:, ~((values[1] <= 0) | np.isinf(values[2]))] if logarithmic else values
    shown = np.append(telling[np.isfinite(telling)], null)
    shown = np.log(shown.clip(1e-3, 1e3)) if logarithmic else shown
    extent = np.array([shown.min(), shown.max()]) + np.array([-0.08, 0.08]) * (np.ptp(shown) or 1.0)
    if logarithmic:
        axes.set_xscale("log")
        extent = np.exp(extent)
    axes.axvline(null, color=GREY, linewidth=0.8)
    axes.hlines(places, *values[1:3].clip(*extent), color=colours, linewidth=1.3)
    for colour, ends in zip(further.values(), values[3:].reshape(-1, 2, len(names)), strict=True):
        axes.hlines(places + _BENEATH, *ends.clip(*extent), color=colour, linewidth=1.3)
    axes.scatter(values[0], places, 20, colours, marker="s", linewidths=0, zorder=3)
    axes.set_yticks(places, [wrapped(name, 50) for name in names])
    axes.set(xlim=extent, ylim=(len(names) - 0.4, -0.6))
