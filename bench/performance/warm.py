"""Fits once the kernels are loaded: the default, marginal weights, and many policies."""

import statistics
import warnings

import polars as pl

import lagcurve as lc
from bench.harness.measure import in_fresh_process, run_parts, serve, timed

ROUNDS = 3


def measurement(units, times, weighting):
    warnings.simplefilter("ignore", lc.LagcurveWarning)
    panel = lc.datasets.benchmark(units, times).panel
    seconds = [
        timed(lambda: lc.estimate(panel, lc.static(1), weighting=weighting).curves())[0] for _ in range(2)
    ]
    return {"seconds": seconds[-1]}


def default(folder, people):
    for units, times in ((50_000, 12), (20_000, 60)):
        # In turns, so that a machine whose speed drifts treats both alike.
        rounds = [
            [
                in_fresh_process(units=units, times=times, weighting=each)["seconds"]
                for each in ("product", "marginal")
            ]
            for _ in range(ROUNDS)
        ]
        product, marginal = map(statistics.median, zip(*rounds, strict=True))
        yield {
            "work": f"{units:,} × {times}",
            "the default (s)": f"{product:.2f}",
            "with marginal weights (s)": f"{marginal:.2f}",
        }


def policies(folder, people):
    warnings.simplefilter("ignore", lc.LagcurveWarning)
    panel, first = lc.datasets.benchmark(2_000, 8).panel, None
    for count in (5, 50):
        rules = {
            f"above {each}": lc.policy((pl.col("l1") > 4 * each / count - 2) | (pl.col("a") == 1))
            for each in range(1, count)
        }
        fit = lc.estimate(panel, {"natural": lc.natural()} | rules, learner="linear")
        works = (
            lambda fit=fit: fit.plot_contrast("natural").savefig(folder / "figure.png"),
            lambda fit=fit: fit.report(folder / "report.html"),
        )
        figure, report = (statistics.median(timed(work)[0] for _ in range(ROUNDS)) for work in works)
        first = first or report
        yield {
            "policies": count,
            "plot_contrast (s)": f"{figure:.1f}",
            "report (s)": f"{report:.1f}",
            "ratio": f"{report / first:.1f}",
        }


if __name__ == "__main__":
    serve(measurement)
    run_parts({"default": default, "policies": policies}, __doc__)
