"""The floor on probabilities, where a treatment or a measurement is rare."""

import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, estimate, messy, panel
from polars.testing import assert_frame_equal

import lagcurve as lc
from lagcurve.datasets.simulation import long_table

UNUSED = lc.lag("a").fill_null("none") == "none"


def rare_starts(n=3000, months=12, rate=0.005):
    """A coin picks the drug, and neither does anything. The outcome's variance is 1."""
    rng = np.random.default_rng(0)

    def periods():
        drug = np.zeros(n, int)
        for _ in range(months):
            drug = np.where((drug == 0) & (rng.random(n) < rate), rng.integers(1, 3, n), drug)
            yield {"a": np.array(["none", "A", "B"])[drug], "y": rng.standard_normal(n)}

    return long_table(periods())


@pytest.mark.parametrize("learner", ["linear", "smooth"])
@pytest.mark.parametrize(("eligible", "other"), [(UNUSED, "none"), (UNUSED & (pl.col("a") != "none"), "B")])
def test_the_starters_keep_their_weight(learner, eligible, other):
    rows, policies = rare_starts(), {"A": lc.static("A")}
    fit = lc.estimate(
        panel(rows, summaries=False),
        policies | {other: lc.static(other)},
        eligible=eligible,
        follow_up=1,
        learner=learner,
    )
    starts = rows.filter(pl.col("a").shift().over("id").fill_null("none") == "none")["a"]
    by_counts = np.sqrt(1 / (starts == "A").sum() + 1 / (starts == other).sum())
    assert 0.85 < fit.contrast("A", other)["std_error"][0] / by_counts < 1.25
    assert not fit._metadata.warnings and "is rare among the rows" in " ".join(fit._metadata.notes)


def test_an_outcome_that_is_rarely_measured_keeps_its_weight():
    rng, n = np.random.default_rng(0), 8000
    measured = rng.random(n) < 0.004
    rows = long_table([{"a": rng.integers(0, 2, n), "y": np.where(measured, rng.standard_normal(n), np.nan)}])
    assert estimate(panel(rows), lc.natural()).diagnostics()["mean_weight"][0] == pytest.approx(1, abs=0.15)
    floored = estimate(panel(rows), lc.natural(), min_probability=0.02)
    assert floored.diagnostics()["mean_weight"][0] == pytest.approx(measured.mean() / 0.02)


def test_the_floor_is_the_usual_one_where_nothing_is_rare():
    source = panel(messy(80, 3).with_columns(a=1 * (pl.col("l") > 0)), **MESSY_ROLES)
    fit = estimate(source, lc.static(1))
    assert fit.diagnostics()["floored"].max() > 0
    given = estimate(source, lc.static(1), min_probability=fit._metadata.min_probability)
    assert_frame_equal(fit.curves(), given.curves())


@pytest.mark.parametrize("seed", range(12))
def test_a_share_at_the_bound_is_not_rare_however_its_weights_round(seed):
    # Each twelve units have the same weights, so the first twelve have a fifth of them.
    weight = np.tile(np.random.default_rng(seed).uniform(0.9, 1.1, 12), 5)

    def is_rare(treated):
        rows = pl.DataFrame({"id": range(60), "time": 1, "weight": weight}).with_columns(
            a=(pl.col("id") < treated).cast(int), y=pl.col("id").sin()
        )
        fit = estimate(panel(rows, weights="weight"), lc.static(1))
        return "is rare among the rows" in " ".join(fit._metadata.notes)

    # With 60 units the floor is 0.1, and a share below twice that is rare.
    assert is_rare(11) and not is_rare(12)
