"""The methods that `estimate` knows, by its arguments `method` and `weighting`."""

from lagcurve.errors import LagcurveError, require_choice
from lagcurve.estimators.methods.base import Method
from lagcurve.estimators.methods.gcomputation import GComputation
from lagcurve.estimators.methods.ipw import IPW
from lagcurve.estimators.methods.sdr import SDR, MarginalSDR
from lagcurve.estimators.methods.tmle import TMLE, MarginalTMLE

METHODS: list[Method] = [SDR(), MarginalSDR(), GComputation(), TMLE(), MarginalTMLE(), IPW()]


def choices(attribute: str) -> tuple[str, ...]:
    """Each "name", or each "weighting", that some method has."""
    return tuple(dict.fromkeys(getattr(method, attribute) for method in METHODS))


def method_for(name: str, weighting: str = "product") -> Method:
    """The method that these arguments ask for, or a refusal."""
    require_choice("method", name, choices("name"))
    require_choice("weighting", weighting, choices("weighting"))
    by_weighting = {method.weighting: method for method in METHODS if method.name == name}
    if weighting not in by_weighting:
        others = " or ".join(f'"{method.name}"' for method in METHODS if method.weighting == weighting)
        raise LagcurveError(
            f'weighting="{weighting}" is not supported with method="{name}", which '
            f"{by_weighting['product'].why_not_marginal}. Use method={others}."
        )
    return by_weighting[weighting]
