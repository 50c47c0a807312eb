import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, estimate, messy, numbers, panel

import lagcurve as lc

DATA = messy(complete=True).with_columns(level=pl.col("a") + (pl.col("l") > 0) + (pl.col("w") > 1))


def curves(policy, data=DATA, **roles):
    return numbers(estimate(panel(data, **MESSY_ROLES | roles), policy).curves())


@pytest.mark.parametrize(
    ("first", "second", "treatment"),
    [
        (lc.static(1), lc.policy("1"), "a"),
        (lc.static(True).at([2, 3]), lc.policy("CASE WHEN time IN (2, 3) THEN 1 ELSE a END"), "a"),
        (lc.natural(), lc.policy(pl.col("a")), "a"),
        (lc.natural(), lc.ipsi(1), "a"),
        (lc.policy(lc.lag("y").fill_null(0) > 0), lc.policy('coalesce("y[t-1]", 0) > 0'), "a"),
        (lc.policy(lc.uniform() < 0.5), lc.policy('"uniform()" < 0.5'), "a"),
        (lc.shift(-1, lower=1), lc.policy("CASE WHEN level >= 2 THEN level - 1 ELSE level END"), "level"),
        (lc.scale(2, upper=3), lc.policy("CASE WHEN level = 1 THEN 2 ELSE level END"), "level"),
    ],
)
def test_two_spellings_of_a_policy_agree(first, second, treatment):
    np.testing.assert_allclose(
        curves(first, treatment=treatment), curves(second, treatment=treatment), atol=1e-12
    )


@pytest.mark.parametrize("dtype", [pl.Float64, pl.Float32])
def test_fractional_levels_survive_rounding_error(dtype):
    tenths = DATA.with_columns(level=(pl.col("level") / 10).cast(dtype))
    expected = curves(lc.shift(1, upper=3), treatment="level")
    np.testing.assert_allclose(
        curves(lc.shift(0.1, upper=0.3), tenths, treatment="level"), expected, atol=1e-5
    )


def test_the_share_changed_follows_a_rule_with_lags():
    rule = pl.when(lc.lag("a", 2) == 1).then(1).otherwise("a")
    fit = estimate(panel(DATA, **MESSY_ROLES), lc.policy(rule))
    changed = ((pl.col("a").shift(2).over("id") == 1) & (pl.col("a") == 0)).fill_null(False)
    expected = DATA.with_columns(changed=changed).group_by("time").agg(pl.col("changed").mean()).sort("time")
    np.testing.assert_allclose(fit.diagnostics()["changed"], expected["changed"])
    assert "also see 'a[t-2]'" in str(fit)


def test_reading_only_the_past_of_an_undeclared_column_does_not_adjust_for_its_present():
    mediated = DATA.with_columns(mediator=pl.col("y"))
    rule = lc.policy(lc.lag("mediator").fill_null(0) < 100)
    np.testing.assert_allclose(curves(rule, mediated), curves(lc.static(1)), atol=0.01)


def test_the_draw_depends_on_the_seed():
    source, rule = panel(DATA), lc.policy(lc.uniform() < 0.5)
    first, again, other = (
        estimate(source, rule, seed=seed).diagnostics()["changed"].to_list() for seed in (0, 0, 1)
    )
    assert first == again != other


@pytest.mark.parametrize(
    "make",
    [
        lambda: lc.static(None),
        lambda: lc.static(float("nan")),
        lambda: lc.shift("1"),
        lambda: lc.shift(1, lower=2, upper=1),
        lambda: lc.ipsi(0),
        lambda: lc.lag("a", 0),
        lambda: lc.policy(1),
        lambda: lc.policy("a +"),
        lambda: lc.natural().at(),
        lambda: lc.static(1).at(1).at(2),
    ],
)
def test_malformed_policies_are_refused_when_written(make):
    with pytest.raises(lc.LagcurveError):
        make()


@pytest.mark.parametrize(
    ("rule", "text"),
    [
        (
            (lc.lag("a").fill_null(0) == 0) & (pl.col("l") > 2.5),
            '(col("a[t-1]").fill_null(0) == 0) & (col("l") > 2.5)',
        ),
        (lc.since(pl.col("l") > 1) >= 3, 'since(col("l") > 1) >= 3'),
        ((pl.col("l") - 1) * 2, '(col("l") - 1) * 2'),
        (pl.col("dyn int: [(") == "dyn int: )]", 'col("dyn int: [(") == "dyn int: )]"'),
    ],
)
def test_a_rule_is_shown_without_polars_own_brackets(rule, text):
    assert repr(lc.policy(rule)) == f"policy({text})"
