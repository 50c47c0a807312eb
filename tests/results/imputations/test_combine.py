from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, Sharded, estimate, messy, numbers, panel
from polars.testing import assert_frame_equal
from scipy import stats

import lagcurve as lc

POLICIES = {"always": lc.static(1).at(1, 2), "natural": lc.natural()}
ROWS = messy(400, 3)


def imputed(seed):
    """As if a third of the outcomes and a tenth of the sites had been drawn afresh."""
    noise = np.random.default_rng(seed).normal(size=ROWS.height)
    return ROWS.with_columns(
        y=pl.col("y") + (pl.col("id") % 3 == 0) * (pl.Series(noise) + 0.1 * seed),
        site=pl.when(pl.col("id") % 40 == seed).then(pl.lit("west")).otherwise("site"),
    ).sample(fraction=1.0, shuffle=True, seed=seed)


@pytest.fixture(scope="module")
def fits():
    return [
        estimate(panel(imputed(seed), **MESSY_ROLES), POLICIES, engine=Sharded(seed + 1)) for seed in range(4)
    ]


@pytest.fixture(scope="module")
def pooled(fits):
    return lc.combine(fits)


QUESTIONS = [
    lambda fit: fit.curves(),
    lambda fit: fit.contrast("always", "natural", by="site"),
    lambda fit: fit.average("always", "natural"),
    lambda fit: fit.regress(["site", "time"], reference="natural"),
]


def by_hand(tables):
    estimates, errors = (np.array([table[name] for table in tables]) for name in ("estimate", "std_error"))
    between = (1 + 1 / len(tables)) * estimates.var(axis=0, ddof=1)
    return estimates.mean(axis=0), (errors**2).mean(axis=0) + between, between


@pytest.mark.parametrize("ask", QUESTIONS)
def test_rubins_rules(fits, pooled, ask):
    mean, total, between = by_hand(list(map(ask, fits)))
    assert (between > 0.01 * total).any()
    np.testing.assert_allclose(ask(pooled)["estimate"], mean, rtol=1e-9)
    np.testing.assert_allclose(ask(pooled)["std_error"], np.sqrt(total), rtol=2e-4)


def test_barnard_and_rubins_degrees_of_freedom(fits, pooled):
    mean, total, between = (each[3] for each in by_hand([fit.curves() for fit in fits]))
    share, complete = between / total, 399
    df = 1 / (share**2 / 3 + (complete + 3) / ((complete + 1) * complete * (1 - share)))
    assert df < 40
    found = pooled.curves().row(3, named=True)
    assert found["conf_high"] - mean == pytest.approx(stats.t.ppf(0.975, df) * np.sqrt(total), rel=5e-3)


def test_both_multipliers_give_one_band(pooled):
    tables = [pooled.curves(multiplier=each, draws=20_000) for each in ("rademacher", "gaussian")]
    first, second = (table["band_high"] - table["estimate"] for table in tables)
    np.testing.assert_allclose(first, second, rtol=0.03)


def test_influence_values_are_averaged(fits, pooled):
    each = [fit.influence().sort("id", "policy", "time").collect() for fit in (*fits, pooled)]
    np.testing.assert_allclose(each[-1]["value"], np.mean([table["value"] for table in each[:-1]], axis=0))


def test_saved_and_reported(pooled, tmp_path):
    pooled.save(tmp_path / "fit")
    loaded = lc.load(tmp_path / "fit")
    for ask in QUESTIONS:
        assert_frame_equal(ask(loaded), ask(pooled))
    assert "4 imputations by Rubin's rules" in str(loaded)
    assert loaded.learners()["imputation"].unique().to_list() == [1, 2, 3, 4]


def test_the_same_fit_twice_warns(fits):
    with pytest.warns(lc.LagcurveWarning, match="Fits 1 and 2 have the very same estimates"):
        twice = lc.combine([fits[0], fits[0]])
    np.testing.assert_allclose(*(numbers(fit.curves(), "estimate", "std_error") for fit in (twice, fits[0])))


@pytest.mark.parametrize(
    ("rows", "policies", "options", "message"),
    [
        (ROWS.filter(pl.col("id") != 7), POLICIES, {}, "differ in units: 400 units against 399"),
        (ROWS.with_columns(pl.col("id") + 1), POLICIES, {}, "other values of 'id'"),
        (ROWS.with_columns(pl.col("time") - 1), POLICIES, {}, "differ in their times"),
        (ROWS, POLICIES | {"always": lc.static(0)}, {}, "differ in their policies"),
        (ROWS, dict(reversed(POLICIES.items())), {}, "differ in their policies"),
        (ROWS, POLICIES, {"method": "ipw"}, "differ in method: 'sdr' against 'ipw'"),
    ],
)
def test_fits_that_differ(fits, rows, policies, options, message):
    with pytest.raises(lc.LagcurveError, match=message):
        lc.combine([fits[0], estimate(panel(rows, **MESSY_ROLES), policies, **options)])


def test_other_refusals(fits, pooled):
    plain = estimate(panel(ROWS), POLICIES, method="gcomp")
    for given, message in (
        (fits[0], "got 1 fit"),
        ([fits[0], "fit"], "got a str"),
        ([pooled, fits[0]], "itself combined"),
        ([plain, plain], "needs influence values"),
    ):
        with pytest.raises(lc.LagcurveError, match=message):
            lc.combine(given)


BUCKET = pl.col("id") % 20


def selecting(rule, seed=0, **roles):
    return estimate(panel(imputed(seed), **roles), lc.natural(), eligible=rule, follow_up=1, folds=2)


def as_released(fit, printed):
    """As a release would have saved it, knowing its rule only by Polars' text."""
    metadata = replace(fit._metadata, eligible=printed, fingerprints={}, abridged={}, decision_times=[])
    return lc.Fit(metadata, fit._tables, *fit._imputations)


@pytest.fixture(scope="module")
def by_codes():
    lists = ([0, 1, 2, 3, 19], [0, 1, 2, 3, 19], [0, 1, 7, 8, 19])
    return [selecting(BUCKET.is_in(codes), seed) for seed, codes in enumerate(lists)]


def test_a_list_is_kept_and_compared_whole(by_codes, tmp_path):
    by_codes[2].save(tmp_path / "fit")
    loaded = lc.load(tmp_path / "fit")
    assert "is_in([0, 1, 7, 8, 19])" in str(loaded) and "is_in([0, 1, 7, 8, 19])" in loaded._repr_html_()
    assert lc.combine(by_codes[:2]).curves().height == 1
    with pytest.raises(
        lc.LagcurveError, match=r"Fits 1 and 3 differ in eligible: .*2, 3, 19.* against .*7, 8"
    ):
        lc.combine([*by_codes[:2], loaded])


def test_fits_without_fingerprints_combine_by_their_text(by_codes):
    old = as_released(by_codes[0], '(col("id") % 20).is_in([0, 1, … 19])')
    with pytest.warns(lc.LagcurveWarning, match="eligibility rule is not recorded whole in fit 1"):
        lc.combine([old, by_codes[1]])
    with pytest.raises(lc.LagcurveError, match="Fits 2 and 3 differ in eligible"):
        lc.combine([old, *by_codes[1:]])
    simple = [selecting(BUCKET > 3, seed) for seed in (0, 1)]
    for printed in (str(BUCKET > 3), '(col("id") % 20) > 3'):
        lc.combine([as_released(simple[0], printed), simple[1]])
    with pytest.raises(lc.LagcurveError, match="differ in eligible"):
        lc.combine([old, simple[1]])


def test_trials_at_other_times_do_not_combine():
    shifted = panel(imputed(1).with_columns(pl.col("time") + 10))
    later = estimate(shifted, lc.natural(), eligible=True, follow_up=1, folds=2)
    with pytest.raises(
        lc.LagcurveError, match="times at which treatment is decided: 1, 2, 3 against 11, 12, 13"
    ):
        lc.combine([selecting(True), later])
