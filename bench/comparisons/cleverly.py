"""lagcurve beside cleverly (`pip install cleverly`): the same data, 5 folds, one lag, two cores."""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

from bench.harness.measure import in_fresh_process, print_table, serve, timed

TIMES = 12
BASELINE, COVARIATES = ["w1", "w2", "w3"], ["l1", "l2", "l3", "l4"]


def boosted(classifier=False):
    import lightgbm

    return (lightgbm.LGBMClassifier if classifier else lightgbm.LGBMRegressor)(
        n_estimators=100, n_jobs=1, verbosity=-1
    )


def ours(learner, policies=1, threads=2):
    import polars as pl

    import lagcurve as lc

    if learner == "shared":
        learner = {"outcome": boosted(), "treatment": boosted(classifier=True)}
    # Each of these acts at every time, so none is spared a fit.
    rules = {
        f"above {step}": lc.policy((pl.col("l1") > step / 4 - 2) | (pl.col("a") == 1))
        for step in range(1, policies)
    }
    roles = {"id": "id", "time": "time", "treatment": "a", "outcome": "y", "outcome_timing": "after"}

    def curve(data):
        panel = lc.Panel(data, **roles, baseline=BASELINE, covariates=COVARIATES)
        fit = lc.estimate(
            panel, {"always": lc.static(1)} | rules, learner=learner, engine=lc.Local(threads=threads)
        )
        return fit.curves().filter(policy="always")["estimate"].to_list()

    return pl.read_parquet, curve


def peer(learner):
    import pandas as pd
    from cleverly.longitudinal import SDR, LongitudinalData, Repeated
    from sklearn.linear_model import LinearRegression, LogisticRegression

    def read(path):
        long = pd.read_parquet(path)
        wide = long.pivot(index="id", columns="time", values=[*COVARIATES, "a", "y"])
        wide.columns = [f"{name}_{step}" for name, step in wide.columns]
        return wide.join(long.groupby("id")[BASELINE].first())

    def curve(wide):
        steps = range(1, 1 + sum(name.startswith("y_") for name in wide))
        data = LongitudinalData.from_frame(
            wide,
            outcome=Repeated([f"y_{step}" for step in steps]),
            treatment=[f"a_{step}" for step in steps],
            baseline=BASELINE,
            time_varying=[[f"{name}_{step}" for name in COVARIATES] for step in steps],
        ).with_markov_order(1)
        classifier = LogisticRegression() if learner == "glm" else boosted(classifier=True)
        regressor = LinearRegression() if learner == "glm" else boosted()
        learners = {
            "outcome_learner": classifier,
            "treatment_learner": classifier,
            "pseudo_learner": regressor,
        }
        result = SDR({"always": 1}, **learners, n_folds=5, n_jobs=2, n_multiplier=1000, random_state=0).fit(
            data
        )
        return [float(estimate.psi) for estimate in result.values()]

    return read, curve


def measurement(tool, tiny, files, **options):
    """Time one tool on each file, after a tiny panel has paid for imports and caches."""
    warnings.simplefilter("ignore")
    started = time.perf_counter()
    read, curve = {"lagcurve": ours, "cleverly": peer}[tool](**options)
    curve(read(tiny))
    start_up = time.perf_counter() - started
    runs = [timed(lambda data=read(file): curve(data)) for file in files]  # noqa: B008
    seconds, curves = zip(*runs, strict=True)
    return {
        "start-up": start_up,
        "seconds": statistics.median(seconds),
        "curves": curves,
    }


def import_seconds(module):
    return statistics.median(
        timed(lambda: subprocess.run([sys.executable, "-c", f"import {module}"], check=True))[0]
        for _ in range(7)
    )


def main(folder, with_peer, linear_only):
    import numpy as np

    import lagcurve as lc

    def write(units, seed, times=TIMES):
        path = folder / f"{units}-{seed}.parquet"
        lc.datasets.benchmark(units, times, seed=seed).data.write_parquet(path)
        return str(path)

    tiny, truth = write(300, 0, 3), lc.datasets.benchmark(1, TIMES).truth["truth"].to_numpy()
    small, large = ([write(units, seed) for seed in range(3)] for units in (5_000, 50_000))

    def run(tool, files, **options):
        return in_fresh_process(tool=tool, tiny=tiny, files=files, **options)

    def row(work, tool, result, against=None):
        error = np.abs(np.array(result["curves"]) - truth).mean()
        ratio = f"{against['seconds'] / result['seconds']:.1f}×" if against else ""
        timing = {
            "warm (s)": f"{result['seconds']:.2f}",
            "cold (s)": f"{result['seconds'] + result['start-up']:.1f}",
        }
        return {
            "work": work,
            "tool": tool,
            **timing,
            "faster": ratio,
            "peak (GB)": f"{result['peak'] / 1e9:.2f}",
            "mean error": f"{error:.4f}",
        }

    rows = []
    for work, files, theirs, learners in (
        ("50,000 × 12", large, "glm", ["linear"]),
        ("5,000 × 12", small, "lightgbm 100", ["auto", "shared"]),
        ("50,000 × 12", large[:1], "lightgbm 100", ["auto", "shared"]),
    )[: 1 if linear_only else None]:
        other = run("cleverly", files, learner=theirs) if with_peer else None
        rows += [row(work, f"cleverly, {theirs}", other)] if other else []
        rows += [
            row(work, f"lagcurve, {name}", run("lagcurve", files, learner=name), other) for name in learners
        ]
    print_table('"shared" is the scikit-learn LightGBM estimator that cleverly gets', rows)

    one, eight = (run("lagcurve", large, learner="linear", policies=count)["seconds"] for count in (1, 8))
    facts = {
        'eight policies against one, "linear"': f"{eight / one:.2f}× ({eight:.2f} s, {one:.2f} s)",
        "import lagcurve, beyond import polars": f"{import_seconds('lagcurve') - import_seconds('polars'):.2f} s",
    }
    print_table("On 50,000 × 12", [{"measure": name, "result": value} for name, value in facts.items()])


if __name__ == "__main__":
    serve(measurement)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--alone", action="store_true", help="leave cleverly out")
    parser.add_argument("--quick", action="store_true", help="leave out the slow comparisons with LightGBM")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), not arguments.alone, arguments.quick)
