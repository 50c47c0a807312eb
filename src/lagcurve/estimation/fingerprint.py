"""A digest of the settings, which a resumed run must share with the one that was killed."""

import hashlib
import uuid
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

from lagcurve.estimators.prepare import Request


def digest(request: Request, schema: Mapping[str, object]) -> str:
    """A hash of everything but the data that decides the result. It is the same in every process."""
    roles, settings = request.roles, request.settings
    # A rule without a fingerprint cannot be shown to be the same, so its run starts afresh.
    rules = {who: known or uuid.uuid4().hex for who, known in request.fingerprints.items()}
    estimators = [
        _estimator_digest(estimator)
        for choice in settings.learners.values()
        for estimator in choice.estimators
    ]
    criteria = request.eligibility and request.eligibility.criteria
    # The rows hold codes and text. What those mean is in the labels, the levels and the declared types.
    found = roles.column_info
    meanings = [
        (schema.get(name), found.labels.get(name), found.levels.get(name), name in found.categories)
        for name in roles.internal
    ]
    return hashlib.sha256(
        repr(
            (
                version("lagcurve"),
                roles,
                meanings,
                rules,
                criteria,
                request.modifiers.reads | request.baseline_modifiers.reads,
                settings,
                estimators,
            )
        ).encode()
    ).hexdigest()


def _estimator_digest(estimator: Any) -> str:
    """A scikit-learn estimator's class and all its parameters as text, since a long `repr` is abridged."""
    parameters = {
        name: value.tolist() if hasattr(value, "tolist") else value
        for name, value in estimator.get_params().items()
    }
    return f"{type(estimator).__module__}.{type(estimator).__qualname__}{parameters!r}"
