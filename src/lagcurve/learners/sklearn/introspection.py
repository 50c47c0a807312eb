"""What scikit-learn's conventions say of an estimator, whether or not it inherits from scikit-learn."""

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
    """An estimator's type, such as `"classifier"`. Its tags say nothing if `BaseEstimator` precedes its mixin."""
    with suppress(AttributeError, TypeError):
        # Before scikit-learn 1.8, `get_tags` warns of an estimator that has none.
        if declared := estimator.__sklearn_tags__().estimator_type:
            return declared
    for mixin, name in _MIXINS.items():
        if isinstance(estimator, mixin):
            return name
    if declared := getattr(estimator, "_estimator_type", None):
        return declared
    inner = wrapped(estimator)
    # A wrapper of the user's own may turn a classifier into a regressor, by predicting its probabilities.
    passes_through = isinstance(estimator, Pipeline) or hasattr(type(estimator), "predict_proba")
    return estimator_type(inner[-1]) if inner and passes_through else None


def may_offer(estimator: Any, method: str) -> bool:
    """Whether an estimator may have a method, which a meta-estimator can hide until it is fitted."""
    return hasattr(estimator, method) or (hasattr(type(estimator), method) and bool(wrapped(estimator)))


def wrapped(estimator: Any) -> list[Any]:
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
    """Whether its loss is for counts. CatBoost then takes negative targets, where other libraries refuse them."""
    given = estimator.get_params(deep=False)
    losses = (str(given.get(name)) for name in ("loss_function", "objective"))
    return "Poisson" in losses or any(map(declares_count_loss, wrapped(estimator)))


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
