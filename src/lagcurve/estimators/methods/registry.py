"""The methods that `estimate` knows, by its arguments `method` and `weighting`."""

from lagcurve.errors import LagcurveError, require_choice
from lagcurve.estimators.methods.base import Method
from lagcurve.estimators.methods.gcomputation import GComputation
from lagcurve.estimators.methods.ipw import IPW
from lagcurve.estimators.methods.sdr import SDR, MarginalSDR
from lagcurve.estimators.methods.tmle import TMLE, MarginalTMLE

METHODS: list[Method] = [SDR(), MarginalSDR(), GComputation(), TMLE(), MarginalTMLE(), IPW()]


def method_for(name: str, weighting: str = "product") -> Method:
    require_choice("method", name, tuple(dict.fromkeys(method.name for method in METHODS)))
    require_choice("weighting", weighting, tuple(dict.fromkeys(method.weighting for method in METHODS)))
    by_weighting = {method.weighting: method for method in METHODS if method.name == name}
    if weighting not in by_weighting:
        others = " or ".join(f'"{method.name}"' for method in METHODS if method.weighting == weighting)
        raise LagcurveError(
            f'weighting="{weighting}" is not supported with method="{name}", which '
            f"{by_weighting['product'].why_not_marginal}. Use method={others}."
        )
    return by_weighting[weighting]
