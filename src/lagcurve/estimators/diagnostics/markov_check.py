"""A check on the Markov assumption: does one more lag improve any out-of-fold prediction?"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from lagcurve.arrays import Floats
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import Messages, listed
from lagcurve.estimators.screening.sample import learner_columns
from lagcurve.estimators.setup.context import EstimationContext, Record
from lagcurve.learners.crossfit import cross_fit
from lagcurve.learners.regression.matrix import Layout, Matrix
from lagcurve.learners.regression.task import Regression
from lagcurve.panel.features.design_matrix import Design, declared_history
from lagcurve.panel.rows import indicators
from lagcurve.panel.rows.size_scan import require_width
from lagcurve.panel.schema.roles import OUTCOME
from lagcurve.shard_keys import AGE, DEEPER_DESIGN, NEXT, ORDER, OWNER, ROWS, MarkovArray, markov_name

_LEVEL = 0.01
_LEAST_GAIN = 0.001
"""On large data any gain is significant; one below this share of the variance is not worth a lag.

The loss would be the wrong yardstick: for a column such as age, which is predicted almost exactly, a lag only
eases the learner's shrinkage, and that removes much of a tiny loss.
"""
_ROUNDING = 1e-13
"""With no more than this share of a column's sum of squares left to explain, there is nothing to test."""
_SAME_LOSS = 1e-8
"""A gain of this share of the loss is only rounding, as where both models ignore the further lag."""


@dataclass(frozen=True)
class _Question:
    """A column to predict from both histories, with its role and the steps on which to compare them."""

    column: str
    role: str
    steps: tuple[int, ...]

    def name(self, array: MarkovArray) -> str:
        return markov_name(self.column, array)


def check_markov(short: EstimationContext) -> None:
    """Compare the declared history with one that is a lag deeper, on the steps where the two differ."""
    facts, roles = short.facts, short.facts.roles
    depth = roles.depth(facts.steps)
    deeper_facts = replace(facts, roles=replace(roles, lags=depth + 1))
    design = replace(short.design, history=declared_history(deeper_facts))
    if short.design.history == design.history:
        return
    require_width(len(design.features))
    columns = learner_columns(design, {column.variable: column.importance for column in short.matrix.columns})
    long = replace(short, design=design, matrix=Matrix(DEEPER_DESIGN, short.layout, columns))

    steps = tuple(step for step in facts.steps_with("at_risk") if step > depth)
    questions = [
        _Question(column, "treatment", tuple(step for step in steps if step in facts.schedule.decisions))
        for column in roles.columns("treatment")
    ]
    questions.append(_Question(OUTCOME, "outcome", tuple(step for step in steps if step in facts.horizons)))
    questions += [_Question(column, "covariate", steps[:-1]) for column in facts.plain_columns("covariates")]
    with short.stored_design(), long.stored_design():
        records = [record for each in questions if each.steps and (record := _answer(short, long, each))]
    for record in records:
        significant = record["p_value"] < _LEVEL / len(records)
        short.records.markov.append(record | {"more_lags": significant and record["gain"] > _LEAST_GAIN})


def warn_about_lags(records: list[Record], screened: list[str], lags: int | str, messages: Messages) -> None:
    """Warn if one more lag would help. `screened` are the columns for which the screen for summaries found so."""
    if names := [record["column"] for record in records if record["more_lags"]]:
        messages.warn(
            f"One more lag improves the prediction of {listed(names)}, so lags={lags} does not capture the "
            f"history and the estimates may be biased. Raise lags; see markov_check()."
        )
    elif screened:
        messages.warn(
            f"One more lag of {listed(screened)} clearly helps to predict treatment, outcome or dropout, so "
            f"lags={lags} does not capture the history and the estimates may be biased. Raise lags."
        )


def _answer(short: EstimationContext, long: EstimationContext, question: _Question) -> Record | None:
    """A row of `markov_check()`: the out-of-fold losses of both histories, or None if there is nothing to predict."""
    shards, settings = short.shards, short.settings
    outputs = max(shards.map(_store_target, short.design, short.layout, question))
    if not outputs:
        return None
    choice = settings.learners["treatment" if question.role == "treatment" else "outcome"]
    binary = question.role == "outcome" and short.facts.bounded
    if question.role != "outcome":
        profile = short.facts.profiles[question.column]
        binary = profile.is_category or (profile.is_indicator and not profile.nulls)
    if not binary:
        choice.require_regressors(f"the Markov check predicts {short.facts.roles.names[question.column]!r}")
    names = []
    for context in (short, long):
        columns = {"treatment": context.history, "outcome": context.treatment_and_history}.get(
            question.role, context.with_outcome
        )
        target, known = question.name("target"), question.name("known")
        regression = Regression(context.matrix, columns, target, question.steps, known, binary, outputs)
        names.append(question.name("declared" if context is short else "deeper"))
        cross_fit(shards, choice.learner(), regression, names[-1], pool=True, seed=settings.seed)
    (weight, loss, gain, squares), (sums, target_squares) = shards.sum(_compare, regression, *names)
    variation = (target_squares - sums**2 / max(weight, 1e-300)).sum()
    shards.drop(markov_name(question.column))
    if min(loss, variation) <= _ROUNDING * target_squares.sum():
        return None
    if abs(gain) <= _SAME_LOSS * loss:
        gain = squares = 0.0
    spread = np.sqrt(max(squares - gain**2 / short.facts.units, 0.0))
    return {
        "column": short.facts.roles.names[question.column],
        "role": question.role,
        "loss": float(loss / weight),
        "loss_with_one_more_lag": float((loss - gain) / weight),
        "gain": float(gain / variation),
        "p_value": float(special.ndtr(-gain / spread)) if spread > 0 else 1.0,
    }


def _store_target(shard: Shard, design: Design, layout: Layout, question: _Question) -> tuple[str, ...]:
    """Store the question's targets, and name them. A covariate is predicted on the next row, from all of this one."""
    span = layout.span(shard, question.steps)
    if question.role == "outcome":
        values, known = shard.load(indicators.RESPONSE)[None], shard.load(indicators.MEASURED)
    else:
        rows, order = shard.table(ROWS), shard.load(ORDER)
        values, known = (
            design.values(rows, question.column)[order].T,
            rows[question.column].is_not_null().to_numpy()[order],
        )
    if question.role == "covariate":
        successor = shard.load(NEXT)
        values, known = values[:, successor], known[successor] & (successor >= 0)
    targets = {f"level {index}": each[span].astype(np.float64) for index, each in enumerate(values)}
    shard.save(question.name("target"), targets)
    depth = design.facts.roles.depth(design.facts.steps)
    shard.save(question.name("known"), known & (shard.load(AGE) > depth))
    return tuple(targets)


def _compare(shard: Shard, regression: Regression, short: str, long: str) -> tuple[Floats, Floats]:
    """Two arrays of sums. The first has the rows' weight, the shorter history's loss, the longer one's gain, and the
    sum of units' squared gains. The second has each target's sum and sum of squares."""
    weights, target = regression.weights(shard), np.stack(regression.targets(shard))
    losses = [weights * ((shard.load(name) - target) ** 2).sum(axis=0) for name in (short, long)]
    gains = np.bincount(shard.load(OWNER)[regression.span(shard)], losses[0] - losses[1])
    moments = np.array([target @ weights, target**2 @ weights])
    return np.array([weights.sum(), losses[0].sum(), gains.sum(), gains @ gains]), moments
