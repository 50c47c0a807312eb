"""What scikit-learn's conventions say of an estimator, whether or not it inherits from scikit-learn."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from sklearn.base import ClassifierMixin, ClusterMixin, OutlierMixin, RegressorMixin, clone
from sklearn.pipeline import Pipeline

_MIXINS = {
    ClassifierMixin: "classifier",
    RegressorMixin: "regressor",
    ClusterMixin: "clusterer",
    OutlierMixin: "outlier_detector",
}
_THREADED_PACKAGES = ("lightgbm", "xgboost")
_CATBOOST_SYNONYMS = {
    "random_seed": ("random_state",),
    "thread_count": (),
    "allow_writing_files": ("train_dir", "save_snapshot"),
    "verbose": ("silent", "logging_level", "verbose_eval"),
}


def is_estimator(value: Any) -> bool:
    return hasattr(value, "get_params") and not isinstance(value, type)


def parts(value: Any) -> Iterator[Any]:
    """The value, and all that its parameters hold at any depth."""
    yield value
    held = value.get_params(deep=False) if is_estimator(value) else value
    if isinstance(held, Mapping | list | tuple):
        for each in held.values() if isinstance(held, Mapping) else held:
            yield from parts(each)


def estimator_type(estimator: Any) -> str | None:
    """Such as `"classifier"`. Its tags say nothing if it lists `BaseEstimator` before its mixin."""
    with suppress(AttributeError, TypeError):
        # Before scikit-learn 1.8, `get_tags` warns of an estimator that has none.
        if declared := estimator.__sklearn_tags__().estimator_type:
            return declared
    for mixin, name in _MIXINS.items():
        if isinstance(estimator, mixin):
            return name
    if declared := getattr(estimator, "_estimator_type", None):
        return declared
    wrapped = _wrapped(estimator)
    # A wrapper of the user's own may turn a classifier into a regressor, by predicting its probabilities.
    passes_through = isinstance(estimator, Pipeline) or hasattr(type(estimator), "predict_proba")
    return estimator_type(wrapped[-1]) if wrapped and passes_through else None


def may_offer(estimator: Any, method: str) -> bool:
    """A meta-estimator may hide a method until it is fitted."""
    return hasattr(estimator, method) or (hasattr(type(estimator), method) and bool(_wrapped(estimator)))


def _wrapped(estimator: Any) -> list[Any]:
    """The estimators that a meta-estimator fits to the target."""
    if isinstance(estimator, Pipeline):
        found = [last for _, last in estimator.steps[-1:]]
    else:
        found = list(_named(getattr(estimator, "estimators", None)))
        found += [getattr(estimator, name, None) for name in ("estimator", "regressor", "final_estimator")]
    return list(filter(is_estimator, found))


def _named(members: Any) -> Iterator[Any]:
    for member in members if isinstance(members, list | tuple) else ():
        yield member[-1] if isinstance(member, tuple) else member


def declares_count_loss(estimator: Any) -> bool:
    """CatBoost takes negative targets under a Poisson loss, where other libraries refuse them."""
    given = estimator.get_params(deep=False)
    losses = (str(given.get(name)) for name in ("loss_function", "objective"))
    return "Poisson" in losses or any(map(declares_count_loss, _wrapped(estimator)))


def takes_weights(estimator: Any) -> bool:
    if weight_keyword(estimator):
        return True
    wrapped = _wrapped(estimator)
    return _passes_keywords_on(estimator) and bool(wrapped) and all(map(takes_weights, wrapped))


def weight_keyword(estimator: Any) -> str | None:
    """The argument of `fit` that takes row weights without metadata routing, if there is one."""
    inner = [weight_keyword(each) for each in _wrapped(estimator)]
    if isinstance(estimator, Pipeline):
        return f"{estimator.steps[-1][0]}__{inner[0]}" if inner and inner[0] else None
    if _has_weights(estimator.fit):
        return "sample_weight"
    if not _passes_keywords_on(estimator):
        return None
    if hasattr(estimator, "estimators"):
        return "sample_weight" if set(inner) == {"sample_weight"} else None
    return inner[0] if inner else None


def _has_weights(method: Any) -> bool:
    return "sample_weight" in inspect.signature(method).parameters


def _passes_keywords_on(estimator: Any) -> bool:
    return any(each.kind is each.VAR_KEYWORD for each in inspect.signature(estimator.fit).parameters.values())


def request_weights(estimator: Any) -> None:
    """Under metadata routing: each part that predicts takes the weights, unless its owner has said otherwise."""
    for part in filter(is_estimator, parts(estimator)):
        for method in ("fit", "score"):
            if (
                hasattr(part, f"set_{method}_request")
                and hasattr(part, method)
                and _has_weights(getattr(part, method))
            ):
                own = part._get_metadata_request()
                if getattr(own, method).requests.get("sample_weight") is None:
                    wanted = estimator_type(part) in ("classifier", "regressor") or not hasattr(
                        part, "transform"
                    )
                    getattr(part, f"set_{method}_request")(sample_weight=wanted)


def fresh_copy(estimator: Any, seed: int) -> Any:
    """A copy that draws on no global state, writes no files, and leaves the other cores to the other folds."""
    copy, seed = clone(estimator), seed % 2**31
    # A frozen estimator is its own copy, and is not ours to change.
    originals = {id(part): part for part in parts(estimator)}
    for part in [part for part in parts(copy) if id(part) not in originals]:
        if is_estimator(part):
            if settings := _settings(part, seed):
                part.set_params(**settings)
        elif (
            hasattr(part, "split")
            and getattr(part, "random_state", 0) is None
            and getattr(part, "shuffle", True)
        ):
            part.random_state = seed
    return copy


def _settings(estimator: Any, seed: int) -> dict[str, Any]:
    given = estimator.get_params(deep=False)
    packages = {base.__module__.partition(".")[0] for base in type(estimator).__mro__}
    if "catboost" in packages:
        # It lists only the parameters that were given, and refuses two that mean the same.
        usual = {"random_seed": seed, "thread_count": 1, "allow_writing_files": False, "verbose": False}
        return {
            name: value
            for name, value in usual.items()
            if all(given.get(each) is None for each in (name, *_CATBOOST_SYNONYMS[name]))
        }
    wanted = {"random_state": seed} | ({"n_jobs": 1} if packages.intersection(_THREADED_PACKAGES) else {})
    return {name: value for name, value in wanted.items() if given.get(name, value) is None}
