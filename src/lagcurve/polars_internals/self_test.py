"""Refuse to go on when Polars no longer behaves as this package expects, since results could be silently wrong.

A self-test must not start a thread pool that its caller would not start anyway, as that spoils later forks. Nor may
it read a file, which could hang in a process that was forked already.
"""

from collections.abc import Callable

import polars as pl

from lagcurve.errors import LagcurveError


def require_passing(first_fault: Callable[[], str | None], behaviour: str, risk: str) -> None:
    """Raise if the self-test `first_fault` names a fault or itself fails. `behaviour` and `risk` word the message."""
    try:
        fault = first_fault()
    except Exception as error:
        fault = f"{type(error).__name__}: {error}".splitlines()[0]
    if fault is not None:
        raise LagcurveError(
            f"Polars {pl.__version__} {behaviour} in a form that this version of lagcurve does not know "
            f"({fault}), so {risk}. Upgrade lagcurve, or install a Polars that it was tested "
            f'with: pip install "polars==2.2.*"'
        )
