"""The policies and eligibility rules of a random study."""

import polars as pl

import lagcurve as lc
from random_studies.cohorts import BINARY, DOSES

_high = pl.col("l").fill_null(0) > 0


def _choice(condition, then, otherwise):
    return lc.policy(pl.when(condition).then(then).otherwise(otherwise))


def _dynamic(on, off):
    """Rules that choose between two treatments, by everything that a rule can read."""
    return [
        lambda: _choice(_high, on, off),
        lambda: _choice(lc.lag("m", k=2).fill_null(1) > 0, on, off),
        lambda: _choice(lc.since(pl.col("m") > 0.5).fill_null(-1) >= 1, on, off),
        lambda: _choice(lc.within(pl.col("m") > 0.5, steps=2), on, off),
        lambda: _choice(lc.uniform() < 0.7, on, off),
        lambda: _choice(pl.col("score") > 1, on, pl.col("a")),
        lambda: _choice(lc.lag("y").fill_null(1) > 0.5, on, pl.col("a")),
    ]


_FOR_BINARY = [
    lambda: lc.static(1),
    lambda: lc.static(0),
    lambda: lc.ipsi(0.5),
    lambda: lc.ipsi(risk_ratio=2),
    lambda: lc.ipsi(odds_ratio=2),
    lambda: lc.ipsi(odds_ratio=0.4),
    lambda: lc.delay(1),
    lambda: lc.delay(2),
    lambda: lc.policy("CASE WHEN w > 0 THEN 1 ELSE 0 END"),
    *_dynamic(1, 0),
]
_FOR_DOSES = [
    lambda: lc.shift(0.2),
    lambda: lc.shift(-0.3, lower=0.5),
    lambda: lc.scale(0.9, lower=0.2),
    lambda: lc.scale(1.1, upper=3),
    lambda: lc.static(1.5),
    lambda: lc.policy(pl.col("a").clip(upper_bound=2)),
    *_dynamic(pl.col("a") + 0.2, pl.col("a")),
]
MENUS = dict.fromkeys(BINARY, _FOR_BINARY) | dict.fromkeys(DOSES, _FOR_DOSES)
MENUS["levels"] = [
    lambda: lc.static(2),
    lambda: lc.shift(-1, lower=0),
    lambda: lc.shift(1, upper=2),
    lambda: lc.scale(0),
    *_dynamic(1, 0),
]
MENUS["text"] = [
    lambda: lc.static("none"),
    lambda: lc.static("high"),
    *_dynamic(pl.lit("low"), pl.lit("none")),
]
MENUS["two binary"] = [
    lambda: lc.static({"a": 1, "b": 0}),
    lambda: lc.static({"b": 1}),
    lambda: lc.policy({"a": _high, "b": "1 - b"}),
]
MENUS["binary and dose"] = [
    lambda: lc.shift({"b": 0.3}),
    lambda: lc.scale({"b": 0.9}),
    lambda: lc.policy({"a": _high, "b": "b + 0.1"}),
]


def draw_policies(dice, study):
    """One policy, or up to three by name. Now and then one is for a binary treatment, whatever the study's is."""
    menu = MENUS["binary"][2:8] if dice.chance(0.02) else MENUS[study.cohort.treatment]
    first, second = (_limited(dice.pick(*menu)(), dice, study) for _ in range(2))
    natural = lc.natural()
    return dice.pick(
        first,
        {"one": first, "two": second},
        *[{"natural": natural, "one": first}] * 3,
        {"one": first, "natural": natural, "two": second},
    )


def _limited(policy, dice, study):
    """Perhaps to some times, or some periods. A delay takes neither."""
    if policy._kind.has_memory:
        return policy
    if dice.chance(0.15):
        policy = policy.at(*dice.some(study.decision_times, least=1))
    if dice.chance(0.2):
        policy = dice.pick(
            lambda: policy.during(1, 1), lambda: policy.during(2), lambda: policy.during(2, last=3)
        )()
    return policy


def draw_eligibility(dice, study):
    if not dice.chance(0.95 if study.panel["entry"] == "keep" else 0.3):
        return None
    untreated = (
        pl.col("a") == "none" if study.cohort.treatment == "text" else pl.col("a").cast(pl.Float64) < 1
    )
    before = lc.lag("a") == "none" if study.cohort.treatment == "text" else lc.lag("a").cast(pl.Float64) < 1
    return dice.pick(
        True,
        True,
        "age >= 50",
        {"older": "age >= 45", "any": True, "untreated": before.fill_null(True)},
        pl.col("m") > -0.5,
        lc.uniform() < 0.6,
        lc.since("m > 0") <= 1,
        before.fill_null(True),
        ~lc.within(~untreated, 2).fill_null(False),
        ~untreated,
        ~untreated & before.fill_null(True),
    )
