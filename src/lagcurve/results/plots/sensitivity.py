"""The figure of a sensitivity analysis."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lagcurve.errors import LagcurveError, listed, shown
from lagcurve.panel.schema.time_index import position_of
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.standard_errors import Confidence
from lagcurve.results.plots.marks import Curve, fit_axis, key, limit_keys, unreliable_key
from lagcurve.results.plots.style import GREY, INK, label, legend, new_figure, wrapped
from lagcurve.results.post_estimation.sensitivity import BiasModel, checked_biases

_POINTS = 13


def plot_sensitivity(
    data: FitData, policy: str, reference: str, bias: Any, decay: float, time: Any, level: float
) -> Figure:
    metadata, confidence = data.metadata, Confidence.without_band(level)
    model = BiasModel.of(data, policy, reference, decay)
    tips = model.tipping_points(level)
    if not model.slope.any():
        raise LagcurveError(
            f"{policy!r} and {reference!r} change the treatment alike, so no bias moves their difference. Compare "
            f"other policies."
        )
    table = data.over_time({}, tips).with_columns(estimate="bias_to_zero", conf_high="bias_to_zero")
    table = table.with_columns(conf_low="bias_to_limit", band_high="bias_to_limit")
    points = Curve.of(data, table, [policy, reference])
    trusted = points.table["time"].filter(~points.unreliable | points.unreliable.all())
    times = data.estimated_times
    if (at := position_of(trusted[-1] if time is None else time, times)) is None:
        raise LagcurveError(f"time={shown(time)} has no estimate. The times are {listed(times, 12)}.")

    extent = np.nan_to_num(tips["bias_to_zero"][at]) or 0.1
    biases = np.linspace(-0.5, 1.5, _POINTS) * extent if bias is None else np.sort(checked_biases(bias))
    found = [model.contrast(value, confidence) for value in biases]
    middle, low, high = ([each[name][at] for each in found] for name in ("estimate", "conf_low", "conf_high"))
    colour = points.colour
    with new_figure(7.6, 3.7) as figure:
        left, right = figure.subplots(1, 2)
        left.axhline(0, color=GREY, linewidth=0.8)
        left.axvline(0, color=GREY, linewidth=0.8)
        left.fill_between(biases, low, high, color=colour, alpha=0.18, linewidth=0)
        left.plot(biases, middle, color=colour, linewidth=1.3)
        if len(biases) == 1:
            distances = [[middle[0] - low[0]], [high[0] - middle[0]]]
            left.errorbar(biases, middle, distances, color=colour, marker="_")
        marks = {"bias_to_zero": points.style["marker"] or "o", "bias_to_limit": "x"}
        for name, marker in marks.items():
            if biases.min() <= tips[name][at] <= biases.max() and tips[name][at]:
                left.plot(tips[name][at], 0, marker, color=colour, markersize=5)
        left.set_title(wrapped(f"{metadata.time_label} = {times[at]}", 45))
        left.set_xlabel(wrapped(f"bias, with decay {decay:g}", 45))
        left.set_ylabel(wrapped(f"difference in {metadata.quantity}", 40))
        left.locator_params(axis="x", nbins=6)

        right.axhline(0, color=GREY, linewidth=0.8)
        points.whiskers(right)
        points.line(right, joined=False)
        right.plot(points.times, points.trusted("conf_low"), "x", color=colour, markersize=4.5)
        fit_axis([(right, points)], "conf", 0.0)
        right.set_title("Tipping points")
        label(right, metadata, table["time"], "bias")
        figure.suptitle(wrapped(f"{policy} against {reference}", 90), fontweight="bold", fontsize=9.5)
        dot = {"color": INK, "markersize": 4.5, "linestyle": ""}
        keys = [
            (key(dot | {"marker": marker}), f"the {what} reaches 0")
            for marker, what in zip(marks.values(), ("estimate", "interval"), strict=True)
        ]
        legend(figure, limit_keys(level, "shade", None) + keys + unreliable_key([points]))
    return figure
