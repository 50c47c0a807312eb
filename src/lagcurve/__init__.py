"""Counterfactual mean curves under treatment policies, from long panels of any size."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lagcurve.engine.local import Local
from lagcurve.errors import LagcurveError, LagcurveWarning
from lagcurve.files.databases.query import Query
from lagcurve.files.options import File
from lagcurve.panel.panel import Panel
from lagcurve.policies.policy import Policy, delay, ipsi, natural, policy, scale, shift, static
from lagcurve.policies.rules import lag, since, uniform, within
from lagcurve.reshape.bin_times import bin_times
from lagcurve.reshape.data_models.meds import Meds
from lagcurve.reshape.data_models.omop import Omop
from lagcurve.reshape.from_wide import from_wide
from lagcurve.reshape.periods.api import to_periods
from lagcurve.reshape.records.declarations import Codes, Events, Readings, Spells

if TYPE_CHECKING:
    from lagcurve import datasets
    from lagcurve.engine.dask.engine import Dask
    from lagcurve.estimation.api import estimate
    from lagcurve.results.fit import Fit, combine, load

__all__ = [
    "Codes",
    "Dask",
    "Events",
    "File",
    "Fit",
    "LagcurveError",
    "LagcurveWarning",
    "Local",
    "Meds",
    "Omop",
    "Panel",
    "Policy",
    "Query",
    "Readings",
    "Spells",
    "bin_times",
    "combine",
    "datasets",
    "delay",
    "estimate",
    "from_wide",
    "ipsi",
    "lag",
    "load",
    "natural",
    "policy",
    "scale",
    "shift",
    "since",
    "static",
    "to_periods",
    "uniform",
    "within",
]

# These bring in numba, SciPy or Arrow, so they load on first use.
_DEFERRED = {
    "Dask": "lagcurve.engine.dask.engine",
    "combine": "lagcurve.results.fit",
    "estimate": "lagcurve.estimation.api",
    "Fit": "lagcurve.results.fit",
    "load": "lagcurve.results.fit",
}


def __getattr__(name: str) -> Any:
    if name in _DEFERRED:
        return getattr(import_module(_DEFERRED[name]), name)
    if name == "datasets":
        return import_module("lagcurve.datasets")
    if name == "__version__":
        return import_module("importlib.metadata").version("lagcurve")
    raise AttributeError(f"module 'lagcurve' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
