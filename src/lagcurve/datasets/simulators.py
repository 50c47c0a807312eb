"""Simulators. Each draws a time's columns in causal order, and values before time 1 are 0."""

from collections.abc import Iterator
from functools import cache
from itertools import product
from math import comb

import numpy as np
import polars as pl
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, logit, ndtr

from lagcurve.arrays import Array, Floats
from lagcurve.datasets.simulation import Simulation, generator, long_table, simulation
from lagcurve.errors import LagcurveError, require_count
from lagcurve.policies.policy import policy, static

Periods = Iterator[dict[str, Array]]
_BASELINE, _COVARIATES = ("w1", "w2", "w3"), ("l1", "l2", "l3", "l4")
"""The columns of `benchmark`."""


def sporadic_missingness(n: int = 1000, alpha: float = 0.5, *, seed: int = 0) -> Simulation:
    """The paper's first study: a dose of 0 to 5, and a binary outcome that is often missing, at four times.

    The policy lowers a dose of 2 or more by 1.

    Args:
        n: The number of units.
        alpha: The base probability that an outcome is missing. The covariate `l` moves its log odds up or down by 1.
        seed: Decides all randomness.
    """
    _require_probability("alpha", alpha)
    rng = generator(n, seed)

    def periods() -> Periods:
        covariate, dose = rng.choice([1, 2, 3], n, p=[0.5, 0.25, 0.25]), np.zeros(n, np.int64)
        for time in range(1, 5):
            if time > 1:
                covariate = rng.binomial(1, expit(-0.3 * covariate + 0.5 * dose))
            dose = rng.binomial(5, _dose_probability(time, covariate, dose))
            outcome = rng.binomial(1, _dose_response(dose, covariate)).astype(np.float64)
            outcome[rng.random(n) < expit(logit(alpha) + 2 * (covariate == 1) - 1)] = np.nan
            yield {"l": covariate, "a": dose, "y": outcome}

    lower = policy(pl.when(pl.col("a") >= 2).then(pl.col("a") - 1).otherwise(pl.col("a")))
    return simulation(long_table(periods()), lower, _lowered_dose_truth(), covariates="l")


def _dose_probability(time: int, covariate: Array | int, previous: Array | int) -> Array:
    if time == 1:
        return np.asarray(0.5 * (covariate > 1) + 0.1 * (covariate > 2))
    return np.asarray(
        expit(-2 + 1 / (1 + 2 * covariate + previous)) if time < 4 else expit(1 + covariate - 3 * previous)
    )


def _dose_response(dose: Array | int, covariate: Array | int) -> Array:
    return np.asarray(expit(-2 + 1 / (1 - 1.2 * dose - 0.3 * covariate)))


@cache
def _lowered_dose_truth() -> list[float]:
    """The exact curve of `sporadic_missingness`, by carrying the distribution of (covariate, previous dose) forward."""
    states, truth = {(1, 0): 0.5, (2, 0): 0.25, (3, 0): 0.25}, []
    for time in range(1, 5):
        following, mean = dict.fromkeys(product(range(2), range(5)), 0.0), 0.0
        for ((covariate, previous), mass), natural in product(states.items(), range(6)):
            chance = float(_dose_probability(time, covariate, previous))
            mass *= comb(5, natural) * chance**natural * (1 - chance) ** (5 - natural)
            dose = natural - (natural >= 2)
            mean += mass * float(_dose_response(dose, covariate))
            rises = expit(-0.3 * covariate + 0.5 * dose)
            following[1, dose] += mass * rises
            following[0, dose] += mass * (1 - rises)
        states = following
        truth.append(mean)
    return truth


def strong_confounding(n: int = 1000, alpha: float = 1.5, *, seed: int = 0) -> Simulation:
    """The paper's second study: a confounded binary treatment and a binary outcome, at four times.

    The policy always treats.

    Args:
        n: The number of units.
        alpha: The strength of confounding: the log odds of treatment are `alpha * (w + x)`, where `w` and `x` are
            standard normal baseline columns.
        seed: Decides all randomness.
    """
    _require_number("alpha", alpha)
    rng = generator(n, seed)

    def periods() -> Periods:
        w, x = rng.standard_normal((2, n))
        for _ in range(4):
            covariate, treated = rng.binomial(1, 0.5, n), rng.binomial(1, expit(alpha * (w + x)))
            outcome = rng.binomial(1, expit(-3 + w + treated * x))
            yield {"w": w, "x": x, "l": covariate, "a": treated, "y": outcome}

    nodes, weights = hermegauss(80)
    truth = (weights / weights.sum()) @ expit(-3 + np.sqrt(2) * nodes)
    return simulation(long_table(periods()), static(1), [truth] * 4, baseline=["w", "x"], covariates="l")


def long_follow_up(
    n: int = 3000, times: int = 16, *, dropout: float = 0.0, memory: float = 0.0, seed: int = 0
) -> Simulation:
    """A continuous outcome over many times, where products of weights collapse. The policy always treats.

    Args:
        n: The number of units.
        times: The number of times.
        dropout: About this share leaves after each time, more so after a high outcome.
        memory: The effect on the outcome of the treatment from two times back. Unless it is 0, one lag is
            not a Markov state.
        seed: Decides all randomness.
    """
    require_count("times", times, 1)
    _require_probability("dropout", dropout)
    _require_number("memory", memory)
    rng = generator(n, seed)

    def periods() -> Periods:
        w, present = rng.standard_normal(n), np.ones(n, bool)
        covariate = treated = earlier = noise = np.zeros(n)
        for _ in range(times):
            covariate = 0.5 * covariate - 0.4 * treated + 0.4 * noise + rng.standard_normal(n)
            delayed, earlier = memory * earlier, treated
            treated = rng.binomial(1, expit(0.5 + 0.5 * covariate + 0.3 * w))
            noise = rng.standard_normal(n)
            outcome = covariate - treated + 0.5 * w + delayed + noise
            yield {"w": w, "l": covariate, "a": treated, "y": outcome, "present": present}
            present = present & (rng.random(n) >= expit(logit(dropout) + 0.3 * (outcome + 0.7)))

    truth = [-1 - 0.8 * (1 - 0.5**step) + memory * (step >= 2) for step in range(times)]
    return simulation(long_table(periods()), static(1), truth, baseline="w", covariates="l")


def benchmark(n: int = 5000, times: int = 12, *, seed: int = 0) -> Simulation:
    """The panel that speed is measured on: three baseline and four varying covariates, a binary outcome.

    The policy always treats. The true curve is simulated, with a standard error below 0.0002.

    Args:
        n: The number of units.
        times: The number of times.
        seed: Decides all randomness.
    """
    require_count("times", times, 1)
    periods = _benchmark_periods(n, times, generator(n, seed), always=False)
    data = long_table(
        {name: values for name, values in period.items() if name != "risk"} for period in periods
    )
    return simulation(data, static(1), _benchmark_truth(times), baseline=_BASELINE, covariates=_COVARIATES)


def _benchmark_periods(n: int, times: int, rng: np.random.Generator, always: bool) -> Periods:
    """Yield each time's columns of `benchmark`, and the outcome's `risk`. With `always`, everyone is treated."""
    w = rng.standard_normal((3, n))
    covariates, treated, outcome = np.zeros((4, n)), np.zeros(n, np.int64), np.zeros(n, np.int64)
    for _ in range(times):
        covariates = 0.5 * covariates + 0.2 * treated + 0.1 * w[0] + rng.standard_normal((4, n))
        l1, l2, l3, _ = covariates
        treated = np.int64(1) * (
            always | (rng.random(n) < expit(0.5 + 0.2 * w[0] + 0.3 * l1 - 0.2 * l2 + 0.8 * treated))
        )
        risk = expit(
            -1 + 0.3 * w[0] - 0.2 * w[1] + 0.4 * l1 - 0.3 * l2 + 0.2 * l3 + 0.5 * treated + 0.4 * outcome
        )
        outcome = np.int64(1) * (rng.random(n) < risk)
        columns = dict(zip(_BASELINE + _COVARIATES, (*w, *covariates), strict=True))
        yield columns | {"a": treated, "y": outcome, "risk": risk}


@cache
def _benchmark_truth(times: int) -> Floats:
    rng = np.random.default_rng(1)
    chunks = [
        [period["risk"].mean() for period in _benchmark_periods(50_000, times, rng, always=True)]
        for _ in range(20)
    ]
    return np.asarray(np.mean(chunks, axis=0))


def nonlinear(n: int = 1000, *, seed: int = 0) -> Simulation:
    """A continuous outcome at five times, on which linear learners are biased. The policy always treats.

    Confounding is nonlinear and responds to past treatment, the effect grows with time, some outcomes are
    missing, and units leave because of the outcome just seen.

    Args:
        n: The number of units.
        seed: Decides all randomness.
    """
    rng = generator(n, seed)

    def periods() -> Periods:
        w, group = rng.standard_normal(n), rng.binomial(1, 0.5, n)
        covariate, treated, present = np.zeros(n), np.zeros(n, np.int64), np.ones(n, bool)
        for time in range(1, 6):
            covariate = 0.5 * covariate - 0.5 * treated + 0.3 * w + rng.standard_normal(n)
            extreme = np.minimum(np.abs(covariate), 2.0)
            treated = rng.binomial(
                1, expit(1.5 - 1.0 * extreme + 0.5 * np.tanh(w * covariate) + 1.0 * treated)
            )
            outcome = 1.5 * np.abs(covariate) + 0.5 * w * covariate + np.cos(w) + rng.standard_normal(n)
            outcome += treated * (0.2 * time + 0.5 * group - 0.3 * covariate)
            hidden = rng.random(n) < expit(-2.5 + 0.8 * extreme)
            observed = np.where(hidden, np.nan, outcome)
            yield {"w": w, "group": group, "l": covariate, "a": treated, "y": observed, "present": present}
            leaves = np.where(hidden, 0.05, expit(-3 + np.tanh(outcome - 3)))
            present = present & (rng.random(n) >= leaves)

    return simulation(
        long_table(periods()), static(1), _nonlinear_truth(), baseline=["w", "group"], covariates="l"
    )


def _nonlinear_truth() -> Iterator[float]:
    """The exact curve of `nonlinear`. Under the policy the covariate is normal: a mean, a slope on `w`, and noise."""
    mean = slope = variance = 0.0
    for time in range(1, 6):
        mean, slope, variance = 0.5 * mean - 0.5 * (time > 1), 0.5 * slope + 0.3, 0.25 * variance + 1
        deviation = np.sqrt(slope**2 + variance)
        folded = deviation * np.sqrt(2 / np.pi) * np.exp(-0.5 * (mean / deviation) ** 2) + mean * (
            2 * ndtr(mean / deviation) - 1
        )
        yield 1.5 * folded + 0.5 * slope + np.exp(-0.5) + 0.2 * time + 0.25 - 0.3 * mean


def _require_number(argument: str, value: object) -> None:
    if not isinstance(value, int | float | np.integer | np.floating) or not -1e15 < value < 1e15:
        raise LagcurveError(f"{argument}={value!r} must be a number of ordinary size.")


def _require_probability(argument: str, value: float) -> None:
    _require_number(argument, value)
    if not 0 <= value < 1:
        raise LagcurveError(f"{argument}={value!r} is a probability, so it must lie from 0 to below 1.")
