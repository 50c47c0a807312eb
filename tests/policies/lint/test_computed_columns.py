"""Rules that read a column computed from treatment, or only copy the past."""

import numpy as np
import polars as pl
import pytest
from helpers import Sharded, assert_near_truth, estimate, panel
from scipy.special import expit

import lagcurve as lc
from lagcurve.estimators import pipeline

a, l, noise = pl.col("a"), pl.col("l"), pl.col("noise")  # noqa: E741


def study(kind, units=600, times=2):
    rng, size = np.random.default_rng(0), units * times
    covariate, advice = rng.standard_normal((2, size))
    treatment = {
        "binary": rng.binomial(1, expit(covariate)),
        "levels": rng.binomial(3, expit(0.5 * covariate)),
        "dose": 10 + covariate + rng.standard_normal(size),
        "tablets": (30 + 3 * covariate + 6 * rng.standard_normal(size)).round(),
    }[kind]
    columns = {
        "id": np.arange(size) // times,
        "time": np.arange(size) % times,
        "l": covariate,
        "a": treatment,
    }
    outcome = treatment + covariate + rng.standard_normal(size)
    return pl.DataFrame(columns | {"y": outcome, "advice": advice, "noise": rng.standard_normal(size)})


class Reviewed(Exception):
    pass


@pytest.fixture
def told(monkeypatch, recwarn):
    """What a policy is warned of before any model is fitted."""

    def stop(*_):
        raise Reviewed

    def warnings_of(data, policy, shards=1, **roles):
        recwarn.clear()
        with pytest.raises(Reviewed):
            lc.estimate(panel(data, **{"covariates": "l"} | roles), policy, engine=Sharded(shards))
        return " ".join(str(warning.message) for warning in recwarn)

    monkeypatch.setattr(pipeline, "choose_summaries", stop)
    return warnings_of


SHIFTED = {
    "up to a limit": ("levels", (a + 1).clip(0, 3)),
    "flipped": ("binary", 1 - a),
    "flipped at one time": ("binary", pl.when(time=1).then(1 - a).otherwise(a)),
    "added": ("dose", a + 0.5),
    "in single precision": ("dose", (a * 0.9).cast(pl.Float32)),
    "within a limit": ("dose", pl.when(a < 11).then(a + 0.5).otherwise(a)),
    "capped": ("dose", a.clip(upper_bound=11)),
    "for some": ("dose", pl.when(l > 0).then(a * 1.1).otherwise(a)),
    "by a covariate": ("dose", a + 0.3 * l),
    "whole doses": ("tablets", a + 2),
}


@pytest.mark.parametrize(("kind", "shifted"), SHIFTED.values(), ids=SHIFTED)
def test_a_shifted_column_is_refused(kind, shifted):
    source = panel(study(kind).with_columns(new=shifted), covariates="l")
    with pytest.raises(lc.LagcurveError, match=r"'new', which is computed from .* 'a'.*lc.shift"):
        estimate(source, lc.policy("new"), engine=Sharded(2))


@pytest.mark.parametrize("method", ["sdr", "tmle", "ipw", "gcomp"])
@pytest.mark.parametrize(("rule", "covariates"), [("copy + 0.5", "l"), ("new", ["l", "new"])])
def test_it_is_refused_under_every_method_however_it_is_read(method, rule, covariates):
    source = panel(study("dose").with_columns(copy=a, new=a + 0.5), covariates=covariates)
    with pytest.raises(lc.LagcurveError, match="computed from the row's own treatment"):
        estimate(source, lc.policy(rule), method=method)


SUSPECT = {
    "levels, for some": ("levels", pl.when(l > 0).then((a + 1).clip(0, 3)).otherwise(a)),
    "levels, both ways": ("levels", pl.when(l > 0).then(a - 2).otherwise(a + 1).clip(0, 3)),
    "flipped for some": ("binary", pl.when(l > 0).then(1 - a).otherwise(a)),
    "a curve of a covariate": ("dose", a + (2 * l).sin()),
    "two factors": ("dose", a * pl.when(l > 0).then(0.9).otherwise(0.8)),
    "a cap for each": ("dose", pl.min_horizontal(a, 10.5 + l.abs())),
    "whole doses, for some": ("tablets", pl.when(l > 0).then(a + 2).otherwise(a)),
    "whole doses, scaled": ("tablets", pl.when(l > 0).then((a * 0.8).round()).otherwise(a)),
}


@pytest.mark.parametrize(("kind", "shifted"), SUSPECT.values(), ids=SUSPECT)
def test_a_column_that_seems_shifted_warns(kind, shifted, told):
    assert "'new', which seems to be computed" in told(
        study(kind).with_columns(new=shifted), lc.policy("new")
    )


@pytest.mark.parametrize(
    ("units", "shifted"), [(600, 10 + (a - 10) * l), (600, (a + l * l) / 2), (10, a.round())], ids=str
)
def test_a_dose_set_to_a_column_without_a_role_warns_whatever_its_formula(units, shifted, told):
    data = study("dose", units).with_columns(new=shifted)
    assert "'new', which has no role and may be computed" in told(data, lc.policy("new"))


def test_a_prescription_passes_once_it_is_declared(told):
    data = study("dose").with_columns(new=10 + pl.col("advice"), a=10 + pl.col("advice") + 0.2 * noise)
    assert "list it under covariates" in told(data, lc.policy("new"))
    assert told(data, lc.policy("new"), covariates=["l", "new"]) == ""


def test_a_condition_on_a_band_of_the_dose_warns(told):
    rule = lc.policy("CASE WHEN high THEN a - 1 ELSE a END")
    assert "'high', which seems" in told(study("levels").with_columns(high=a >= 2), rule)


advice = pl.col("advice")
BEFORE_TREATMENT = {
    "a rule of the covariates": ("binary", {"new": l > 0}, "new"),
    "an arm that most follow": ("binary", {"new": advice > 0, "a": (advice > 0) ^ (noise > 1.6)}, "new"),
    "three arms": ("levels", {"new": pl.col("id") % 3, "a": (pl.col("id") % 3) * (noise < 1)}, "new"),
    "a target dose": ("dose", {"new": 10 + 0.5 * l}, "new"),
    "a guideline's two doses": ("dose", {"new": 10 + (l > 0).cast(pl.Float64)}, "new"),
    "one dose for all": ("dose", {"new": 10.5}, "new"),
    "a bonus": ("dose", {"new": advice > 0}, "a + new"),
    "a limit": ("dose", {"new": 11 + advice}, "LEAST(a, new)"),
    "a limit on levels": ("levels", {"new": 1 + (advice > 0)}, "LEAST(a, new)"),
    "a copy that changes nothing": ("dose", {"new": a}, "new"),
}


@pytest.mark.parametrize(("kind", "columns", "rule"), BEFORE_TREATMENT.values(), ids=BEFORE_TREATMENT)
def test_a_column_settled_before_treatment_passes(kind, columns, rule, told):
    assert told(study(kind).with_columns(**columns), lc.policy(rule)) == ""


@pytest.mark.parametrize(
    ("kind", "shifted"), [("levels", a.clip(0, 2)), ("binary", pl.when(l > 0).then(1).otherwise(a))]
)
def test_a_shifted_column_that_some_units_like_these_received_gives_the_right_answer(kind, shifted):
    data = study(kind, 4000, 1).with_columns(new=shifted)
    fit = estimate(panel(data, covariates="l"), lc.policy("new"))
    assert_near_truth(fit.curves(), data.select(pl.col("new") + l).mean().item(), largest_error=0.05)


ABSORBING = study("binary", 700, 4).with_columns(a=(noise > 0.5).cum_max().over("id").cast(pl.Int64))
ABSORBING = ABSORBING.with_columns(copy=a, before=a.shift(fill_value=0).over("id"))


@pytest.mark.parametrize(
    "policy",
    [
        lc.policy(lc.lag("a").fill_null(0)),
        lc.policy(lc.lag("a", 2).fill_null(0)),
        lc.policy(lc.lag("copy").fill_null(0)),
        lc.policy("before"),
        lc.policy('CASE WHEN time = 0 THEN a ELSE "a[t-1]" END'),
        lc.policy(lc.lag("a")).at(1, 2, 3),
    ],
    ids=repr,
)
def test_a_rule_that_copies_the_lag_says_that_it_freezes_treatment(policy, told):
    assert "only copies an earlier 'a', which freezes treatment" in told(ABSORBING, policy)


@pytest.mark.parametrize(
    "policy",
    [
        lc.policy('CASE WHEN "a[t-1]" = 1 THEN 1 ELSE a END'),
        lc.policy('CASE WHEN id = 699 THEN 1 - COALESCE("a[t-1]", 0) ELSE COALESCE("a[t-1]", 0) END'),
        lc.policy(pl.when(lc.uniform() < 0.5).then(lc.lag("a").fill_null(0)).otherwise(a)),
        lc.policy(lc.lag("a")).at(2),
    ],
    ids=["never stop", "one departure", "at random", "at one time"],
)
@pytest.mark.parametrize("shards", [1, 3])
def test_other_rules_on_the_lag_say_nothing(policy, shards, told):
    assert told(ABSORBING, policy, shards) == ""
