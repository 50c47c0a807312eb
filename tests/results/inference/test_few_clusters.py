"""Few clusters in all, in an arm, in a subgroup or between two policies."""

import numpy as np
import polars as pl
import pytest
from helpers import panel
from scipy import stats

import lagcurve as lc
from lagcurve.datasets.simulation import long_table

ARMS = {"treated": lc.static(1), "control": lc.static(0)}


def clinics(count, treated=None, policies=ARMS):
    """Clinics of 40, of which the first are treated; by default half of each one is."""
    rng, clinic = np.random.default_rng(0), np.arange(count).repeat(40)
    given = np.arange(len(clinic)) % 2 if treated is None else 1 * (clinic < treated)
    outcomes = rng.standard_normal(count)[clinic] + rng.standard_normal(len(clinic))
    data = long_table([{"clinic": clinic, "rural": (clinic > 0) & (clinic < 4), "a": given, "y": outcomes}])
    source = panel(data.with_columns(p=given.mean()), cluster="clinic", baseline="rural", propensity="p")
    return lc.estimate(source, policies, method="ipw", folds=2)


def critical(table):
    return ((table["conf_high"] - table["estimate"]) / table["std_error"])[0]


def test_few_in_all():
    with pytest.warns(lc.LagcurveWarning, match="only 4 clusters in 'clinic'"):
        fit = clinics(4)
    assert "only 4 clusters" in str(fit)
    assert critical(fit.contrast(*ARMS)) == pytest.approx(stats.t.ppf(0.975, 3))


def test_few_in_one_arm():
    with pytest.warns(lc.LagcurveWarning, match="'treated' rests in effect on as few as 3 of 30") as caught:
        fit = clinics(30, treated=3)
    assert len(caught) == 1
    assert critical(fit.curves()) == pytest.approx(stats.t.ppf(0.975, 2))
    # Satterthwaite's count of the clusters behind a difference of two means.
    clusters = (1 / 3 + 1 / 27) ** 2 / (1 / 3**3 + 1 / 27**3)
    for table in (fit.contrast(*ARMS), fit.average(*ARMS)):
        assert critical(table) == pytest.approx(stats.t.ppf(0.975, clusters - 1))
        statistic = (table["estimate"] / table["std_error"]).abs()[0]
        assert table["p_value"][0] == pytest.approx(2 * stats.t.sf(statistic, clusters - 1))


def test_few_in_which_two_policies_differ():
    fit = clinics(30, treated=2, policies={"never": lc.static(0), "natural": lc.natural()})
    with pytest.warns(lc.LagcurveWarning, match="contrast of 'never' with 'natural' rests"):
        assert critical(fit.contrast("never", "natural")) > stats.t.ppf(0.975, 2)


def test_few_in_a_subgroup_of_a_loaded_fit(tmp_path):
    clinics(30).save(tmp_path / "fit")
    with pytest.warns(lc.LagcurveWarning, match="where 'rural' is True rests in effect on as few as 3 of"):
        table = lc.load(tmp_path / "fit").curves(by="rural")
    assert critical(table.filter(pl.col("rural"))) == pytest.approx(stats.t.ppf(0.975, 2))


@pytest.mark.parametrize("treated", [None, 12])
def test_enough_clusters_are_quiet(treated):
    assert critical(clinics(24, treated).contrast(*ARMS)) <= stats.t.ppf(0.975, 10) + 1e-9
