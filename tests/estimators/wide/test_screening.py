"""Codes and wide tables: against a known effect, a fit given only the confounders, and plain loops."""

import re
import shutil

import numpy as np
import polars as pl
import pytest
from coded_panel import ARMS, CONFOUNDERS, EFFECT, coded, effect
from helpers import Sharded, assert_near_truth, estimate, numbers, panel
from scipy.special import expit

import lagcurve as lc
from lagcurve.estimators import pipeline
from lagcurve.estimators.wide import reduction
from lagcurve.shard_keys import ORDER, REDUCED, ROWS

DATA = coded()
COLUMNS = [name for name in DATA.columns if name[0] == "c"]
NARROW = DATA.drop(COLUMNS)


def fitted(data, covariates, policies=ARMS, roles=None, **options):
    return estimate(panel(data, covariates=covariates, **roles or {}), policies, **options)


def kept(fit):
    (note,) = (each for each in fit._metadata.notes if each.startswith("Screened"))
    return re.findall(r"'([^']+)'", note.partition("The models see")[2].partition("All the others")[0])


@pytest.fixture
def watched(monkeypatch):
    """Each reduction, with the tables of its only shard."""
    seen, reduce_wide = [], pipeline.reduce_wide

    def watch(shards, *arguments):
        found, (shard,) = reduce_wide(shards, *arguments), shards.items
        names = [each.name for each in found.columns]
        reduced = pl.DataFrame(shard.batch(REDUCED), schema=names)
        seen.append(
            (found.wide, shard.table(ROWS), reduced, shard.load(ORDER), found.wide.matrix.load(shard))
        )
        return found

    monkeypatch.setattr(pipeline, "reduce_wide", watch)
    return seen


@pytest.mark.parametrize(
    ("covariates", "spelt"), [(["dx"], "dx=D{}"), (COLUMNS, "c{}")], ids=["list", "columns"]
)
def test_the_confounders_are_found_and_the_fit_is_that_given_only_them(covariates, spelt):
    fit, oracle = (fitted(DATA, ["lab", *each]) for each in (covariates, COLUMNS[: len(CONFOUNDERS)]))
    assert set(kept(fit)[: len(CONFOUNDERS)]) == set(map(spelt.format, CONFOUNDERS))
    assert_near_truth(effect(fit), EFFECT, largest_error=0.4)
    assert_near_truth(effect(fit), effect(oracle)["estimate"], errors=0.5)
    assert effect(fitted(DATA, "lab"))["estimate"].min() > EFFECT + 0.25
    assert not fit._metadata.warnings
    assert "screened out" in " ".join(repr(fit).split()) and not oracle._metadata.screened


@pytest.mark.parametrize(
    "options", [{"learner": "auto"}, {"folds": 1}, {"method": "tmle", "folds": 7}], ids=str
)
def test_other_learners_and_folds_adjust_as_well(options):
    assert_near_truth(effect(fitted(NARROW, ["lab", "dx"], **options)), EFFECT, largest_error=0.4)


@pytest.mark.parametrize("column", ["y", "a"])
def test_no_outcome_or_treatment_of_a_fold_shapes_its_own_features(watched, column):
    data, last = NARROW.with_columns(part=pl.col("id") % 4), (pl.col("part") == 0) & (pl.col("time") == 3)
    # The last row's are in no other row's history. Its largest values now go with a code that was mere noise.
    following = data.filter(last).sort(pl.col("dx").list.contains("D99")).with_columns(pl.col(column).sort())
    changed = pl.concat([data.filter(~last), following])
    for each in (data, changed):
        fitted(each, ["lab", "dx"], folds="part")
    (_, rows, before, *_), (_, _, after, *_) = watched
    own = rows["folds"] == 0
    assert set(before.columns) == set(after.columns)
    np.testing.assert_allclose(before.filter(own), after.select(before.columns).filter(own), atol=1e-8)
    assert np.abs(before[f"{column}[score]"] - after[f"{column}[score]"]).filter(~own).max() > 0.001


def test_a_code_is_not_kept_for_what_it_does_in_one_fold_alone():
    data, has_it = NARROW.with_columns(part=pl.col("id") % 4), pl.col("dx").list.contains("D99")
    for parts, is_kept in (([0], False), ([0, 1, 2, 3], True)):
        raised = data.with_columns(y=pl.col("y") + 4 * (has_it & pl.col("part").is_in(parts)))
        assert ("dx=D99" in kept(fitted(raised, ["lab", "dx"], folds="part"))) == is_kept


def test_a_level_of_a_few_units_stays_in_the_scores_however_strong():
    # Site 0 has 109 units, and every other has ten.
    data = NARROW.with_columns(site=pl.format("s{}", (pl.col("id") - 99).clip(0) // 10))
    data = data.with_columns(y=pl.col("y") + 5 * pl.col("site").is_in(["s0", "s1"]))
    fit = fitted(data, ["lab", "dx"], roles={"baseline": "site"})
    assert [each for each in kept(fit) if each.startswith("site")] == ["site=s0"]


@pytest.mark.parametrize("learner", ["linear", "auto"])
def test_the_weights_and_the_outcome_regression_do_not_share_the_noise_of_their_scores(learner):
    rng, units, levels = np.random.default_rng(0), 60_000, 1_500
    site, effects = rng.integers(levels, size=units), rng.uniform(-1.5, 1.5, levels)
    a = 1 * (rng.random(units) < expit(effects[site]))
    y = EFFECT * a + effects[site] + rng.standard_normal(units)
    data = pl.DataFrame({"id": range(units), "time": 1, "site": site, "a": a, "y": y})
    fit = fitted(data.with_columns(pl.format("s{}", "site")), [], roles={"baseline": "site"}, learner=learner)
    known_effects = fitted(data.with_columns(site=effects[site]), [], roles={"baseline": "site"})
    # If both had both scores, the fits would lie three standard errors apart.
    assert_near_truth(effect(fit), effect(known_effects)["estimate"], errors=1.2)


def test_the_indicators_equal_those_of_plain_loops(watched):
    rng = np.random.default_rng(0)
    data = NARROW.filter(pl.col("id") < 400, pl.col("time") <= 2 + pl.col("id") % 2).sort("id", "time")
    gone = pl.Series(rng.random(data.height) < 0.2)
    data = data.with_columns(
        dx=pl.when(~gone).then(pl.concat_list("dx", "dx", None)),
        ward=pl.when(~gone.reverse()).then(pl.format("w{}", pl.Series(rng.integers(60, size=data.height)))),
        rare=pl.when(~gone).then(pl.Series(rng.random(data.height) < 0.05)),
        ever=pl.concat_list(pl.col("id") % 7, pl.col("id") % 3),
    )
    fitted(data, ["dx", "ward", "rare"], roles={"baseline": "ever", "lags": 2})
    ((wide, _, _, order, (_, ones)),) = watched
    expected, names = [], np.array(wide.indicators.names)
    for unit in data.partition_by("id"):
        known, past = {}, []
        for row in unit.iter_rows(named=True):
            known |= {name: row[name] for name in ("dx", "ward", "rare") if row[name] is not None}
            now = {("dx", f"={code}") for code in known.get("dx", ()) if code}
            now |= {("ward", f"={known['ward']}")} if "ward" in known else set()
            now |= {("rare", "")} if known.get("rare") else set()
            past.insert(0, now | {(name, " is missing") for name in ("ward", "rare") if row[name] is None})
            lags = {
                f"{name}{f'[t-{lag}]' * bool(lag)}{end}" for lag, own in enumerate(past) for name, end in own
            }
            expected.append(lags | {f"ever={code}" for code in row["ever"]})
    assert [set(names[row > 0]) for row in ones.toarray()] == [expected[each] for each in order]
    assert ones.max() == 1


def test_balance_has_the_worst_of_all_the_codes():
    fit = fitted(NARROW, ["lab", "dx"], roles={"lags": 0})
    first = DATA.filter(time=1)
    x = first.select(COLUMNS).to_numpy().astype(float)
    for policy, level in (("always", 1), ("never", 0)):
        weights = fit.weights().filter(policy=policy, time=1).sort("id").collect()["weight"].to_numpy()
        before, after = (
            (np.average(x, axis=0, weights=each) - x.mean(axis=0)) / x.std(axis=0)
            for each in ((first["a"] == level).to_numpy(), weights)
        )
        table = fit.balance(policy).filter(pl.col("column").str.starts_with("dx="), time=1)
        shown = table["column"].str.strip_prefix("dx=D").cast(int).to_list()
        np.testing.assert_allclose(
            numbers(table, "before", "after").T, [before[shown], after[shown]], atol=1e-5
        )
        assert set(np.argsort(-np.abs(after))[:8]) <= set(shown) and len(shown) == len(set(shown)) < 40
        assert np.abs(before).argmax() in shown
    assert not fit.balance("always", "never")["after"].has_nulls()


def test_a_doses_balance_of_a_code_is_that_of_the_same_column_given_by_itself():
    data = DATA.with_columns(
        a=pl.col("c0") + pl.Series(np.random.default_rng(0).standard_normal(DATA.height))
    )
    listed, plain = (fitted(data, each, lc.shift(0.5)).balance().filter(time=1) for each in ("dx", "c0"))
    expected = plain.filter(column="c0")["before"].item()
    assert listed.filter(column="dx=D0")["before"].item() == pytest.approx(expected, rel=1e-4)


def test_a_list_is_the_same_in_any_container_order_and_shards(tmp_path):
    expected = numbers(effect(fitted(NARROW, "dx")))
    NARROW.write_parquet(tmp_path / "rows.parquet")
    NARROW.write_ndjson(tmp_path / "rows.jsonl")
    backwards = NARROW.reverse().with_columns(pl.col("dx").list.reverse().cast(pl.List(pl.Categorical)))
    for data in (tmp_path / "rows.parquet", tmp_path / "rows.jsonl", NARROW.to_pandas(), backwards):
        np.testing.assert_allclose(numbers(effect(fitted(data, "dx"))), expected, atol=1e-6)
    on_disk = fitted(NARROW, "dx", engine=Sharded(3, workdir=tmp_path / "work"))
    np.testing.assert_allclose(numbers(effect(on_disk)), expected, atol=1e-6)


def test_a_run_that_is_resumed_does_not_screen_again(tmp_path, monkeypatch):
    def stopped(*arguments):
        shutil.copytree(tmp_path / "work", tmp_path / "left")
        raise KeyboardInterrupt

    expected = effect(fitted(NARROW, "dx"))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pipeline, "_estimate", stopped)
        fitted(NARROW, "dx", engine=Sharded(2, workdir=tmp_path / "work"))
    monkeypatch.setattr(reduction, "fit_sparse", lambda *_: pytest.fail("it screened again"))
    resumed = fitted(NARROW, "dx", engine=Sharded(2, workdir=tmp_path / "left"))
    np.testing.assert_allclose(numbers(effect(resumed)), numbers(expected), atol=1e-6)


def test_among_hundreds_of_numbers_a_bend_and_a_column_with_an_outlier_are_found():
    rng, units = np.random.default_rng(0), 4_000
    x = rng.standard_normal((units, 210))
    risk = np.abs(x[:, 0]) + 0.6 * x[:, 1]
    a = 1 * (rng.random(units) < expit(risk - 0.8))
    x[7, 1] = 1e7
    data = pl.DataFrame(x).with_columns(
        id=np.arange(units), time=1, a=a, y=EFFECT * a + risk + rng.standard_normal(units)
    )
    fit = fitted(data, data.columns[:210])
    assert set(kept(fit)[:2]) == {"column_0[bend]", "column_1"}
    assert_near_truth(effect(fit), EFFECT, largest_error=0.045)


def test_a_column_that_a_policy_reads_is_never_screened_out_and_moves_no_other_policy():
    rule = {"if c100": lc.policy(pl.col("c100") | pl.col("c0") | (pl.col("a") == 1))}
    alone, together = (fitted(DATA, COLUMNS, policies) for policies in (ARMS, ARMS | rule))
    assert effect(alone).equals(effect(together))
    for column in ("c0", "c100"):
        assert together.balance("if c100").filter(column=column)["time"].to_list() == [1, 2, 3]
    assert any("also see 'c0', 'c100'" in each for each in together._metadata.notes)


@pytest.mark.parametrize("role", ["baseline", "covariates"])
def test_a_modifier_is_never_screened_out_and_has_memory_planned_for_it(role):
    footprints = []

    class Recording(lc.Local):
        def _plan(self, footprint):
            footprints.append(footprint)
            return super()._plan(footprint)

    data = NARROW.with_columns(site=pl.format("s{}", pl.col("id") % 120))
    roles = {"baseline": [], "covariates": ["lab"]}
    roles[role] = [*roles[role], "site"]
    for modifiers, is_whole in (("site", True), (None, False)):
        fit = estimate(panel(data, **roles), ARMS, modifiers=modifiers, engine=Recording())
        shown = fit.balance("always").filter(pl.col("column").str.starts_with("site="), time=1)
        assert (shown.height == 120) == is_whole
    whole, screened = footprints
    assert whole.stored_row_bytes - screened.stored_row_bytes > 4 * 100


@pytest.mark.parametrize("level", [0, 1])
def test_a_code_that_gives_the_treatment_away_is_named(level):
    visit = (pl.col("a") == level) & (pl.col("id") % 5 == 0)
    data = NARROW.with_columns(dx=pl.when(visit).then(pl.concat_list("dx", pl.lit("visit"))).otherwise("dx"))
    with pytest.warns(lc.LagcurveWarning) as caught:
        lc.estimate(panel(data, covariates="dx"), lc.natural(), learner="linear")
    assert "give away their row's treatment 'a': 'dx=visit'. " in str(caught[0].message)


@pytest.mark.parametrize("confounds", [False, True])
def test_confounding_that_is_spread_too_thinly_to_learn_is_warned_of(confounds):
    rng, units = np.random.default_rng(0), 6_000
    site, (on_treatment, other) = rng.integers(900, size=units), 0.6 * rng.standard_normal((2, 900))
    a = 1 * (rng.random(units) < expit(on_treatment[site]))
    y = (on_treatment if confounds else other)[site] + rng.standard_normal(units)
    data = pl.DataFrame({"id": range(units), "time": 1, "site": site.astype(str), "a": a, "y": y})
    fit = fitted(data.with_columns(pl.format("s{}", "site")), [], roles={"baseline": "site"})
    found = re.search(r"by about ([\d.]+) standard errors", " ".join(fit._metadata.warnings))
    assert bool(found) == confounds
    errors = (effect(fit)["estimate"] / effect(fit)["std_error"]).item()
    assert errors == pytest.approx(float(found[1]) if found else 0, abs=3)


def test_lists_that_are_empty_null_or_all_rare_codes():
    plain = effect(fitted(NARROW, "lab"))
    for lists in (
        pl.lit([], pl.List(pl.String)),
        pl.lit(None, pl.List(pl.Int64)),
        pl.concat_list(3 * pl.col("id") + pl.col("time")),
    ):
        fit = fitted(NARROW.with_columns(dx=lists), ["lab", "dx"])
        assert_near_truth(effect(fit), plain["estimate"], errors=0.02)
    assert any("4,500 are on fewer than 5 rows" in each for each in fit._metadata.notes)


def test_a_report_that_hides_small_counts_names_no_code(tmp_path):
    fit = fitted(NARROW, ["lab", "dx"])
    fit.save(tmp_path / "fit")
    for least in (None, 11):
        lc.load(tmp_path / "fit").report(tmp_path / "page.html", min_count=least)
        page = (tmp_path / "page.html").read_text("utf-8")
        assert ("dx=D" in page) == (least is None) and "dx (number of codes)" in page


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (
            lambda: panel(NARROW.cast({"dx": pl.List(pl.Float64)}, strict=False), covariates="dx"),
            "a list of codes",
        ),
        (lambda: panel(NARROW, cluster="dx"), r"\(cluster\) has type List"),
        (
            lambda: fitted(NARROW, "dx", lc.policy(pl.col("dx").list.contains("D1"))),
            "'dx', which holds lists",
        ),
        (
            lambda: fitted(NARROW, "dx", eligible="array_length(dx) > 1", follow_up=1),
            "'dx', which holds lists",
        ),
        (lambda: fitted(NARROW, "dx", modifiers="dx"), "'dx', which holds lists"),
        (lambda: fitted(NARROW, [], roles={"baseline": "dx"}).curves(by="dx"), "'dx'.*codes"),
    ],
)
def test_a_list_is_refused_where_it_has_no_meaning(ask, words):
    with pytest.raises(lc.LagcurveError, match=words):
        ask()
