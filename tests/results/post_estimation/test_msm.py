import numpy as np
import polars as pl
import pytest
from helpers import Sharded, estimate, messy, numbers, panel
from scipy.optimize import fsolve
from scipy.special import expit

import lagcurve as lc
from lagcurve.results.post_estimation.msm import solver
from lagcurve.results.post_estimation.msm import terms as regression_terms

POLICIES = {"never": lc.static(0), "always": lc.static(1), "natural": lc.natural()}
ROLES = {"baseline": ["w", "site", "gappy", "lone"], "covariates": ["l"]}


def rows(binary=False):
    return messy(600, 2, binary=binary).with_columns(
        pl.col("time") + 1979,
        village=pl.col("id") % 70,
        weight=1 + pl.col("id") % 3,
        gappy=pl.when(pl.col("id") % 9 > 0).then(pl.col("id") % 2),
        lone=pl.col("id") == 5,
    )


@pytest.fixture(scope="module")
def fit():
    return estimate(panel(rows(), **ROLES), POLICIES)


@pytest.fixture(scope="module")
def surveyed():
    data = panel(rows(binary=True), cluster="village", weights="weight", **ROLES)
    return estimate(data, POLICIES, engine=Sharded(3))


@pytest.mark.parametrize("name", ["fit", "surveyed"])
def test_a_saturated_model_is_the_subgroups_curves(name, request, monkeypatch):
    fit = request.getfixturevalue(name)
    monkeypatch.setattr(regression_terms, "_VALUES_AT_ONCE", 2_000)
    monkeypatch.setattr(solver, "_UNITS_PER_BUCKET", 250)
    curves = fit.curves(by="site").filter(policy="always")
    cells = [f"site = '{site}' AND time = {time}" for site, time in curves.select("site", "time").iter_rows()]
    for index in (0, 3, 5):
        found = fit.regress(cells[:index] + cells[index + 1 :], policies=["always"])
        np.testing.assert_allclose(
            found.row(0)[1:3], curves.select("estimate", "std_error").row(index), rtol=1e-9
        )
        others = np.delete(curves["estimate"], index) - curves["estimate"][index]
        np.testing.assert_allclose(found["estimate"][1:], others, atol=1e-10)


def test_a_modifier_is_the_difference_of_independent_contrasts(fit):
    contrasts = fit.contrast("always", "never", by="site").filter(time=1980)
    terms = ["site", *(f"time = 1981 AND site = '{site}'" for site in contrasts["site"])]
    found = fit.regress(terms, policies="always", reference="never")
    (north, south, _), errors = contrasts["estimate"], contrasts["std_error"]
    assert found["term"][:3].to_list() == ["intercept", "site = south", "site = west"]
    np.testing.assert_allclose(found.row(1)[1:3], [south - north, np.hypot(errors[0], errors[1])], rtol=1e-9)


def test_no_terms_give_the_average(surveyed):
    columns = ("estimate", "std_error", "conf_low", "conf_high", "p_value")
    found = surveyed.regress([], policies=["always"], reference="never")
    np.testing.assert_allclose(
        numbers(found, *columns), numbers(surveyed.average("always", "never"), *columns)
    )


@pytest.mark.parametrize(("link", "mean"), [("identity", lambda x: x), ("logit", expit), ("log", np.exp)])
def test_against_a_sandwich_on_the_long_table(surveyed, link, mean):
    doses = {"never": {"dose": 0}, "always": {"dose": 1}}
    found = surveyed.regress({"half": "dose / 2", "year": pl.col("time") - 1980}, policies=doses, link=link)
    units = rows().unique("id").select("id", "village", "weight")
    long = surveyed.influence().collect().filter(pl.col("policy") != "natural").join(units, on="id")
    x = np.column_stack([np.ones(long.height), (long["policy"] == "always") / 2, long["time"] - 1980])
    value, weight = long["value"].to_numpy(), long["weight"].to_numpy()

    def scores(beta):
        return x * (weight * (value - mean(x @ beta)))[:, None]

    beta = fsolve(lambda beta: scores(beta).mean(axis=0), np.zeros(3), xtol=1e-12)
    slope = np.array([(scores(beta + h) - scores(beta - h)).sum(axis=0) / 2e-6 for h in 1e-6 * np.eye(3)])
    totals = np.stack(
        [np.bincount(long["village"], each) for each in scores(beta).T], axis=1
    ) @ np.linalg.inv(slope)
    np.testing.assert_allclose(found["estimate"], beta, atol=1e-8)
    np.testing.assert_allclose(found["std_error"], np.sqrt((totals**2).sum(axis=0) * 70 / 69), rtol=1e-6)


def test_a_policy_term_with_a_log_link_is_the_ratio(surveyed):
    terms = ["policy", "time = 1981", "time = 1981 AND policy = 'always'"]
    found = surveyed.regress(terms, policies=["never", "always"], link="log").row(1)
    ratio, error = surveyed.contrast("always", "never", scale="ratio").select("estimate", "std_error").row(0)
    assert found[0] == "policy = always"
    np.testing.assert_allclose(found[1:3], [np.log(ratio), error / ratio], rtol=1e-8)


def test_far_origins_cost_no_digits(fit):
    near, far = (fit.regress([rule, "time"], policies=["always"]) for rule in ("w", "w + 1000000"))
    np.testing.assert_allclose(near[1:].drop("term"), far[1:].drop("term"), rtol=1e-6)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        (["w", "time", "2 * w + 1"], {}, r"'2 \* w \+ 1' is collinear with 'w' over"),
        (["site = 'nroth'"], {}, "constant, so collinear with the intercept"),
        (["l"], {}, "'l', which is measured after baseline"),
        (["a * w"], {}, "'a', which is the treatment"),
        ([lc.lag("y")], {}, "measured after baseline"),
        (["sites"], {}, "Did you mean 'site'"),
        (["gappy"], {}, "null or infinite where gappy is null"),
        (["lone"], {}, "single out one unit"),
        (["site > 'm'"], {}, "by order"),
        ({"x": (pl.col("w") > 0) < 2}, {}, "^Term 'x' chains comparisons"),
        ([pl.col("w") - pl.col("w").mean()], {}, "looks across rows"),
        (["w", "w"], {}, "name of its own"),
        ([3], {}, "neither"),
        (["w"], {"link": "logit"}, "is continuous"),
        (["w"], {"link": "log", "reference": "never"}, "differences"),
        ([], {"link": "log", "policies": ["always"]}, "no solution"),
        (["w"], {"policies": ["allways"]}, "Did you mean 'always'"),
        (["w"], {"policies": ["never"], "reference": "never"}, "at least one policy"),
        (["dose"], {"policies": {"never": {"dose": 0}, "always": {}}}, "the same ones"),
        (["w"], {"policies": {"never": {"w": 0}, "always": {"w": 1}}}, "both a baseline column"),
    ],
)
def test_refusals(fit, terms, options, message):
    with pytest.raises(lc.LagcurveError, match=message):
        fit.regress(terms, **options)


def test_g_computation_is_refused():
    with pytest.raises(lc.LagcurveError, match="needs influence values"):
        estimate(panel(messy(60, 2)), POLICIES, method="gcomp").regress(["time"])


def test_terms_follow_the_order_of_levels_also_in_a_saved_fit(tmp_path):
    site, order = pl.col("site"), pl.Enum(["west", "north", "south"])
    source = panel(messy(200, 2).cast({"site": order}), baseline="site")
    estimate(source, lc.natural(), folds=2).save(tmp_path / "fit")
    fit = lc.load(tmp_path / "fit")
    function = site.map_batches(lambda values: values > "west", return_dtype=pl.Boolean, is_elementwise=True)
    for term in ("site > 'west'", function, site.to_physical() > 0):
        np.testing.assert_allclose(*(fit.regress([each])["estimate"] for each in (term, "site <> 'west'")))


def test_terms_that_polars_prints_alike_have_names_of_their_own():
    fit = estimate(panel(messy(200, 3)), lc.natural(), folds=2)
    terms = fit.regress([pl.col("time").is_between(1, 3, closed=closed) for closed in ("left", "none")])[
        "term"
    ]
    assert terms[2] == 'col("time").is_between(1, 3, closed="none")'
