"""Counterfactual mean curves under treatment policies, from long panels of any size."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lagcurve.engine.local import Local
from lagcurve.errors import LagcurveError, LagcurveWarning
from lagcurve.panel.files.options import File
from lagcurve.panel.panel import Panel
from lagcurve.panel.visits import bin_times
from lagcurve.panel.wide import from_wide
from lagcurve.policies.policy import Policy, ipsi, lag, natural, policy, scale, shift, static, uniform

if TYPE_CHECKING:
    from lagcurve import datasets
    from lagcurve.engine.dask import Dask
    from lagcurve.estimation import estimate
    from lagcurve.results.fit import Fit, load

__all__ = [
    "Dask",
    "File",
    "Fit",
    "LagcurveError",
    "LagcurveWarning",
    "Local",
    "Panel",
    "Policy",
    "bin_times",
    "datasets",
    "estimate",
    "from_wide",
    "ipsi",
    "lag",
    "load",
    "natural",
    "policy",
    "scale",
    "shift",
    "static",
    "uniform",
]

# These bring in numba, SciPy or Arrow, so they load on first use.
_DEFERRED = {
    "Dask": "lagcurve.engine.dask",
    "estimate": "lagcurve.estimation",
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
