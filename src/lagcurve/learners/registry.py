"""From the `learner` argument to a learner for each kind of model."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

from lagcurve.errors import LagcurveError, listed, suggestion
from lagcurve.learners.glm.linear import Linear
from lagcurve.learners.regression.interface import Learner
from lagcurve.learners.stacking import Stack

KINDS = ("outcome", "treatment", "missingness")
NAMES = ("auto", "linear", "smooth", "lightgbm", "forest")


@dataclass(frozen=True)
class LearnerChoice:
    """The user's choice for one kind of model: names and scikit-learn estimators, to be stacked."""

    kind: str
    members: tuple[Any, ...]

    def __str__(self) -> str:
        return " + ".join(map(_label, self.members))

    @property
    def estimators(self) -> list[Any]:
        return [member for member in self.members if not isinstance(member, str)]

    @property
    def uses_basis(self) -> bool:
        """Whether any member fits the smooth model."""
        return any(isinstance(member, str) and member in ("auto", "smooth") for member in self.members)

    @property
    def candidates(self) -> int:
        """At most this many predictions are stacked."""
        return sum({"auto": 6, "lightgbm": 3}.get(_label(member), 1) for member in self.members)

    def require_libraries(self) -> None:
        """Refuse early if LightGBM is needed and cannot load: it brings no OpenMP runtime, and a Mac may have none."""
        names = [
            member for member in self.members if isinstance(member, str) and member in ("auto", "lightgbm")
        ]
        if not names:
            return
        try:
            import_module("lightgbm")
        except (ImportError, OSError) as error:
            cause = " ".join(str(error).split())[:200]
            remedy = "Reinstall lightgbm"
            if "libgomp" in cause:
                remedy = "Install the OpenMP library, on Debian or Ubuntu with `apt install libgomp1`"
            elif isinstance(error, OSError) and (sys.platform == "darwin" or "libomp" in str(error)):
                remedy = "On a Mac it needs the OpenMP library: run `brew install libomp`"
            raise LagcurveError(
                f"The {self.kind} learner {names[0]!r} uses LightGBM, which cannot be loaded ({cause}). {remedy}, "
                f'or choose a learner that needs no LightGBM: learner="smooth", "linear" or "forest".'
            ) from error

    def learner(self) -> Learner:
        self.require_libraries()
        labels = [_label(member) for member in self.members]
        names = [
            label if labels.count(label) == 1 else f"{label} {labels[: index + 1].count(label)}"
            for index, label in enumerate(labels)
        ]
        return Stack(tuple(map(partial(_build, self.kind), self.members, names)))

    def require_regressors(self, why: str) -> None:
        """Refuse a classifier. `why` tells the user why the targets are not all 0 or 1."""
        for estimator in self.estimators:
            from lagcurve.learners.sklearn.introspection import estimator_type

            if estimator_type(estimator) == "classifier":
                raise LagcurveError(
                    f"The {self.kind} learner {_label(estimator)} is a classifier, but it would meet fractional "
                    f"targets: {why}. Use a regressor, which serves everywhere, or give the classifier only "
                    f'to other models, as in learner={{"missingness": classifier}}.'
                )

    def require_weights(self, column: str) -> None:
        """Refuse an estimator that cannot take the survey weights in `column`."""
        for estimator in self.estimators:
            from lagcurve.learners.sklearn.fit_predict import why_unweighted

            if why := why_unweighted(estimator):
                raise LagcurveError(
                    f"The {self.kind} learner {_label(estimator)} cannot take the survey weights in {column!r}: "
                    f'{why}. Change that, or use a learner that takes weights, such as "auto" or "linear".'
                )


def choose(learner: object) -> dict[str, LearnerChoice]:
    """Check the `learner` argument of `estimate`, and return the choice for each of `KINDS`."""
    if not isinstance(learner, Mapping):
        return {kind: _choice(kind, learner) for kind in KINDS}
    for key in learner:
        if key not in KINDS:
            raise LagcurveError(f"learner has no key {key!r}. {suggestion(str(key), KINDS)}")
    return {kind: _choice(kind, learner.get(kind, "auto")) for kind in KINDS}


def _choice(kind: str, learner: object) -> LearnerChoice:
    members = tuple(learner) if isinstance(learner, list | tuple) else (learner,)
    if not members:
        raise LagcurveError(f"The list of {kind} learners is empty. Choose from {listed(NAMES)}.")
    for member in members:
        if not isinstance(member, str):
            from lagcurve.learners.sklearn.fit_predict import check_estimator

            check_estimator(member, _label(member), NAMES)
        elif member not in NAMES:
            raise LagcurveError(f"There is no learner called {member!r}. {suggestion(member, NAMES)}")
    return LearnerChoice(kind, members)


def _label(member: Any) -> str:
    if isinstance(member, str):
        return member
    steps = getattr(member, "steps", None)
    return f"Pipeline({_label(steps[-1][1])})" if steps else type(member).__name__


def _build(kind: str, member: Any, name: str) -> Learner:
    """The learner for one member. LightGBM and scikit-learn are slow to import, so that waits until here."""
    if member == "linear":
        return Linear()
    if member == "smooth":
        from lagcurve.learners.gam.model import Smooth

        return Smooth()
    if member == "auto":
        from lagcurve.learners.auto import Auto

        return Auto()
    if member == "lightgbm":
        from lagcurve.learners.lightgbm.boosting import Boosting

        return Boosting(("lightgbm 25", "lightgbm 50", "lightgbm 100"), (25, 50, 100))
    from lagcurve.learners.sklearn.adapter import Forest, Scikit

    return Forest() if member == "forest" else Scikit(member, name, needs_treatment=kind == "outcome")
