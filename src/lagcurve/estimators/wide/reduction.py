"""Reduce the screened columns to those that matter most, and for each target a score of all the others.

Each fold's rows get their scores from models of the other folds. A column is kept only if the models of all the folds
find it, so none is there because of a row's own outcome. Letting each fold keep its own choice would leave the
learners to fit a column on the rows of one fold, or of none.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lagcurve.arrays import Array, Floats
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.scratch import Journal
from lagcurve.engine.storage.store import Shard
from lagcurve.estimators.wide.checks import confounding_left, giveaways
from lagcurve.estimators.wide.wide_design import WideDesign
from lagcurve.learners.regression.matrix import Layout
from lagcurve.learners.sparse.likelihood import folds_of
from lagcurve.learners.sparse.matrix import SparseMatrix
from lagcurve.learners.sparse.model import SparseFit, fit_sparse
from lagcurve.panel.features.design_matrix import Reduced, reduced_column
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.rows.wide_tables import MOST_KEPT
from lagcurve.panel.schema.within import STEP
from lagcurve.shard_keys import ORDER, REDUCED, ROWS, wide_name

_LEAST_EVIDENCE = 8.0
"""The squared statistic, summed over the targets, with which a column may be kept as it is."""
_ROWS_PER_KEPT = 50
_FEWEST_UNITS = 50
"""The fewest units that must have a kept indicator in a typical period. The learners shrink far less than the screen,
so a rarer one could get a probability near 0 in every period, and its units enormous weights."""


@dataclass(frozen=True)
class Reduction:
    """What became of a panel's screened columns. That of a narrow panel is empty."""

    wide: WideDesign | None = None
    columns: tuple[Reduced, ...] = ()
    """What the learners get in their place: first the kept columns, the most important first, and then the scores."""
    giveaways: tuple[int, ...] = ()
    """The positions, among the wide design's columns, of the indicators that give the treatment away."""
    confounding_left: float = 0.0
    """About how far shrinkage biases the effect of one decision, in its standard errors."""


def reduce_wide(
    shards: Shards, facts: PanelMetadata, layout: Layout, journal: Journal, repeat: int
) -> Reduction:
    """Store the table `REDUCED`, and the sparse matrix that it was made from."""
    wide = WideDesign.of(shards, facts, layout)
    found = journal.once(f"{repeat}: Screening", partial(_reduce, shards, wide))
    shards.drop(wide_name("targets"), wide_name("target weights"))
    baseline = set(facts.roles.columns("baseline"))
    kept = (
        Reduced(wide.names[each], wide.sources[each][1], wide.sources[each][0] in baseline)
        for each in found["kept"]
    )
    all_fixed = all(wide.sources[each][0] in baseline for each in np.flatnonzero(wide.screened))
    scores = (
        Reduced(f"{each.name}[score]", 0, all_fixed, "outcome" if each.role == "outcome" else "weights")
        for each in wide.targets
    )
    return Reduction(wide, (*kept, *scores), tuple(found["giveaways"]), found["confounding left"])


def _reduce(shards: Shards, wide: WideDesign) -> dict[str, Any]:
    """Fit the screen and store `REDUCED`. Return the kept columns and the checks, as JSON for the journal."""
    fit = fit_sparse(shards, wide.matrix, wide.store(shards), wide.screened)
    kept = _chosen(fit, wide)
    in_scores = fit.coefficients * wide.screened[:, None, None]
    in_scores[kept] = 0.0
    in_scores[wide.matrix.indicator_columns.stop :] -= np.tensordot(fit.shares, in_scores, 1)
    shards.each(_store_reduced, wide.matrix, in_scores, kept)
    amiss = {"giveaways": giveaways(fit, wide), "confounding left": confounding_left(fit, wide)}
    return {"kept": kept.tolist(), **amiss}


def _chosen(fit: SparseFit, wide: WideDesign) -> Array:
    """The columns to keep, the most important first. Each is judged by the fold with the weakest evidence for it.

    Those come first that matter both to the outcome and to treatment or dropout, for only they confound.
    """
    total, of_outcome = fit.evidence.sum(axis=1), fit.evidence[:, wide.outcome]
    both = np.sqrt(of_outcome * (total - of_outcome).clip(0.0))
    # Rounded, so that columns which say the same keep their order.
    importance = (np.round(np.log1p(both + 0.05 * total), 4) * (total > _LEAST_EVIDENCE)).min(axis=1)
    indicators = wide.matrix.indicator_columns
    importance[indicators] *= wide.design.facts.units * fit.shares[indicators] >= _FEWEST_UNITS
    ranked = np.argsort(-importance, kind="stable")[: min(MOST_KEPT, wide.layout.rows // _ROWS_PER_KEPT)]
    return ranked[importance[ranked] > 0]


def _store_reduced(shard: Shard, matrix: SparseMatrix, in_scores: Floats, kept: Array) -> None:
    order, folds = shard.load(ORDER), folds_of(shard, matrix)
    height = shard.table(ROWS, [STEP]).height
    table = np.zeros((len(kept) + in_scores.shape[1], height), np.float32)
    table[: len(kept), order] = matrix.columns(shard, kept).T
    for fold in range(in_scores.shape[2]):
        rows, coefficients = np.flatnonzero(folds == fold), np.ascontiguousarray(in_scores[..., fold])
        for part, block in matrix.blocks(shard, rows):
            table[len(kept) :, order[rows[part]]] = block.scores(coefficients).T
    shard.save(REDUCED, {reduced_column(index): values for index, values in enumerate(table)})
