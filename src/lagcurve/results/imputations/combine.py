"""One fit from fits to imputed copies of a panel."""

from collections.abc import Sequence
from dataclasses import fields, replace
from itertools import chain, pairwise
from statistics import fmean

import numpy as np
import polars as pl

from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.engine.unit_keys import stable_keys
from lagcurve.errors import LagcurveError, counted, listed, warn
from lagcurve.estimators.setup.folds import GROUP
from lagcurve.kernels.random import Stream, rekey
from lagcurve.panel.rows.flow import FlowStep
from lagcurve.panel.schema.roles import ID
from lagcurve.results.imputations.between_variance import with_variance_note
from lagcurve.results.imputations.merge_tables import averaged, stacked
from lagcurve.results.imputations.same_question import require_same_question
from lagcurve.results.inference.fit_data import FitData, FurtherOutcome, Tables
from lagcurve.results.metadata import FitMetadata
from lagcurve.shard_keys import INFLUENCE


def combined(parts: Sequence[FitData]) -> FitData:
    """The pooled fit, after checking that the parts have the same units, policies and settings."""
    parts[0].require_influence("lc.combine")
    for number, part in enumerate(parts, 1):
        if part.metadata.imputations > 1:
            raise LagcurveError(
                f"Fit {number} is itself combined. Give all the imputations' fits in one call."
            )
    warnings = require_same_question(parts)
    _require_same_units(parts)

    if pair := _identical_pair(parts):
        warnings.append(
            f"Fits {pair[0]} and {pair[1]} have the very same estimates, so the intervals allow too little for "
            f"the imputing. Check that each fit is to an imputation of its own."
        )
    further = []
    for index, own in enumerate(zip(*(part.further for part in parts), strict=True), 1):
        copies = [part.outcome(index) for part in parts]
        require_same_question(copies)
        further.append(FurtherOutcome(*_merged(copies, warnings), tuple(each.weights_of[0] for each in own)))
    for text in warnings:
        warn(text)
    return with_variance_note(
        FitData(*_merged(parts, warnings), tuple(part.imputations[0] for part in parts), tuple(further))
    )


def _merged(parts: Sequence[FitData], warnings: list[str]) -> tuple[FitMetadata, Tables]:
    tables = _merged_tables(parts)
    metadata = _merged_metadata([part.metadata for part in parts]).with_floored(tables.diagnostics)
    return replace(metadata, warnings=metadata.warnings + warnings), tables


def _require_same_units(parts: Sequence[FitData]) -> None:
    metadata = parts[0].metadata
    first, *others = (_unit_digests(part.imputations[0]) for part in parts)
    for number, (count, ids, clusters) in enumerate(others, 2):
        if count != first[0]:
            cause = f"units: {counted(first[0], 'unit')} against {count:,}"
        elif ids != first[1]:
            cause = f"units: each has {count:,}, but with other values of {metadata.id!r}"
        elif clusters != first[2]:
            cause = f"the units' clusters in {metadata.cluster!r}"
        else:
            continue
        raise LagcurveError(
            f"Fits 1 and {number} differ in {cause}. Rubin's rules are for copies of one panel: give each the same "
            f"units, under the same ids."
        )


def _unit_digests(units: Shards) -> tuple[int, int, int]:
    """The number of units, and digests of their ids and clusters that no order or sharding changes."""
    count, ids, clusters = units.sum(_digests)
    return count, ids % 2**64, clusters % 2**64


def _digests(shard: Shard) -> tuple[int, int, int]:
    table = shard.table(INFLUENCE, [ID, GROUP]).unique()
    keys = rekey(stable_keys(table[ID]), 0, Stream.SAMPLE)
    return len(keys), int(keys.sum()), int(rekey(keys ^ table[GROUP].to_numpy(), 0, Stream.SAMPLE).sum())


def _identical_pair(parts: Sequence[FitData]) -> tuple[int, int] | None:
    """The numbers, from 1, of the first two fits whose estimates are identical; None if there are none."""
    seen: dict[bytes, int] = {}
    for number, part in enumerate(parts, 1):
        curves = [part.unchecked_curves([name]).unprojected for name in part.policies]
        estimates = np.concatenate(curves).tobytes()
        if seen.setdefault(estimates, number) != number:
            return seen[estimates], number
    return None


def _merged_metadata(parts: list[FitMetadata]) -> FitMetadata:
    def every(name: str) -> list[str]:
        return list(dict.fromkeys(chain.from_iterable(getattr(part, name) for part in parts)))

    def attributed(name: str) -> list[str]:
        said_by = {
            text: [number for number, part in enumerate(parts, 1) if text in getattr(part, name)]
            for text in every(name)
        }
        return [
            text if len(numbers) == len(parts) else f"Imputation {listed(numbers)}: {text}"
            for text, numbers in said_by.items()
        ]

    first, sizes = parts[0], [part.event_size for part in parts]
    floors = dict.fromkeys(f"{part.min_probability:.2g}" for part in parts)
    floor_note = f"The imputations' probabilities have different floors: {', '.join(floors)}."
    notes = [floor_note] * (len(floors) > 1)
    if len({(part.calibrate, part.max_weight) for part in parts}) > 1:
        notes.append("The imputations' weights are not all capped and calibrated as the first's are.")
    return replace(
        first,
        imputations=len(parts),
        rows=round(sum(part.rows for part in parts) / len(parts)),
        attrition=_mean_flow([part.attrition for part in parts]),
        notes=attributed("notes") + notes,
        warnings=attributed("warnings"),
        deviation=fmean(part.deviation for part in parts),
        event_size=None if None in sizes else fmean(filter(None, sizes)),
        summaries=every("summaries"),
        screened=every("screened"),
        keeps_weights=all(part.keeps_weights for part in parts),
        sensitivity=all(part.sensitivity for part in parts),
        orders=first.orders if all(part.orders == first.orders for part in parts) else None,
        labels=first.labels if all(part.labels == first.labels for part in parts) else {},
    )


def _mean_flow(flows: list[list[FlowStep]]) -> list[FlowStep]:
    """The mean of each step's counts. A flow that lacks a step left nobody out there."""
    order = [step.step for step in max(flows, key=len)]
    for flow in flows:
        for before, step in pairwise(flow):
            if step.step not in order:
                order.insert(order.index(before.step) + 1 if before.step in order else 0, step.step)
    latest, steps = [flow[0] for flow in flows], []
    for name in order:
        latest = [
            next((step for step in flow if step.step == name), last)
            for flow, last in zip(flows, latest, strict=True)
        ]
        _, *counts = zip(*latest, strict=True)
        steps.append(FlowStep(name, *(None if None in each else round(fmean(each)) for each in counts)))
    return steps


def _merged_tables(parts: Sequence[FitData]) -> Tables:
    tables: dict[str, pl.DataFrame] = {}
    for name in (field.name for field in fields(Tables)):
        each = [getattr(part.tables, name) for part in parts]
        if all(table is not None for table in each):
            listing = name in ("learners", "markov_check", "overlap")
            tables[name] = stacked(each, "imputation") if listing else averaged(each)
    return Tables.of(tables)
