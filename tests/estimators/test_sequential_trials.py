"""Many time zeros and policies with memory, against results that hold exactly."""

from collections import defaultdict
from functools import cache
from itertools import product

import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, Sharded, estimate, messy, numbers, panel
from sklearn.dummy import DummyRegressor
from sklearn.tree import DecisionTreeRegressor

import lagcurve as lc
from lagcurve.datasets.simulation import long_table
from lagcurve.estimators.methods.tmle import TMLE
from lagcurve.learners.registry import KINDS

SATURATED = {"learner": DecisionTreeRegressor(), "folds": 1, "min_probability": 0}
MESSY = panel(messy(500, 5), **MESSY_ROLES)
BOTH = {"always": lc.static(1), "never": lc.static(0)}
METHODS = {
    "sdr": {},
    "gcomp": {"method": "gcomp"},
    "ipw": {"method": "ipw"},
    "tmle": {"method": "tmle"},
    "marginal sdr": {"weighting": "marginal"},
    "marginal tmle": {"method": "tmle", "weighting": "marginal"},
}
FORWARD = ("tmle", "marginal sdr", "marginal tmle")
UNTREATED_BEFORE = lc.lag("a").fill_null(0) == 0


def assert_same(fit, other, rows=slice(None)):
    columns = ("estimate", "std_error")
    np.testing.assert_allclose(numbers(fit.curves(), *columns), numbers(other.curves(), *columns)[rows], 1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_first_rows_as_the_only_time_zeros_change_nothing(method):
    fit = estimate(MESSY, BOTH, eligible="time = 1", follow_up=5, **METHODS[method])
    assert_same(fit, estimate(MESSY, BOTH, **METHODS[method]))


@pytest.mark.parametrize("method", ["sdr", "gcomp", "tmle", "ipw"])
def test_follow_up_and_times_choose_among_the_unpooled_estimates(method):
    options = {"method": method, "pool": False}
    whole = estimate(MESSY, lc.static(1), **options)
    assert_same(estimate(MESSY, lc.static(1), follow_up=3, **options), whole, slice(3))
    chosen = estimate(MESSY, lc.static(1), times=[2, 5], **options)
    assert chosen.curves()["time"].to_list() == [2, 5]
    assert_same(chosen, whole, [1, 4])


@pytest.mark.parametrize("options", [{}, {"eligible": "time = 1", "follow_up": 5}, {"method": "tmle"}])
def test_during_from_first_rows_is_at(options):
    during = {"middle": lc.static(1).during(2, 3), "late": lc.static(0).during(4)}
    at = {"middle": lc.static(1).at(2, 3), "late": lc.static(0).at(4, 5)}
    assert_same(estimate(MESSY, during, **options), estimate(MESSY, at, **options))


@pytest.mark.parametrize("options", [{}, {"eligible": UNTREATED_BEFORE, "follow_up": 3}])
@pytest.mark.parametrize("idle", [lc.delay(0), lc.ipsi(odds_ratio=1)], ids=repr)
def test_no_delay_and_an_odds_ratio_of_one_are_the_natural_course(idle, options):
    assert_same(estimate(MESSY, idle, **options), estimate(MESSY, lc.natural(), **options))


def test_the_natural_course_is_the_mean_of_a_table_with_a_copy_for_each_trial():
    data = messy(300, 5, complete=True).with_columns(weight=1.0 + pl.col("id") % 3)
    starts = data.filter(pl.col("l") > 0, pl.col("time") <= 3).select("id", start="time")
    copies = starts.join(data, "id").with_columns(period=pl.col("time") - pl.col("start") + 1)
    fit = estimate(panel(data, weights="weight", **MESSY_ROLES), lc.natural(), eligible="l > 0", follow_up=3)
    for row in fit.curves().iter_rows(named=True):
        rows = copies.filter(period=row["time"])
        mean = np.average(rows["y"], weights=rows["weight"])
        sums = rows.group_by("id").agg((pl.col("weight") * (pl.col("y") - mean)).sum())["weight"].to_numpy()
        error = np.sqrt(sums @ sums * 300 / 299) / rows["weight"].sum()
        np.testing.assert_allclose([row["estimate"], row["std_error"]], [mean, error], 1e-9)


@cache
def discrete_survival(times=4, n=15_000):
    """Binary covariate and treatment; an event or dropout ends the rows."""
    rng = np.random.default_rng(3)

    def periods():
        covariate, treated, present = np.zeros(n, int), np.zeros(n, int), np.ones(n, bool)
        for _ in range(times):
            covariate = rng.binomial(1, 0.4 + 0.15 * covariate + 0.1 * treated)
            treated = rng.binomial(1, 0.35 + 0.2 * covariate + 0.1 * treated)
            event = rng.binomial(1, 0.1 + 0.1 * covariate - 0.06 * treated)
            unseen = rng.random(n) < 0.04 + 0.05 * covariate
            yield {"l": covariate, "a": treated, "y": np.where(unseen, np.nan, event), "present": present}
            present = present & ~unseen & (event == 0) & (rng.random(n) > 0.05 + 0.05 * treated)

    return long_table(periods())


class Tree:
    """The units that share a history up to a step's covariate, split by all that follows."""

    def __init__(self, units, past, covariate):
        self.size, self.past, self.covariate = len(units), past, covariate
        step, self.branches = len(past), {}
        for treated, alike in self.split(units, step, 1).items():
            risk = np.mean([unit[step][2] for unit in alike if unit[step][2] is not None])
            stayers = [unit for unit in alike if len(unit) > step + 1]
            self.branches[treated] = (len(alike) / len(units), risk, self.grow(stayers, (*past, treated)))

    @staticmethod
    def split(units, step, column):
        groups = defaultdict(list)
        for unit in units:
            groups[unit[step][column]].append(unit)
        return groups

    @classmethod
    def grow(cls, units, past=()):
        return [cls(alike, past, covariate) for covariate, alike in cls.split(units, len(past), 0).items()]

    def with_descendants(self):
        yield self
        for _, _, children in self.branches.values():
            for child in children:
                yield from child.with_descendants()

    def risk(self, rule, periods, naturals, before):
        """Given the natural treatments since time zero, this row's included."""
        total, given = 0.0, rule(naturals, before, self)
        for treated, chance in ((1, given), (0, 1 - given)):
            if chance:
                _, hazard, children = self.branches[treated]
                later = 0.0 if periods == 1 else mean_risk(children, rule, periods - 1, naturals, before)
                total += chance * (hazard + (1 - hazard) * later)
        return total


def mean_risk(trees, rule, periods, naturals=(), before=None, eligible=lambda tree, natural: True):
    risks, sizes = [], []
    for tree in trees:
        for natural, (share, _, _) in tree.branches.items():
            if eligible(tree, natural):
                last = (0, *tree.past)[-1] if before is None else before
                risks.append(tree.risk(rule, periods, (*naturals, natural), last))
                sizes.append(share * tree.size)
    return np.average(risks, weights=sizes)


@cache
def histories():
    units = discrete_survival().group_by("id").agg(pl.concat_list("l", "a", "y"))["l"].to_list()
    return [each for root in Tree.grow(units) for each in root.with_descendants()]


def delayed(by):
    def rule(naturals, before, _):
        pairs = enumerate(zip((before, *naturals), naturals, strict=False))
        ago = next((len(naturals) - 1 - step for step, pair in pairs if pair == (0, 1)), None)
        return naturals[-1] if ago is None or ago > by else int(ago == by)

    return rule


def doubled_odds(naturals, before, tree):
    chance = tree.branches[1][0]
    return 2 * chance / (1 + chance)


QUESTIONS = {
    "sustained": (lc.static(1), lambda *_: 1),
    "start only": (lc.static(1).during(1, 1), lambda naturals, *_: 1 if len(naturals) == 1 else naturals[-1]),
    "grace": (lc.static(1).during(3), lambda naturals, *_: 1 if len(naturals) >= 3 else naturals[-1]),
    "dynamic": (lc.policy("l").during(2, 2), lambda a, _, tree: tree.covariate if len(a) == 2 else a[-1]),
    "halved": (lc.ipsi(0.5), lambda naturals, *_: 0.5 * naturals[-1]),
    "delay 1": (lc.delay(1), delayed(1)),
    "delay 2": (lc.delay(2), delayed(2)),
    "odds": (lc.ipsi(odds_ratio=2), doubled_odds),
}
POPULATIONS = {
    "first rows": ("time = 1", lambda tree, _: not tree.past),
    "all": (True, lambda *_: True),
    "untreated": (
        UNTREATED_BEFORE & (pl.col("l") == 1),
        lambda tree, _: tree.covariate > (0, *tree.past)[-1],
    ),
    "adopters": (UNTREATED_BEFORE & (pl.col("a") == 1), lambda tree, natural: natural > (0, *tree.past)[-1]),
}


def asked_of(population, method):
    """Only SDR takes an odds ratio, and not for adopters."""
    takes_odds = method == "sdr" and population != "adopters"
    return {name: pair for name, pair in QUESTIONS.items() if name != "odds" or takes_odds}


@cache
def saturated(population, method, outcome=SATURATED["learner"]):
    return estimate(
        panel(discrete_survival(), covariates="l", lags="all", outcome_type="survival"),
        {name: policy for name, (policy, _) in asked_of(population, method).items()},
        eligible=POPULATIONS[population][0],
        follow_up=3,
        **SATURATED | {"learner": dict.fromkeys(KINDS, SATURATED["learner"]) | {"outcome": outcome}},
        **METHODS[method],
    ).curves()


def g_formula(population, method):
    starts, eligible = [tree for tree in histories() if len(tree.past) < 2], POPULATIONS[population][1]
    rules = (rule for _, rule in asked_of(population, method).values())
    return [mean_risk(starts, rule, k, eligible=eligible) for rule in rules for k in (1, 2, 3)]


@pytest.mark.xdist_group("saturated trials")
@pytest.mark.parametrize(
    ("population", "method"),
    # From first rows, a test above shows every method to be what it is without `eligible`.
    [pair for pair in product(POPULATIONS, METHODS) if pair[0] != "first rows" or pair[1] in ("sdr", "tmle")],
)
def test_saturated_models_give_the_g_formula_from_every_time_zero(population, method):
    curves = saturated(population, method)
    np.testing.assert_allclose(curves["estimate"], g_formula(population, method), atol=1e-7)
    if method in FORWARD:
        expected = saturated(population, "sdr").filter(pl.col("policy") != "odds")
        np.testing.assert_allclose(curves["std_error"], expected["std_error"], 1e-6)


@pytest.mark.parametrize("method", FORWARD)
@pytest.mark.parametrize("population", ["untreated", "adopters"])
def test_saturated_weights_alone_give_the_g_formula(population, method):
    curves = saturated(population, method, outcome=DummyRegressor())
    np.testing.assert_allclose(curves["estimate"], g_formula(population, method), atol=1e-7)


@pytest.mark.parametrize("pool", [True, False])
@pytest.mark.parametrize("method", ["tmle", "marginal tmle"])
def test_tmle_leaves_no_weighted_residual_in_any_period_and_so_is_a_plug_in(method, pool, monkeypatch):
    sums, correction = [], TMLE.correction

    def recorded(*arguments):
        sums.append(by_unit := correction(*arguments))
        return by_unit

    monkeypatch.setattr(TMLE, "correction", recorded)
    policies = BOTH | {"later": lc.delay(1), "grace": lc.static(1).during(2)}
    options = {"eligible": "l > -1", "follow_up": 3, "pool": pool, "engine": Sharded(1)}
    estimate(MESSY, policies, **options, **METHODS[method])
    assert np.shape(sums) == (3, 4, 500) and np.abs(sums).mean(axis=2).min() > 0.1
    np.testing.assert_allclose(np.mean(sums, axis=2), 0, atol=1e-9)


def test_tmle_is_a_plug_in_even_where_only_later_periods_have_events(monkeypatch):
    rows = messy(300, 6, complete=True).with_columns(y=(pl.col("time") >= 4) & (pl.col("l") > 1))
    options = {"eligible": "time <= 2", "follow_up": 5, "method": "tmle"}
    source = panel(
        rows.with_columns(y=pl.col("y") | ((pl.col("time") == 3) & (pl.col("a") == 0))), covariates="l"
    )
    fit = estimate(source, lc.static(1), **options)
    monkeypatch.setattr(TMLE, "correction", lambda *_: 0.0)
    np.testing.assert_allclose(
        estimate(source, lc.static(1), **options).curves()["estimate"], fit.curves()["estimate"], atol=1e-9
    )


def test_late_entrants_are_in_the_trials_after_their_entry():
    data = messy(300, 5, complete=True).filter(pl.col("time") > pl.col("id") % 3)
    fit = estimate(panel(data, entry="keep", **MESSY_ROLES), lc.natural(), eligible=True, follow_up=2)
    starts = data.filter(pl.col("time") <= 4)
    second = starts.select("id", pl.col("time") + 1).join(data, ["id", "time"])
    np.testing.assert_allclose(fit.curves()["estimate"], [starts["y"].mean(), second["y"].mean()])


def test_since_is_a_column_counted_by_hand():
    data = messy(400, 5, complete=True)
    first = pl.col("time").filter(pl.col("l") > 0.5).min().over("id")
    counted = data.with_columns(waited=pl.when(pl.col("time") >= first).then(pl.col("time") - first))
    rules = [
        pl.when(waited >= 1).then(1).when(waited.is_null()).then(0).otherwise("a")
        for waited in (pl.col("waited"), lc.since(pl.col("l") > 0.5))
    ]
    rules.append("CASE WHEN since(l > 0.5) >= 1 THEN 1 WHEN since(l > 0.5) IS NULL THEN 0 ELSE a END")
    by_hand, *others = (estimate(panel(counted, **MESSY_ROLES), lc.policy(rule)) for rule in rules)
    for fit in others:
        assert fit.diagnostics()["changed"].equals(by_hand.diagnostics()["changed"])
        # The models differ only in how they stand in for the count before it begins.
        np.testing.assert_allclose(numbers(fit.curves()), numbers(by_hand.curves()), atol=2e-3)


def test_shards_and_saving_change_nothing(tmp_path):
    policies = {"grace": lc.static(1).during(2), "delay": lc.delay(1), "never": lc.static(0)}
    options = {"eligible": UNTREATED_BEFORE & (pl.col("a") == 1), "follow_up": 3}
    fit = estimate(MESSY, policies, **options)
    sharded = estimate(MESSY, policies, engine=Sharded(3, on_disk=True), **options)
    sharded.save(tmp_path / "fit")
    loaded = lc.load(tmp_path / "fit")
    for question in (
        lambda fit: fit.curves(by="site"),
        lambda fit: fit.contrast("grace", "never"),
        lambda fit: fit.contrast("delay", "never", by="site"),
    ):
        np.testing.assert_allclose(numbers(question(loaded)), numbers(question(fit)), 1e-6)
    assert str(loaded) == str(sharded)


def test_a_subgroup_is_its_own_population():
    data = messy(300, 5, complete=True)
    options = {"eligible": "l > 0", "follow_up": 2}
    grouped = estimate(panel(data, **MESSY_ROLES), lc.natural(), **options).curves(by="site")
    alone = estimate(panel(data.filter(site="west"), covariates="l"), lc.natural(), **options).curves()
    west = grouped.filter(site="west")
    np.testing.assert_allclose(
        numbers(west, "estimate", "std_error"), numbers(alone, "estimate", "std_error")
    )


def test_the_summary_gives_the_flow():
    data = messy(300, 5, complete=True)
    eligible = data.filter(pl.col("l") > 0)
    kept = eligible.filter(pl.col("time") <= 3)
    summary = estimate(panel(data, **MESSY_ROLES), BOTH, eligible="l > 0", follow_up=3)
    counts = {"Eligible": eligible.height, "no room": eligible.height - kept.height}
    for words, count in (counts | {"Time zeros": kept["id"].n_unique()}).items():
        assert any(words in line and f"{count:,}" in line for line in str(summary).splitlines()), summary


def test_calendar_times_among_many_time_zeros_draw_a_warning():
    with pytest.warns(lc.LagcurveWarning, match="acts at fixed times.*use during"):
        lc.estimate(MESSY, lc.static(1).at(2), eligible=True, follow_up=2, learner="linear")


@pytest.mark.parametrize("trials", [{}, {"eligible": "l > 0", "follow_up": 6}], ids=["first rows", "trials"])
@pytest.mark.parametrize("method", ["sdr", "gcomp", "marginal tmle"])
def test_times_far_apart_skip_the_rows_between_them_on_any_shards(method, trials):
    long, options = panel(messy(900, 7), **MESSY_ROLES), METHODS[method] | {"pool": False} | trials
    policies = BOTH | {"later": lc.delay(1)}
    chosen = estimate(long, policies, times=[1, 6], engine=Sharded(3, on_disk=True), **options)
    whole = estimate(long, policies, **options)
    assert_same(chosen, whole, whole.curves()["time"].is_in([1, 6]).to_numpy())
