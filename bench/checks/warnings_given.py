"""Count the warnings that the demo and each generator of these benchmarks give. A false warning is a fault."""

import argparse
import re
import warnings
from collections import Counter
from functools import partial

import numpy as np

import lagcurve as lc
from bench.coverage import accuracy, ancova, few_events
from bench.generators.applied import reporting, tuning
from bench.harness.measure import print_table
from lagcurve.cli.demo import union_fit

_WORDS_SHOWN = 9


def _simulated(generator, arguments, options, seed, **given):
    study = generator(**arguments, seed=seed)
    lc.estimate(study.panel, study.policy, seed=seed, **options | given)


def _applied(scenario, seed, **given):
    policies = {name: policy for name, (policy, _) in scenario.policies.items()}
    lc.estimate(scenario.panel(seed), policies, seed=seed, **scenario.options | given)


def _rare(design, expected, seed, **given):
    panel, reference, _ = design(np.random.default_rng(seed), expected)
    lc.estimate(panel, {"treated": lc.static(1), "reference": reference}, seed=seed, **given)


def analyses():
    """Each analysis by name, as a function of a seed and options for `estimate`. A generator runs at its least size."""
    found = {
        "demo": lambda seed, **given: union_fit(seed=seed, **given),
        "trial": lambda seed, **_: ancova.ours(*ancova.trial(100, seed), seed),
        "benchmark": partial(_simulated, lc.datasets.benchmark, {}, {}),
    }
    makers = ("paper", "nonlinear", "design", "tuning", "long")
    for cell in (cell for name in makers for cell in getattr(accuracy, f"{name}_cells")(1)):
        options = {name: value for name, value in cell.options.items() if name != "learner"}
        shown = [f"{name}={value}" for name, value in (cell.arguments | options).items() if name != "n"]
        work = partial(_simulated, cell.generator, cell.arguments, options)
        found.setdefault(" ".join([cell.generator.__name__, *shown]), work)
    for half in (tuning, reporting):
        for scenario in half.SCENARIOS + half.DOSES:
            found.setdefault(scenario.name, partial(_applied, scenario))
    for name, design in few_events.DESIGNS.items():
        for expected in (0, 5):
            found[f"few events: {name}, {expected}"] = partial(_rare, design, expected)
    return found


def kinds(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    texts = (re.sub(r"^Policy '.*?' |\d[\d,.]*", "", str(each.message)) for each in caught)
    return {" ".join(re.split(r" (?:at|from) time", text)[0].split()[:_WORDS_SHOWN]) for text in texts}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a pattern for the names of analyses")
    parser.add_argument("--learner", default="linear")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    rows = []
    for name, work in analyses().items():
        if re.search(options.only, name):
            runs = (partial(work, seed, learner=options.learner) for seed in range(options.seeds))
            counts = Counter(kind for run in runs for kind in kinds(run))
            rows.append(
                {"analysis": name, "warnings": "; ".join(f"{n}: {kind}" for kind, n in counts.items())}
            )
    print_table(f"How many of {options.seeds} runs draw each warning", rows)
