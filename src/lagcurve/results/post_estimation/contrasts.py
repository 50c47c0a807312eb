"""The tables of estimates: curves, contrasts, and their summaries over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from lagcurve.arrays import Floats
from lagcurve.errors import LagcurveError, listed, require_choice, shown, warn
from lagcurve.panel.schema.time_index import is_between
from lagcurve.results.inference import delta_method
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.moments import Subgroup
from lagcurve.results.inference.standard_errors import Confidence
from lagcurve.results.metadata import FitMetadata
from lagcurve.results.subgroups.tables import by_subgroup


def curves(data: FitData, confidence: Confidence, groups: Sequence[Subgroup] = ()) -> pl.DataFrame:
    tables = [
        by_subgroup(data, {"policy": name}, groups, lambda curves: delta_method.curve(curves, confidence))
        for name in data.policies
    ]
    return data.labelled(pl.concat(tables), data.metadata.measure)


def contrast(
    data: FitData,
    policy: str,
    reference: str,
    scale: str,
    confidence: Confidence,
    groups: Sequence[Subgroup] = (),
) -> pl.DataFrame:
    metadata = data.metadata
    require_scale(metadata, scale)
    names = {"policy": policy, "reference": reference}
    table = by_subgroup(data, names, groups, lambda curves: delta_method.contrast(curves, scale, confidence))
    measured = pl.col("time").is_in(data.estimated_times.implode())
    undefined = table.filter(pl.col("estimate").is_null() & measured)["time"]
    label = scale.replace("_", " ")
    if scale != "difference" and len(undefined):
        needs = "above 0" if scale == "ratio" else "strictly between 0 and 1"
        warn(
            f"The {label} of {policy!r} to {reference!r} is null at time {listed(undefined.unique().sort())}: "
            f'it needs both estimates {needs}. Read its limits, if it has any, or use scale="difference" there.'
        )
    return data.labelled(table, f"{metadata.measure} {label}")


def require_scale(metadata: FitMetadata, scale: str) -> None:
    require_choice("scale", scale, ("difference", "ratio", "odds_ratio"))
    if scale == "odds_ratio" and not metadata.bounded:
        raise LagcurveError(
            f"An odds ratio needs a binary or survival outcome, or an event, and {metadata.outcome!r} is "
            f'{metadata.type_name}. Use scale="ratio" or "difference".'
        )


def contrasts(
    data: FitData, reference: str | None, scale: str, confidence: Confidence, groups: Sequence[Subgroup] = ()
) -> pl.DataFrame | None:
    """The contrast of every other policy with `reference`, in one table; None if the fit has no other."""
    reference = data.reference(reference)
    others = [name for name in data.policies if name != reference]
    tables = [contrast(data, name, reference, scale, confidence, groups) for name in others]
    return pl.concat(tables) if tables else None


def placebo(
    data: FitData,
    policy: str,
    reference: str,
    scale: str,
    confidence: Confidence,
    groups: Sequence[Subgroup] = (),
) -> pl.DataFrame:
    if not data.metadata.placebos:
        raise LagcurveError(
            "This fit has no placebo periods. Pass their number to lc.estimate, as in placebo=3."
        )
    earlier = data.before_time_zero
    table = contrast(earlier, policy, reference, scale, confidence, groups)
    held = [
        lead
        for name in (policy, reference)
        for lead in data.metadata.adjusted_placebos.get(name, [])
        if lead in data.metadata.placebos
    ]
    return table.with_columns(adjusted_for=pl.col("time").is_in(earlier.times.gather(held).implode()))


def placebos(data: FitData, reference: str, scale: str, confidence: Confidence) -> pl.DataFrame | None:
    """The placebos of every other policy against `reference`, in one table; None if the fit has none."""
    others = [name for name in data.policies if name != reference and data.metadata.placebos]
    return pl.concat(placebo(data, name, reference, scale, confidence) for name in others) if others else None


def average(
    data: FitData, policy: str, reference: str | None, start: Any, end: Any, level: float
) -> pl.DataFrame:
    times = data.estimated_times
    inside = is_between(times, start, end)
    if not inside.any():
        raise LagcurveError(
            f"No time with an estimate lies between start={shown(start)} and end={shown(end)}. "
            f"The times are {listed(times, 12)}."
        )
    chosen = times.filter(inside)
    window = {"start": chosen[:1], "end": chosen[-1:], "times": [len(chosen)]}
    table = _weighted_sum(data, policy, reference, window, inside / inside.sum(), 0.0, level)
    difference = "" if reference is None else " difference"
    return data.labelled(table, f"average {data.metadata.measure}{difference}")


def restricted_mean(data: FitData, policy: str, reference: str | None, level: float) -> pl.DataFrame:
    metadata, periods = data.metadata, len(data.times)
    if not metadata.is_risk:
        raise LagcurveError(
            f'restricted_mean needs outcome_type="survival" or "event", and {metadata.outcome!r} is '
            f"{metadata.type_name}. Use average() for a mean over time."
        )
    if metadata.starts == "all":
        raise LagcurveError(
            'restricted_mean follows one population over time, and with starts="all" each period has another. Use '
            'starts="complete".'
        )
    if metadata.omitted:
        raise LagcurveError("restricted_mean needs the risk at every time. Estimate it without times=.")
    if unknown := sorted(set(range(periods - 1)) - set(metadata.horizons)):
        raise LagcurveError(
            f"restricted_mean needs the risk at every time, and nobody is measured at "
            f"{listed(data.times.gather(unknown))}. Remove the rows from that time on."
        )
    counted = (np.array(metadata.horizons) < periods - 1).astype(np.float64)
    if metadata.competing:
        weights, offset, measure = counted, 0.0, "periods lost to the event"
    else:
        weights, offset, measure = -counted, float(periods), "periods at risk"
    table = _weighted_sum(data, policy, reference, {"periods": [periods]}, weights, offset, level)
    return data.labelled(table, measure if reference is None else f"difference in {measure}")


def _weighted_sum(
    data: FitData,
    policy: str,
    reference: str | None,
    labels: dict[str, Any],
    weights: Floats,
    offset: float,
    level: float,
) -> pl.DataFrame:
    """A table of one row, for a weighted sum over a curve's times or for its difference from `reference`."""
    curves = data.curves([policy] if reference is None else [policy, reference])
    columns = delta_method.weighted_sum(curves, weights, offset, level)
    names = {"policy": [policy], "reference": pl.Series([reference], dtype=pl.String)}
    return pl.DataFrame(names | labels | columns, nan_to_null=True)
