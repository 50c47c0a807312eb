"""What a program can rely on: names, arguments, flags and the columns of tables. Any version can describe itself."""

import inspect
import warnings

import lagcurve as lc
from lagcurve.cli.app import app


def _arguments(function):
    return [
        {"name": each.name, "kind": each.kind.name}
        | ({} if each.default is each.empty else {"default": repr(each.default)})
        for each in inspect.signature(function).parameters.values()
    ]


def names():
    """Each public name, with its arguments if it is called."""
    found = {name: getattr(lc, name) for name in lc.__all__ if name != "datasets"}
    found |= {f"datasets.{name}": getattr(lc.datasets, name) for name in lc.datasets.__all__}
    for name, value in list(found.items()):
        if inspect.isclass(value) and not issubclass(value, Exception):
            members = {*dir(value), *getattr(value, "__annotations__", ())}
            found |= {f"{name}.{each}": getattr(value, each, None) for each in members if each[0] != "_"}
    made_by_lagcurve = (lc.Fit, lc.Policy, lc.LagcurveError, lc.LagcurveWarning)
    return {
        name: _arguments(value) if callable(value) and value not in made_by_lagcurve else []
        for name, value in sorted(found.items())
    }


def flags():
    """The keys of study files are these too."""
    return {
        command: sorted({name for each in app[command].assemble_argument_collection() for name in each.names})
        for command in app
        if command[0] != "-"
    }


def columns():
    simulation = lc.datasets.sporadic_missingness(n=300)
    policies = {"policy": simulation.policy, "natural": lc.natural()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lc.LagcurveWarning)
        fit = lc.estimate(simulation.panel, policies, learner="linear", check_markov=True)
    tables = {
        name: getattr(fit, name)()
        for name in ("curves", "influence", "diagnostics", "learners", "markov_check")
    }
    tables |= {name: getattr(fit, name)(*policies) for name in ("contrast", "average")}
    tables["lagged"] = simulation.panel.lagged()
    return {name: table.collect_schema().names() for name, table in tables.items()}
