"""How far each estimate leans on a few units or on extrapolation, and the warnings that follow."""

import numpy as np

from lagcurve.arrays import Floats
from lagcurve.engine.store import Shard
from lagcurve.errors import Remarks, listed
from lagcurve.estimators.arms import Arm
from lagcurve.estimators.forward import horizons, products, step_rows
from lagcurve.estimators.observation import C, D, M
from lagcurve.estimators.settings import Settings
from lagcurve.estimators.study import Record, Records, Study
from lagcurve.learners.data import Layout
from lagcurve.panel.survey import Survey

_TINY_SAMPLE = 20
_MANY_FLOORED = 0.1
_MANY_OUTSIDE = 0.01
_SMALL_TRAINING_SHARE = 0.25


def record_diagnostics(study: Study) -> None:
    survey, weighted = study.survey, study.settings.uses_weights
    sums, largest = (
        np.zeros((3, len(study.arms), study.layout.strata)),
        np.zeros((len(study.arms), study.layout.strata)),
    )
    if weighted:
        for part, most in study.shards.map(_weight_sums, study.arms, study.layout, study.settings.weighting):
            sums, largest = sums + part, np.maximum(largest, most)
    for position, arm in enumerate(study.arms):
        for step, at_risk in enumerate(survey.counts["at_risk"]):
            total, squares, floored = sums[:, position, step].tolist()
            record: Record = {"policy": arm.policy.name, "step": step, "at_risk": at_risk}
            record |= {"changed": float(arm.changed[step]), "outside": float(arm.outside[step])}
            if weighted and step <= survey.horizons[-1]:
                record["floored"] = floored / at_risk
            if weighted and step in survey.horizons:
                record["effective_n"] = total**2 / squares if squares else 0.0
                record |= {"mean_weight": total / survey.units, "max_weight": float(largest[position, step])}
            study.records.diagnostics.append(record)


def _weight_sums(shard: Shard, arms: list[Arm], layout: Layout, weighting: str) -> tuple[Floats, Floats]:
    steps = step_rows(shard, layout)
    survey_weights = layout.weights(shard, steps[0])
    unlikely_seen = M.floored(shard) | C.floored(shard) | D.floored(shard)
    sums, largest = np.zeros((3, len(arms), layout.strata)), np.zeros((len(arms), layout.strata))
    for position, arm in enumerate(arms):
        omega = shard.load(arm.name("omega")) if weighting == "marginal" else products(shard, arm, layout)
        floored = unlikely_seen | shard.load(arm.name("floored")) if arm.acting else unlikely_seen
        for horizon, rows in zip(horizons(shard, omega, layout), steps, strict=True):
            weights = survey_weights * horizon.weights
            sums[:, position, horizon.step] = (
                weights.sum(),
                weights @ weights,
                np.count_nonzero(floored[rows]),
            )
            largest[position, horizon.step] = horizon.weights.max(initial=0.0)
    return sums, largest


def caution_about(records: Records, survey: Survey, settings: Settings, remarks: Remarks) -> None:
    for name in dict.fromkeys(record["policy"] for record in records.diagnostics):
        own = [record for record in records.diagnostics if record["policy"] == name]
        for text in filter(
            None, (_tiny(own, survey, settings), _floored(own, survey, settings), _outside(own, survey))
        ):
            remarks.caution(f"Policy {name!r} {text}")
    share = min((record["share_trained"] for record in records.learners), default=1.0)
    if share < 1:
        remarks.note(
            f"To stay within the memory budget some models learnt from a random {100 * share:.2g}% of the units; "
            f"see learners(). The estimates use every row."
        )
    if share < _SMALL_TRAINING_SHARE:
        remarks.caution(
            f"Some models learnt from only {100 * share:.2g}% of the units, so their bias may be large beside "
            f'intervals that reflect all units. Raise the memory budget, or use learner="linear".'
        )


def _tiny(records: list[Record], survey: Survey, settings: Settings) -> str | None:
    least = min(_TINY_SAMPLE, survey.units / 4)
    sizes = {record["step"]: record["effective_n"] for record in records if "effective_n" in record}
    tiny = [step for step, size in sizes.items() if size < least]
    if not tiny:
        return None
    times = survey.schedule.outcome_times
    for_good = len(tiny) > 1 and tiny == [step for step in sizes if step >= tiny[0]]
    when = f"from time {times[tiny[0]]} on" if for_good else f"at time {listed(times.gather(tiny))}"
    text = (
        f"has a tiny effective sample {when}, as low as {min(sizes.values()):.1f} of {survey.units:,} units. "
        f"Estimates and intervals there are unreliable; a policy closer to the observed treatment needs less weight."
    )
    if settings.weighting == "product" and tiny[-1] > 0:
        text += (
            ' Products of weights collapse over long follow-up: weighting="marginal" avoids them, by assuming '
            "that the last `lags` steps are a Markov state."
        )
    return text


def _floored(records: list[Record], survey: Survey, settings: Settings) -> str | None:
    shares = {
        record["step"]: record["floored"] for record in records if record.get("floored", 0) > _MANY_FLOORED
    }
    if not shares:
        return None
    return (
        f"has probabilities at the floor of {settings.floor(survey.units):.2g} on up to {max(shares.values()):.0%} "
        f"of rows, at time {listed(survey.schedule.outcome_times.gather(list(shares)))}. Such units are rarely "
        f"seen following it, so the estimate leans on the outcome model; see diagnostics()."
    )


def _outside(records: list[Record], survey: Survey) -> str | None:
    continuous = survey.combinations is None
    shares = {
        record["step"]: record["outside"]
        for record in records
        if record["outside"] > _MANY_OUTSIDE * continuous
    }
    if not shares:
        return None
    where = "outside the range observed" if continuous else "outside the levels observed at that time"
    return (
        f"moves treatment {where} on up to {100 * max(shares.values()):.3g}% of rows, at time "
        f"{listed(survey.schedule.times.gather(list(shares)))}. The estimate extrapolates there; limit the policy."
    )
