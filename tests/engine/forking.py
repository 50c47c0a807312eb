"""A program that forks at each stage of its use of Polars, and prints what becomes of its children's calls."""

import json
import os
import signal
import sys
import warnings
from functools import partial
from importlib import import_module

import numpy as np
import polars as pl

warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
ROWS = pl.DataFrame({"id": np.arange(60), "time": [1] * 60, "a": np.arange(60) % 2, "y": rng.normal(size=60)})
SAVED, SCRATCH = sys.argv[1:]


def in_a_child(stage, calls):
    if child := os.fork():
        os.waitpid(child, 0)
        return
    try:
        signal.alarm(120)
        for name, call in calls().items():
            try:
                call()
                ending = "works"
            except Exception as error:
                ending = f"{type(error).__name__}: {error}"
            print(json.dumps([stage, name, ending]), flush=True)
    finally:
        os._exit(0)


def in_memory():
    import helpers

    import lagcurve as lc

    def panel():
        return helpers.panel(ROWS)

    return {
        "Panel": panel,
        "estimate": lambda: helpers.estimate(panel(), lc.static(1), engine=helpers.Sharded(2)).curves(),
        "lagged": lambda: panel().lagged(engine=helpers.Sharded(1)),
        "to_periods": lambda: lc.to_periods(ROWS.rename({"time": "end"}), id="id", end="end", every=1),
        "bin_times": lambda: lc.bin_times(ROWS, id="id", time="time", every=1),
        "from_wide": lambda: lc.from_wide(ROWS.rename({"time": "t"}), id="id", columns={"x": ["a"]}),
        "datasets": lambda: lc.datasets.nonlinear(n=20),
    }


def with_files():
    import helpers

    import lagcurve as lc

    return {
        "path": lambda: helpers.panel(f"{SCRATCH}/rows.csv"),
        "scan": lambda: helpers.panel(pl.scan_csv(f"{SCRATCH}/rows.csv")).summary(),
        "workdir": lambda: helpers.panel(ROWS).summary(engine=lc.Local(workdir=SCRATCH)),
        "batches": lambda: helpers.panel(ROWS).lagged(engine=helpers.Sharded(2)),
        "load": lambda: lc.load(SAVED).save(f"{SCRATCH}/copy"),
    }


def everything():
    return in_memory() | with_files()


def late_import(query):
    if query:
        ROWS.sort("y")

    def calls():
        if query:
            import_module("lagcurve.engine.forks")._TIMEOUT_SECONDS = 0.3
        return {"Panel": in_memory()["Panel"]}

    in_a_child(f"late import after {'a query' if query else 'nothing'}", calls)
    return {}


for query in (False, True):
    in_a_child("", partial(late_import, query))

lc = import_module("lagcurve")
import_module("lagcurve.estimation.api")
in_a_child("after imports", everything)
panel = import_module("helpers").panel(ROWS)
in_a_child("after a panel", everything)
fit = lc.load(SAVED)
first = fit.policies[0]
questions = {
    "estimate of an older panel": lambda: lc.estimate(panel, lc.static(1)),
    "summary": panel.summary,
    "curves": fit.curves,
    "repr": partial(repr, fit),
    "average": partial(fit.average, first),
    "influence": fit.influence,
    "save": partial(fit.save, f"{SCRATCH}/copy"),
    "combine": partial(lc.combine, [fit, fit]),
}
in_a_child("after a query", lambda: everything() | questions)
print(json.dumps(["parent", "curves", "works" if fit.curves().height else "is empty"]))
