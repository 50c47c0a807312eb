"""How `Omop` and `Meds` turn their arguments of codes and `name` into joins."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from lagcurve.errors import LagcurveError

Join = TypeVar("Join")


def joins(make: Callable[..., Join], codes: Any, name: str | None, default: str) -> Join | list[Join]:
    """One join of spells or events, called `name` or else `default`; or a list of them.

    A dict of `codes` gives the levels of one column if there is a `name`, and otherwise a join for each key.
    """
    if isinstance(codes, Mapping) and name is None:
        if not codes:
            raise LagcurveError("The dict of codes is empty, and would match no record. List some.")
        return [make(codes=each, name=key) for key, each in codes.items()]
    return make(codes=codes, name=default if name is None else name)


def columns(codes: Any, name: str | None, default: str) -> Mapping[str, Any]:
    """The `columns` of readings, from a dict of them, or from one test's codes and its name."""
    if not isinstance(codes, Mapping):
        return {default if name is None else name: codes}
    if name is not None:
        raise LagcurveError(
            "The keys of the dict name the columns of readings, so name has no use. Leave it out."
        )
    return codes
