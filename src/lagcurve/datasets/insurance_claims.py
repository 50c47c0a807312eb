"""Simulated insurance claims: raw, coded tables in which the effect of two drugs on stroke is known."""

import datetime as dt
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import expit

from lagcurve.arrays import Array
from lagcurve.datasets.simulation import generator

_FIRST_DAY, _ENROLLING, _DAYS = dt.date(2015, 1, 1), 3 * 365, 6 * 365
_BETWEEN_VISITS, _WASHOUT = 180, 365
_PERIOD, _PERIODS = 90, 8
_HAZARD_RATIOS = {"statin": 0.6, "ezetimibe": 0.9}
_DEATH_RATE = 0.015 / 365
_PEOPLE_FOR_THE_TRUTH = 500_000
_STATINS, _EZETIMIBE = ("C10AA01", "C10AA05", "C10AA07"), "C10AX09"
_OTHER_DRUGS = ("A02BC01", "B01AC06", "C07AB07", "C08CA01", "C09AA05", "J01CA04", "N02BE01", "N06AB06")
_OTHER_DIAGNOSES = (
    "E66.9",
    "F32.9",
    "I10",
    "I25.1",
    "I48.9",
    "I50.9",
    "J06.9",
    "J44.9",
    "K21.9",
    "M54.5",
    "N18.3",
)


@dataclass(frozen=True)
class Claims:
    """The raw tables of a simulated insurer.

    Attributes:
        people: `id, enrolled, left, died, born, sex`. Follow-up runs from `enrolled` to `left`, and `died` is 1 if
            death ended it.
        fills: Dispensings: `id, day, atc, days`, where `atc` is the drug's code and `days` the days supplied.
        diagnoses: `id, day, icd`. A stroke's code starts with I63, and diabetes' with E11.
        labs: `id, day, loinc, result, unit`. LDL cholesterol is 13457-7 or 2089-1, and systolic pressure 8480-6.
        truth: `policy, time, truth`: the risk of stroke by each 90-day period, had all new users started a `"statin"`
            (C10AA) or `"ezetimibe"` (C10AX09). It is cumulative, with death as a competing event. New users were
            enrolled for 365 days before, and had had no stroke.
    """

    people: pl.DataFrame
    fills: pl.DataFrame
    diagnoses: pl.DataFrame
    labs: pl.DataFrame
    truth: pl.DataFrame


def claims(n: int = 20_000, *, seed: int = 0) -> Claims:
    """Six years of claims for `n` people, with about 30 coded records each.

    LDL cholesterol, age, sex and diabetes drive the hazard of stroke, and at each visit the start and the choice of a
    drug. While its supply lasts a statin multiplies the hazard by 0.6, and ezetimibe by 0.9. Both lower the LDL that
    later visits find. Refills come early, and many people stop.

    Args:
        n: The number of people.
        seed: Decides all randomness.
    """
    rng = generator(n, seed)
    cohort = _histories(n, rng)
    ratio = np.where(cohort.statin, *_HAZARD_RATIOS.values())
    stroke = np.ceil(_first_stroke(cohort, ratio, rng.exponential(size=n)))
    people = pl.DataFrame(
        {"id": np.arange(n), "enrolled": cohort.enrolled, "left": cohort.left}
    ).with_columns(
        _as_date(pl.col("enrolled", "left")),
        died=pl.Series(cohort.died, dtype=pl.Int8),
        born=_as_date(pl.lit(pl.Series(cohort.born))),
        sex=pl.Series(["female", "male"]).gather(cohort.male.astype(np.int8)),
    )

    def records(who: Array, day: Array, **columns: object) -> pl.DataFrame:
        rows = pl.DataFrame({"id": who, "day": day}).with_columns(
            **{name: pl.lit(each) for name, each in columns.items()}
        )
        return rows.filter(day <= cohort.left[who]).with_columns(_as_date(pl.col("day")))

    def drawn(codes: tuple[str, ...], count: int) -> pl.Series:
        return pl.Series(codes).gather(rng.integers(0, len(codes), count))

    def scattered(mean: float) -> tuple[Array, Array]:
        who = np.repeat(np.arange(n), rng.poisson(mean * (cohort.left - cohort.enrolled) / 365))
        return who, rng.integers(cohort.enrolled[who], cohort.left[who] + 1)

    who, visit = np.nonzero(cohort.visits <= cohort.left[:, None])
    day = cohort.visits[who, visit]
    treated = (cohort.start[who] < day) & (day < cohort.stop[who])
    ldl = cohort.readings[who, visit] - treated * np.where(cohort.statin[who], 1.2, 0.5)
    pressure = np.round(rng.normal(132, 12, n)[who] + rng.normal(0, 8, len(who)))
    labs = [
        records(who, day, loinc=drawn(("13457-7", "2089-1"), len(who)), result=ldl.round(2), unit="mmol/L"),
        records(who, day, loinc="8480-6", result=pressure, unit="mm[Hg]"),
    ]
    diabetic, stricken, ill = cohort.diabetes[who], np.flatnonzero(stroke <= cohort.left), scattered(2.0)
    diagnoses = [
        records(who[diabetic], day[diabetic], icd=drawn(("E11.9", "E11.65"), int(diabetic.sum()))),
        records(stricken, stroke[stricken].astype(np.int64), icd=drawn(("I63.9", "I63.5"), len(stricken))),
        records(*ill, icd=drawn(_OTHER_DIAGNOSES, len(ill[0]))),
    ]
    user = np.repeat(np.arange(n), cohort.fills)
    number = np.arange(len(user)) - np.repeat(np.cumsum(cohort.fills) - cohort.fills, cohort.fills)
    due, early = (
        cohort.start[user] + number * cohort.supply[user],
        rng.integers(0, 10, len(user)) * (number > 0),
    )
    product = pl.select(
        pl.when(pl.Series(cohort.statin)).then(drawn(_STATINS, n)).otherwise(pl.lit(_EZETIMIBE))
    )
    other = scattered(2.0)
    fills = [
        records(user, due - early, atc=product.to_series().gather(user), days=cohort.supply[user]),
        records(*other, atc=drawn(_OTHER_DRUGS, len(other[0])), days=rng.choice([7, 30, 90], len(other[0]))),
    ]
    by_day = (pl.concat(tables).sort("day", "id", maintain_order=True) for tables in (fills, diagnoses, labs))
    return Claims(people, next(by_day), next(by_day), next(by_day), _truth().clone())


class _Histories(NamedTuple):
    """Each person's traits, follow-up, visits and drug use: all but the stroke. Times are days from `_FIRST_DAY`."""

    enrolled: Array
    left: Array
    died: Array
    born: Array
    male: Array
    diabetes: Array
    hazard: Array
    """The daily hazard of stroke without a drug."""
    visits: Array
    """People × visits: the day of each."""
    readings: Array
    """People × visits: the LDL that each visit would find without a drug."""
    start: Array
    stop: Array
    statin: Array
    supply: Array
    fills: Array


def _histories(n: int, rng: np.random.Generator) -> _Histories:
    enrolled, age = rng.integers(0, _ENROLLING, n), rng.uniform(45, 85, n)
    lost, death = (enrolled + np.ceil(rng.exponential(mean, n)) for mean in (7 * 365, 1 / _DEATH_RATE))
    left = np.minimum(np.minimum(lost, death), _DAYS).astype(np.int64)
    male, diabetes, ldl = (
        rng.random(n) < 0.5,
        rng.random(n) < expit((age - 65) / 30 - 1.3),
        rng.normal(3.5, 0.7, n),
    )
    hazard = 0.045 / 365 * np.exp(0.45 * (ldl - 3.5) + 0.035 * (age - 65) + 0.6 * diabetes + 0.2 * male - 0.3)
    due = _BETWEEN_VISITS * np.arange(_DAYS // _BETWEEN_VISITS + 1)
    visits = enrolled[:, None] + due + rng.integers(0, 90, (n, len(due))) * (due > 0)
    readings = (ldl[:, None] + rng.normal(0, 0.1, visits.shape)).round(2)
    older = age[:, None] + (visits - enrolled[:, None]) / 365.25 - 65
    risk = 0.7 * (readings - 3.5) + 0.025 * older + 0.7 * diabetes[:, None]
    starts = (rng.random(visits.shape) < expit(risk - 2.5)) & (visits < left[:, None])
    first, everyone = starts.argmax(axis=1), np.arange(n)
    start = np.where(starts.any(axis=1), visits[everyone, first], 2 * _DAYS)
    statin = rng.random(n) < expit(risk[everyone, first] - 0.2)
    supply = rng.choice([30, 90], n)
    fills = np.where(start < left, rng.geometric(supply / 900), 0)
    born = enrolled - np.round(365.25 * age).astype(np.int64)
    return _Histories(
        *(enrolled, left, left == death, born, male, diabetes, hazard, visits, readings),
        *(start, start + fills * supply, statin, supply, fills),
    )


def _first_stroke(cohort: _Histories, ratio: Array, draws: Array) -> Array:
    """The time of each person's stroke: when the cumulative hazard reaches their standard exponential draw.

    The hazard is multiplied by `ratio` while the drug is taken.
    """
    untreated = cohort.enrolled + draws / cohort.hazard
    on_drug = np.clip((untreated - cohort.start) / ratio, 0, cohort.stop - cohort.start)
    return untreated + on_drug * (1 - ratio)


@cache
def _truth() -> pl.DataFrame:
    """`Claims.truth`: each new user's exact risk, with death as a competing event, averaged over a large cohort."""
    cohort = _histories(_PEOPLE_FOR_THE_TRUTH, np.random.default_rng(0))
    new = (cohort.start < cohort.left) & (cohort.start - cohort.enrolled >= _WASHOUT)
    hazard, course = cohort.hazard[new], (cohort.stop - cohort.start)[new]
    spared = np.exp(-hazard * (cohort.start - cohort.enrolled)[new])

    def risk(rate: Array, days: Array) -> Array:
        return rate / (rate + _DEATH_RATE) * -np.expm1(-(rate + _DEATH_RATE) * days)

    rows = []
    for drug, ratio in _HAZARD_RATIOS.items():
        for time in range(1, _PERIODS + 1):
            on = np.minimum(course, _PERIOD * time)
            later = np.exp(-(ratio * hazard + _DEATH_RATE) * on) * risk(hazard, _PERIOD * time - on)
            rows.append((drug, time, np.average(risk(ratio * hazard, on) + later, weights=spared)))
    return pl.DataFrame(rows, ["policy", "time", "truth"], orient="row")


def _as_date(day: pl.Expr) -> pl.Expr:
    return (day + (_FIRST_DAY - dt.date(1970, 1, 1)).days).cast(pl.Int32).cast(pl.Date)
