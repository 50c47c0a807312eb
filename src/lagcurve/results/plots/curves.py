"""The figures of curves and of contrasts."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.moments import Subgroup
from lagcurve.results.plots.marks import Curve, backdrop, fit_axis, key, limit_keys, unreliable_key
from lagcurve.results.plots.style import (
    GREY,
    INK,
    grid,
    label,
    legend,
    look,
    new_figure,
    positions,
    same_times,
    wrapped,
)

_MOST_SHADED = 2
"""The most curves whose intervals are shaded on one pair of axes. More would run together."""
_MOST_COUNTS = 10
_PLACEBO: dict[str, Any] = {"color": INK, "marker": "D", "markersize": 3.4, "linestyle": ""}
_ADJUSTED = {"marker": "x", "markersize": 4.5}


def plot_curves(
    data: FitData,
    table: pl.DataFrame,
    level: float,
    groups: Sequence[Subgroup] = (),
    count_text: Callable[[int], str] = "{:,}".format,
) -> Figure:
    """The figure of a table of curves, with a panel for each of any `groups`. `count_text` formats numbers at risk."""
    return (
        _of_subgroups(data, table, level, groups) if groups else _of_everyone(data, table, level, count_text)
    )


def _each_policy(data: FitData, table: pl.DataFrame, subgroup: Subgroup | None = None) -> dict[str, Curve]:
    return {
        name: Curve.of(data, table.filter(pl.col("policy") == name), [name], subgroup)
        for name in data.policies
    }


def _of_everyone(
    data: FitData, table: pl.DataFrame, level: float, count_text: Callable[[int], str]
) -> Figure:
    """The figure of all policies' curves.

    With many policies the large panel has their lines alone, and each has a small one for its limits.
    """
    metadata, curves = data.metadata, _each_policy(data, table)
    apart = len(curves) > _MOST_SHADED and metadata.has_intervals
    counts = _numbers_at_risk(data)
    rows, columns = grid(len(curves), 4) if apart else (0, 1)
    heights = [2.9 if apart else 3.4, *[0.17 * (len(counts) + 1.4)] * bool(counts), *[1.5] * rows]
    with new_figure(7.2 if apart else 6.6, sum(heights) + 0.9 + 0.5 * rows) as figure:
        layout = figure.add_gridspec(len(heights), columns, height_ratios=heights)
        main = figure.add_subplot(layout[0, :])
        label(main, metadata, table["time"], metadata.quantity)
        small, in_grey = [], backdrop(curves.values())
        for index, (name, curve) in enumerate(curves.items()):
            curve.line(main)
            axes = main
            if apart:
                row, column = divmod(index, columns)
                axes = figure.add_subplot(layout[len(heights) - rows + row, column])
                in_grey(axes)
                curve.line(axes)
                axes.set_title(wrapped(name, 90 // columns), color=curve.colour, fontweight="bold")
                label(axes, metadata, table["time"], "", names_time=False)
                axes.tick_params(labelleft=column == 0, labelsize=8)
                small.append((axes, curve))
            curve.interval(axes)
            curve.band(axes)
        floor = 0.0 if metadata.is_risk else None
        fit_axis([(main, curve) for curve in curves.values()], "conf" if apart else "band", floor)
        if small:
            fit_axis(small, "band", floor)
        if counts:
            _write_counts(figure.add_subplot(layout[1, :]), main, data, counts, count_text)
        keys = [(key(curve.style), name) for name, curve in curves.items()]
        keys += limit_keys(level, "shade", "dashes") if metadata.has_intervals else []
        legend(figure, keys + unreliable_key(list(curves.values())))
    return figure


def _numbers_at_risk(data: FitData) -> dict[str | None, pl.DataFrame]:
    """A survival fit's tables of time and count: all at risk, under None, and each policy's followers if fewer."""
    if not data.metadata.is_risk:
        return {}
    if (table := data.tables.at_risk) is None:
        return {None: data.tables.follow_up.select("time", "at_risk")}
    counts: dict[str | None, pl.DataFrame] = {}
    for (name,), own in table.group_by("policy", maintain_order=True):
        counts.setdefault(None, own.select("time", "at_risk"))
        following = own["following"] + own.get_column("comparators", default=0)
        if (following != own["at_risk"]).any():
            counts[name] = own.select("time", following)
    return counts


def _write_counts(
    axes: Axes,
    main: Axes,
    data: FitData,
    counts: dict[str | None, pl.DataFrame],
    count_text: Callable[[int], str],
) -> None:
    names = ["all" if name is None else wrapped(name, 200) for name in counts]
    axes.set_yticks(range(len(counts)), [name if len(name) <= 20 else f"{name[:19]}…" for name in names])
    times = positions(counts[None]["time"])
    shown = np.flatnonzero(np.isin(times, main.get_xticks()))
    if not min(4, len(times)) <= len(shown) <= _MOST_COUNTS:
        shown = np.arange(0, len(times), -(-len(times) // _MOST_COUNTS))
    for row, (name, table) in enumerate(counts.items()):
        colour = INK if name is None else look(data.metadata, name)["color"]
        axes.get_yticklabels()[row].set(color=colour, fontsize=8)
        for index in shown.tolist():
            text = count_text(table[index, 1])
            axes.text(
                times[index], row, text, color=colour, ha="center", va="center", fontsize=8, in_layout=False
            )
    title = "Number at risk" + ", and of those still following each policy" * (len(counts) > 1)
    if data.tables.at_risk is not None and "comparators" in data.tables.at_risk.columns:
        title += ", comparators included"
    axes.set_title(title, loc="left", fontsize=8, pad=2)
    axes.set(xlim=main.get_xlim(), ylim=(len(counts) - 0.5, -0.5), xticks=[], frame_on=False)
    axes.tick_params(length=0, pad=12)
    axes.grid(False)


def _of_subgroups(data: FitData, table: pl.DataFrame, level: float, groups: Sequence[Subgroup]) -> Figure:
    metadata = data.metadata
    shaded = len(data.policies) <= _MOST_SHADED
    rows, columns = grid(len(groups), 3)
    with new_figure(max(0.8 + 3.0 * columns, 5.0), 0.9 + 2.7 * rows) as figure:
        panels = []
        for index, group in enumerate(groups):
            axes = figure.add_subplot(rows, columns, index + 1, sharex=figure.axes[0] if index else None)
            # The methods of a Series would take a name such as "^w$" for a pattern.
            same = [
                table.get_column(name).alias("group").eq_missing(value)
                for name, value in group.values.items()
            ]
            curves = _each_policy(data, table.filter(*same), group)
            for place, curve in enumerate(curves.values()):
                offset = 0.0 if shaded else _offset(curve, (place + 0.5) / len(curves))
                curve.line(axes, offset)
                if shaded:
                    curve.interval(axes)
                    curve.band(axes)
                else:
                    curve.whiskers(axes, offset=offset)
                panels.append((axes, curve))
            label(axes, metadata, table["time"], "" if index % columns else metadata.quantity)
            axes.set_title(wrapped(group.title, 36))
        fit_axis(panels, "band" if shaded else "conf", 0.0 if metadata.is_risk else None)
        keys = [(key(curve.style), name) for name, curve in curves.items()]
        if metadata.has_intervals:
            keys += limit_keys(level, "shade", "dashes") if shaded else limit_keys(level, "whiskers", None)
        legend(figure, keys + unreliable_key([curve for _, curve in panels]))
    return figure


def _offset(curve: Curve, place: float) -> float:
    """The shift along the time axis that sets whiskers side by side: along a step, or around their time.

    `place` is between 0 and 1.
    """
    gap = np.diff(curve.times).min() if len(curve.times) > 1 else 1.0
    return 0.45 * gap * (place if curve.steps else place - 0.5)


def plot_contrasts(
    data: FitData,
    table: pl.DataFrame,
    contrasts: pl.DataFrame,
    scale: str,
    level: float,
    placebos: pl.DataFrame | None = None,
) -> Figure:
    """For each policy in `contrasts`: its curve and the reference's from `table` above, and their contrast below."""
    metadata, curves = data.metadata, _each_policy(data, table)
    reference, panels = contrasts["reference"][0], contrasts.partition_by("policy")
    rows, columns = grid(len(panels), 4)
    null = 0.0 if scale == "difference" else 1.0
    with new_figure(max(0.6 + 2.3 * columns, 6.4), 0.6 + (4.5 if len(panels) == 1 else 3.5) * rows) as figure:
        layout = figure.add_gridspec(3 * rows - 1, columns, height_ratios=([1.25, 1, 0.02] * rows)[:-1])
        tops, bottoms = [], []
        for index, panel in enumerate(panels):
            row, column = divmod(index, columns)
            name = panel["policy"][0]
            above = figure.add_subplot(layout[3 * row, column])
            below = figure.add_subplot(layout[3 * row + 1, column])
            for curve in (curves[reference], curves[name]):
                curve.line(above)
                curve.interval(above)
                tops.append((above, curve))
            above.set_title(wrapped(name, 30 if columns > 2 else 45), fontweight="bold")
            label(above, metadata, panel["time"], "" if column else metadata.quantity, names_time=False)
            above.tick_params(labelbottom=False, labelleft=column == 0)

            contrast = Curve.of(data, panel, [name, reference])
            contrast = replace(contrast, style=contrast.style | {"marker": contrast.style["marker"] or "."})
            below.axhline(null, color=GREY, linewidth=0.8)
            contrast.shade(below, "band", 0.13)
            contrast.whiskers(below, np.ones(len(contrast.unreliable), bool))
            contrast.line(below, joined=False)
            bottoms.append((below, contrast))
            if placebos is not None:
                bottoms.append(
                    (below, _draw_placebos(below, placebos.filter(policy=name), contrast, data.times[0]))
                )
            label(
                below,
                metadata,
                panel["time"],
                "" if column else scale.replace("_", " "),
                index + columns >= len(panels),
            )
            below.tick_params(labelleft=column == 0)
        same_times(figure.axes)
        fit_axis(tops, "conf", 0.0 if metadata.is_risk else None)
        fit_axis(bottoms, "band", null)
        keys = [
            (key(curve.style), name) for name, curve in curves.items() if len(panels) < 4 or name == reference
        ]
        if metadata.has_intervals:
            (whisker, text), (shade, band) = limit_keys(level, "whiskers", "shade")
            keys += [(whisker, text), (shade, f"{text} (above), {band.partition(' ')[2]} (below)")]
        if placebos is not None:
            keys.append((key(_PLACEBO), "placebo, before time zero"))
            keys += [(key(_PLACEBO | _ADJUSTED), "placebo that is adjusted for")] * placebos[
                "adjusted_for"
            ].any()
        legend(figure, keys + unreliable_key(list(curves.values())))
        figure.align_ylabels([axes for axes in figure.axes if axes.get_ylabel()])
    return figure


def _draw_placebos(axes: Axes, table: pl.DataFrame, contrast: Curve, period: float) -> Curve:
    table = table.drop_nulls("estimate")
    placebo = replace(contrast, table=table, unreliable=np.zeros(table.height, bool), style=_PLACEBO)
    held = table["adjusted_for"].to_numpy()
    axes.axvline(period / 2, color=GREY, linewidth=0.8, linestyle="--")
    placebo.whiskers(axes, ~held)
    for chosen, style in ((~held, _PLACEBO), (held, _PLACEBO | _ADJUSTED)):
        axes.plot(placebo.times[chosen], placebo.column("estimate")[chosen], **style)
    return placebo
