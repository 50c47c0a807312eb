"""A sample of whole units in one place, for the quick regressions that shape the real ones."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.learners.regression.matrix import Column, Layout
from lagcurve.learners.regression.row_sample import Places, canonical_order, locate, sampling_share
from lagcurve.panel.features.design_matrix import Design, Feature, as_block
from lagcurve.panel.ingest import read_rows
from lagcurve.panel.rows import indicators
from lagcurve.shard_keys import AGE, ORDER

_ROWS = 40_000
_MOST_TREATMENT_TARGETS = 8
_STORED = (
    indicators.RESPONSE,
    indicators.MEASURED,
    indicators.STAYS,
    indicators.RETURNS,
    indicators.MAY_LEAVE,
    AGE,
)


@dataclass(frozen=True)
class Target:
    """Something that the estimator models: the treatment, the outcome, or staying observed."""

    values: Array
    rows: Flags
    columns: range
    """The design matrix's columns that it is modelled on."""


@dataclass(frozen=True)
class ScreeningSample:
    design: Design
    x: Array
    extra: Array
    """Further columns, beside the design's."""
    steps: Array
    units: Array
    stored: dict[str, Array]

    def targets(self) -> Iterator[Target]:
        facts, history = self.design.facts, self.design.history_columns
        deciding = np.isin(self.steps, facts.schedule.decisions)
        for column in range(min(history.start, _MOST_TREATMENT_TARGETS)):
            yield Target(self.x[:, column], deciding, history)
        before_outcome = range(history.stop)
        yield Target(self.stored[indicators.RESPONSE], self.stored[indicators.MEASURED], before_outcome)
        for flag, zeros in ((indicators.MEASURED, "unmeasured"), (indicators.STAYS, "lost_unmeasured")):
            yield Target(self.stored[flag], np.isin(self.steps, facts.steps_with(zeros)), before_outcome)
        may_leave = self.stored[indicators.MAY_LEAVE] & np.isin(self.steps, facts.steps_with("lost_measured"))
        yield Target(self.stored[indicators.RETURNS], may_leave, range(self.x.shape[1]))


def draw_screening_sample(
    shards: Shards, design: Design, layout: Layout, extra: list[Feature]
) -> ScreeningSample:
    share = sampling_share(layout, _ROWS, len(design.features) + len(extra))
    places, arrays = zip(*shards.map(_take, design, layout, extra, share), strict=True)
    order = canonical_order(list(places))
    x, further, *stored = (np.concatenate(part)[order] for part in zip(*arrays, strict=True))
    steps, keys = (
        np.concatenate([getattr(each, name) for each in places])[order] for name in ("strata", "keys")
    )
    units = np.unique(keys, return_inverse=True)[1]
    return ScreeningSample(design, x, further, steps, units, dict(zip(_STORED, stored, strict=True)))


def _take(
    shard: Shard, design: Design, layout: Layout, extra: list[Feature], share: float
) -> tuple[Places, list[Array]]:
    working = np.flatnonzero(layout.sampled(shard, share))
    positions, order = np.unique(shard.load(ORDER)[working], return_inverse=True)
    rows = read_rows(shard, design.facts)[positions]
    further = as_block(rows.lazy(), extra)[order] if extra else np.zeros((len(order), 0), np.float32)
    stored = (shard.load(name)[working] for name in _STORED)
    return locate(shard, layout, working), [design.matrix(rows, order), further, *stored]


def learner_columns(design: Design, importances: dict[str, float]) -> tuple[Column, ...]:
    columns = (
        Column(each.name, each.variable, each.centre, each.scale, each.first_step) for each in design.features
    )
    return tuple(
        replace(
            column,
            is_treatment=index < len(design.treatment),
            importance=importances.get(column.variable, 1.0),
        )
        for index, column in enumerate(columns)
    )


def within_steps(values: Array, steps: Array) -> Floats:
    """Rows × columns, less each step's means. The rows are sorted by step."""
    starts = np.flatnonzero(np.diff(steps, prepend=-1))
    counts = np.diff(starts, append=len(steps))
    centred = values.astype(np.float64)
    centred -= np.repeat(np.add.reduceat(centred, starts) / counts[:, None], counts, axis=0)
    return centred
