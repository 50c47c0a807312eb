"""From the `learner` argument to a learner for each kind of model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lagcurve.errors import LagcurveError, listed, suggestion
from lagcurve.learners.base import Learner
from lagcurve.learners.linear import Linear
from lagcurve.learners.stack import Stack

KINDS = ("outcome", "treatment", "missingness")
NAMES = ("auto", "linear", "lightgbm", "forest")


@dataclass(frozen=True)
class Choice:
    """The user's choice for one kind of model: names and scikit-learn estimators, to be stacked."""

    kind: str
    members: tuple[Any, ...]

    def __str__(self) -> str:
        return " + ".join(map(_label, self.members))

    @property
    def estimators(self) -> list[Any]:
        return [member for member in self.members if not isinstance(member, str)]

    @property
    def candidates(self) -> int:
        """At most this many predictions are stacked."""
        return sum({"auto": 4, "lightgbm": 3}.get(_label(member), 1) for member in self.members)

    def learner(self) -> Learner:
        labels = [_label(member) for member in self.members]
        names = [
            label if labels.count(label) == 1 else f"{label} {labels[: index + 1].count(label)}"
            for index, label in enumerate(labels)
        ]
        return Stack(tuple(map(_build, self.members, names)))

    def require_regressors(self, why: str) -> None:
        for estimator in self.estimators:
            from sklearn.base import is_classifier

            if is_classifier(estimator):
                raise LagcurveError(
                    f"The {self.kind} learner {_label(estimator)} is a classifier, but it would meet fractional "
                    f"targets: {why}. Use a regressor, which serves everywhere, or give the classifier only "
                    f'to other models, as in learner={{"missingness": classifier}}.'
                )

    def require_weights(self, column: str) -> None:
        for estimator in self.estimators:
            from lagcurve.learners.scikit import weight_keyword

            if weight_keyword(estimator) is None:
                raise LagcurveError(
                    f"The {self.kind} learner {_label(estimator)} cannot take the survey weights in {column!r}: "
                    f'its fit has no sample_weight. Use a learner that has, such as "auto" or "linear".'
                )


def choose(learner: object) -> dict[str, Choice]:
    if not isinstance(learner, Mapping):
        return {kind: _choice(kind, learner) for kind in KINDS}
    for key in learner:
        if key not in KINDS:
            raise LagcurveError(f"learner has no key {key!r}. {suggestion(str(key), KINDS)}")
    return {kind: _choice(kind, learner.get(kind, "auto")) for kind in KINDS}


def _choice(kind: str, learner: object) -> Choice:
    members = tuple(learner) if isinstance(learner, list | tuple) else (learner,)
    if not members:
        raise LagcurveError(f"The list of {kind} learners is empty. Choose from {listed(NAMES)}.")
    for member in members:
        if not isinstance(member, str):
            _check_estimator(member)
        elif member not in NAMES:
            raise LagcurveError(f"There is no learner called {member!r}. {suggestion(member, NAMES)}")
    return Choice(kind, members)


def _check_estimator(estimator: Any) -> None:
    from sklearn.base import BaseEstimator, is_classifier

    if isinstance(estimator, type):
        raise LagcurveError(
            f"The learner {estimator.__name__} is a class. Pass an instance: {estimator.__name__}()."
        )
    if not all(hasattr(estimator, method) for method in ("fit", "predict")) or not isinstance(
        estimator, BaseEstimator
    ):
        raise LagcurveError(
            f"{estimator!r} is not a learner. Pass one of {listed(NAMES)}, or a scikit-learn estimator: a "
            f"subclass of BaseEstimator with fit and predict."
        )
    if is_classifier(estimator) and not hasattr(estimator, "predict_proba"):
        raise LagcurveError(
            f"The classifier {_label(estimator)} gives no probabilities. Use one with predict_proba."
        )


def _label(member: Any) -> str:
    if isinstance(member, str):
        return member
    steps = getattr(member, "steps", None)
    return f"Pipeline({_label(steps[-1][1])})" if steps else type(member).__name__


def _build(member: Any, name: str) -> Learner:
    """LightGBM and scikit-learn are slow to import, so each is imported only if it is chosen."""
    if member == "linear":
        return Linear()
    if member == "auto":
        from lagcurve.learners.auto import Auto

        return Auto()
    if member == "lightgbm":
        from lagcurve.learners.boosting import Boosting

        return Boosting(("lightgbm 25", "lightgbm 50", "lightgbm 100"), (25, 50, 100))
    from lagcurve.learners.scikit import Forest, Scikit

    return Forest() if member == "forest" else Scikit(member, name)
