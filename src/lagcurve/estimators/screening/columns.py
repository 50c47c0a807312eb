"""The design's columns, with what the smooth basis needs to know of each: importance, thresholds and interactions."""

from dataclasses import replace

import numpy as np

from lagcurve.engine.shards import Shards
from lagcurve.estimators.screening.interactions import find_interactions
from lagcurve.estimators.screening.residuals import Residuals
from lagcurve.estimators.screening.sample import ScreeningSample, draw_screening_sample, learner_columns
from lagcurve.estimators.screening.thresholds import distinct, find_thresholds
from lagcurve.estimators.screening.variable_importance import importances
from lagcurve.estimators.setup.settings import Settings
from lagcurve.learners.regression.matrix import Column, Layout, Threshold
from lagcurve.panel.features.design_matrix import Design

_SEARCHED = 16
"""Only this many columns of the history, the most important, are searched."""
_LEAST_ROWS = 100


def screened_columns(
    shards: Shards, design: Design, layout: Layout, settings: Settings
) -> tuple[Column, ...]:
    """The design's columns as the learners take them, screened on a sample if some model uses the smooth basis."""
    if not settings.uses_basis(design.facts):
        return learner_columns(design, {})
    screening = draw_screening_sample(shards, design, layout, [])
    columns = learner_columns(design, importances(screening))
    return _with_shapes(columns, screening) if settings.searches_shapes else columns


def _with_shapes(columns: tuple[Column, ...], screening: ScreeningSample) -> tuple[Column, ...]:
    """The columns, with the thresholds and interactions that are found for any target."""
    history = range(screening.design.history_columns.start, len(columns))
    searched = sorted(history, key=lambda index: -columns[index].importance)[:_SEARCHED]
    orders = {index: np.argsort(screening.x[:, index]) for index in searched}
    thresholds, pairs = list[tuple[int, Threshold]](), list[tuple[int, int]]()
    for target in screening.targets():
        own = [index for index in searched if index in target.columns]
        if own and target.rows.sum() >= _LEAST_ROWS:
            residuals = Residuals(screening, target)
            found = find_thresholds(residuals, {index: orders[index] for index in own})
            thresholds += found
            pairs += find_interactions(residuals, own, found)
    return tuple(
        replace(
            column,
            thresholds=distinct([threshold for source, threshold in thresholds if source == index]),
            partners=frozenset(columns[second].variable for first, second in pairs if first == index),
        )
        for index, column in enumerate(columns)
    )
