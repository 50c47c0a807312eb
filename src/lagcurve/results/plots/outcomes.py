"""All of a fit's outcomes in one figure: a forest plot, and the negative controls against their standard errors."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import AutoLocator, FuncFormatter, LogLocator, NullFormatter
from scipy import special

from lagcurve.panel.schema.outcomes import NEGATIVE_CONTROL
from lagcurve.results.metadata import FitMetadata
from lagcurve.results.outcomes.calibration import Calibration
from lagcurve.results.outcomes.comparison import OutcomeComparison
from lagcurve.results.plots.forest import draw_forest
from lagcurve.results.plots.style import GREY, INK, legend, look, new_figure, wrapped

_MOST_LISTED_CONTROLS = 40
"""With more controls than this, they are drawn only against their standard errors."""
_MOST_NAMED_POINTS = 6
_CALIBRATED = "#E69F00"


def plot_outcomes(
    metadata: FitMetadata, comparison: OutcomeComparison, time: object, names: Mapping[int, str] | None = None
) -> Figure:
    """The figure of `Fit.plot_outcomes`.

    `names` has the label of each outcome to show, by its position. By default all are shown, under their own names.
    """
    table, effects, scale = comparison.table, comparison.effects, comparison.scale
    names = dict(enumerate(table["outcome"])) if names is None else names
    is_control, colour = table["role"] == NEGATIVE_CONTROL, look(metadata, table["policy"][0])["color"]
    crowded = is_control.sum() > _MOST_LISTED_CONTROLS and bool(comparison.calibrations)
    forests: dict[str, list[int]] = {}
    for index in (each for each in names if not (crowded and is_control[each])):
        own = effects[index].metadata
        forests.setdefault(f" in {own.measure}" * (scale == "difference"), []).append(index)
    heights = [0.75 + 0.22 * len(rows) for rows in forests.values()] + [2.9] * len(comparison.calibrations)
    with new_figure(6.8, 0.9 + sum(heights)) as figure:
        panels = figure.subplots(
            len(heights), squeeze=False, height_ratios=[each - 0.55 for each in heights]
        )[:, 0]
        for axes, (measure, rows) in zip(panels, forests.items(), strict=False):
            colours = [GREY if is_control[index] else colour for index in rows]
            others = {"calibrated": _CALIBRATED} if comparison.calibrations else {}
            draw_forest(
                axes,
                table[rows],
                [names[index] for index in rows],
                scale,
                colours,
                others,
                scale != "difference",
            )
            axes.set_xlabel(scale.replace("_", " ") + measure)
            if scale != "difference":
                _plain_ticks(axes)
        for axes, calibration in zip(panels[len(forests) :], comparison.calibrations, strict=True):
            _draw_controls(axes, calibration, names, comparison.level, colour)
        title = f"{table['policy'][0]} against {table['reference'][0]}, {metadata.when(time)}"
        figure.suptitle(wrapped(title, 95), fontsize=9.5, fontweight="bold")
        if comparison.calibrations:
            level = f"{100 * comparison.level:g}%"
            keys = [
                (Line2D([], [], color=GREY, marker="o", markersize=4, linewidth=0), "negative control"),
                (Line2D([], [], color=_CALIBRATED), f"calibrated {level} interval"),
                (Line2D([], [], color=INK, linestyle="--", linewidth=0.8), "limits of chance"),
                (Patch(color=_CALIBRATED, alpha=0.2, linewidth=0), "limits of chance and bias"),
            ]
            legend(figure, keys)
    return figure


def _plain_ticks(axes: Axes) -> None:
    low, high = axes.get_xlim()
    if high > 4 * low:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    else:
        axes.xaxis.set_major_locator(AutoLocator())
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def _draw_controls(
    axes: Axes, calibration: Calibration, names: Mapping[int, str], level: float, colour: str
) -> None:
    """Plot estimates against their standard errors.

    One outside the dashed lines is significant, and one outside the shade is so after calibration.
    """
    errors, estimates = np.sqrt(calibration.covariance.diagonal()), calibration.estimates
    shown = [place for place, index in enumerate(calibration.members) if index in names]
    controls = [place for place in shown if place in calibration.controls]
    others = [place for place in shown if place not in controls]
    heights = np.linspace(0.01, 1.15, 30) * errors[shown or slice(None)].max()
    low, high = np.array([calibration.model.of_another(each**2).limits(level) for each in heights]).T
    axes.fill_betweenx(heights, low, high, color=_CALIBRATED, alpha=0.2, linewidth=0)
    for side in special.ndtri(0.5 + level / 2) * np.array([-1, 1]):
        axes.plot([0, side * heights[-1]], [0, heights[-1]], color=INK, linestyle="--", linewidth=0.8)
    axes.plot(estimates[controls], errors[controls], "o", color=GREY, markersize=4)
    axes.plot(estimates[others], errors[others], "s", color=colour, markersize=4.5)
    for place in others[:_MOST_NAMED_POINTS]:
        text, point = wrapped(names[calibration.members[place]], 30), (estimates[place], errors[place])
        axes.annotate(text, point, (4, 4), textcoords="offset points", fontsize=8)
    mean, deviation = calibration.model.likeliest
    axes.set_title(
        f"The bias of {len(calibration.controls):,} negative controls: mean {mean:z.2f}, SD {deviation:.2f}"
    )
    axes.set(xlabel=calibration.scale_name, ylabel="standard error", ylim=(0, heights[-1]))
