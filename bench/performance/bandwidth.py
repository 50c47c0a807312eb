"""How far `"linear"` is from the floor of two passes over the design matrix for each regression, on one thread."""

import warnings
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

import lagcurve as lc
from bench.generators.survival_cohort import sticky
from bench.harness.measure import print_table, timed
from lagcurve.estimators.setup import context
from lagcurve.learners.crossfit import cross_fit


def benchmark(units, times):
    simulation = lc.datasets.benchmark(units, times)
    return simulation.panel, simulation.policy


WORKS = {"sticky": (sticky, 20_000, 60), "benchmark-50000": (benchmark, 50_000, 12)}


def bytes_per_second():
    """The memory's bandwidth: the best of five passes over an array far larger than any cache."""
    values = np.ones(250_000_000, np.float32)
    return values.nbytes / min(timed(lambda: values @ values)[0] for _ in range(5))


def row(work):
    generator, *size = WORKS[work]
    passes = []

    def clocked(shards, learner, regression, *arguments, **options):
        seconds, model = timed(lambda: cross_fit(shards, learner, regression, *arguments, **options))
        passes.append((seconds, 2 * 4 * model.rows * len(regression.columns)))
        return model

    def curves(panel, policies):
        return lc.estimate(panel, policies, learner="linear", engine=lc.Local(threads=1)).curves()

    curves(*generator(4000, 8))
    given = generator(*size)
    with patch.object(context, "cross_fit", clocked):
        whole, _ = timed(lambda: curves(*given))
    (regressing, read), bandwidth = np.sum(passes, axis=0), bytes_per_second()
    return {
        "work": work,
        "regressions": len(passes),
        "GB/s": f"{bandwidth / 1e9:.0f}",
        "floor (s)": f"{read / bandwidth:.3f}",
        "in regressions (s)": f"{regressing:.2f}",
        "whole run (s)": f"{whole:.2f}",
        "regressions / floor": f"{regressing * bandwidth / read:.0f}",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", lc.LagcurveWarning)
    with threadpool_limits(1):
        print_table("Beside the memory's bandwidth", [row(work) for work in WORKS])
