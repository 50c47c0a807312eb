import shutil

import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, Sharded, estimate, messy, numbers, panel
from polars.testing import assert_frame_equal

import lagcurve as lc
from lagcurve.estimators import pipeline
from lagcurve.estimators.repeats import seed_of

ROWS = panel(messy(150, 3), **MESSY_ROLES)
POLICIES = {"natural": lc.natural(), "always": lc.static(1), "drawn": lc.policy(lc.uniform() < 0.7)}
OPTIONS = {"seed": 4, "sensitivity": True}


@pytest.fixture(scope="module")
def repeated():
    return estimate(ROWS, POLICIES, repeats=3, **OPTIONS)


@pytest.fixture(scope="module")
def singles():
    return [estimate(ROWS, POLICIES, **OPTIONS | {"seed": seed_of(4, repeat)}) for repeat in range(3)]


def values(fit):
    return fit.influence().sort("id", "policy", "time").collect()["value"].to_numpy().reshape(150, -1)


def test_repeats_average_single_fits_and_add_the_noise_that_is_left(repeated, singles):
    each = np.array([values(fit) for fit in singles])
    np.testing.assert_allclose(values(repeated), each.mean(axis=0), atol=1e-9)
    left = each.mean(axis=1).var(axis=0, ddof=1) / 3
    variances = each.mean(axis=0).var(axis=0, ddof=1) / 150 + left
    np.testing.assert_allclose(repeated.curves().sort("policy", "time")["std_error"] ** 2, variances)
    assert "3 repeats; the noise left from the seed is up to" in str(repeated)


@pytest.mark.parametrize(
    ("ask", "column"),
    [
        (lambda fit: fit.sensitivity("drawn", "natural", bias=1), "estimate"),
        (lambda fit: fit.diagnostics(), "effective_n"),
        (lambda fit: fit.balance(), "after"),
    ],
)
def test_other_tables_are_averaged_too(repeated, singles, ask, column):
    np.testing.assert_allclose(ask(repeated)[column], np.mean([ask(fit)[column] for fit in singles], axis=0))


def test_neighbouring_seeds_share_no_repeat():
    assert len({seed_of(seed, repeat) for seed in range(5) for repeat in range(5)}) == 25


def test_a_run_that_is_killed_in_a_later_repeat_resumes(repeated, tmp_path, monkeypatch):
    real, calls = pipeline._estimate, []

    def counted(*arguments):
        calls.append(arguments)
        real(*arguments)
        if len(calls) == 5:
            shutil.copytree(tmp_path / "first", tmp_path / "second")

    monkeypatch.setattr(pipeline, "_estimate", counted)
    for folder in ("first", "second"):
        fit = estimate(ROWS, POLICIES, repeats=3, engine=Sharded(3, workdir=tmp_path / folder), **OPTIONS)
    assert "resumed" in str(fit) and len(calls) == 6 + 4
    fit.save(tmp_path / "fit")
    loaded = lc.load(tmp_path / "fit")
    np.testing.assert_allclose(numbers(loaded.curves()), numbers(repeated.curves()), atol=1e-6)
    assert_frame_equal(loaded.balance(), repeated.balance(), abs_tol=1e-6)
    assert loaded.learners()["repeat"].unique().to_list() == [1, 2, 3]


def test_drawn_time_zeros_are_the_same_in_every_repeat():
    rows = messy(150, 3, complete=True)
    options = {"eligible": lc.uniform() < 0.5, "follow_up": 2}
    once, thrice = (
        estimate(panel(rows), lc.natural(), repeats=count, **options).curves() for count in (1, 3)
    )
    np.testing.assert_allclose(
        numbers(once, "estimate", "std_error"), numbers(thrice, "estimate", "std_error")
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"repeats": 0}, "at least 1"),
        ({"repeats": 1000}, "limit"),
        ({"repeats": 2, "folds": 1}, "same folds"),
        ({"repeats": 2, "folds": "fold"}, "same folds"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(lc.LagcurveError, match=message):
        estimate(panel(messy(40, 2).with_columns(fold=pl.col("id") % 2)), lc.natural(), **options)
