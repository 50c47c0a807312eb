"""The applied generators on which defaults are chosen."""

import numpy as np
from scipy.special import expit

from bench.generators.applied.scenario import (
    ALWAYS_NEVER,
    NATURAL,
    NEVER_NATURAL,
    Scenario,
    cap,
    draw,
    scale,
    set_to,
    shift,
    threshold,
)

SURVIVAL = {"outcome_type": "survival"}


def average_pressure(n, rng, treat):
    """Prescribers go by the mean of all readings so far, which reveals a lasting level that drives the outcome."""
    level, age = rng.standard_normal((2, n))
    total, a = np.zeros(n), np.zeros(n)
    for time in range(1, 9):
        reading = level + 1.2 * rng.standard_normal(n)
        total = total + reading
        a = treat(draw(rng, 0.9 * total / time + 0.2 * age + (3.0 * a - 1.5) * (time > 1)))
        y = 130 + 8 * level + 3 * age - 4 * a + 6 * rng.standard_normal(n)
        yield {"w": 60 + 10 * age, "l": 135 + 10 * reading, "a": a, "y": y}


def bending_dose(n, rng, treat):
    """A dose whose mean and spread bend with a marker."""
    w, marker, a = rng.standard_normal(n), rng.standard_normal(n), np.full(n, 5.0)
    for _ in range(4):
        marker = 0.6 * marker - 0.1 * (a - 5) + 0.8 * rng.standard_normal(n)
        spread = 0.7 + 0.6 * expit(2 * marker)
        a = treat(
            4
            + np.minimum(marker**2, 4)
            + 0.5 * np.sin(2 * marker)
            + 0.3 * w
            + spread * rng.standard_normal(n)
        )
        y = 2 * np.tanh((a - 5) / 2) + 0.8 * marker**2 + 0.2 * a * marker + 0.5 * w + rng.standard_normal(n)
        yield {"w": w, "l": marker, "a": a, "y": y}


def reversing_indication(n, rng, treat):
    """The ill are treated at first and the well later, while the marker's meaning reverses too."""
    w, marker, a = rng.standard_normal(n), np.zeros(n), np.zeros(n)
    for time in range(6):
        era = 1 - 0.4 * time
        marker = 0.4 * marker - 0.2 * a + rng.standard_normal(n)
        a = treat(draw(rng, 0.9 * era * marker + 0.3 * w + (2.6 * a - 1.3) * (time > 0)))
        yield {"w": w, "l": marker, "a": a, "y": 1.5 * era * marker + w + a + rng.standard_normal(n)}


def many_baseline(n, rng, treat):
    """150 covariates, of which five matter."""
    w, a = rng.standard_normal((140, n)), np.zeros(n)
    for time in range(4):
        labs = rng.standard_normal((10, n)) - 0.3 * a
        risk = 0.5 * (w[3] + w[50] - w[101] + labs[2] + labs[7])
        a = treat(draw(rng, 0.7 * risk + (2.0 * a - 1.0) * (time > 0)))
        y = 1.5 * risk + 0.4 * w[3] ** 2 + a + rng.standard_normal(n)
        columns = {f"w{index}": values for index, values in enumerate(w)}
        yield columns | {f"l{index}": values for index, values in enumerate(labs)} | {"a": a, "y": y}


def skewed_costs(n, rng, treat):
    """Lognormal costs, and a dose that is often zero."""
    w, need, a = rng.standard_normal(n), rng.standard_normal(n), np.zeros(n)
    for _ in range(5):
        need = 0.6 * need - 0.05 * a + 0.7 * rng.standard_normal(n)
        a = treat(draw(rng, 0.2 + need + 0.5 * (a > 0)) * rng.gamma(3, np.exp(0.3 * need) / 2))
        y = 500 * np.exp(0.6 * need + 0.3 * w + 0.4 * np.log1p(a) + 0.7 * rng.standard_normal(n))
        yield {"w": w, "l": np.exp(need), "a": a, "y": y}


def drifting_trial(n, rng, treat):
    """A randomised trial whose outcome is a random walk from its baseline value."""
    w, a = 4 * rng.standard_normal(n), treat(1.0 * rng.permutation(np.arange(n) % 2))
    y = w
    for _ in range(8):
        y = y + 0.2 * a + rng.standard_normal(n)
        yield {"w": w, "a": a, "y": y}


def sticky_drug(n, rng, treat):
    """A drug that few start or stop, for different reasons. People leave after a bad outcome."""
    w, marker = rng.standard_normal((2, n))
    a = np.zeros(n)
    for time in range(10):
        marker = 0.7 * marker - 0.2 * a + 0.7 * rng.standard_normal(n)
        later = np.where(a == 1, 2.8 - 0.6 * marker, -2.8 + 0.8 * marker + 0.3 * w)
        a = treat(draw(rng, later if time else 0.6 * marker))
        y = draw(rng, -1 + 0.8 * marker + 0.4 * w - 0.5 * a)
        yield {"w": w, "l": marker, "a": a, "y": y, "leaves": draw(rng, -3.3 + 0.7 * y)}


def absorbing_therapy(n, rng, treat):
    """A therapy that is never stopped once started, and whose effect builds up."""
    w, count = rng.standard_normal((2, n))
    a = np.zeros(n)
    for _ in range(8):
        count = 0.8 * count + 0.3 * a - 0.1 + 0.6 * rng.standard_normal(n)
        a = treat(np.maximum(a, draw(rng, -2.2 - 0.7 * count + 0.2 * w)))
        yield {
            "w": w,
            "l": count,
            "a": a,
            "y": count + 0.3 * np.abs(count) + 0.5 * w + rng.standard_normal(n),
        }


def rare_strokes(n, rng, treat):
    """Survival with a hazard of half a per cent a month for two years, and informative censoring."""
    w, marker = rng.standard_normal((2, n))
    a = np.zeros(n)
    for time in range(24):
        marker = 0.9 * marker - 0.03 * a + 0.4 * rng.standard_normal(n)
        a = treat(draw(rng, 0.5 * marker + 0.3 * w + (8.4 * a - 4.2) * (time > 0)))
        y = draw(rng, -5.3 + 0.5 * marker + 0.4 * w - 0.4 * a)
        yield {"w": w, "l": marker, "a": a, "y": y, "leaves": draw(rng, -4.4 + 0.3 * marker)}


def attack_counts(n, rng, treat):
    """Overdispersed counts, with treatment set off by the last one."""
    w, y, a = rng.standard_normal(n), rng.poisson(2, n), np.zeros(n)
    first = y
    for time in range(5):
        exposure = rng.standard_normal(n)
        a = treat(draw(rng, 0.8 * np.log1p(y) - 0.8 + 0.4 * exposure + (2 * a - 1) * (time > 0)))
        rate = np.exp(0.3 + 0.4 * np.log1p(y) + 0.4 * exposure + 0.3 * w - 0.4 * a)
        y = rng.poisson(rate * rng.gamma(3, 1 / 3, n))
        yield {"w": w, "w0": first, "l": exposure, "a": a, "y": y}


def wild_labs(n, rng, treat):
    """A marker with very heavy tails that acts through its logarithm, and noise with heavy tails."""
    w, a = rng.standard_t(3, n), np.zeros(n)
    for time in range(4):
        marker = rng.standard_normal(n) - 0.3 * a
        a = treat(draw(rng, 0.8 * marker + 0.4 * np.tanh(w) + (2 * a - 1) * (time > 0)))
        y = 1.2 * marker + np.tanh(w) + 0.5 * a + 0.7 * rng.standard_t(3, n)
        yield {"w": w, "l": np.exp(1.8 * marker), "a": a, "y": y}


def sixty_hospitals(n, rng, treat):
    """Hospitals of very unequal size differ in both habit and outcome."""
    habit, quality = np.random.default_rng(60).standard_normal((2, 60))
    sizes = 1 / np.arange(3, 63)
    site, a = rng.choice(60, n, p=sizes / sizes.sum()), np.zeros(n)
    for time in range(4):
        marker = rng.standard_normal(n) - 0.3 * a
        a = treat(draw(rng, 0.6 * habit[site] + 0.5 * marker + (2 * a - 1) * (time > 0)))
        y = 0.8 * habit[site] + 0.5 * quality[site] + marker + a + rng.standard_normal(n)
        yield {"w": site.astype(str), "l": marker, "a": a, "y": y}


def guideline_steps(n, rng, treat):
    """Treatment and outcome both jump where two readings cross their limits."""
    w, a = rng.standard_normal(n), np.zeros(n)
    for time in range(4):
        l1, l2 = rng.standard_normal((2, n)) - 0.3 * a
        flagged = 1.0 * ((l1 > 0.3) & (l2 > -0.5))
        a = treat(draw(rng, -0.5 + 1.6 * flagged + 0.5 * (w > 1) + (2 * a - 1) * (time > 0)))
        yield {"w": w, "l1": l1, "l2": l2, "a": a, "y": 2 * flagged + (w > 1) + a + rng.standard_normal(n)}


def small_clinic(n, rng, treat):
    """Six covariates, hidden outcomes and dropout, on few people."""
    w, a = rng.standard_normal((4, n)), np.zeros(n)
    for time in range(4):
        l1, l2 = rng.standard_normal((2, n)) - 0.3 * a + 0.3 * w[0]
        a = treat(draw(rng, 0.5 * l1 + 0.3 * w[1] + (3 * a - 1.5) * (time > 0)))
        y = l1 + 0.5 * l2 + 0.7 * w[1] - 0.4 * w[2] + a + rng.standard_normal(n)
        flags = {"hidden": draw(rng, -2.3 + 0.4 * l2), "leaves": draw(rng, -3 + 0.2 * y)}
        yield (
            {f"w{index}": values for index, values in enumerate(w)}
            | {"l1": l1, "l2": l2, "a": a, "y": y}
            | flags
        )


def large_register(n, rng, treat):
    """Mild curves and products, which only a large panel's narrow intervals expose."""
    w, marker = rng.standard_normal((2, n))
    a = np.zeros(n)
    for time in range(4):
        marker = 0.6 * marker - 0.3 * a + 0.8 * rng.standard_normal(n)
        severity = np.sin(1.5 * marker) + 0.5 * np.abs(w) + 0.4 * np.tanh(w * marker)
        a = treat(draw(rng, 0.8 * severity - 0.3 + (2 * a - 1) * (time > 0)))
        yield {"w": w, "l": marker, "a": a, "y": draw(rng, -1.2 + severity - 0.5 * a + 0.2 * a * marker)}


def whole_tablets(n, rng, treat):
    """A whole-number dose with a wavy response, which lowers the marker that raises it."""
    w, marker, a = rng.standard_normal(n), rng.standard_normal(n), np.full(n, 15.0)
    for _ in range(3):
        marker = 0.5 * marker - 0.04 * (a - 15) + 0.8 * rng.standard_normal(n)
        a = treat((15 + 2.5 * marker + w + 0.2 * (a - 15) + 4.5 * rng.standard_normal(n)).clip(0).round())
        y = 2 * np.sin(a / 6) + a / 5 + marker + 0.03 * a * marker + 0.5 * w + rng.standard_normal(n)
        yield {"w": w, "l": marker, "a": a, "y": y}


DOSE_POLICIES = shift(2) | scale(0.9) | cap(19) | threshold(11) | set_to(15) | NATURAL

SCENARIOS = [
    Scenario("the average of the past", average_pressure, 3000, ALWAYS_NEVER),
    Scenario("a dose that bends", bending_dose, 2000, shift(0.5) | NATURAL),
    Scenario("confounding that reverses", reversing_indication, 1500, ALWAYS_NEVER),
    Scenario("150 covariates", many_baseline, 800, ALWAYS_NEVER),
    Scenario("skewed costs", skewed_costs, 2000, scale(0.8) | NATURAL),
    Scenario("a trial", drifting_trial, 100, ALWAYS_NEVER),
    Scenario("sticky treatment", sticky_drug, 2000, ALWAYS_NEVER),
    Scenario("absorbing treatment", absorbing_therapy, 2000, NEVER_NATURAL),
    Scenario("rare events", rare_strokes, 3000, ALWAYS_NEVER, roles=SURVIVAL),
    Scenario("counts", attack_counts, 1500, ALWAYS_NEVER),
    Scenario("heavy tails and outliers", wild_labs, 1500, ALWAYS_NEVER),
    Scenario("many-level categories", sixty_hospitals, 2000, ALWAYS_NEVER),
    Scenario("thresholds and steps", guideline_steps, 2000, ALWAYS_NEVER),
    Scenario("150 units", small_clinic, 150, ALWAYS_NEVER),
    Scenario("100,000 units", large_register, 100_000, ALWAYS_NEVER, 25),
]
DOSES = [
    Scenario("doses", whole_tablets, 2000, DOSE_POLICIES),
    Scenario("doses", whole_tablets, 20_000, DOSE_POLICIES, 50),
]
