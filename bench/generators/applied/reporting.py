"""The applied generators that the manual reports on. No default is chosen on them."""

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


def lasting_sugar(n, rng, treat):
    """Prescribers go by the mean of all earlier readings, and the risk of a complication by the lasting level."""
    level, w = rng.standard_normal(n), 1.0 * (rng.random(n) < 0.5)
    total, a = np.zeros(n), np.zeros(n)
    for time in range(8):
        reading = level + rng.standard_normal(n)
        judged = total / time if time else reading
        a = treat(draw(rng, 0.9 * judged - 0.2 * w + (3.2 * a - 1.6) * (time > 0)))
        total = total + reading
        yield {"w": w, "l": 7.5 + reading, "a": a, "y": draw(rng, -1 + 1.3 * level + 0.3 * w - 0.6 * a)}


def titrated_infusion(n, rng, treat):
    """The dose rises on both sides of a healthy reading, and varies more there."""
    w, reading, a = rng.uniform(-1.5, 1.5, n), rng.standard_normal(n), np.full(n, 20.0)
    for _ in range(4):
        reading = 0.5 * reading + 0.03 * (a - 20) + 0.3 * w + 0.8 * rng.standard_normal(n)
        distance = np.sqrt(0.2 + reading**2)
        a = treat(16 + 4 * distance + np.cos(2 * w) + (2.5 + 0.8 * distance) * rng.standard_normal(n))
        y = 80 + 6 * distance + 2 * np.cos(2 * w) - 12 * expit((a - 20) / 4) + 3 * rng.standard_normal(n)
        yield {"w": w, "l": reading, "a": a, "y": y}


def changing_programme(n, rng, treat):
    """A programme first takes the small firms and later the large, as a boom turns to a slump."""
    size, a = rng.standard_normal(n), np.zeros(n)
    for time in range(6):
        cycle, orders = np.cos(np.pi * time / 5), rng.standard_normal(n) + 0.2 * a
        a = treat(draw(rng, -cycle * (0.7 * size + 0.5 * orders) + (2.6 * a - 1.3) * (time > 0)))
        y = 10 + cycle * (size + 1.2 * orders) + 0.1 * time * a + rng.standard_normal(n)
        yield {"w": size, "l": orders, "a": a, "y": y}


def many_claims(n, rng, treat):
    """100 diagnosis codes and 50 correlated scores, of which five matter."""
    codes, a = 1.0 * (rng.random((100, n)) < 0.25), np.zeros(n)
    for time in range(4):
        scores = 0.9 * rng.standard_normal((50, n)) + 0.4 * rng.standard_normal(n) - 0.2 * a
        risk = 0.9 * (codes[9] + codes[61] - 0.5) + 0.5 * (scores[4] - scores[20] + scores[33])
        a = treat(draw(rng, 0.7 * risk + (2.2 * a - 1.1) * (time > 0)))
        y = 1.3 * risk + a * (0.8 + 0.4 * scores[4]) + rng.standard_normal(n)
        columns = {f"w{index}": values for index, values in enumerate(codes)}
        yield columns | {f"l{index}": values for index, values in enumerate(scores)} | {"a": a, "y": y}


def care_spending(n, rng, treat):
    """Spending is often zero and otherwise skewed, and so are the hours of care."""
    age, frailty, a = rng.uniform(-1.5, 1.5, n), rng.standard_normal(n), np.zeros(n)
    for _ in range(5):
        frailty = 0.7 * frailty + 0.2 * age - 0.02 * a + 0.6 * rng.standard_normal(n)
        hours = np.exp(1.2 + 0.3 * frailty + 0.6 * rng.standard_normal(n))
        a = treat(draw(rng, 0.9 * frailty + 0.3 * age) * hours)
        y = draw(rng, 1 + frailty) * rng.gamma(1.5, 800 * np.exp(0.5 * frailty + 0.2 * np.sqrt(a)))
        yield {"w": 75 + 8 * age, "l": frailty, "a": a, "y": y}


def symptom_trial(n, rng, treat):
    """A score that is measured at randomisation, and at eight visits around a lasting level."""
    level, a = rng.standard_normal(n), treat(1.0 * rng.permutation(np.arange(n) % 2))
    w, noise = 50 + 9 * level + 2 * rng.standard_normal(n), np.zeros(n)
    for time in range(1, 9):
        noise = 0.5 * noise + 3 * rng.standard_normal(n)
        yield {"w": w, "a": a, "y": 50 + 9 * level - (0.5 + 0.4 * a) * time + noise}


def union_spells(n, rng, treat):
    """Membership persists, and low pay prompts both joining and leaving the survey."""
    w, a = rng.standard_normal(n), np.zeros(n)
    first = y = 0.4 * w + 0.5 * rng.standard_normal(n)
    for time in range(10):
        demand = rng.standard_normal(n)
        later = np.where(a == 1, 2.7 + 0.4 * demand, -2.6 - 0.8 * y + 0.3 * demand)
        a = treat(draw(rng, later if time else 0.4 * demand - 0.6 * y))
        y = 0.6 * y + 0.2 * w + 0.2 * demand + 0.1 * a + 0.4 * rng.standard_normal(n)
        yield {"w": w, "w0": first, "l": demand, "a": a, "y": y, "leaves": draw(rng, -3.4 - 0.5 * y)}


def staggered_adoption(n, rng, treat):
    """Regions adopt a law for good, sooner where pressure is high, and its effect grows with the years."""
    w, pressure = rng.standard_normal((2, n))
    a, years = np.zeros(n), np.zeros(n)
    for time in range(8):
        pressure = 0.7 * pressure - 0.2 * a + 0.7 * rng.standard_normal(n)
        a = treat(np.maximum(a, draw(rng, -2.6 + 0.1 * time + 0.9 * np.maximum(pressure, -0.5) + 0.3 * w)))
        years = years + a
        y = 20 + 2 * pressure + w + 0.3 * time - 0.5 * years + 1.5 * rng.standard_normal(n)
        yield {"w": w, "l": pressure, "a": a, "y": y}


def rare_fractures(n, rng, treat):
    """A hazard below one per cent that rises with age and time, over 24 periods with censoring."""
    age, sex, density = rng.uniform(-1.7, 1.7, n), 1.0 * (rng.random(n) < 0.6), rng.standard_normal(n)
    a = np.zeros(n)
    for time in range(24):
        density = 0.95 * density + 0.02 * a - 0.02 + 0.3 * rng.standard_normal(n)
        later = np.where(a == 1, 3.9, -4.5 - 0.6 * density)
        a = treat(draw(rng, later if time else -0.6 * density + 0.3 * age + 0.3 * sex - 0.3))
        y = draw(rng, -5.6 + 0.02 * time - 0.6 * density + 0.3 * age + 0.15 * age**2 + 0.3 * sex - 0.4 * a)
        yield {"w1": age, "w2": sex, "l": density, "a": a, "y": y, "leaves": draw(rng, -4.5 + 0.4 * age)}


def clinic_visits(n, rng, treat):
    """Counts with extra zeros and a lasting rate of their own, and a count as the confounder."""
    w, habit, a = rng.standard_normal(n), rng.gamma(4, 1 / 4, n), np.zeros(n)
    for time in range(5):
        symptoms = rng.poisson(np.exp(0.7 + 0.3 * w - 0.2 * a))
        a = treat(draw(rng, 0.9 * np.sqrt(symptoms) - 1.1 + (2.2 * a - 1.1) * (time > 0)))
        y = draw(rng, 0.5 + 0.3 * symptoms) * rng.poisson(habit * np.exp(0.4 + 0.17 * symptoms - 0.3 * a))
        yield {"w": w, "l": symptoms, "a": a, "y": y}


def mistyped_incomes(n, rng, treat):
    """Pareto wealth, a column in which one entry in 300 is a thousand times too large, and rare huge outcomes."""
    wealth, a = 1 + rng.pareto(1.5, n), np.zeros(n)
    for time in range(4):
        income, other = rng.standard_normal((2, n)) + 0.2 * a
        a = treat(draw(rng, 0.7 * np.log(wealth) - 0.5 + 0.5 * income + (2.2 * a - 1.1) * (time > 0)))
        noise = rng.standard_normal(n) * np.where(rng.random(n) < 0.01, 10, 1)
        typed = (10 + other) * np.where(rng.random(n) < 1 / 300, 1000, 1)
        y = 1.5 * np.log(wealth) + income + 0.5 * other + 0.7 * a + noise
        yield {"w": wealth, "l1": income, "l2": typed, "a": a, "y": y}


def eighty_occupations(n, rng, treat):
    """80 occupations and a region of 12 that can change, with a binary outcome."""
    effects = np.random.default_rng(80).standard_normal((2, 80))
    shares = np.linspace(1, 8, 80)
    job, region, a = rng.choice(80, n, p=shares / shares.sum()), rng.integers(12, size=n), np.zeros(n)
    for time in range(4):
        region = np.where(rng.random(n) < 0.2, rng.integers(12, size=n), region)
        local, marker = effects[1, region], rng.standard_normal(n)
        a = treat(
            draw(rng, 0.5 * effects[0, job] + 0.4 * local + 0.3 * marker + (2.2 * a - 1.1) * (time > 0))
        )
        y = draw(rng, -0.6 + 0.7 * effects[0, job] + 0.5 * local + 0.5 * marker + 0.5 * a)
        yield {"w": job.astype(str), "l1": region.astype(str), "l2": marker, "a": a, "y": y}


def means_tested(n, rng, treat):
    """Eligibility comes in bands of income and at a birthday, and other benefits jump at the same points."""
    age, income, a = rng.uniform(55, 75, n), rng.standard_normal(n), np.zeros(n)
    for time in range(4):
        income = 0.6 * income + 0.2 * a + 0.8 * rng.standard_normal(n)
        band, retired = np.digitize(income, [-0.7, 0.5]), age + time >= 65
        a = treat(draw(rng, 0.5 - 0.9 * band + 0.9 * retired + (2.2 * a - 1.1) * (time > 0)))
        y = -1.2 * band + 0.5 * income + 1.5 * retired + a * (1 - 0.4 * band) + rng.standard_normal(n)
        yield {"w": age, "l": income, "a": a, "y": y}


def pilot_cohort(n, rng, treat):
    """A binary outcome, five covariates and dropout, on few people."""
    age, sex, site = rng.standard_normal(n), 1.0 * (rng.random(n) < 0.5), rng.choice(list("abc"), n)
    marker, a = rng.standard_normal(n), np.zeros(n)
    for time in range(4):
        marker, other = 0.6 * marker - 0.2 * a + 0.8 * rng.standard_normal(n), rng.standard_normal(n)
        a = treat(draw(rng, 0.5 * marker + 0.3 * age + (3.4 * a - 1.7) * (time > 0)))
        y = draw(rng, -0.3 + 0.8 * marker + 0.5 * age + 0.4 * (site == "a") - 0.7 * a)
        columns = {"w1": age, "w2": sex, "w3": site, "l1": marker, "l2": other}
        yield columns | {"a": a, "y": y, "leaves": draw(rng, -3 + 0.5 * y)}


def national_cohort(n, rng, treat):
    """A J-shaped risk, a product and hidden outcomes, which a large panel's narrow intervals expose."""
    age, smoker, mass = rng.uniform(-1.7, 1.7, n), 1.0 * (rng.random(n) < 0.3), rng.standard_normal(n)
    a = np.zeros(n)
    for time in range(4):
        mass = 0.8 * mass - 0.15 * a + 0.6 * rng.standard_normal(n)
        risk = np.log1p(np.exp(2 * mass - 1)) / 2 + 0.4 * np.maximum(-mass - 1, 0) + 0.4 * smoker * age
        a = treat(draw(rng, 0.9 * np.minimum(risk, 2) + 0.3 * age - 0.5 + (2.4 * a - 1.2) * (time > 0)))
        y = 120 + 8 * risk + 4 * age + 2 * np.sin(3 * age) - a * (3 + risk) + 8 * rng.standard_normal(n)
        yield {"w1": age, "w2": smoker, "l": mass, "a": a, "y": y, "hidden": draw(rng, -2.5 + 0.5 * risk)}


def minutes_of_exercise(n, rng, treat):
    """Skewed whole minutes with diminishing returns, which raise the fitness that raises them."""
    w, fitness, a = rng.standard_normal(n), rng.standard_normal(n), np.full(n, 35.0)
    for _ in range(3):
        fitness = 0.6 * fitness + 0.012 * (a - 35) + 0.7 * rng.standard_normal(n)
        a = treat(rng.gamma(7, 5 * np.exp(0.15 * np.tanh(fitness) + 0.07 * w)).round())
        y = (
            130
            - 25 * (1 - np.exp(-a / 30))
            - 3 * fitness
            + 0.5 * fitness**2
            + 2 * w
            + 4 * rng.standard_normal(n)
        )
        yield {"w": w, "l": fitness, "a": a, "y": y}


DOSE_POLICIES = shift(4) | scale(0.9) | cap(45) | threshold(30) | set_to(35) | NATURAL

SCENARIOS = [
    Scenario("the average of the past", lasting_sugar, 3000, ALWAYS_NEVER),
    Scenario("a dose that bends", titrated_infusion, 2000, shift(-1.5) | NATURAL),
    Scenario("confounding that reverses", changing_programme, 1500, ALWAYS_NEVER),
    Scenario("150 covariates", many_claims, 800, ALWAYS_NEVER),
    Scenario("skewed costs", care_spending, 2000, scale(1.2) | NATURAL),
    Scenario("a trial", symptom_trial, 100, ALWAYS_NEVER),
    Scenario("sticky treatment", union_spells, 2000, ALWAYS_NEVER),
    Scenario("absorbing treatment", staggered_adoption, 2000, NEVER_NATURAL),
    Scenario("rare events", rare_fractures, 3000, ALWAYS_NEVER, roles={"outcome_type": "survival"}),
    Scenario("counts", clinic_visits, 1500, ALWAYS_NEVER),
    Scenario("heavy tails and outliers", mistyped_incomes, 1500, ALWAYS_NEVER),
    Scenario("many-level categories", eighty_occupations, 2000, ALWAYS_NEVER),
    Scenario("thresholds and steps", means_tested, 2000, ALWAYS_NEVER),
    Scenario("150 units", pilot_cohort, 150, ALWAYS_NEVER),
    Scenario("100,000 units", national_cohort, 100_000, ALWAYS_NEVER, 25),
]
DOSES = [
    Scenario("doses", minutes_of_exercise, 2000, DOSE_POLICIES),
    Scenario("doses", minutes_of_exercise, 20_000, DOSE_POLICIES, 50),
]
