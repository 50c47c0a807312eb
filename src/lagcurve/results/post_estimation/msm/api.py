"""`Fit.regress`: marginal structural models and effect modifiers, from the stored influence values."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import polars as pl

from lagcurve.arrays import Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError, listed, require_choice, warn
from lagcurve.estimators.influence_table import value_column
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.moments import Selection
from lagcurve.results.inference.reliability import unreliable_times
from lagcurve.results.inference.standard_errors import Confidence, uncertainty
from lagcurve.results.post_estimation.msm.solver import Projection
from lagcurve.results.post_estimation.msm.terms import MOST_TERMS, Terms, parse_terms
from lagcurve.results.subgroups.rules import kept_types

_LARGEST_MODEL = 5_000_000
"""The limit on cells × terms², since the leverages take a matrix for each cell."""


def regress(
    data: FitData, terms: Any, policies: Any, reference: str | None, link: str, level: float
) -> pl.DataFrame:
    metadata, confidence = data.metadata, Confidence.without_band(level)
    data.require_influence("regress")
    _check_link(data, link, reference)
    attributes = _attributes(data, policies, reference)
    names = attributes["policy"].to_list()
    cells = attributes.join(data.estimated_times.to_frame(), how="cross", maintain_order="left_right")
    model, centre, scale = _with_levels(data, parse_terms(terms, cells, metadata, kept_types(data)))

    arms = [*names, *([] if reference is None else [reference] * len(names))]
    columns = metadata.columns(value_column, map(data.position, arms))
    selection = Selection(columns, None, metadata.counts(len(arms)))
    # A unit's several rows are summed before the sandwich, as a cluster's are.
    clustered = metadata.clustered or metadata.splits_units
    projection = Projection(model, selection, reference is not None, link, clustered, centre, scale)
    clusters = _check_curves(data, names, reference)

    solutions = data.replicates.solve(projection.solve)
    values = solutions.values
    covariance = solutions.covariance(
        np.eye(len(values)), lambda units, solution, _: projection.covariance(units, solution)
    )
    groups = np.min(list(map(projection.effective_clusters, data.imputations, solutions.each)), axis=0)
    # Coefficients share their rounding error, so one that should be exactly 0 is not.
    rounding = 100 * np.abs(solutions.each[0].scaled).max() / scale
    effective_clusters = np.minimum(groups, clusters)
    inference = uncertainty(covariance, rounding, confidence, metadata.seed).with_cluster_df(
        effective_clusters
    )
    values = np.where((inference.std_errors == 0) & (np.abs(values) < 1e-14 * rounding), 0.0, values)
    table = inference.wald_columns(values) | {"p_value": inference.p_values(values)[0]}
    return pl.DataFrame({"term": model.names} | table, nan_to_null=True)


def _check_link(data: FitData, link: str, reference: str | None) -> None:
    require_choice("link", link, ("identity", "logit", "log"))
    if link == "logit" and not data.metadata.bounded:
        raise LagcurveError(
            f'link="logit" needs a binary or survival outcome, or an event, and {data.metadata.outcome!r} is '
            f"{data.metadata.type_name}. "
            f'Use "identity" or "log".'
        )
    if link != "identity" and reference is not None:
        raise LagcurveError(
            f'With a reference the regression is of differences, which have no {link}. For link="{link}", list the '
            f'reference among the policies, and add a term that tells them apart, such as "policy".'
        )


def _attributes(data: FitData, policies: Any, reference: str | None) -> pl.DataFrame:
    """A table with a row for each policy in the regression: its name, and a column for each attribute."""
    if reference is not None:
        data.position(reference)
    if policies is None:
        policies = [name for name in data.policies if name != reference]
    names = list(policies) if isinstance(policies, Iterable) and not isinstance(policies, str) else [policies]
    if len({data.position(name) for name in names}) < len(names) or not set(names) - {reference}:
        raise LagcurveError(
            f"regress needs at least one policy beside the reference, and each only once. It was given "
            f"{listed(names) or 'none'}."
        )
    given = list(policies.values()) if isinstance(policies, Mapping) else [{}] * len(names)
    for name, each in zip(names, given, strict=True):
        if not isinstance(each, Mapping) or not all(isinstance(key, str) for key in each):
            raise LagcurveError(
                f'Policy {name!r} has {each!r} for attributes. Give a dict, such as {{"dose": 0.5}}.'
            )
        if each.keys() != given[0].keys() or each.keys() & {"policy", "time"}:
            raise LagcurveError(
                f"Policy {name!r} has the attributes {listed(each) or 'none'}. Give every policy the same ones, and "
                f"call none 'policy' or 'time'."
            )
    return pl.DataFrame([pl.Series("policy", names), *(_attribute(key, given) for key in given[0])])


def _attribute(key: str, given: list[Mapping[str, Any]]) -> pl.Series:
    values = [each[key].item() if isinstance(each[key], np.generic) else each[key] for each in given]
    if not any(all(isinstance(value, kind) for value in values) for kind in (str, int | float)):
        raise LagcurveError(f"Attribute {key!r} is {listed(values)}. Give numbers throughout, or text.")
    # Whole numbers would make SQL's dose / 2 a whole number too.
    numbers = not any(all(isinstance(value, kind) for value in values) for kind in (str, bool))
    return pl.Series(key, list(map(float, values)) if numbers else values)


def _with_levels(data: FitData, terms: Terms) -> tuple[Terms, Floats, Floats]:
    """`terms` with the levels that its text terms take in the data, and each design column's centre and scale."""
    seen: dict[str, set[str]] = {}
    for found in (found for units in data.imputations for found in units.map(_levels, terms)):
        seen = {name: seen.get(name, set()) | found.get(name, set()) for name in seen | found}
    terms = terms.with_levels(seen)
    if terms.cells.height * len(terms.names) ** 2 > _LARGEST_MODEL:
        raise LagcurveError(
            f"{len(terms.names)} terms are too many for {terms.cells.height:,} pairs of policy and time. Use fewer "
            f"terms, or fewer policies at once."
        )
    origin = np.zeros(len(terms.names))
    count, totals, _ = data.imputations[0].sum(_moments, terms, origin)
    centre = np.append(0.0, totals[1:] / count)
    scale = np.sqrt(data.imputations[0].sum(_moments, terms, centre)[2] / count)
    return terms, centre, np.where(scale > 1e-13 * np.abs(centre), scale, np.maximum(np.abs(centre), 1.0))


def _levels(shard: Shard, terms: Terms) -> dict[str, set[str]]:
    seen: dict[str, set[str]] = {}
    for *_, values in terms.values(terms.read(shard)):
        for name, each in zip(terms.rules, values, strict=True):
            if each.dtype == pl.String and len(seen.setdefault(name, set())) <= MOST_TERMS:
                seen[name].update(each.unique().head(MOST_TERMS + 1))
    return seen


def _moments(shard: Shard, terms: Terms, centre: Floats) -> tuple[int, Floats, Floats]:
    count, totals, squares = 0, np.zeros(len(centre)), np.zeros(len(centre))
    for *_, matrix in terms.matrices(terms.read(shard)):
        flat = matrix.reshape(-1, len(centre)) - centre
        count, totals, squares = count + len(flat), totals + flat.sum(axis=0), squares + (flat**2).sum(axis=0)
    return count, totals, squares


def _check_curves(data: FitData, names: list[str], reference: str | None) -> float:
    """Warn of what a regression would hide, and return the fewest clusters that any curve rests on."""
    times, clusters = data.estimated_times, np.inf
    for name in dict.fromkeys([*names, *filter(None, [reference])]):
        curves = data.unchecked_curves([name])
        if (missing := np.isnan(curves.unprojected[0])).any():
            raise LagcurveError(
                f"Policy {name!r} has no estimate at time {listed(times.filter(missing))}. Leave it out of policies, "
                f"or estimate without those times."
            )
        if (unreliable := unreliable_times(data, name)).any():
            warn(
                f"The regression gives every time the same weight, and policy {name!r} is unreliable at time "
                f"{listed(times.filter(unreliable))}; see diagnostics(). Leave the policy out, or those times."
            )
        elif curves.proportions is not None and curves.proportions.sparse.all():
            warn(
                f"Policy {name!r} has few events, or few non-events, at every time, so the regression's intervals "
                f"may be too narrow. Those of curves() and contrast() allow for that."
            )
        if data.metadata.clustered:
            compared = curves if reference in (None, name) else data.curves([name, str(reference)])
            clusters = min(clusters, compared.effective.variance_clusters[-1].min())
    return float(clusters)
