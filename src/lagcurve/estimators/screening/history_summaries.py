"""Which summaries of the past join the history, and whether a further lag would still help.

Each is judged by a score test of its part that the history does not hold, on the steps where there is one. The test is
made against a linear model, and confirmed against the smooth basis. Otherwise the past would stand in for any
non-linear effect of the present, and join even on Markov data.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import sparse, special

from lagcurve.arrays import Array, Floats
from lagcurve.engine.shards import Shards, Threads
from lagcurve.errors import Messages, listed
from lagcurve.estimators.screening.sample import (
    ScreeningSample,
    Target,
    draw_screening_sample,
    learner_columns,
    within_steps,
)
from lagcurve.estimators.screening.variable_importance import importances
from lagcurve.learners.gam.basis import make_basis
from lagcurve.learners.regression.matrix import Layout
from lagcurve.panel.features.design_matrix import Design, Feature, Reduced, declared_history
from lagcurve.panel.features.history_summaries import Summary, all_summaries
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.rows.size_scan import MOST_JOINING
from lagcurve.panel.schema import within
from lagcurve.shard_keys import AGE

_LEVEL = 0.005
"""The chance that anything joins, or that a lag is asked for, on Markov data."""
_LEAST_GAIN, _LEAST_GAIN_OF_A_LAG = 0.001, 0.003
"""The least gains that count, as shares of the target's variance. On large data any gain is significant."""
_ROWS_PER_COLUMN = 3
_VALUES_AT_ONCE = 500_000
_HINGES = (0.1, 0.3, 0.5, 0.7, 0.9)
"""The quantiles of a linear score at which hinges are added."""

_Expand = Callable[[Array, Array], Array]
"""A function from rows of the design, and their steps, to the columns of a model."""


@dataclass(frozen=True)
class _Candidate:
    feature: Feature
    summary: Summary
    is_lag: bool = False
    """Whether it is the next lag of the summary's column instead."""


def choose_summaries(
    shards: Shards, facts: PanelMetadata, layout: Layout, reduced: tuple[Reduced, ...], messages: Messages
) -> tuple[tuple[Summary, ...], list[str]]:
    """The summaries that join the history, and the columns of which a further lag would help even so."""
    roles, offered = facts.roles, all_summaries(facts)
    if not roles.summaries:
        return (), []
    design = Design(facts, declared_history(facts), () if roles.summaries == "auto" else offered, reduced)
    reach = max((lag for _, lag in design.history), default=0)
    candidates = list(_candidates(design, offered)) if reach + 1 < facts.steps else []
    helpful: list[_Candidate] = []
    while candidates:
        screening = draw_screening_sample(shards, design, layout, [each.feature for each in candidates])
        found = _helpful(screening, candidates, reach, Threads(shards.executor.threads))
        helpful = [each for some in found for each in some]
        joining = _best(found, roles.columns("treatment"))[: max(MOST_JOINING - len(design.summaries), 0)]
        if not joining:
            break
        design = replace(design, summaries=design.summaries + joining)
    joined = tuple(summary for summary in offered if summary in design.summaries)
    if joined:
        why = 'summaries="auto": they help to predict' if roles.summaries == "auto" else "summaries=True"
        why += " treatment, outcome or dropout" * (roles.summaries == "auto")
        names = listed((each.name(roles) for each in joined), len(joined))
        messages.note(f"These summaries of the past joined the history: {names} ({why}).")
    return joined, list(dict.fromkeys(roles.names[each.summary.column] for each in helpful if each.is_lag))


def _best(found: list[list[_Candidate]], treatments: list[str]) -> tuple[Summary, ...]:
    """Each target's best summary. Summaries of the treatment wait until no other helps.

    Past treatment stands in for whatever decided it, and a needless summary of it spoils marginal weights.
    """
    ranked = [[each.summary for each in some if not each.is_lag] for some in found]
    others = [[each for each in some if each.column not in treatments] for some in ranked]
    return tuple(dict.fromkeys(some[0] for some in (others if any(others) else ranked) if some))


def _candidates(design: Design, offered: tuple[Summary, ...]) -> Iterator[_Candidate]:
    """The features to test: each summary as it stood before the history's lags, and each column's next lag."""
    for summary in offered:
        profile = design.facts.profiles[summary.column]
        beyond = 1 + max((lag for column, lag in design.history if column == summary.column), default=0)
        older = within.lagged(
            summary.through_this_row(profile), 1 if summary.kind == "since change" else beyond
        )
        yield _Candidate(design.summarised(summary, older), summary)
        if summary.kind == "mean":
            lag = within.lagged(within.carried(summary.number(profile)), beyond)
            yield _Candidate(design.summarised(summary, lag), summary, is_lag=True)


def _helpful(
    screening: ScreeningSample, candidates: list[_Candidate], reach: int, threads: Threads
) -> list[list[_Candidate]]:
    """For each target, the candidates that clearly help, the best first."""
    design = screening.design
    held = np.array([each.summary in design.summaries and not each.is_lag for each in candidates])
    least = np.array([_LEAST_GAIN_OF_A_LAG if each.is_lag else _LEAST_GAIN for each in candidates])
    targets = [
        replace(target, rows=target.rows & (screening.stored[AGE] > reach)) for target in screening.targets()
    ]
    targets = [target for target in targets if len(np.unique(target.values[target.rows])) > 1]
    critical = -special.ndtri(_LEVEL / (2 * len(candidates) * max(len(targets), 1)))
    described = cache(lambda: learner_columns(design, importances(screening)))

    def of(target: Target) -> list[_Candidate]:
        columns = slice(target.columns.start, target.columns.stop)
        x, steps = screening.x[target.rows, columns], screening.steps[target.rows]
        statistics, gains = _tests(screening, target, held, lambda x, _: x, x)
        if not ((statistics > critical - 1) & (gains > least / 2)).any():
            return []
        basis = make_basis(described()[columns], x, steps, design.facts.steps, len(x))
        statistics, gains = _tests(screening, target, held, _with_bends(basis.expansion, target, x, steps), x)
        clear = (statistics > critical) & (gains > least)
        # With one older value, all of a column's summaries are the same feature: the first wins, not rounding.
        ranked = np.argsort(-np.round(gains, 8), kind="stable")
        return [candidates[index] for index in ranked if clear[index]]

    return list(threads.map(of, targets))


def _with_bends(expand: _Expand, target: Target, x: Array, steps: Array) -> _Expand:
    """Add hinges in the target's linear predictor to a basis, since a few products cannot follow a steep link."""
    centred = within_steps(x, steps)
    slopes = _slopes(centred.T @ centred, centred.T @ target.values[target.rows])
    knots = np.quantile(x @ slopes, _HINGES)
    return lambda x, steps: np.hstack([expand(x, steps), np.maximum((x @ slopes)[:, None] - knots, 0.0)])


def _tests(
    screening: ScreeningSample, target: Target, held: Array, expand: _Expand, x: Array
) -> tuple[Floats, Floats]:
    """Each candidate's score statistic, clustered by unit, and the share of the target's variance that it explains.

    The model has each step's mean, the columns `expand(x, steps)`, and the candidates that are `held` already.
    """
    steps, units = screening.steps[target.rows], screening.units[target.rows]
    values = within_steps(np.column_stack([target.values[target.rows], screening.extra[target.rows]]), steps)
    variation = np.einsum("ij,ij->j", values, values)
    width = expand(x[:1], steps[:1]).shape[1]
    df = len(x) - width - held.sum() - len(np.unique(steps))
    if df < (_ROWS_PER_COLUMN - 1) * width or df < 10:
        return np.zeros(len(held)), np.zeros(len(held))
    _remove_fit(values, lambda rows: within_steps(expand(x[rows], steps[rows]), steps[rows]), steps, width)
    if held.any():
        joined = values[:, 1:][:, held]
        _remove_fit(values, joined.__getitem__, steps, joined.shape[1])
    products = values[:, 1:] * values[:, :1]
    by_unit = sparse.csc_array((np.ones(len(units)), units, np.arange(len(units) + 1))) @ products
    scores, left = by_unit.sum(axis=0), np.einsum("ij,ij->j", values, values)
    # Nothing is left of a column such as age, or of a target that the history fixes, but rounding.
    real = (left > 1e-6 * variation)[1:] & (left[0] > 1e-6 * variation[0]) & ~held
    statistics = np.abs(scores) * np.sqrt(df / len(x) / (np.square(by_unit).sum(axis=0) + 1e-300))
    gains = scores**2 / (left[1:] * variation[0] + 1e-300)
    return real * statistics, real * gains / _ceiling(target)


def _ceiling(target: Target) -> float:
    """The share of a target's variance against which gains are judged: a rare event's is nearly all chance."""
    values = np.unique(target.values[target.rows])
    share = float(np.mean(target.values[target.rows] == values[0]))
    return 4 * share * (1 - share) if len(values) == 2 else 1.0


def _slopes(gram: Floats, moments: Floats) -> Array:
    """Least-squares slopes, with just enough ridge for collinear columns."""
    return np.linalg.solve(gram + np.diag(1e-8 * gram.diagonal() + 1e-200), moments)


def _remove_fit(values: Floats, columns: Callable[[slice], Floats], steps: Array, width: int) -> None:
    """Replace `values` by their least-squares residuals on `columns`, which are built a few whole steps at a time."""
    starts = np.flatnonzero(np.diff(steps, prepend=-1))
    cuts = starts[np.unique(starts * width // _VALUES_AT_ONCE, return_index=True)[1]].tolist()
    pieces = [slice(start, stop) for start, stop in zip(cuts, [*cuts[1:], len(steps)], strict=True)]
    gram, moments = np.zeros((width, width)), np.zeros((width, values.shape[1]))
    for rows in pieces:
        block = columns(rows)
        gram += block.T @ block
        moments += block.T @ values[rows]
    slopes = _slopes(gram, moments)
    for rows in pieces:
        values[rows] -= columns(rows) @ slopes
