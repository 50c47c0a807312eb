"""Summaries join the history where the past matters, and only there."""

import numpy as np
import pytest
from helpers import Sharded, assert_near_truth, estimate, numbers, panel
from scipy.special import expit

import lagcurve as lc
from lagcurve.datasets.simulation import long_table


def joined(fit):
    return " ".join(note for note in fit._metadata.notes if "summaries=" in note)


def by_the_average(n=2500, seed=0):
    """Prescribers and the outcome go by the mean of all readings. Treatment adds 1, at once and only then."""
    rng, total = np.random.default_rng(seed), 0
    for time in range(1, 7):
        reading = rng.standard_normal(n)
        total = total + reading
        treated = rng.binomial(1, expit(1 + total / time))
        yield {"l": reading, "a": treated, "y": treated + 6 * total / time + 4 * rng.standard_normal(n)}


def bending_markov(n, seed):
    """One lag is a state, but a line does not hold it."""
    rng, marker, treated = np.random.default_rng(seed), 0, 0
    for _ in range(6):
        marker = 0.8 * marker - 0.3 * treated + 0.6 * rng.standard_normal(n)
        treated = rng.binomial(1, expit(marker**2 - 1 + treated))
        yield {"l": marker, "a": treated, "y": marker**3 / 3 + treated + rng.standard_normal(n)}


def test_the_running_mean_joins_and_removes_the_bias():
    data, last_only = long_table(by_the_average()), lc.static(1).at([6])
    with_past, without = (
        estimate(
            panel(data, covariates="l", summaries=summaries), {"on": last_only, "off": lc.static(0).at([6])}
        )
        for summaries in ("auto", False)
    )
    assert "l[mean]" in joined(with_past) and "a[" not in joined(with_past) and not joined(without)
    assert_near_truth(with_past.contrast("on", "off").tail(1), [1], errors=2.5, largest_error=0.25)
    assert without.contrast("on", "off")["conf_low"][-1] > 1


def test_rounding_does_not_choose_between_summaries_that_tie():
    # In the third year, either summary adds the first year's wage and nothing else.
    men, rng = lc.datasets.wagepan(), np.random.default_rng(0)
    roles = {"id": "nr", "time": "year", "treatment": "union", "outcome": "wage", "outcome_timing": "after"}
    for _ in range(8):
        nudged = men.with_columns(men["wage"] * (1 + 1e-4 * rng.standard_normal(men.height)))
        source = lc.Panel(
            nudged, **roles, baseline=["educ", "black", "hisp"], covariates=["married", "exper"]
        )
        fit = estimate(source, lc.natural(), method="gcomp", follow_up=3)
        assert fit._metadata.summaries == ["wage[mean]"]


def test_true_adds_them_all_and_the_summary_names_them():
    fit = estimate(panel(long_table(bending_markov(200, 0)), covariates="l", summaries=True), lc.static(1))
    for name in ("l[mean]", "l[recent]", "a[mean]", "a[recent]", "a[since change]", "y[mean]", "y[recent]"):
        assert name in str(fit)


@pytest.mark.parametrize("seed", range(3))
def test_they_stay_out_of_markov_data(seed):
    source = panel(long_table(bending_markov(2000, seed)), covariates="l")
    fit = estimate(source, lc.natural(), method="gcomp")
    assert not joined(fit) and not fit._metadata.warnings


def test_a_further_lag_that_helps_draws_a_warning_until_it_is_there():
    data = lc.datasets.long_follow_up(3000, 6, memory=1.0).data
    covariates = [name for name in data.columns if name.startswith("l")]
    one, two = (
        estimate(panel(data, baseline="w", covariates=covariates, lags=lags), lc.natural(), method="gcomp")
        for lags in (1, 2)
    )
    assert any("One more lag of 'a'" in warning for warning in one._metadata.warnings)
    assert not two._metadata.warnings and not joined(two)


def test_shards_change_neither_the_choice_nor_the_result():
    source = panel(long_table(by_the_average(800)), covariates="l")
    whole, parts = (
        estimate(source, lc.static(1), engine=engine) for engine in (None, Sharded(3, on_disk=True))
    )
    assert joined(whole) == joined(parts) != ""
    np.testing.assert_allclose(numbers(parts.curves()), numbers(whole.curves()), rtol=1e-5)


def test_past_treatment_does_not_stand_in_for_a_steep_link():
    panels = (lc.datasets.strong_confounding(n=1000, alpha=3, seed=seed).panel for seed in range(1000, 1010))
    assert not any("summaries=" in str(estimate(each, lc.natural(), method="gcomp")) for each in panels)
