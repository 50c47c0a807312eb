"""Warnings that an estimate rests on few clusters."""

import polars as pl

from lagcurve.arrays import Flags, Floats
from lagcurve.errors import counted, listed
from lagcurve.estimators.diagnostics.warnings import TINY_SAMPLE
from lagcurve.results.inference.curves import Curves

_FEW_IN_ALL = 15
_FEW_IN_AN_ARM = 7.5
_FEW_IN_A_CONTRAST = 4.5
_ADVICE = (
    "A standard error from so few is itself uncertain: the limits use t to match, and may still mislead. "
    "Check by permuting treatment between clusters, or use smaller clusters if those are independent."
)


def warnings_for_fit(each_policy: dict[str, Curves], times: pl.Series) -> list[str]:
    """Warnings that the panel, or a policy's curve, rests on few clusters. `times` has each horizon's time."""
    first = next(iter(each_policy.values()))
    if first.cluster_count < _FEW_IN_ALL:
        return [
            f"The panel has only {counted(first.cluster_count, 'cluster')} in {first.metadata.cluster!r}. {_ADVICE}"
        ]
    return [text for name, curves in each_policy.items() for text in _of_arms(curves, [name], times, "")]


def warnings_for_question(curves: Curves, names: list[str], times: pl.Series) -> list[str]:
    """Warnings of few clusters beyond those of `warnings_for_fit`: for a subgroup, or for a contrast."""
    if not (curves.metadata.clustered and curves.metadata.has_intervals):
        return []
    subgroup = curves.subgroup
    where = "" if subgroup is None else f" where {subgroup}"
    of_arms = _of_arms(curves, names, times, where)
    if of_arms or len(names) == 1 or curves.cluster_count < _FEW_IN_ALL:
        return of_arms if where else []
    counts = curves.effective.variance_clusters[2]
    few = (counts < _FEW_IN_A_CONTRAST) & (curves.effective.sizes.min(axis=0) >= TINY_SAMPLE)
    return _warning(f"The contrast of {names[0]!r} with {names[1]!r}{where}", curves, counts, few, times)


def _of_arms(curves: Curves, names: list[str], times: pl.Series, where: str) -> list[str]:
    counts = curves.effective.clusters
    # A tiny effective sample has a warning of its own.
    few = (counts < _FEW_IN_AN_ARM) & (curves.effective.sizes >= TINY_SAMPLE)
    return [
        text
        for arm, name in enumerate(names)
        for text in _warning(f"Policy {name!r}{where}", curves, counts[arm], few[arm], times)
    ]


def _warning(subject: str, curves: Curves, counts: Floats, few: Flags, times: pl.Series) -> list[str]:
    if not few.any():
        return []
    return [
        f"{subject} rests in effect on as few as {counts[few].min():.2g} of {counted(curves.cluster_count, 'cluster')} "
        f"in {curves.metadata.cluster!r}, at time {listed(times.filter(few))}. {_ADVICE}"
    ]
