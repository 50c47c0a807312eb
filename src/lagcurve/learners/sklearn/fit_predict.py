"""One fit of a user's estimator and its predictions, with its failures explained."""

import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn import clone, config_context

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.errors import LagcurveError, listed
from lagcurve.learners.sklearn.features import Features, asks_for_names, drops_columns
from lagcurve.learners.sklearn.introspection import (
    declares_count_loss,
    estimator_type,
    fresh_copy,
    may_offer,
)
from lagcurve.learners.sklearn.survey_weights import Unweighted, send_weights_through

_REJECTIONS = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError)
_LIBRARIES = ("catboost", "_catboost", "lightgbm", "narwhals", "pandas", "polars", "scipy", "sklearn")
"""The libraries of learners. Whatever they raise is about the estimator or its input."""
_MOST_NAMES_SHOWN = 30


@dataclass(frozen=True)
class Examples:
    """The training rows of one fit."""

    x: Array
    strata: Array
    y: Floats
    weights: Floats | None
    binary: bool


class _Rejected(Exception):
    """The estimator would not take its input. The cause says why."""


@dataclass(frozen=True)
class EstimatorSetup:
    """A user's unfitted estimator, with what is needed to fit a copy of it."""

    estimator: Any
    name: str
    features: Features
    seed: int
    configuration: dict[str, Any]

    def fit(self, rows: Examples) -> "FittedEstimator | None":
        """A fitted copy, or None if the estimator refuses rows from which only their mean could be learnt."""
        if rows.y.min() < 0 and declares_count_loss(self.estimator):
            raise LagcurveError(self._negative_targets(rows))
        try:
            return self._fit_in_either_form(rows)
        except _Rejected as rejection:
            if (
                (rows.x == rows.x[0]).all()
                and (rows.strata == rows.strata[0]).all()
                and self._fits_if_varied(rows)
            ):
                return None
            raise LagcurveError(self._explain(rejection, rows)) from rejection.__cause__

    def _fit_in_either_form(self, rows: Examples) -> "FittedEstimator":
        """Fit on an array, or on a frame with named columns if the estimator asks for names or rejects the array."""
        if asks_for_names(self.estimator):
            return self._fit(rows, named=True)
        try:
            return self._fit(rows, named=False)
        except _Rejected as without_names:
            try:
                return self._fit(rows, named=True)
            except _Rejected as with_names:
                if str(with_names) == str(without_names):
                    raise without_names from without_names.__cause__
                both = f"{without_names}. With named columns: {with_names}"
                raise _Rejected(both) from with_names.__cause__

    def _fit(self, rows: Examples, named: bool) -> "FittedEstimator":
        estimator, kind = fresh_copy(self.estimator, self.seed), estimator_type(self.estimator)
        classifies = kind == "classifier" or (
            kind is None and rows.binary and hasattr(estimator, "predict_proba")
        )
        if classifies and not np.isin(rows.y, (0, 1)).all():
            raise self._not_a_regressor()
        keywords = {} if rows.weights is None else {"sample_weight": rows.weights.copy()}
        fitted = FittedEstimator(self, estimator, classifies, named)
        x, y = fitted.given(rows.x, rows.strata), rows.y.astype(np.int64 if classifies else np.float64)
        with config_context(**self.configuration), _rejections_caught():
            if keywords:
                send_weights_through(estimator, self.estimator, self.configuration["enable_metadata_routing"])
            estimator.fit(x, y, **keywords)
        if kind is None and not classifies and hasattr(estimator, "classes_"):
            raise _without_probabilities(self.name) if rows.binary else self._not_a_regressor()
        if classifies and not hasattr(estimator, "predict_proba"):
            raise _without_probabilities(self.name)
        return fitted

    def _not_a_regressor(self) -> LagcurveError:
        return LagcurveError(
            f"The learner {self.name} is a classifier, but it met targets other than 0 and 1. Use a regressor, "
            f"which serves everywhere."
        )

    def _fits(self, rows: Examples) -> bool:
        with suppress(_Rejected):
            return self._fit_in_either_form(rows) is not None
        return False

    def _fits_if_varied(self, rows: Examples) -> bool:
        """Whether the estimator takes these rows once one of their features varies."""
        return self._fits(replace(rows, strata=np.arange(len(rows.y)) % 2))

    def _negative_targets(self, rows: Examples) -> str:
        return (
            f"The learner {self.name} takes no negative targets, and met {rows.y.min():.3g}. Even where the "
            f'outcome is never negative, method="sdr" regresses corrected outcomes that may be. Use '
            f'method="tmle" or "gcomp", whose targets stay in the outcome\'s range, or a learner with squared '
            f"error."
        )

    def _explain(self, rejection: _Rejected, rows: Examples) -> str:
        if not rows.binary and rows.y.min() < 0 and self._fits(replace(rows, y=np.abs(rows.y))):
            return self._negative_targets(rows)
        return (
            f"The learner {self.name} failed on {len(rows.y):,} rows: {rejection}. This model's columns are "
            f"{listed(self.features.names, _MOST_NAMES_SHOWN)}. Correct the learner, or give each kind of model "
            f'its own, as in learner={{"outcome": ..., "treatment": ...}}.'
        )


@dataclass(frozen=True)
class FittedEstimator:
    """One fitted copy of a user's estimator. It takes a frame if `named`, and otherwise an array."""

    setup: EstimatorSetup
    estimator: Any
    classifies: bool
    named: bool

    def given(self, x: Array, strata: Array) -> Any:
        """The estimator's input for these rows."""
        array = self.setup.features.array(x, strata)
        return self.setup.features.frame(array) if self.named else array

    def predict(self, x: Floats, strata: Array) -> Floats:
        name = self.setup.name
        try:
            with config_context(**self.setup.configuration), _rejections_caught():
                method = self.estimator.predict_proba if self.classifies else self.estimator.predict
                values = np.asarray(method(self.given(x, strata)), np.float64)
        except _Rejected as rejection:
            raise LagcurveError(
                f"The learner {name} failed to predict: {rejection}. It must take rows that it was not trained on."
            ) from rejection.__cause__
        if self.classifies and values.shape == (len(x), 2):
            values = values[:, np.argmax(getattr(self.estimator, "classes_", (0, 1)))]
        if values.size != len(x):
            raise LagcurveError(
                f"The learner {name} gave predictions of shape {values.shape} for {len(x):,} rows. It must give "
                f"one number a row."
            )
        if not np.isfinite(values).all():
            raise LagcurveError(f"The learner {name} predicted NaN or infinity. Use a more stable one.")
        return values.ravel()

    def drops(self, row: Floats, columns: Flags) -> bool:
        """Whether a pipeline's column selection ignores all the flagged `columns`, judged by changing them in `row`."""
        inputs = (self.given(x[None], np.zeros(1, int)) for x in (row, row + columns))
        # A transformer may refuse a made-up row, and that shows nothing.
        with suppress(_Rejected), config_context(**self.setup.configuration), _rejections_caught():
            return drops_columns(self.estimator, *inputs)
        return False


def check_estimator(estimator: Any, name: str, built_in: Sequence[str]) -> None:
    """Refuse, before any data is read, an object that cannot be used as a learner."""
    if isinstance(estimator, type):
        raise LagcurveError(
            f"The learner {estimator.__name__} is a class. Pass an instance: {estimator.__name__}()."
        )
    if not all(may_offer(estimator, method) for method in ("fit", "predict", "get_params")):
        raise LagcurveError(
            f"{estimator!r} is not a learner. Pass one of {listed(built_in)}, or an estimator with "
            f"scikit-learn's methods fit, predict and get_params."
        )
    kind = estimator_type(estimator)
    if kind not in (None, "classifier", "regressor", "transformer"):
        raise LagcurveError(
            f"The learner {name} is unsupervised, so it would ignore its target. Use a regressor or a classifier."
        )
    if kind == "classifier" and not may_offer(estimator, "predict_proba"):
        raise _without_probabilities(name)
    try:
        clone(estimator)
    except (RuntimeError, TypeError, AttributeError) as error:
        raise LagcurveError(
            f"The learner {name} cannot be copied for each fold: {error}. Its __init__ must store each "
            f"argument unchanged, under the argument's name."
        ) from error


def why_unweighted(estimator: Any) -> str | None:
    """Which part of an estimator would go without survey weights, if any. Other faults are left to its fit."""
    try:
        with suppress(_Rejected), _rejections_caught():
            send_weights_through(clone(estimator), estimator, routing=False)
    except Unweighted as reason:
        return str(reason)
    return None


def _without_probabilities(name: str) -> LagcurveError:
    return LagcurveError(f"The classifier {name} gives no probabilities. Use one with predict_proba.")


@contextmanager
def _rejections_caught() -> Iterator[None]:
    """Raise `_Rejected` for an estimator's complaint about its input. Other errors, such as a full disk, pass."""
    try:
        yield
    except Exception as error:
        *_, (raiser, _) = traceback.walk_tb(error.__traceback__)
        packages = {
            name.partition(".")[0] for name in (type(error).__module__, raiser.f_globals.get("__name__", ""))
        }
        from_library = not (packages.isdisjoint(_LIBRARIES) or isinstance(error, OSError | MemoryError))
        if isinstance(error, Warning) or not (isinstance(error, _REJECTIONS) or from_library):
            raise
        # A search reports its failed fits as whole tracebacks, which end with the cause.
        lines = str(error).strip().splitlines() or [""]
        cause = lines[-1] if "Traceback" in str(error) else f"{type(error).__name__}: {lines[0]}"
        raise _Rejected(cause.rstrip(". ")) from error
