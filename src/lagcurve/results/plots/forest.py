"""A forest plot: some contrasts at one time, one above the other."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.plots.style import GREY, look, new_figure, wrapped


def plot_forest(data: FitData, table: pl.DataFrame, names: Sequence[str], scale: str, title: str) -> Figure:
    """A line for each row of a table of contrasts. A limit that is infinite runs off the axis."""
    null, colour = float(scale != "difference"), look(data.metadata, table["policy"][0])["color"]
    values = table.select("estimate", "conf_low", "conf_high").cast(pl.Float64).to_numpy().T
    finite = np.append(values[np.isfinite(values)], null)
    margin = 0.08 * (np.ptp(finite) or 1.0)
    extent, places = (finite.min() - margin, finite.max() + margin), np.arange(len(names))
    with new_figure(6.6, 1.2 + 0.26 * len(names)) as figure:
        axes = figure.add_subplot()
        axes.axvline(null, color=GREY, linewidth=0.8)
        axes.hlines(places, *values[1:].clip(*extent), color=colour, linewidth=1.3)
        axes.plot(values[0], places, "s", color=colour, markersize=4.5)
        axes.set_yticks(places, [wrapped(name, 50) for name in names])
        axes.set(xlim=extent, ylim=(len(names) - 0.4, -0.6))
        axes.set_xlabel(wrapped(f"{scale.replace('_', ' ')} in {data.metadata.quantity}", 70))
        figure.suptitle(wrapped(title, 95), fontsize=9.5, fontweight="bold")
    return figure
