"""Any combination of features gives a finite result that ignores sharding, or a clear refusal."""

import numpy as np
import polars as pl
from helpers import Sharded, estimate, messy, numbers, panel
from hypothesis import given, settings
from hypothesis import strategies as st

import lagcurve as lc

TREATMENTS = {
    "binary": (pl.col("a"), [lc.static(1), lc.ipsi(0.5), lc.static(0).at(2), lc.policy(lc.uniform() < 0.7)]),
    "levels": (pl.col("a") + (pl.col("l") > 0.5), [lc.shift(-1, lower=0), lc.static(1)]),
    "dose": (pl.col("a") + (7 * pl.col("l")).sin(), [lc.shift(0.1), lc.scale(0.9, lower=0), lc.static(1)]),
    "fixed": (pl.col("a").first().over("id"), [lc.static(1), lc.ipsi(2)]),
}


@st.composite
def studies(draw):
    def pick(*options):
        return draw(st.sampled_from(options))

    outcome, timing = pick("continuous", "binary", "survival"), pick("after", "before")
    treatment, policies = TREATMENTS[pick(*TREATMENTS)]
    data = messy(
        pick(80, 12), pick(4, 2), draw(st.integers(0, 99)), outcome != "continuous", draw(st.booleans())
    )
    data = data.with_columns(a=treatment, cluster=pl.col("id") % 7, weight=1.0 + pl.col("id") % 3)
    data = data.with_columns(
        l=pl.when(pl.col("l") < pick(9, 1)).then("l"),
        rival=(pl.col("w") * pl.col("time") > 3) & (pl.col("y") == 0),
    )
    if outcome == "survival" and timing == "before":
        data = data.with_columns(pl.col("y") * (pl.col("time") > 1))
    roles = {
        "outcome_type": outcome,
        "outcome_timing": timing,
        "baseline": ["w", "site"],
        "covariates": pick(["l"], []),
        "lags": pick(1, 0, "all"),
        "cluster": pick(None, "cluster"),
        "weights": pick(None, "weight"),
        "competing": pick(None, "rival") if outcome == "survival" else None,
        "gaps": pick("error", "carry", "censor"),
    }
    if roles["gaps"] != "error":
        data = data.filter((pl.col("time") != 2) | (pl.col("id") % 5 > 0))
    method, weighting = pick(
        ("sdr", "product"),
        ("sdr", "marginal"),
        ("tmle", "product"),
        ("tmle", "marginal"),
        ("gcomp", "product"),
        ("ipw", "product"),
    )
    options = {"method": method, "weighting": weighting, "pool": draw(st.booleans()), "folds": pick(3, 1)}
    return panel(data, **roles), {"natural": lc.natural(), "policy": pick(*policies)}, options


def attempt(study, engine):
    source, policies, options = study
    try:
        fit = estimate(source, policies, engine=engine, **options)
    except lc.LagcurveError as error:
        return str(error)
    return pl.concat([fit.curves(), fit.contrast("policy", "natural")], how="diagonal"), fit


@settings(max_examples=80)
@given(studies(), st.sampled_from([3, 9]), st.booleans())
def test_features_work_together(study, shards, on_disk):
    one, many = attempt(study, Sharded(1)), attempt(study, Sharded(shards, on_disk))
    if isinstance(one, str):
        assert one == many
        return
    (table, fit), method = one, study[2]["method"]
    np.testing.assert_allclose(numbers(table), numbers(many[0]), atol=1e-6, rtol=1e-6)
    measured = fit._tables.follow_up.filter(pl.col("measured") > 0)["time"]
    table = table.filter(pl.col("time").is_in(measured.implode()))
    if method == "ipw":
        table = table.drop_nulls("estimate")
    assert np.isfinite(numbers(table, "estimate") if method == "gcomp" else numbers(table)).all()
    if method != "gcomp":
        ordered = numbers(table, "band_low", "conf_low", "estimate", "conf_high", "band_high")
        assert (np.diff(ordered, axis=1) >= -1e-12).all()
