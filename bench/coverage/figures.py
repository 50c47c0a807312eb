"""Draw the figures in docs/images: from the finished studies of the same names in accuracy.py, or from an example."""

import argparse
import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bench.coverage import accuracy
from bench.harness.paths import ROOT
from bench.harness.replicates import Summary
from lagcurve.cli.demo import demo

IMAGES = ROOT / "docs" / "images"
COLOURS = ("#0072B2", "#E69F00", "#D55E00")


def log_axis(axis, ticks):
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
    axis.set_ticks([], minor=True)


def accuracy_figure():
    figure = Figure(figsize=(9, 5.6), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=[1.7, 1])
    titles = ("Study 1: sporadic missingness", "Study 2: strong confounding")
    for (top, bottom), title, (generator, paper) in zip(grid.T, titles, accuracy.PAPER.items(), strict=True):
        for colour, (alpha, published) in zip(COLOURS, paper.items(), strict=True):
            cells = [cell for cell in accuracy.paper_cells(None) if cell.generator is generator]
            summaries = [Summary(cell) for cell in cells if cell.arguments["alpha"] == alpha]
            top.plot(
                accuracy.SIZES,
                published,
                "o--",
                color=colour,
                markerfacecolor="white",
                markersize=4,
                linewidth=1,
            )
            for axes, measure in ((top, "error"), (bottom, "coverage")):
                values, errors = np.transpose([getattr(summary, measure) for summary in summaries])
                axes.errorbar(
                    accuracy.SIZES, values, errors, fmt="o-", color=colour, markersize=4, label=f"α = {alpha}"
                )
        top.set_title(title)
        bottom.axhspan(93, 97.5, color="#eeeeee", zorder=0)
        bottom.set_xlabel("units")
        bottom.legend(ncols=3, loc="lower left", frameon=False)
        log_axis(bottom.xaxis, accuracy.SIZES)
    log_axis(grid[0, 0].yaxis, [0.5, 1, 2, 4, 6])
    grid[0, 0].set_ylabel("median absolute error × 100")
    grid[1, 0].set(ylabel="pointwise coverage (%)", ylim=(85, 100))
    styles = {"lagcurve": {}, "the paper": {"linestyle": "--", "markerfacecolor": "white"}}
    lines = [Line2D([], [], color="#333333", marker="o", markersize=4, **style) for style in styles.values()]
    grid[0, 0].legend(lines, list(styles), frameon=False)
    return figure


def long_figure():
    figure = Figure(figsize=(9, 3.3), layout="constrained")
    gain, bias = figure.subplots(1, 2)
    for cell in accuracy.long_cells(None):
        if cell.options["learner"] != "linear" or "method" in cell.options or "lags" in cell.arguments:
            continue
        summary, weighting = Summary(cell), cell.options["weighting"]
        bare = "summaries" in cell.arguments
        times = np.arange(1, len(summary.rmse) + 1)
        style = {
            "color": COLOURS[2 if weighting == "product" else bare],
            "marker": "o",
            "markersize": 4,
            "label": f"{weighting} weights" + ", summaries=False" * bare,
        }
        if cell.arguments == {"times": 16}:
            gain.plot(times, summary.rmse, **style)
        elif "memory" in cell.arguments:
            bias.errorbar(
                times,
                summary.errors.mean(axis=0),
                summary.errors.std(axis=0) / summary.replicates**0.5,
                **style,
            )
    log_axis(gain.yaxis, [0.05, 0.1, 0.3, 1, 3])
    gain.set(title="One lag is a Markov state", xlabel="time", ylabel="RMSE")
    bias.axhline(0, color="#888888", linewidth=0.8)
    bias.set(title="One lag is too few", xlabel="time", ylabel="bias")
    figure.legend(handles=bias.containers, loc="outside lower center", ncols=3, frameon=False)
    return figure


def examples():
    """Run the README's examples and the demo, and keep the figures that they write."""
    blocks = re.findall(
        r"^```python\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL | re.MULTILINE
    )
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(blocks), {})
        demo(out=Path())
        for name in ("risk.png", "premiums.png"):
            shutil.copy(name, IMAGES)


FIGURES = {"paper": (accuracy_figure, "accuracy.png"), "long": (long_figure, "long-follow-up.png")}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=[*FIGURES, "examples"])
    studies = parser.parse_args().studies
    if "examples" in studies:
        examples()
    matplotlib.rcParams.update({"font.size": 9, "axes.spines.top": False, "axes.spines.right": False})
    for draw, name in (FIGURES[each] for each in studies if each in FIGURES):
        draw().savefig(IMAGES / name, dpi=130)
