"""The figures of diagnostics, numbers at risk and balance."""

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from lagcurve.errors import LagcurveError
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.plots.marks import key
from lagcurve.results.plots.style import (
    GREY,
    GRID,
    INK,
    grid,
    label,
    legend,
    look,
    name_axes,
    new_figure,
    positions,
    wrapped,
)

_MOST_COLUMNS = 30
_BALANCED = 0.1
"""The customary bound on a standardised difference."""


def plot_diagnostics(data: FitData) -> Figure:
    titles = {
        "changed": "treatment changed (share of rows)",
        "outside": "moved outside the data (share)",
        "effective_n": "effective sample size",
        "max_weight": "largest weight",
        "mean_weight": "mean weight (about 1 is right)",
        "floored": "probability at the floor (share)",
    }
    # Calibration makes the mean weight 1, and what it leaves of the imbalance says more.
    if "imbalance" in data.tables.diagnostics.columns:
        del titles["mean_weight"]
        titles["imbalance"] = "imbalance left (standard deviations)"
    return _over_time(data, data.tables.diagnostics, titles)


def plot_at_risk(data: FitData, table: pl.DataFrame) -> Figure:
    titles = {
        "following": "still following the policy",
        "events": "their events",
        "competing": "their competing events",
        "lost": "lost from among them",
        "comparators": "comparators, who were not eligible",
        "comparator_events": "the comparators' events",
    }
    return _over_time(data, table, titles)


def _over_time(data: FitData, table: pl.DataFrame, titles: dict[str, str]) -> Figure:
    metadata, times = data.metadata, table["time"].n_unique()
    shown = [column for column in titles if column in table.columns and table[column].is_not_null().any()]
    rows, columns = grid(len(shown), 3)
    keys = [(key(look(metadata, name, times)), name) for name in data.policies]
    with new_figure(max(3.0 * columns, 6.4), 0.7 + 2.3 * rows) as figure:
        for index, column in enumerate(shown):
            axes = figure.add_subplot(rows, columns, index + 1)
            for own in table.filter(pl.col(column).is_not_null()).partition_by("policy"):
                x = positions(own["time"])
                axes.plot(x, own[column].to_numpy(), **look(metadata, own["policy"][0], times))
            if column == "following":
                (everyone,) = axes.plot(x, own["at_risk"].to_numpy(), "--", color=GREY, linewidth=1)
                keys.append((everyone, "all at risk"))
            label(axes, metadata, table["time"], "")
            axes.set_title(titles[column])
            top = max(axes.get_ylim()[1], 1 if table.schema[column].is_integer() else 0.05)
            axes.set_ylim(-0.03 * top, 1.03 * top)
            axes.locator_params(axis="y", integer=table.schema[column].is_integer())
        legend(figure, keys)
    return figure


def plot_balance(data: FitData, table: pl.DataFrame) -> Figure:
    """A Love plot for each policy that acts. Points are medians over time, since late times are noisy."""
    calibrated = "uncalibrated" in table.columns
    shown = ["before", "after", *["uncalibrated"] * calibrated]
    sizes = (
        table.drop_nulls(["before", "after"])
        .group_by("policy", "column", maintain_order=True)
        .agg(pl.col(shown).abs().median(), worst=pl.col("after").abs().max())
    )
    if sizes.is_empty():
        raise LagcurveError(
            "There is no balance to draw: no policy changes the treatment, or the history has no column that varies."
        )
    ranked = sizes.group_by("column").agg(size=pl.max_horizontal(shown).max())
    names = ranked.sort("size", "column", descending=[True, False])["column"].head(_MOST_COLUMNS).to_list()
    sizes = sizes.filter(pl.col("column").is_in(names))
    panels = sizes.partition_by("policy")
    rows, columns = grid(len(panels), 3)
    extent = 1.15 * max(sizes.select(shown).to_numpy().max(), 1.5 * _BALANCED)
    against = f" against {table['reference'][0]}" if "reference" in table.columns else ""
    with new_figure(max(1.6 + 2.4 * columns, 6.0), 0.6 + rows * (1.1 + 0.2 * len(names))) as figure:
        for index, panel in enumerate(panels):
            axes = figure.add_subplot(rows, columns, index + 1)
            colour = look(data.metadata, panel["policy"][0])["color"]
            places = np.array([names.index(name) for name in panel["column"]])
            before, after, worst = (panel[name].to_numpy() for name in ("before", "after", "worst"))
            axes.axvline(_BALANCED, color=GREY, linewidth=0.8, linestyle="--")
            axes.hlines(places, after, worst, color=colour, linewidth=1.0, alpha=0.5)
            axes.plot(before, places, "o", color=GREY, markerfacecolor="white", markersize=4.5)
            if calibrated:
                axes.plot(panel["uncalibrated"].to_numpy(), places, "x", color=colour, markersize=4.5)
            axes.plot(after, places, "o", color=colour, markersize=4.5)
            if len(beyond := places[worst > extent]):
                arrows = {"color": colour, "alpha": 0.5, "markersize": 3.5, "clip_on": False}
                axes.plot([extent] * len(beyond), beyond, ">", **arrows)
            # The panels beside the first have their lines as one collection, which is far quicker than ticks.
            labelled = [] if index % columns else names
            axes.set_yticks(range(len(labelled)), [wrapped(name, 40) for name in labelled])
            if not labelled:
                axes.hlines(range(len(names)), -extent, extent, color=GRID, linewidth=0.6, zorder=0)
            axes.set(xlim=(-0.03 * extent, extent), ylim=(len(names) - 0.4, -0.6))
            axes.set_title(wrapped(panel["policy"][0] + against, 30), fontweight="bold")
            name_axes(axes, "absolute standardised difference" * (index + columns >= len(panels)), "")
        if ranked.height > len(names):
            figure.suptitle(f"The {len(names)} least balanced of {ranked.height:,} columns", fontsize=9.5)
        dot = {"marker": "o", "markersize": 4.5, "linestyle": ""}
        keys = [
            (key(dot | {"color": GREY, "markerfacecolor": "white"}), "before weighting (median over time)"),
            *[(key(dot | {"color": INK, "marker": "x"}), "weighted, but not calibrated")] * calibrated,
            (key(dot | {"color": INK}), "after weighting (median over time)"),
            (key({"color": INK, "linewidth": 1.0, "alpha": 0.5}), "after, up to the worst time"),
            (key({"color": GREY, "linewidth": 0.8, "linestyle": "--"}), f"{_BALANCED:g}"),
        ]
        legend(figure, keys)
    return figure
