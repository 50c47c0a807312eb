"""Time and peak memory on large panels, from reading the files to curves and a contrast."""

import argparse
import tempfile
import warnings
from pathlib import Path

import lagcurve as lc
from bench.generators import panels
from bench.harness.measure import in_fresh_process, print_table, serve, timed


def every_check(panel, folder, **options):
    """Fit twice, combine, and run sensitivity, regression and the report. The two seeds stand for imputed copies."""
    policies = {"natural": lc.natural(), "policy": lc.static(1)}
    for seed in (0, 1):
        lc.estimate(panel, policies, sensitivity=True, repeats=2, seed=seed, **options).save(
            folder / str(seed)
        )
    fit = lc.combine([lc.load(folder / str(seed)) for seed in (0, 1)])
    fit.sensitivity("policy", "natural", bias=[0, 0.01])
    fit.regress(["policy", "time", "w1"], link="logit")
    fit.report(folder / "report.html")


def sequential_trials(panel, _, **options):
    policies = {"always": lc.static(1), "grace": lc.static(1).during(3), "delay": lc.delay(2)}
    lc.estimate(panel, policies, eligible=lc.lag("a") == 0, follow_up=4, **options).contrast("grace", "delay")


def write_lags(panel, folder, engine, **_):
    panel.lagged(engine=engine).sink_parquet(folder / "out.parquet")


TASKS = {task.__name__: task for task in (every_check, sequential_trials, write_lags)}


def measurement(path, memory=None, on_disk=False, dose=False, task=None, **options):
    warnings.simplefilter("ignore", lc.LagcurveWarning)
    tiny = lc.datasets.benchmark(300, 3)
    lc.estimate(tiny.panel, tiny.policy, **options).curves()
    with tempfile.TemporaryDirectory() as folder:
        engine = lc.Local(memory, threads=2, workdir=folder if on_disk else None)
        panel = panels.open_panel(path, **{"treatment": "l1"} if dose else {})
        if task:
            return {"seconds": timed(lambda: TASKS[task](panel, Path(folder), engine=engine, **options))[0]}

        def analyse():
            policies = {"natural": lc.natural(), "policy": lc.shift(0.1) if dose else lc.static(1)}
            fit = lc.estimate(panel, policies, engine=engine, **options)
            fit.contrast("policy", "natural")
            return fit, fit.curves().filter(policy="policy")

        seconds, (fit, curve) = timed(analyse)
    known = not dose and options.get("method") != "gcomp"
    deviation = panels.largest_deviation(curve) if known else None
    return {"seconds": seconds, "deviation": deviation, "share": fit.learners()["share_trained"].min()}


def run(work, path, repeats=1, **request):
    results = [in_fresh_process(path=path, **{"learner": "linear"} | request) for _ in range(repeats)]
    result = sorted(results, key=lambda result: result["seconds"])[repeats // 2]
    deviation, share = result.get("deviation"), result.get("share")
    row = {"work": work, "budget": request.get("memory", "default"), "seconds": f"{result['seconds']:.1f}"}
    row |= {
        "peak (GB)": f"{result['peak'] / 1e9:.2f}",
        "trained on": "–" if share is None else f"{share:.0%}",
    }
    return row | {"largest error (SEs)": "–" if deviation is None else f"{deviation:.1f}"}


def growth(folder):
    small, large = (panels.write_benchmark(folder / str(units), units, 10) for units in (200_000, 2_000_000))
    yield run("200,000 × 10, in memory", small, 3, memory="8GB")
    yield run("200,000 × 10, on disk", small, 3, memory="8GB", on_disk=True)
    yield run("200,000 × 10", small, 3, memory="2GB")
    yield run("2,000,000 × 10", large, memory="2GB")


def methods(folder):
    path = panels.write_benchmark(folder / "data", 400_000, 10, by_time=True)
    variants = {
        "SDR": {},
        "g-computation": {"method": "gcomp"},
        "TMLE, marginal": {"method": "tmle", "weighting": "marginal"},
        "IPW": {"method": "ipw"},
        "continuous shift": {"dose": True},
        'SDR, "auto"': {"learner": "auto"},
        "lagged().sink_parquet": {"task": "write_lags"},
    }
    for name, request in variants.items():
        yield run(f"400,000 × 10, a file per time, {name}", path, memory="1GB", **request)


def questions(folder):
    path = panels.write_benchmark(folder / "data", 400_000, 10, by_time=True)
    for task in ("sequential_trials", "every_check"):
        yield run(f"400,000 × 10, {task}", path, memory="1GB", task=task)


def wide(folder):
    yield run("50,000 × 17, 60 + 35 covariates", panels.write_wide(folder / "data"), memory="2GB")


def boosted(folder):
    yield run(
        '2,000,000 × 10, "auto"',
        panels.write_benchmark(folder / "data", 2_000_000, 10),
        memory="2GB",
        learner="auto",
    )


def huge(folder):
    path = panels.write_benchmark(folder / "data", 10_000_000, 10)
    yield run("10,000,000 × 10", path, memory="2GB")
    yield run('10,000,000 × 10, "auto"', path, memory="2GB", learner="auto")


PARTS = {part.__name__: part for part in (growth, methods, questions, wide, boosted, huge)}

if __name__ == "__main__":
    serve(measurement)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    for name in parser.parse_args().parts or PARTS:
        with tempfile.TemporaryDirectory() as temporary:
            print_table(name, list(PARTS[name](Path(temporary))))
