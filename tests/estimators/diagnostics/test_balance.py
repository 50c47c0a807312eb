from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, Sharded, estimate, messy, panel
from polars.testing import assert_frame_equal
from scipy.special import expit

import lagcurve as lc
from lagcurve.datasets.simulation import long_table


def trial(n=400):
    """Known probabilities, so that the weights can be worked by hand."""
    rng = np.random.default_rng(0)

    def periods():
        weight = rng.integers(1, 4, n)
        for _ in range(2):
            covariate = rng.normal(50, 10, n)
            chance = expit((covariate - 50) / 10)
            a = rng.binomial(1, chance)
            yield {"l": covariate, "g": chance, "a": a, "y": rng.normal(size=n), "weight": weight}

    return long_table(periods())


def test_balance_by_hand():
    rows = trial()
    data = panel(rows, covariates=["l"], propensity="g", weights="weight")
    policies = {"always": lc.static(1), "natural": lc.natural(), "half": lc.ipsi(2)}
    found = estimate(data, policies, engine=Sharded(3)).balance()
    first, second = (rows.filter(time=time).to_dict() for time in (1, 2))
    x, given, a = (second[name].to_numpy() for name in ("l", "weight", "a"))
    arriving = given * (first["a"] / first["g"]).to_numpy()
    deviation = np.sqrt(np.cov(x, aweights=given, ddof=0))
    means = [np.average(x, weights=arriving * each) for each in (1, a, a / second["g"].to_numpy())]
    own = found.filter(policy="always", time=2, column="l").select("before", "after").row(0)
    np.testing.assert_allclose(own, (np.array(means[1:]) - means[0]) / deviation, rtol=1e-5)
    # Treating half of the untreated brings half of the imbalance that treating them all does.
    whole, half = (found.filter(policy=name, time=1).row(0)[2:] for name in ("always", "half"))
    assert half[0] == "l" and half[1:] == pytest.approx([each / 2 for each in whole[1:]], rel=0.01)
    assert found.filter(time=1).height == 2 and "natural" not in found["policy"]


def test_weights_for_a_dose_remove_what_goes_with_it():
    rng = np.random.default_rng(1)
    w = rng.standard_normal(4000)
    rows = long_table([{"w": w, "a": w + rng.standard_normal(4000), "y": rng.standard_normal(4000)}])
    before, after = estimate(panel(rows, baseline="w"), lc.shift(0.5)).balance().row(0)[3:]
    assert before == pytest.approx(0.5 * np.polyfit(rows["a"], w, 1)[0] / w.std(), rel=1e-5)
    assert abs(after) < 0.03 < 0.2 < before


def test_the_effect_on_the_treated_is_balanced_to_the_treated():
    rows = trial().filter(time=1)
    data = panel(rows, covariates=["l"], propensity="g")
    found = estimate(data, lc.static(0), eligible="a = 1", follow_up=1).balance().row(0)[3:]
    x, a, g = (rows[name].to_numpy() for name in ("l", "a", "g"))
    means = np.array([np.average(x, weights=each) for each in (1 - a, (1 - a) * g / (1 - g))])
    np.testing.assert_allclose(found, (means - x[a == 1].mean()) / x[a == 1].std(), rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"method": "gcomp"}, {"weighting": "marginal"}])
def test_numbers_at_risk_by_hand(options):
    rows = messy(300, 3, binary=True)
    found = estimate(panel(rows, **MESSY_ROLES), lc.static(1), engine=Sharded(2), **options).at_risk()
    follows = pl.col("follows")
    wanted = (
        rows.with_columns(
            follows=pl.col("a").cum_min().over("id") == 1,
            last=(pl.col("time") == pl.col("time").max().over("id")) & (pl.col("time") < 3),
        )
        .group_by("time")
        .agg(
            at_risk=pl.len(),
            following=follows.sum(),
            events=(follows & (pl.col("y") == 1)).sum(),
            lost=(follows & pl.col("last")).sum(),
        )
    )
    assert_frame_equal(found.drop("policy"), wanted.sort("time"), check_dtypes=False)


def test_under_eligible_time_zeros_are_counted():
    rows = messy(200, 3, complete=True)
    found = estimate(panel(rows), lc.static(1), eligible=lc.lag("a") == 0, follow_up=2).at_risk()
    a = rows["a"].to_numpy().reshape(-1, 3)
    starts = a[a[:, 0] == 0]
    assert found["at_risk"].to_list() == [len(starts)] * 2
    assert found["following"].to_list() == starts[:, 1:].cumprod(axis=1).sum(axis=0).tolist()


def test_what_a_fit_lacks_is_said():
    with pytest.raises(lc.LagcurveError, match="needs weights"):
        estimate(panel(messy(60, 2)), lc.static(1), method="gcomp").balance()
    old = lc.load(Path(__file__).parents[2] / "fixtures" / "fit-format-1")
    for ask in (old.balance, old.at_risk, old.plot_balance, old.weights, old.plot_overlap):
        with pytest.raises(lc.LagcurveError, match="lacks the data"):
            ask()


ADOPTS = (pl.col("a") == 1) & (lc.lag("a") == 0)


@pytest.mark.parametrize("factor", [1, 7])
def test_nothing_goes_with_a_treatment_that_does_not_vary(factor):
    rows = messy(400, 4, complete=True).with_columns(weight=factor * (1 + pl.col("w").abs()))
    data = panel(rows, covariates="l", weights="weight")
    found = estimate(data, lc.ipsi(0.5), eligible=ADOPTS, follow_up=2).balance()
    assert found.filter(time=1)["before"].is_null().all()
    assert found.filter(time=2)["before"].null_count() == found["after"].null_count() == 0


def test_comparators_are_not_counted_among_the_adopters():
    rows = messy(300, 3, binary=True, complete=True)
    policies = {"adopt": lc.static(1), "never": lc.static(0)}
    found = estimate(panel(rows), policies, eligible=ADOPTS, follow_up=2).at_risk()
    a = rows["a"].to_numpy().reshape(-1, 3)
    adopters = a[(a[:, 0] == 0) & (a[:, 1] == 1)]
    assert found["at_risk"].to_list() == [len(adopters)] * 4
    assert found["following"].to_list() == [len(adopters), adopters[:, 2].sum(), 0, 0]
    stayed_out, y = a.cumsum(axis=1) == 0, rows["y"].to_numpy().reshape(-1, 3)
    assert found["comparators"].to_list() == [0, 0, *stayed_out[:, 1:].sum(axis=0)]
    assert found["comparator_events"].to_list() == [0, 0, *(stayed_out * y)[:, 1:].sum(axis=0)]


def test_comparators_are_drawn_beneath_a_risk():
    data = panel(messy(300, 4, binary=True), outcome_type="survival")
    fit = estimate(data, lc.static(0), eligible=ADOPTS, follow_up=2)
    written = [text.get_text() for axes in fit.plot().axes for text in axes.texts]
    assert str(fit.at_risk()["comparators"][0]) in written
    assert "the comparators' events" in [
        axes.get_title(loc) for axes in fit.plot_at_risk().axes for loc in ("left", "center")
    ]
