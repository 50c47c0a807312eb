"""Survey weights for every part of a user's estimator that predicts or scores.

scikit-learn's wrappers pass weights on reliably only under metadata routing, and there only to parts that ask for them.
Other parts fail under routing, or cannot ask. So in a copy of the estimator, each part that predicts becomes a subclass
of its own class that asks for the weights, and is fitted with routing on or off as it needs.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from sklearn import clone, config_context
from sklearn.ensemble import AdaBoostRegressor, BaggingClassifier, BaggingRegressor
from sklearn.feature_selection import RFECV
from sklearn.metrics import get_scorer, get_scorer_names
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest, MetadataRouter, get_routing_for_object

from lagcurve.learners.sklearn.introspection import estimator_type, is_estimator, parts, wrapped

_WEIGHTS = "sample_weight"
_BAGGING = BaggingClassifier | BaggingRegressor
_RESAMPLERS = _BAGGING | AdaBoostRegressor
"""Ensembles that draw rows by weight, so what they hold need not take weights."""
_GRIDS = ("param_grid", "param_distributions")


class Unweighted(Exception):
    """Some part would be fitted or scored without the weights. The message says which."""


def send_weights_through(copy: Any, original: Any, routing: bool) -> None:
    """Change `copy` so that `copy.fit(x, y, sample_weight=...)` weights all its parts, or raise `Unweighted`.

    `routing` is the user's own setting, under which estimators from outside scikit-learn are fitted.
    """
    with config_context(enable_metadata_routing=True):
        _Wiring({id(part): part for part in parts(original)}, routing).visit(copy, predicts=True)


@dataclass(frozen=True)
class _Wiring:
    """A walk through a copied estimator that makes each part ask for the weights. `originals` are left unchanged."""

    originals: dict[int, Any]
    routing: bool
    placeholders: bool = False
    """Whether a search may yet replace a part that takes no weights."""

    def visit(self, part: Any, predicts: bool) -> None:
        with suppress(Unweighted) if self.placeholders else nullcontext():
            self._visit(part, predicts)

    def _visit(self, part: Any, predicts: bool) -> None:
        # A frozen estimator is its own copy, and is never fitted. An imputer meets no missing value.
        if id(part) in self.originals or type(part).__name__ == "IterativeImputer":
            return
        routes = _routes(part)
        if routes:
            for inner, its_role in _held(part, predicts):
                self.visit(inner, its_role)
            self._weigh_search(part)
        elif predicts:
            self._visit_inside(part)
        elif hasattr(part, "set_fit_request") and _names_weights(part.fit):
            with suppress(AttributeError):
                if part._get_metadata_request().fit.requests.get(_WEIGHTS) is None:
                    part.set_fit_request(sample_weight=False)
        # A feature selector must ask too: scikit-learn 1.7 routes nothing through its fit_transform.
        if predicts or (routes and is_estimator(getattr(part, "estimator", None))):
            part.__class__ = _weighted_class(
                _own_class(part), routes, routes or (self.routing and not _is_scikits(part))
            )

    def _visit_inside(self, part: Any) -> None:
        """Visit the estimators, if any, inside a part that hands out the weights by itself."""
        held = [inner for inner, predicts in _held(part, True) if predicts]
        named = _names_weights(part.fit)
        if not (named or (held and _takes_any_keyword(part.fit))):
            raise Unweighted(f"the fit of {type(part).__name__} has no sample_weight")
        if isinstance(part, _BAGGING) and not part.bootstrap:
            raise Unweighted(f"{type(part).__name__} follows weights only with bootstrap=True")
        if _is_scikits(part) and (scoring := getattr(part, "scoring", None)) is not None:
            _weighted_scorer(scoring)
        may_resample = isinstance(part, _RESAMPLERS) or (named and not _is_scikits(part))
        for inner in held:
            try:
                self.visit(inner, True)
            except Unweighted:
                if not may_resample or _names_weights(inner.fit):
                    raise

    def _weigh_search(self, search: Any) -> None:
        if not _is_search(search):
            return
        if isinstance(search, RFECV) and search.scoring is None:
            search.scoring = "accuracy" if estimator_type(search) == "classifier" else "r2"
        search.scoring = _weighted_scorer(search.scoring)
        replace(self, placeholders=True).visit(search.estimator, predicts=True)
        for candidate in _candidates(search):
            self.visit(candidate, hasattr(candidate, "predict") or not hasattr(candidate, "transform"))
            if search.scoring == _Scorer(None) and not _scores_with_weights(candidate):
                raise Unweighted(
                    f"{type(search).__name__} has no scoring, and its estimator's score has no sample_weight"
                )


def _own_class(part: Any) -> Any:
    return getattr(type(part), "_unweighted_class", type(part))


def _is_scikits(part: Any) -> bool:
    """Whether scikit-learn wrote its `fit`."""
    return str(getattr(getattr(_own_class(part), "fit", None), "__module__", "")).startswith("sklearn.")


def _is_search(part: Any) -> bool:
    return hasattr(part, "scoring") and is_estimator(getattr(part, "estimator", None))


def _routes(part: Any) -> bool:
    """Whether it holds estimators, and passes metadata on to them by scikit-learn's routing."""
    if isinstance(part, Pipeline):
        return True
    if isinstance(part, _BAGGING) or not any(map(is_estimator, parts(part.get_params(deep=False)))):
        return False
    try:
        return isinstance(get_routing_for_object(part), MetadataRouter)
    except NotImplementedError:
        return False
    except (ValueError, TypeError, AttributeError):
        # Only a router looks at its parameters. Its fit will say what is wrong with them.
        return True


def _held(part: Any, predicts: bool) -> Iterator[tuple[Any, bool]]:
    """The estimators directly inside, each with whether it predicts. A search's are its candidates instead."""
    if isinstance(part, Pipeline):
        for place, (_, step) in enumerate(part.steps, start=1):
            if is_estimator(step):
                yield step, predicts and place == len(part.steps)
    elif not (_is_search(part) and _routes(part)):
        targeted = {id(inner) for inner in wrapped(part) if hasattr(inner, "predict")}
        for inner in _outermost(part.get_params(deep=False)):
            yield inner, id(inner) in targeted or not hasattr(inner, "transform")


def _outermost(value: Any) -> Iterator[Any]:
    """The estimators in a nest of parameters. A Gaussian process's kernels have parameters too, but no `fit`."""
    if is_estimator(value):
        if hasattr(value, "fit"):
            yield value
    elif isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _outermost(each)


def _candidates(search: Any) -> Iterator[Any]:
    """The search's estimator with each choice of the estimators that its grid puts in. They share those objects."""
    grids: Any = next((getattr(search, name) for name in _GRIDS if hasattr(search, name)), {})
    for grid in grids if isinstance(grids, list | tuple) else [grids]:
        grid = grid if isinstance(grid, dict) else {}
        for name in [name for name in grid if str(name).rpartition("__")[2] == "scoring"]:
            grid[name] = [_weighted_scorer(each) for each in grid[name]]
        choices = {name: values for name, values in grid.items() if any(map(is_estimator, parts(values)))}
        if not choices:
            yield search.estimator
        for choice in ParameterGrid(choices) if choices else ():
            yield clone(search.estimator).set_params(**choice)


def _scores_with_weights(estimator: Any) -> bool:
    if not hasattr(estimator, "score"):
        return True
    if isinstance(estimator, Pipeline):
        return _scores_with_weights(estimator.steps[-1][1])
    if _names_weights(estimator.score) or _is_search(estimator):
        return True
    inner = wrapped(estimator)
    return _takes_any_keyword(estimator.score) and bool(inner) and all(map(_scores_with_weights, inner))


def _weighted_scorer(scoring: Any) -> Any:
    """What `scoring=` takes, asking for the weights. A name that is none of scikit-learn's is left to its owner."""
    if isinstance(scoring, Mapping):
        return {name: _weighted_scorer(each) for name, each in scoring.items()}
    if isinstance(scoring, list | tuple | set):
        return {name: _weighted_scorer(name) for name in scoring}
    scorer = get_scorer(scoring) if isinstance(scoring, str) and scoring in get_scorer_names() else scoring
    if isinstance(scorer, _Scorer) or not (scorer is None or callable(scorer)):
        return scorer
    metric = getattr(scorer, "_score_func", scorer)
    if scorer is not None and not (_names_weights(metric) or _takes_any_keyword(metric)):
        raise Unweighted(f"the scoring {getattr(metric, '__name__', scoring)} has no sample_weight")
    if metric is scorer:
        return _Scorer(scorer)
    return scorer.set_score_request(sample_weight=True)


@dataclass(frozen=True)
class _Scorer:
    """A plain scoring function, or for None the estimator's own `score`, that asks for the weights."""

    function: Callable[..., Any] | None

    def __call__(self, estimator: Any, x: Any, y: Any, sample_weight: Any = None) -> Any:
        weights = {} if sample_weight is None else {_WEIGHTS: sample_weight}
        if self.function is None:
            return estimator.score(x, y, **weights)
        return self.function(estimator, x, y, **weights)

    def _accept_sample_weight(self) -> bool:
        return True

    def get_metadata_routing(self) -> Any:
        return _request("scorer", "score")


def _names_weights(method: Any) -> bool:
    """Whether the method has a parameter called `sample_weight`."""
    return _WEIGHTS in inspect.signature(method).parameters


def _takes_any_keyword(method: Any) -> bool:
    return any(each.kind is each.VAR_KEYWORD for each in inspect.signature(method).parameters.values())


def _request(owner: str, *methods: str) -> Any:
    request = MetadataRequest(owner=owner)
    for method in methods:
        getattr(request, method).add_request(param=_WEIGHTS, alias=True)
    return request


@cache
def _weighted_class(base: Any, routes: bool, routing: bool) -> Any:
    """A subclass that asks for the weights, and whose weighted fits run with metadata routing set to `routing`."""

    def fit(self: Any, X: Any, y: Any = None, sample_weight: Any = None, **keywords: Any) -> Any:
        if sample_weight is None:
            return base.fit(self, X, y, **keywords)
        with config_context(enable_metadata_routing=routing):
            return base.fit(self, X, y, sample_weight=sample_weight, **keywords)

    def get_metadata_routing(self: Any) -> Any:
        request = _request(base.__name__, "fit", "score")
        return base.get_metadata_routing(self).add_self_request(request) if routes else request

    def reduce(self: Any, protocol: int) -> tuple[Any, ...]:
        return _unpickled, (base, routes, routing), self.__getstate__()

    members = {"fit": fit, "get_metadata_routing": get_metadata_routing, "__reduce_ex__": reduce}
    marks = {"__module__": base.__module__, "__slots__": (), "_unweighted_class": base}
    return type(base)(base.__name__, (base,), members | marks)


def _unpickled(base: Any, routes: bool, routing: bool) -> Any:
    return base.__new__(_weighted_class(base, routes, routing))
