"""A sample of whole units, gathered from all shards, for the quick regressions that choose the models' terms."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from lagcurve.arrays import Array, Flags, Floats, ones
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.setup.design_rows import design_matrix, design_rows
from lagcurve.learners.regression.matrix import Column, Layout
from lagcurve.learners.regression.row_sample import Places, canonical_order, locate, sampling_share
from lagcurve.panel.features.design_matrix import Design, Feature, as_block
from lagcurve.panel.rows import indicators
from lagcurve.shard_keys import AGE, ORDER, OWNER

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
    role: Literal["treatment", "outcome", "observation"]
    name: str
    is_binary: bool
    is_modelled: bool
    """Whether the panel has rows to model it on, as this sample may not."""


@dataclass(frozen=True)
class ScreeningSample:
    """The sampled rows, sorted by step: their design matrix `x`, steps, units, and `stored` outcome and flags."""

    design: Design
    x: Array
    extra: Array
    """Further columns, beside the design's."""
    steps: Array
    units: Array
    stored: dict[str, Array]

    @classmethod
    def without_rows(cls, design: Design) -> "ScreeningSample":
        x, none = np.zeros((0, len(design.features))), np.zeros(0, bool)
        return cls(design, x, x[:, :0], none, none, dict.fromkeys(_STORED, none))

    def targets(self) -> Iterator[Target]:
        facts, history = self.design.facts, self.design.history_columns
        deciding = np.isin(self.steps, facts.schedule.decisions)
        for column, feature in enumerate(self.design.treatment[:_MOST_TREATMENT_TARGETS]):
            is_binary = bool(feature.suffix) or facts.profiles[feature.source].is_indicator
            yield Target(self.x[:, column], deciding, history, "treatment", feature.name, is_binary, True)
        before_outcome, stored = range(history.stop), self.stored
        outcome = stored[indicators.RESPONSE], stored[indicators.MEASURED], before_outcome
        yield Target(*outcome, "outcome", facts.roles.outcome, facts.bounded, True)
        for flag, zeros, among, columns in (
            (indicators.MEASURED, "unmeasured", True, before_outcome),
            (indicators.STAYS, "lost_unmeasured", True, before_outcome),
            (indicators.RETURNS, "lost_measured", stored[indicators.MAY_LEAVE], range(self.x.shape[1])),
        ):
            steps = facts.steps_with(zeros)
            rows = np.isin(self.steps, steps) & among
            yield Target(stored[flag], rows, columns, "observation", flag, True, bool(steps))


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


def whole_shard(shard: Shard, design: Design, layout: Layout) -> ScreeningSample:
    """All of one shard's working rows, in place of a sample."""
    x, stored = design_matrix(shard, design), {name: shard.load(name) for name in _STORED}
    return ScreeningSample(
        design, x, x[:, :0], layout.strata_of(shard, np.arange(len(x))), shard.load(OWNER), stored
    )


def _take(
    shard: Shard, design: Design, layout: Layout, extra: list[Feature], share: float
) -> tuple[Places, list[Array]]:
    working = np.flatnonzero(layout.sampled(shard, share))
    positions, order = np.unique(shard.load(ORDER)[working], return_inverse=True)
    rows = design_rows(shard, design)[positions]
    further = as_block(rows.lazy(), extra)[order] if extra else np.zeros((len(order), 0), np.float32)
    stored = (shard.load(name)[working] for name in _STORED)
    return locate(shard, layout, working), [design.matrix(rows, order), further, *stored]


def learner_columns(design: Design, importances: dict[str, float]) -> tuple[Column, ...]:
    """The design's features as the learners' columns, with each variable's importance, or 1 if it has none."""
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
    for start, count in zip(starts.tolist(), counts.tolist(), strict=True):
        rows = centred[start : start + count]
        rows -= ones(count) @ rows / count
    return centred
