"""Results that hold exactly, whatever the data."""

from collections import defaultdict

import numpy as np
import polars as pl
import pyarrow.dataset
import pytest
from helpers import MESSY_ROLES, Sharded, estimate, messy, numbers, panel
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

import lagcurve as lc
from lagcurve.datasets.simulation import long_table
from lagcurve.estimators.methods.forward import ForwardWeighted
from lagcurve.estimators.methods.loop import SequentialRegression
from lagcurve.estimators.recursion import isotonic

SATURATED = {"learner": DecisionTreeRegressor(), "folds": 1, "min_probability": 0}
EVERY_METHOD = pytest.mark.parametrize("method", ["sdr", "gcomp", "tmle", "ipw"])
POOLED_OR_NOT = pytest.mark.parametrize("pool", [True, False])


@pytest.mark.parametrize("learner", ["linear", "auto", KNeighborsRegressor(2)])
@pytest.mark.parametrize("binary", [False, True])
def test_the_natural_course_is_the_observed_mean(learner, binary):
    data = messy(complete=True, binary=binary)
    curves = estimate(panel(data, **MESSY_ROLES), lc.natural(), learner=learner).curves()
    y = pl.col("y")
    observed = data.group_by("time").agg(y.mean(), error=y.std() / y.len().sqrt()).sort("time")
    np.testing.assert_allclose(
        numbers(curves, "estimate", "std_error"), numbers(observed, "y", "error"), rtol=1e-12
    )


def discrete_panel(n, times, incomplete):
    rng = np.random.default_rng(5)

    def periods():
        covariate, treated, present = np.zeros(n, int), np.zeros(n, int), np.ones(n, bool)
        for _ in range(times):
            covariate = rng.binomial(1, 0.4 + 0.15 * covariate + 0.1 * treated)
            treated = rng.binomial(1, 0.4 + 0.2 * covariate)
            outcome = rng.binomial(1, 0.3 + 0.2 * covariate + 0.2 * treated)
            hidden = rng.random(n) < incomplete * (0.25 + 0.1 * covariate)
            yield {"l": covariate, "a": treated, "y": np.where(hidden, np.nan, outcome), "present": present}
            present = present & (rng.random(n) >= incomplete * (0.1 + 0.2 * outcome * ~hidden))

    return long_table(periods())


def g_formula(data, rule, horizon):
    """The nonparametric g-formula by recursion over the tree of observed histories."""

    def split(units, step, column):
        groups = defaultdict(list)
        for unit in units:
            groups[unit[step][column]].append(unit)
        return groups

    def before_treatment(units, step):
        total = 0.0
        for covariate, alike in split(units, step, "l").items():
            by_treatment = split(alike, step, "a")
            for natural, group in by_treatment.items():
                total += len(group) * after_treatment(by_treatment[rule(covariate, natural)], step)
        return total / len(units)

    def after_treatment(units, step):
        if step == horizon:
            return np.mean([unit[step]["y"] for unit in units if unit[step]["y"] is not None])
        stayers = [unit for unit in units if unit[step]["y"] is not None or len(unit) > step + 1]
        groups = split(stayers, step, "y").values()
        means = [
            before_treatment([unit for unit in group if len(unit) > step + 1], step + 1) for group in groups
        ]
        return np.average(means, weights=[len(group) for group in groups])

    return before_treatment([table.to_dicts() for table in data.partition_by("id")], 0)


@EVERY_METHOD
@POOLED_OR_NOT
@pytest.mark.parametrize(("times", "incomplete"), [(3, False), (2, True)])
def test_saturated_models_give_the_g_formula(method, pool, times, incomplete):
    data = discrete_panel(6000, times, incomplete)
    policies = {"always": lc.static(1), "add": lc.policy(pl.max_horizontal("a", "l"))}
    fit = estimate(panel(data, covariates="l", lags="all"), policies, method=method, pool=pool, **SATURATED)
    rules = [lambda covariate, natural: 1, max]
    expected = [g_formula(data, rule, horizon) for rule in rules for horizon in range(times)]
    np.testing.assert_allclose(fit.curves()["estimate"], expected, atol=1e-8)


@pytest.mark.parametrize("method", ["sdr", "tmle"])
def test_calibration_leaves_the_g_formula_alone(method):
    data = discrete_panel(6000, 2, True)
    source = panel(data, covariates="l", lags="all")
    fit = estimate(source, lc.static(1), method=method, calibrate=True, **SATURATED)
    expected = [g_formula(data, lambda covariate, natural: 1, horizon) for horizon in range(2)]
    np.testing.assert_allclose(fit.curves()["estimate"], expected, atol=1e-8)


def survival_panel(competing, n=600, times=6):
    rng = np.random.default_rng(2)
    rows = []
    for unit in range(n):
        arm = unit % 2
        for time in range(1, times + 1):
            # Nothing happens at time 3, and nobody is censored at time 4.
            chances = np.array([0.1 + 0.08 * arm, 0.07 * competing, 0.06 * (time != 4)]) * (time != 3)
            fate = rng.choice(["event", "rival", "unseen", "none"], p=[*chances, 1 - chances.sum()])
            rows.append(
                (unit, time, arm, None if fate == "unseen" else int(fate == "event"), int(fate == "rival"))
            )
            if fate != "none" or (time != 4 and rng.random() < 0.08):
                break
    return pl.DataFrame(rows, ["id", "time", "a", "y", "rival"], orient="row")


def aalen_johansen(rows):
    free, incidence, curve = 1.0, 0.0, []
    for period in rows.drop_nulls("y").sort("time").partition_by("time"):
        incidence += free * period["y"].mean()
        free *= 1 - period["y"].mean() - period["rival"].mean()
        curve.append(incidence)
    return curve


@EVERY_METHOD
@POOLED_OR_NOT
@pytest.mark.parametrize("competing", [False, True])
def test_survival_is_kaplan_meier_or_aalen_johansen(method, pool, competing):
    data = survival_panel(competing)
    roles = {"outcome_type": "survival", "lags": "all", "competing": "rival" if competing else None}
    fit = estimate(
        panel(data, **roles), {"0": lc.static(0), "1": lc.static(1)}, method=method, pool=pool, **SATURATED
    )
    expected = [risk for arm in (0, 1) for risk in aalen_johansen(data.filter(a=arm))]
    np.testing.assert_allclose(fit.curves()["estimate"], expected, atol=1e-8)


@pytest.mark.parametrize("method", ["sdr", "tmle", "ipw"])
def test_calibration_leaves_aalen_johansen_alone(method):
    data = survival_panel(competing=True)
    source = panel(data, outcome_type="survival", lags="all", competing="rival")
    fit = estimate(source, lc.static(1), method=method, calibrate=True, **SATURATED)
    np.testing.assert_allclose(fit.curves()["estimate"], aalen_johansen(data.filter(a=1)), atol=1e-8)


def test_the_survival_standard_error_is_greenwoods():
    data = survival_panel(competing=False)
    curves = estimate(panel(data, outcome_type="survival"), lc.static(1), **SATURATED).curves()
    periods = (
        data.filter(a=1).drop_nulls("y").group_by("time").agg(n=pl.len(), d=pl.col("y").sum()).sort("time")
    )
    n, d = periods["n"].to_numpy().astype(float), periods["d"].to_numpy()
    greenwood = np.cumprod(1 - d / n) * np.sqrt(np.cumsum(d / (n * (n - d))))
    np.testing.assert_allclose(curves["std_error"], greenwood * np.sqrt(600 / 599), rtol=1e-6)


POLICIES = {
    "always": lc.static(1),
    "natural": lc.natural(),
    "random": lc.policy(pl.when(lc.uniform() < 0.4).then(1).otherwise("a")),
}


@pytest.fixture(scope="module")
def data():
    return messy(500, binary=True)


@pytest.fixture(scope="module")
def reference(data):
    return numbers(estimate(panel(data, **MESSY_ROLES), POLICIES, engine=Sharded(1, threads=1)).curves())


@pytest.mark.parametrize("shards", [1, 3, 16])
@pytest.mark.parametrize("on_disk", [False, True])
def test_shards_stores_and_threads_change_nothing(data, reference, shards, on_disk):
    fit = estimate(panel(data, **MESSY_ROLES), POLICIES, engine=Sharded(shards, on_disk, threads=2))
    assert len(fit._units.items) == shards
    np.testing.assert_allclose(numbers(fit.curves()), reference, atol=1e-6)


def test_shards_change_nothing_when_the_isotonic_fit_is_binned(data, reference, monkeypatch):
    monkeypatch.setattr(isotonic, "EXACT_UP_TO", 0)
    one, many = (
        numbers(estimate(panel(data, **MESSY_ROLES), POLICIES, engine=Sharded(n)).curves()) for n in (1, 5)
    )
    np.testing.assert_allclose(one, many, atol=1e-6)
    assert 0 < np.abs(one - reference)[:, 0].max() < 0.2 * reference[:, 1].min()


@pytest.mark.parametrize("learner", ["auto", "lightgbm", DecisionTreeRegressor(max_depth=4, max_features=3)])
def test_shards_and_threads_change_nothing_with_trees_on_small_data(data, learner):
    one, many = (
        numbers(estimate(panel(data, **MESSY_ROLES), lc.static(1), learner=learner, engine=engine).curves())
        for engine in (Sharded(1, threads=1), Sharded(6, on_disk=True, threads=2))
    )
    assert (np.abs(one[:, 0] - many[:, 0]) < 1e-6 * one[:, 1]).all()


@pytest.mark.parametrize(
    "container", ["shuffled", "lazy", "pandas", "arrow", "dataset", "parquet", "arrow file", "csv"]
)
def test_row_order_and_container_change_nothing(data, reference, container, tmp_path):
    shuffled = data.sample(fraction=1, shuffle=True, seed=1)
    shuffled.write_parquet(tmp_path / "p.parquet")
    shuffled.write_ipc(tmp_path / "p.arrow")
    shuffled.write_csv(tmp_path / "p.csv")
    source = {
        "shuffled": shuffled,
        "lazy": shuffled.lazy().with_columns(pl.col("id").cast(pl.String), pl.col("a").cast(pl.Boolean)),
        "pandas": shuffled.to_pandas().astype({"site": "category", "id": float}),
        "arrow": shuffled.to_arrow(),
        "dataset": pyarrow.dataset.dataset(tmp_path / "p.parquet"),
        "parquet": tmp_path / "p.parquet",
        "arrow file": tmp_path / "p.arrow",
        "csv": str(tmp_path / "p.csv"),
    }[container]
    np.testing.assert_allclose(
        numbers(estimate(panel(source, **MESSY_ROLES), POLICIES).curves()), reference, atol=1e-6
    )


def test_column_names_change_nothing(data, reference):
    names = {
        "id": "step",
        "time": "id",
        "a": "^a.*$",
        "y": "*",
        "l": "unit",
        "w": "w[t-1]",
        "site": "outcome",
    }
    renamed = pl.DataFrame([column.alias(names[column.name]) for column in data])
    roles = {"id": "step", "time": "id", "treatment": "^a.*$", "outcome": "*"}
    fit = estimate(
        panel(renamed, **roles, baseline=["outcome", "w[t-1]"], covariates="unit"),
        {name: POLICIES[name] for name in ("always", "natural")},
    )
    np.testing.assert_allclose(numbers(fit.curves()), reference[:8], atol=1e-6)


@pytest.mark.parametrize(("learner", "method"), [("linear", "sdr"), ("auto", "sdr"), ("linear", "tmle")])
def test_a_curve_does_not_depend_on_the_other_policies(data, learner, method):
    policies = POLICIES | {"late": lc.static(0).at(4), "deep": lc.policy(lc.lag("a", 2).fill_null(1))}
    options = {"learner": learner, "method": method}
    together = estimate(panel(data, **MESSY_ROLES), policies, **options).curves()
    for name, policy in policies.items():
        alone = estimate(panel(data, **MESSY_ROLES), {name: policy}, **options).curves()
        np.testing.assert_allclose(
            numbers(alone), numbers(together.filter(policy=name)), atol=1e-8, err_msg=name
        )


@pytest.mark.parametrize("learner", ["linear", "auto"])
@pytest.mark.parametrize("binary", [False, True])
def test_a_policy_has_no_effect_before_it_acts(learner, binary):
    policies = {"natural": lc.natural(), "third": lc.static(1).at(3)}
    fit = estimate(panel(messy(complete=True, binary=binary), **MESSY_ROLES), policies, learner=learner)
    contrast = fit.contrast("third", "natural")
    assert (numbers(contrast[:2]) == 0).all()
    assert contrast["p_value"][:2].to_list() == [1, 1]
    assert (contrast["std_error"][2:] > 0).all()


@pytest.mark.parametrize("outcome", [0, 1])
def test_tmle_is_at_the_end_of_the_range_where_all_the_followers_are(outcome):
    rows = messy(200, 1, binary=True).with_columns(y=pl.when(pl.col("a") == 1).then(outcome).otherwise("y"))
    curve = estimate(panel(rows, **MESSY_ROLES), lc.static(1), method="tmle").curves()
    np.testing.assert_allclose(numbers(curve, "estimate", "std_error"), [[outcome, 0]], 0, 1e-15)


@pytest.mark.parametrize("weighting", ["product", "marginal"])
@pytest.mark.parametrize("binary", [False, True])
def test_tmle_influence_values_centre_on_its_plug_in_estimate(weighting, binary, monkeypatch):
    source = panel(messy(400, binary=binary), **MESSY_ROLES)
    fit = estimate(source, POLICIES, method="tmle", weighting=weighting)
    means = (
        fit.influence().group_by("policy", "time", maintain_order=True).agg(pl.col("value").mean()).collect()
    )
    # Without the sum of residuals, what is averaged is the targeted prediction alone.
    monkeypatch.setattr(ForwardWeighted, "correction", SequentialRegression.correction)
    plug_in = estimate(source, POLICIES, method="tmle", weighting=weighting)
    np.testing.assert_allclose(means["value"], plug_in.curves()["estimate"], atol=1e-8)
    assert (plug_in.curves()["std_error"] < fit.curves()["std_error"]).all()
    if binary:
        assert plug_in.influence().collect()["value"].is_between(0, 1).all()


def test_rescaling_the_survey_weights_changes_nothing(data):
    fits = [
        estimate(
            panel(data.with_columns(weight=factor * (1 + pl.col("id") % 5)), **MESSY_ROLES, weights="weight"),
            POLICIES,
        )
        for factor in (1e-4, 3e5)
    ]
    np.testing.assert_allclose(*(numbers(fit.curves()) for fit in fits), atol=1e-7)


@EVERY_METHOD
def test_whole_weights_count_as_copies_and_zero_as_absence(method):
    data = discrete_panel(3000, 2, incomplete=True).with_columns(weight=pl.col("id") % 3)
    copies = pl.concat(
        [data.filter(pl.col("weight") > 0), data.filter(weight=2).with_columns(pl.col("id") + 10_000)]
    )
    weighted, copied = (
        estimate(panel(table, covariates="l", **roles), lc.static(1), method=method, **SATURATED).curves()
        for table, roles in ((data, {"weights": "weight"}), (copies, {}))
    )
    np.testing.assert_allclose(weighted["estimate"], copied["estimate"], atol=1e-8)


def test_copying_units_within_their_cluster_adds_no_precision():
    data = messy(60, complete=True).with_columns(family=pl.col("id"))
    tripled = pl.concat(data.with_columns(pl.col("id") + 1000 * copy) for copy in range(3))
    once, thrice = (
        estimate(panel(table, cluster="family"), lc.natural(), engine=Sharded(4)) for table in (data, tripled)
    )
    np.testing.assert_allclose(numbers(once.curves()), numbers(thrice.curves()), atol=1e-10)


def test_outcome_before_treatment_is_the_same_study_written_differently():
    before = messy(complete=True).filter(pl.col("time") <= 2 + pl.col("id") % 5)
    before = before.with_columns(
        a=pl.when((pl.col("time") < 2 + pl.col("id") % 5) | (pl.col("id") % 2 == 0)).then("a")
    )
    after = before.with_columns(own="y", y=pl.col("y").shift(-1).over("id")).filter(
        pl.col("time") < 4, pl.col("a").is_not_null()
    )
    # The lagged outcome of `after` repeats its column `own`, which a tree does not mind.
    options = {"learner": DecisionTreeRegressor(max_depth=1), "folds": 1}
    first = estimate(panel(before, outcome_timing="before", covariates="l"), lc.natural(), **options)
    second = estimate(panel(after, covariates=["l", "own"]), lc.natural(), **options)
    assert first.curves()["time"].to_list() == [2, 3, 4]
    np.testing.assert_allclose(numbers(first.curves()), numbers(second.curves()), atol=1e-6)
