"""A check on the Markov assumption: does one more lag improve any out-of-fold prediction?"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from lagcurve.arrays import Floats
from lagcurve.engine.store import Shard
from lagcurve.errors import Remarks, listed
from lagcurve.estimators.arrange import NEXT, ORDER, OWNER
from lagcurve.estimators.study import Record, Study
from lagcurve.learners.crossfit import cross_fit
from lagcurve.learners.data import Layout, Regression
from lagcurve.panel import flags
from lagcurve.panel.design import Design, declared_history
from lagcurve.panel.ingest import ROWS
from lagcurve.panel.roles import OUTCOME
from lagcurve.panel.sizing import require_width

_LEVEL = 0.01
_LEAST_GAIN = 0.001
"""On large data any gain is significant; one below this share of the variance is not worth a lag.

The loss would be the wrong yardstick: for a column such as age, which is predicted almost exactly, a lag only
eases the learner's shrinkage, and that removes much of a tiny loss.
"""


@dataclass(frozen=True)
class _Question:
    column: str
    role: str
    steps: tuple[int, ...]

    def name(self, array: str) -> str:
        return f"study.check.{self.column}.{array}"


def check_markov(short: Study) -> None:
    """Compare the declared history with one that is a lag deeper, on the steps where the two differ."""
    survey, roles = short.survey, short.survey.roles
    depth = roles.depth(survey.schedule.steps)
    deeper_survey = replace(survey, roles=replace(roles, lags=depth + 1))
    long = replace(short, index=short.index + 1, design=Design(survey, declared_history(deeper_survey)))
    if short.design.history == long.design.history:
        return
    require_width(len(long.design.scales))
    short.store_design()
    long.store_design()

    steps = tuple(step for step in survey.steps_with("at_risk") if step > depth)
    questions = [
        _Question(column, "treatment", tuple(step for step in steps if step in survey.schedule.decisions))
        for column in roles.columns("treatment")
    ]
    questions.append(_Question(OUTCOME, "outcome", tuple(step for step in steps if step in survey.horizons)))
    questions += [_Question(column, "covariate", steps[:-1]) for column in roles.columns("covariates")]
    records = [
        record for question in questions if question.steps and (record := _answer(short, long, question))
    ]
    for record in records:
        significant = record["p_value"] < _LEVEL / len(records)
        short.records.markov.append(record | {"more_lags": significant and record["gain"] > _LEAST_GAIN})


def caution_about_lags(records: list[Record], lags: int | str, remarks: Remarks) -> None:
    if names := [record["column"] for record in records if record["more_lags"]]:
        remarks.caution(
            f"One more lag improves the prediction of {listed(names)}, so lags={lags} does not capture the "
            f"history and the estimates may be biased. Raise lags; see markov_check()."
        )


def _answer(short: Study, long: Study, question: _Question) -> Record | None:
    shards, settings = short.shards, short.settings
    outputs = max(shards.map(_store_target, short.design, short.layout, question))
    if outputs == 0:
        return None
    choice = settings.learners["treatment" if question.role == "treatment" else "outcome"]
    binary = question.role == "outcome" and short.survey.bounded
    if question.role != "outcome":
        profile = short.survey.profiles[question.column]
        binary = profile.is_text or (profile.is_indicator and not profile.nulls)
    if not binary:
        choice.require_regressors(f"the Markov check predicts {short.survey.roles.names[question.column]!r}")
    names = []
    for study in (short, long):
        columns = {"treatment": study.history, "outcome": study.treatment_and_history}.get(
            question.role, study.with_outcome
        )
        regression = Regression(
            study.matrix,
            columns,
            question.name("target"),
            tuple(range(outputs)),
            question.steps,
            question.name("known"),
            binary,
        )
        names.append(question.name(f"predictions.{study.index}"))
        cross_fit(shards, choice.learner(), regression, names[-1], pool=True, seed=settings.seed)
    (weight, loss, gain, squares), (sums, target_squares) = shards.sum(_compare, regression, *names)
    variation = (target_squares - sums**2 / max(weight, 1e-300)).sum()
    shards.drop(f"study.check.{question.column}")
    if loss == 0 or variation <= 0:
        return None
    spread = np.sqrt(max(squares - gain**2 / short.survey.units, 0.0))
    return {
        "column": short.survey.roles.names[question.column],
        "role": question.role,
        "loss": float(loss / weight),
        "loss_with_one_more_lag": float((loss - gain) / weight),
        "gain": float(gain / variation),
        "p_value": float(special.ndtr(-gain / spread)) if spread > 0 else 1.0,
    }


def _store_target(shard: Shard, design: Design, layout: Layout, question: _Question) -> int:
    """A covariate is predicted on the next row, from everything on this one."""
    span = layout.span(shard, question.steps)
    if question.role == "outcome":
        values, known = shard.load(flags.RESPONSE)[None], shard.load(flags.MEASURED)
    else:
        rows, order = shard.table(ROWS), shard.load(ORDER)
        values, known = (
            design.values(rows, question.column)[order].T,
            rows[question.column].is_not_null().to_numpy()[order],
        )
    if question.role == "covariate":
        successor = shard.load(NEXT)
        values, known = values[:, successor], known[successor] & (successor >= 0)
    shard.save(question.name("target"), values[:, span].astype(np.float64))
    shard.save(question.name("known"), known)
    return len(values)


def _compare(shard: Shard, regression: Regression, short: str, long: str) -> tuple[Floats, Floats]:
    """The weight, the shorter history's loss, the longer one's gain, and the sum of units' squared gains;
    then each target's sum and sum of squares."""
    weights, target = regression.weights(shard), shard.load(regression.target)
    losses = [weights * ((shard.load(name) - target) ** 2).sum(axis=0) for name in (short, long)]
    gains = np.bincount(shard.load(OWNER)[regression.span(shard)], losses[0] - losses[1])
    moments = np.array([target @ weights, target**2 @ weights])
    return np.array([weights.sum(), losses[0].sum(), gains.sum(), gains @ gains]), moments
