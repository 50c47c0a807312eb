"""The whole history of a wide panel as a sparse matrix in the shards, with the targets that it is screened on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lagcurve.arrays import Array, Flags, Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.screening.sample import ScreeningSample, Target, draw_screening_sample, whole_shard
from lagcurve.learners.regression.matrix import Layout
from lagcurve.learners.sparse.matrix import SparseMatrix
from lagcurve.learners.sparse.model import Targets
from lagcurve.panel.features.design_matrix import Design, Feature, declared_history
from lagcurve.panel.features.indicator_matrix import IndicatorDesign
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.shard_keys import CODES, ORDER, ROWS, wide_name

_FEWEST_SAMPLED = 20


@dataclass(frozen=True)
class Scaling:
    """Clips each design column's outliers, centres it, and divides it by twice its standard deviation."""

    lows: Floats
    highs: Floats
    centres: Floats
    units: Floats

    @classmethod
    def of(cls, features: list[Feature], sample: Array) -> "Scaling":
        centres, units = np.array([(each.centre, 2 * each.scale) for each in features]).T
        lows, highs = np.full(len(features), -np.inf), np.full(len(features), np.inf)
        if len(sample) >= _FEWEST_SAMPLED:
            lower, upper = np.sort(sample, axis=0)[[len(sample) // 50, -1 - len(sample) // 50]].astype(
                np.float64
            )
            graded = ((sample > lower) & (sample < upper)).any(axis=0)
            lows[graded], highs[graded] = (2 * lower - upper)[graded], (2 * upper - lower)[graded]
            inside = sample.clip(lows, highs)
            centres, units = inside.mean(axis=0), np.where(graded, 2 * inside.std(axis=0), units)
        return cls(lows, highs, centres, units)

    def __call__(self, x: Array) -> Array:
        low, high, centre, unit = (each.astype(np.float32) for each in vars(self).values())
        return (x.clip(low, high) - centre) / unit


@dataclass(frozen=True)
class WideDesign:
    """The columns of the screen's sparse matrix.

    They are the design's, including any numbers that were set aside; then a bend in each of those numbers, which is its
    distance from its centre; and then the indicators of codes and levels.
    """

    design: Design
    indicators: IndicatorDesign
    layout: Layout
    scaling: Scaling

    @classmethod
    def of(cls, shards: Shards, facts: PanelMetadata, layout: Layout) -> "WideDesign":
        history = declared_history(
            facts, also=[each for each in facts.set_aside if not facts.is_sparse(each)]
        )
        design = Design(facts, history)
        sample = draw_screening_sample(shards, design, layout, []).x
        return cls(design, IndicatorDesign(facts), layout, Scaling.of(design.features, sample))

    @cached_property
    def _numbers(self) -> list[int]:
        """The design's columns that were set aside."""
        aside = self.design.facts.set_aside
        return [index for index, each in enumerate(self.design.features) if each.source in aside]

    @cached_property
    def _bent(self) -> list[int]:
        """The set-aside columns that get a bend: the numbers themselves, without their lags or flags."""
        features = self.design.features
        return [each for each in self._numbers if not (features[each].first_step or features[each].suffix)]

    @cached_property
    def matrix(self) -> SparseMatrix:
        dense = len(self.design.features) + len(self._bent)
        return SparseMatrix(self.layout, dense, len(self.indicators.indicators))

    @cached_property
    def names(self) -> list[str]:
        names = [each.name for each in self.design.features]
        return [*names, *(f"{names[each]}[bend]" for each in self._bent), *self.indicators.names]

    @cached_property
    def sources(self) -> list[tuple[str, int]]:
        """The panel's column and the lag behind each of `names`."""
        dense = [(each.source, each.first_step) for each in self.design.features]
        return [
            *dense,
            *(dense[each] for each in self._bent),
            *(each[:2] for each in self.indicators.indicators),
        ]

    @cached_property
    def screened(self) -> Flags:
        """Which of the matrix's columns are screened. The others are in every model anyway."""
        screened = np.zeros(len(self.matrix), bool)
        screened[self._numbers] = screened[len(self.design.features) : len(self.names)] = True
        return screened

    @cached_property
    def targets(self) -> list[Target]:
        """What is regressed on the matrix, without its values: the treatment, the outcome, then staying observed."""
        return [each for each in ScreeningSample.without_rows(self.design).targets() if each.is_modelled]

    @property
    def treatments(self) -> range:
        """The positions of the treatment's targets."""
        return range(self.outcome)

    @property
    def outcome(self) -> int:
        """The position of the outcome among the targets."""
        return [each.role for each in self.targets].index("outcome")

    def store(self, shards: Shards) -> Targets:
        """Store the matrix and the targets' values."""
        shards.each(_store, self)
        allowed = np.ones((len(self.matrix), len(self.targets)), bool)
        for position, target in enumerate(self.targets):
            allowed[: len(self.design.features), position] = False
            allowed[target.columns, position] = True
        partners = np.where(np.arange(len(self.targets)) == self.outcome, 0, self.outcome)
        return Targets(np.array([each.is_binary for each in self.targets]), partners, allowed)

    def dense(self, x: Array) -> Array:
        """The matrix's dense columns, from rows of the design matrix: scaled, and followed by the bends."""
        scaled = self.scaling(x)
        # Scaled, a normal column's absolute value has mean 0.4 and deviation 0.3, so a bend too has 0 and 0.5.
        return np.hstack([scaled, (np.abs(scaled[:, self._bent]) - 0.4) / 0.6])


def _store(shard: Shard, wide: WideDesign) -> None:
    everything = whole_shard(shard, wide.design, wide.layout)
    targets = [each for each in everything.targets() if each.is_modelled]
    given = wide.layout.weights(shard, slice(0, len(everything.x)))
    shard.save(wide_name("targets"), np.stack([each.values.astype(np.float64) for each in targets]))
    shard.save(wide_name("target weights"), np.stack([each.rows * given for each in targets]))
    rows = shard.table(ROWS).with_columns(shard.table(CODES) if wide.design.facts.lists_of_codes else [])
    indicators = wide.indicators.matrix(rows, shard.load(ORDER))
    wide.matrix.save(shard, wide.dense(everything.x), indicators)
